"""`lanes` as small arrays: many times slower, but on numba's public interface, or without numba."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.extending import overload, register_jitable


class Lanes(NamedTuple):
    """Like a register, it is replaced and never changed."""

    values: np.ndarray


@register_jitable
def load(array: np.ndarray, index: int) -> Lanes:
    return Lanes(array.reshape(-1)[int(index) :][: 64 // array.itemsize].copy())


@register_jitable
def add_quarters(array: np.ndarray, index: int, lanes: Lanes) -> None:
    array.reshape(-1)[int(index) :][:4] += lanes.values.reshape(4, 4).sum(axis=0)


@register_jitable
def store(array: np.ndarray, index: int, lanes: Lanes) -> None:
    array.reshape(-1)[int(index) :][: len(lanes.values)] = lanes.values


@register_jitable
def zeros(array: np.ndarray) -> Lanes:
    return Lanes(np.zeros(64 // array.itemsize, array.dtype))


@register_jitable
def total(lanes: Lanes) -> float:
    return lanes.values.sum()


@register_jitable
def if_less(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return Lanes(np.where(left.values < right.values, then.values, otherwise.values))


@register_jitable
def if_opposite(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    opposite = np.signbit(left.values) != np.signbit(right.values)
    return Lanes(np.where(opposite, then.values, otherwise.values))


def _define(name: str) -> None:
    """Define an operator between lanes, or between a number on the left and lanes."""
    symbol = getattr(operator, name)

    def between(left: Lanes, right: Lanes) -> Lanes:
        return Lanes(symbol(left.values, right.values))

    def with_number(left: float, right: Lanes) -> Lanes:
        return Lanes(symbol(left, right.values).astype(right.values.dtype))

    def chosen(left: object, right: object) -> Callable | None:
        on_left, on_right = (getattr(e, "instance_class", None) is Lanes for e in (left, right))
        return (between if on_left else with_number) if on_right else None

    for each in (symbol, getattr(operator, f"i{name}")):
        overload(each, strict=False)(chosen)
    setattr(Lanes, f"__{name}__", between)
    setattr(Lanes, f"__r{name}__", lambda right, left: with_number(left, right))


for _name in ("add", "sub", "mul", "truediv"):
    _define(_name)
Lanes.__array_ufunc__ = None  # type: ignore[attr-defined]  # so that numpy's numbers defer to it
