"""Validators whose errors give the argument, its value and what is allowed."""

import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeGuard

import numpy as np

_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())
_muted: ContextVar[bool] = ContextVar("muted", default=False)


class RSMWarning(UserWarning):
    """Every warning of vip_rsm: the input was repaired or looks suspect, or a result needs care.

    The manual's page "It went wrong" explains each one.

    Examples
    --------
    >>> import warnings, vip_rsm
    >>> with warnings.catch_warnings(action="error", category=vip_rsm.RSMWarning):
    ...     vip_rsm.Observation(*vip_rsm.datasets.simulate(size=41, n_frames=12).inputs, epoch=2013)
    Traceback (most recent call last):
    vip_rsm.core.checks.RSMWarning: epoch=2013.0 was read as a year, which is MJD 56293.0
    """


class NoSourceError(ValueError):
    """There is nothing to measure at the given position."""


def warn(message: str) -> None:
    """Warn at the line of the caller's own code, however deep the cause was found."""
    for texts in _records.get():
        texts.append(message)
    if _muted.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("vip_rsm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RSMWarning, stacklevel=level)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Yield a list that receives our warnings."""
    texts: list[str] = []
    token = _records.set((*_records.get(), texts))
    try:
        yield texts
    finally:
        _records.reset(token)


@contextmanager
def unheard() -> Iterator[list[str]]:
    """Silence this thread's warnings of ours, and yield a list that alone receives them."""
    texts: list[str] = []
    records, muted = _records.set((texts,)), _muted.set(True)
    try:
        yield texts
    finally:
        _records.reset(records)
        _muted.reset(muted)


def listed(numbers: np.ndarray) -> str:
    """Return frame numbers as text; a long run is given by its ends.

    >>> listed(np.r_[3, 4, 10:40])
    '3, 4, 10 to 39'
    """
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ", ".join(
        f"{run[0]} to {run[-1]}" if len(run) > 20 else ", ".join(map(str, run)) for run in runs
    )


def choice(name: str, value: object, allowed: Iterable[str]) -> str:
    allowed = list(allowed)
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name}={value!r} is unknown; allowed: {', '.join(map(repr, allowed))}")
    return allowed[allowed.index(value)]


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} must be True or False")
    return bool(value)


def integer(name: str, value: object, low: int, high: float = math.inf, why: str = "") -> int:
    if not (_is_finite(value) and value == int(value) and low <= value <= high):
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name}={_shown(value)} must be a whole number {span}{why}")
    return int(value)


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, why: str = ""
) -> float:
    if not (_is_finite(value) and low <= value <= high):
        span = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}"
        span = span if low > -math.inf else ""
        raise ValueError(f"{name}={_shown(value)} must be a finite number{span}{why}")
    return float(value)


def positive(name: str, value: object) -> float:
    if not (_is_finite(value) and value > 0):
        raise ValueError(f"{name}={_shown(value)} must be a finite number above 0")
    return float(value)


def real_array(name: str, value: object) -> np.ndarray:
    """Return a view of `value` without its unit; a masked array keeps its mask."""
    if value is None or isinstance(value, str):
        raise TypeError(f"{name}={value!r} must be an array of real numbers")
    try:
        array = np.asarray(getattr(value, "unmasked", value))
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of real numbers: {error}") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} has dtype {array.dtype}; it must hold real numbers")
    if isinstance(value, list | tuple) and any(np.ma.is_masked(item) for item in value):
        return np.ma.stack(value)
    if isinstance(value, np.ndarray) and np.any(mask := getattr(value, "mask", False)):
        return np.ma.masked_array(array, mask)
    return array


def floats(name: str, value: object) -> np.ndarray:
    """Return a float64 copy of `value`, NaN where it was masked."""
    return np.ma.filled(real_array(name, value).astype(float), np.nan)


def vector(name: str, value: object) -> np.ndarray:
    """Return one number, or a list of them, as a finite 1-D array."""
    array = np.atleast_1d(floats(name, value))
    if array.ndim != 1 or array.size == 0 or not np.isfinite(array).all():
        raise ValueError(f"{name}={value!r} must be a finite number or a list of them")
    return array


def _is_finite(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _shown(value: object) -> str:
    return repr(value.item() if isinstance(value, np.generic) else value)


def position(name: str, value: object) -> tuple[float, float]:
    """Return an ``(x, y)``, which may be a row of a table."""
    found = vector(
        name, list(value) if isinstance(value, Iterable) and hasattr(value, "colnames") else value
    )
    if len(found) != 2:
        raise ValueError(f"{name}={value!r} must be an (x, y)")
    return float(found[0]), float(found[1])
