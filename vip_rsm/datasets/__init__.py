"""Sequences to try the package on: the real β Pictoris one, and simulated ones."""

from .beta_pictoris import beta_pic
from .example import Example
from .simulation import simulate

__all__ = ["Example", "beta_pic", "simulate"]
