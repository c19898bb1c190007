"""The kernels of the band-pass: separable filters on sixteen frames at a time.

Images are (y, x, lane), with a frame in each lane, so that every tap is one multiplication.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.compiled import inlined, kernel
from ..core.lanes import SINGLES as LANES
from ..core.lanes import load, store, zeros
from ..core.parallel import slices
from ..core.resampling import shrinking

NEGLIGIBLE = 1e-4  # of the largest tap
GROUP = 4  # neighbouring results, which share what they load
_STRIP = 1 << 19  # values that are filtered at a time, so that they stay in the cache
_TURNED = 1 << 15  # the same for a transposition


class Taps(NamedTuple):
    """A banded matrix of `size` rows, in groups; the last may overlap the one before.

    Each has its `weights` (column, row) from one of the `firsts` columns on.
    """

    weights: np.ndarray
    firsts: np.ndarray
    size: int

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Taps":
        size, length = matrix.shape
        groups = matrix[np.arange(0, size, GROUP).clip(max=size - GROUP)[:, None] + range(GROUP)].mT
        used = groups.any(axis=2)
        firsts, lasts = used.argmax(axis=1), length - used[:, ::-1].argmax(axis=1)
        width = (lasts - firsts)[used.any(axis=1)].max(initial=1)
        firsts = np.maximum.accumulate(firsts).clip(max=length - width)
        weights = np.take_along_axis(groups, (firsts[:, None] + np.arange(width))[..., None], 1)
        return cls(np.ascontiguousarray(weights, np.float32), firsts, size)

    def strips(self) -> Iterator[tuple[slice, slice, "Taps"]]:
        """Yield some rows, the columns that they read, and that part of the matrix."""
        for some in slices(len(self.firsts), max(1, _STRIP // (GROUP * LANES * self.size))):
            first, stop = (
                min(GROUP * some.start, self.size - GROUP),
                min(GROUP * some.stop, self.size),
            )
            firsts = self.firsts[some]
            read = slice(firsts[0], firsts[-1] + self.weights.shape[1])
            yield (
                slice(first, stop),
                read,
                Taps(self.weights[some], firsts - firsts[0], stop - first),
            )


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


def filtered(
    images: np.ndarray, in_x: Taps, strip: Taps | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    """Apply a matrix along both axes; along y, maybe only a `strip` of it."""
    in_y = strip or in_x
    out = np.empty((in_y.size, in_x.size, LANES), np.float32) if out is None else out
    halfway = np.empty((GROUP, images.shape[1], LANES), np.float32)
    _filter(images, in_y.weights, in_y.firsts, in_x.weights, in_x.firsts, halfway, out)
    return out


@kernel
def _filter(
    images: np.ndarray,
    y_weights: np.ndarray,
    y_firsts: np.ndarray,
    x_weights: np.ndarray,
    x_firsts: np.ndarray,
    halfway: np.ndarray,
    out: np.ndarray,
) -> None:
    (height, width, _), row = out.shape, images.shape[1] * LANES
    for group in range(len(y_firsts)):
        for at in range(0, row, LANES):
            _weigh(images, y_firsts[group] * row + at, row, y_weights, group, halfway, at)
        top = GROUP * group if GROUP * (group + 1) < height else height - GROUP
        for y in range(GROUP):
            for other in range(len(x_firsts)):
                left = GROUP * other if GROUP * (other + 1) < width else width - GROUP
                at, to = y * row + x_firsts[other] * LANES, ((top + y) * width + left) * LANES
                _weigh(halfway, at, LANES, x_weights, other, out, to)


@inlined
def _weigh(
    images: np.ndarray,
    at: int,
    step: int,
    weights: np.ndarray,
    group: int,
    out: np.ndarray,
    to: int,
) -> None:
    a = b = c = d = zeros(out)
    own = np.uint32(group)
    for k in range(weights.shape[1]):
        pixel = load(images, at + k * step)
        a, b = a + weights[own, k, 0] * pixel, b + weights[own, k, 1] * pixel
        c, d = c + weights[own, k, 2] * pixel, d + weights[own, k, 3] * pixel
    store(out, to, a)
    store(out, to + step, b)
    store(out, to + 2 * step, c)
    store(out, to + 3 * step, d)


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
    for rows in slices(len(images), max(1, _TURNED // images[0].size)):
        frames[:, rows] = images[rows, :, : len(frames)].transpose(2, 0, 1)
