"""Places of the sky that the caller wants left out."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ..core import checks
from ..core.geometry import radius_image, star_pixel
from .channel import Channel
from .coverage import Coverage
from .grid import Grid
from .sequence import Sequence

Ignored = np.ndarray | list[list[float]]


def read_ignore(ignore: ArrayLike | None, shape: tuple[int, ...]) -> Ignored | None:
    """Return circles as a list, or a copy of a map of this `shape`; None if nothing is ignored."""
    if ignore is None or (isinstance(ignore, list | tuple) and not ignore):
        return None
    if getattr(ignore, "unit", "pix") != "pix":
        raise ValueError(f"ignore is in {ignore.unit}; it must be in pixels")  # type: ignore[union-attr]
    allowed = f"it must be a list of (x, y, radius), or a boolean map of shape {shape}"
    if getattr(ignore, "dtype", None) == np.dtype(bool):
        if np.shape(ignore) != shape:
            raise ValueError(f"ignore has shape {np.shape(ignore)}; {allowed}")
        return np.array(ignore) if np.any(ignore) else None
    circles = np.atleast_2d(checks.floats("ignore", ignore))
    if circles.shape[1:] != (3,):
        raise ValueError(f"ignore has shape {np.shape(ignore)}; {allowed}")
    if not (np.isfinite(circles).all() and (circles[:, 2] > 0).all()):
        raise ValueError(f"ignore={circles.tolist()} must be finite, with every radius above 0")
    return circles.tolist()


def ignoring(sequence: Sequence, ignore: Ignored | None, grid: Grid | None = None) -> Sequence:
    """Return it without data at these places of the map; their `grid` may be another sequence's."""
    if ignore is None:
        return sequence
    grid = grid or sequence.grid
    y, x = np.indices(sequence.shape) - np.array(star_pixel(sequence.shape))[::-1, None, None]
    offsets, star = x + 1j * y, complex(*grid.star_xy)
    turns = np.exp(1j * np.radians(sequence.angles))
    lost = np.array([_within(ignore, star + offsets * turn) for turn in turns])
    lost &= radius_image(sequence.shape) < sequence.outer
    if (Coverage.always(lost) | (radius_image(sequence.shape) >= sequence.outer)).all():
        raise ValueError("ignore covers the whole map, so nothing is left to search")

    def without(channel: Channel) -> Channel:
        frames = np.where(lost | ~channel.seen(), np.float32(np.nan), channel.cube)
        coverage = Coverage.blanked(frames, sequence.fwhm, f"{channel.coverage.cause} or ignored")
        return replace(channel, cube=frames, coverage=coverage)

    return replace(sequence.mapped(without), ignored=_within(ignore, star + offsets))


def _within(ignore: Ignored, places: np.ndarray) -> np.ndarray:
    """Say which of the caller's x + iy are ignored."""
    if isinstance(ignore, np.ndarray):
        return ndimage.map_coordinates(ignore, [places.imag, places.real], order=0)
    return np.logical_or.reduce([abs(places - complex(x, y)) <= radius for x, y, radius in ignore])
