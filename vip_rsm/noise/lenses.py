"""The kernels of the band-pass: separable filters on sixteen frames at a time.

Images are (y, x, lane), with a frame in each lane, so that every tap is one multiplication.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.compiled import kernel
from ..core.lanes import SINGLES as LANES
from ..core.lanes import load, store, zeros
from ..core.parallel import slices
from ..core.resampling import shrinking

NEGLIGIBLE = 1e-4  # of the largest tap
_IN_CACHE = 1 << 15  # values


class Taps(NamedTuple):
    """A banded matrix: each row has its `weights` from one of the `firsts` columns on."""

    weights: np.ndarray
    firsts: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Taps":
        used = matrix != 0
        firsts, lasts = used.argmax(axis=1), len(matrix.T) - used[:, ::-1].argmax(axis=1)
        width = (lasts - firsts)[used.any(axis=1)].max(initial=1)
        firsts = firsts.clip(max=len(matrix.T) - width)
        weights = np.take_along_axis(matrix, firsts[:, None] + np.arange(width), axis=1)
        return cls(np.ascontiguousarray(weights, np.float32), firsts)


class Lens(NamedTuple):
    """One matrix, which is applied along both axes, and its transpose."""

    forward: Taps
    backward: Taps


@lru_cache(maxsize=256)
def lens(side: int, size: int, zoom: float, blur: float) -> Lens:
    """Return that of `shrinking`."""
    matrix = shrinking(side, size, zoom, blur)
    matrix = matrix * (np.abs(matrix) > NEGLIGIBLE * matrix.max())
    return Lens(Taps.of(matrix), Taps.of(matrix.T))


def filtered(images: np.ndarray, taps: Taps) -> np.ndarray:
    size = len(taps.firsts)
    halfway = np.empty((len(images), size, LANES), np.float32)
    _filter(images, *taps, False, halfway)
    del images  # if the caller has let go of them, the result takes their memory
    result = np.empty((size, size, LANES), np.float32)
    _filter(halfway, *taps, True, result)
    return result


@kernel
def _filter(
    images: np.ndarray, taps: np.ndarray, firsts: np.ndarray, along_y: bool, out: np.ndarray
) -> None:
    """Two rows go together, so that one sum need not wait for the other."""
    (height, width, _), row = out.shape, images.shape[1] * LANES
    step = row if along_y else LANES
    for y in range(0, height, 2):
        z = y + (y + 1 < height)
        for x in range(width):
            one, other = (y, z) if along_y else (x, x)
            a = firsts[one] * step + (x * LANES if along_y else y * row)
            b = firsts[other] * step + (x * LANES if along_y else z * row)
            below, above = zeros(out), zeros(out)
            for k in range(taps.shape[1]):
                below += taps[np.uint32(one), k] * load(images, a + k * step)
                above += taps[np.uint32(other), k] * load(images, b + k * step)
            store(out, (y * width + x) * LANES, below)
            store(out, (z * width + x) * LANES, above)


@kernel
def add_pixels(
    out: np.ndarray, images: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> None:
    """Add ``images[places] * weights[:, None]`` to `out`; both are (pixel, lane)."""
    for pixel in range(len(places)):
        own = weights[pixel] * load(images, places[pixel] * LANES)
        store(out, pixel * LANES, load(out, pixel * LANES) + own)


def interleaved(frames: np.ndarray) -> np.ndarray:
    """Return up to sixteen frames as images."""
    images = (np.empty if len(frames) == LANES else np.zeros)((*frames.shape[1:], LANES), "f4")
    images[..., : len(frames)] = frames.transpose(1, 2, 0)
    return images


def separate(images: np.ndarray, frames: np.ndarray) -> None:
    """Undo `interleaved`, by strips that stay in the cache."""
    for rows in slices(len(images), max(1, _IN_CACHE // images[0].size)):
        frames[:, rows] = images[rows, :, : len(frames)].transpose(2, 0, 1)
