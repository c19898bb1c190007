"""Changes of scale about the star, by Lanczos interpolation."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .compiled import kernel
from .parallel import slices

LOBES = 5
TILE = 64
STRIP = 32  # rows of a banded matrix that are multiplied at a time


@dataclass(frozen=True, eq=False)
class Lens:
    """One banded matrix, applied along both axes, in strips that stay in the cache."""

    matrix: np.ndarray

    def rows(self, frames: np.ndarray, mask: np.ndarray, strip: int) -> np.ndarray:
        """Return a strip of the new rows of (frame, y, x) times a `mask`, as (x, y, frame)."""
        (out, read), size = self.strips[strip], len(self.matrix)
        used = frames[:, read] if mask[read].all() else frames[:, read] * mask[read]
        halfway = np.empty((out.stop - out.start, len(frames), frames.shape[2]), np.float32)
        np.matmul(self.matrix[out, read], used, out=halfway.swapaxes(0, 1))
        columns = halfway.reshape(-1, frames.shape[2]).T
        result = np.empty((size, columns.shape[1]), np.float32)
        for out, read in self.strips:
            np.matmul(self.matrix[out, read], columns[read], out=result[out])
        return result.reshape(size, -1, len(frames))

    def rows_back(self, images: np.ndarray, strip: int) -> np.ndarray:
        """Return a strip of the new rows as (y, frame, x), from the (y, x, frame) that it reads."""
        out, read = self.strips[strip]
        halfway = np.tensordot(self.matrix[out, read], images, 1).mT
        result = np.empty((*halfway.shape[:2], len(self.matrix)), np.float32)
        for out, read in self.strips:
            np.matmul(halfway[..., read], self.matrix[out, read].T, out=result[..., out])
        return result

    @cached_property
    def strips(self) -> list[tuple[slice, slice]]:
        """Runs of new pixels, each with the old ones that it reads."""
        runs = slices(len(self.matrix), STRIP)
        used = (np.flatnonzero(self.matrix[each].any(axis=0)) for each in runs)
        return [
            (run, slice(own[0], own[-1] + 1) if len(own) else slice(0, 0))
            for run, own in zip(runs, used, strict=True)
        ]

    @cached_property
    def transposed(self) -> "Lens":
        return Lens(np.ascontiguousarray(self.matrix.T))


@lru_cache(maxsize=256)
def shrinking(side: int, size: int, zoom: float, blur: float) -> Lens:
    """Return the lens that blurs by σ = `blur` pixels, then makes `zoom` pixels into one."""
    old = np.arange(side) - side // 2
    offsets = np.arange(size)[:, None] - size // 2 - old / zoom
    taps = np.sinc(offsets) * np.sinc(offsets / LOBES) * (np.abs(offsets) < LOBES) / zoom
    distances = np.abs(old - old[:, None])
    gaussian = np.exp(-0.5 * (distances / blur) ** 2) * (distances <= math.ceil(4 * blur))
    return Lens((taps @ gaussian / gaussian.sum(axis=1).max()).astype(np.float32))


def convolved(image: np.ndarray, other: np.ndarray, whole: bool = False) -> np.ndarray:
    """Return scipy's ``fftconvolve``, "full" or else "same"; its module is slow to import."""
    full = np.add(image.shape, other.shape) - 1
    size = [fft.next_fast_len(int(n), True) for n in full]
    found = fft.irfft2(fft.rfft2(image, size) * fft.rfft2(other, size), size)
    (top, left), (height, width) = (
        ((0, 0), full) if whole else ((full - image.shape) // 2, image.shape)
    )
    return found[top : top + height, left : left + width]


@kernel
def sample(frames: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """Return (frame, point) values at any offsets from the star; the edge repeats beyond itself."""
    count, height, width = frames.shape
    values, taps = np.zeros((count, len(dx))), np.empty((2, 2 * LOBES))
    places = np.empty((2, 2 * LOBES), np.uint64)
    for point in range(len(dx)):
        for axis, (offset, length) in enumerate(((dy[point], height), (dx[point], width))):
            position = offset + length // 2
            for tap in range(2 * LOBES):
                place = math.floor(position) - LOBES + 1 + tap
                taps[axis, tap] = np.sinc(place - position) * np.sinc((place - position) / LOBES)
                places[axis, tap] = min(max(place, 0), length - 1)
            taps[axis] /= taps[axis].sum()
        for frame in range(count):
            total = 0.0
            for row in range(2 * LOBES):
                line = 0.0
                for column in range(2 * LOBES):
                    line += taps[1, column] * frames[frame, places[0, row], places[1, column]]
                total += taps[0, row] * line
            values[frame, point] = total
    return values


@kernel
def transposed(matrix: np.ndarray) -> np.ndarray:
    """Return a contiguous transpose, made in tiles: numpy's own leaves the cache at every step."""
    rows, columns = matrix.shape
    result = np.empty((columns, rows), matrix.dtype)
    for top, left in np.ndindex(-(-rows // TILE), -(-columns // TILE)):
        tile = matrix[top * TILE : (top + 1) * TILE, left * TILE : (left + 1) * TILE]
        out = result[left * TILE : (left + 1) * TILE, top * TILE : (top + 1) * TILE]
        for column in range(len(out)):
            for row in range(len(tile)):
                out[column, row] = tile[row, column]
    return result
