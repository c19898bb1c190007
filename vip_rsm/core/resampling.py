"""Changes of scale about the star, by Lanczos interpolation."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .compiled import kernel

LOBES = 5
TILE = 64
STRIP = 32  # rows of a banded matrix that are multiplied at a time


@dataclass(frozen=True, eq=False)
class Lens:
    """One banded matrix, applied along both axes of images stacked as (y, x, frame)."""

    matrix: np.ndarray

    def __call__(self, images: np.ndarray) -> np.ndarray:
        (size, side), depth = self.matrix.shape, images.shape[2]
        rows, halfway = images.reshape(side, -1), np.zeros((size, side * depth), np.float32)
        result = np.zeros((size, size, depth), np.float32)
        strips = []
        for first in range(0, size, STRIP):
            out = slice(first, first + STRIP)
            if len(used := np.flatnonzero(self.matrix[out].any(axis=0))):
                strips.append((out, slice(used[0], used[-1] + 1)))
        for out, read in strips:
            np.matmul(self.matrix[out, read], rows[read], out=halfway[out])
        columns = halfway.reshape(size, side, depth)
        for out, read in strips:
            np.matmul(self.matrix[out, read], columns[:, read], out=result[:, out])
        return result

    @property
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
