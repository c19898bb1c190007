"""The rings of a sequence that are mapped."""

import math

from ..core import checks
from ..core.geometry import to_polar
from .sequence import Sequence


def searched_rings(sequence: Sequence, min_r: int | None, max_r: int | None) -> range:
    """Return the rings asked for, less those that have no data."""
    edge = (min(sequence.shape) - 1) // 2
    why = (
        f" for frames of shape {sequence.shape}"
        if sequence.grid.reach is None
        else " for this max_r"
    )
    first, last = max(2, round(sequence.fwhm)), int(sequence.outer) - round(sequence.fwhm) // 2 - 2
    if max_r is not None:
        last = checks.integer("max_r", max_r, 1, edge - 1, why)
        first = min(first, last)
    if min_r is not None:
        first = checks.integer("min_r", min_r, 1, edge - 1, why)
        last = max(first, last) if max_r is None else last
    if first > last:
        raise ValueError(f"min_r={first} is beyond max_r={last}; allowed: 1 to {edge - 1}{why}")
    rings = range(max(first, math.ceil(sequence.inner)), min(last + 1, int(sequence.outer)))
    if not sequence.searched(rings).any():
        raise ValueError(
            f"min_r={first} to max_r={last} holds no data, as cube is {sequence.coverage.cause} "
            f"there; it has data from r = {math.ceil(sequence.inner)} to {int(sequence.outer) - 1}"
        )
    return rings


def rings_around(sequence: Sequence, x: float, y: float, reach: float) -> range:
    """Return the complete rings within `reach` FWHM of a position."""
    r, reach = to_polar(x, y, sequence.shape)[0], reach * sequence.fwhm
    first = max(2, math.ceil(sequence.inner), int(r - reach))
    return range(first, min(int(r + reach) + 1, int(sequence.outer) - 1))
