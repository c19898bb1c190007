"""Sequences to try the package on: the real β Pictoris one, and simulated ones."""

from .beta_pictoris import beta_pic
from .disks import ring
from .example import Example
from .simulation import simulate

__all__ = ["Example", "beta_pic", "ring", "simulate"]
