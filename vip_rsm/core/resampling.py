"""Changes of scale about the star, by Lanczos interpolation."""

import cmath
import math
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from .compiled import inlined, kernel

LOBES = 5
TAPS, STEP = 2 * LOBES, cmath.exp(1j * math.pi / LOBES)
TILE = 64


@lru_cache(maxsize=8)
def shrinking(side: int, size: int, zoom: float, blur: float) -> np.ndarray:
    """Return the matrix that blurs by σ = `blur` pixels, then makes `zoom` pixels into one."""
    old = np.arange(side) - side // 2
    offsets = np.arange(size)[:, None] - size // 2 - old / zoom
    taps, near = np.zeros(offsets.shape), np.abs(offsets) < LOBES
    taps[near] = np.sinc(offsets[near]) * np.sinc(offsets[near] / LOBES) / zoom
    gaussian = np.exp(-0.5 * (np.arange(-(reach := math.ceil(4 * blur)), reach + 1) / blur) ** 2)
    return ndimage.correlate1d(taps, gaussian / gaussian.sum(), mode="constant").astype(np.float32)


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
    assert min(height, width) >= TAPS
    values, (up, right) = np.empty((count, len(dx))), np.empty((2, TAPS))
    for point in range(len(dx)):
        top, left = _fill_taps(dy[point], height, up), _fill_taps(dx[point], width, right)
        for frame in range(count):
            total = 0.0
            for row in range(TAPS):
                pixels, line = frames[frame, top + np.uint64(row)], 0.0
                for column in range(TAPS):
                    line += right[column] * pixels[left + np.uint64(column)]
                total += up[row] * line
            values[frame, point] = total
    return values


@inlined
def _fill_taps(offset: float, length: int, taps: np.ndarray) -> np.uint64:
    """Fill in the weights of a run of pixels within an axis, and return its first."""
    position = offset + length // 2
    first = math.floor(position) - LOBES + 1
    start, taps[:] = min(max(first, 0), length - TAPS), 0
    # From tap to tap one sine changes its sign, and the other's angle grows by a fixed step.
    phase = math.pi * (first - position)
    fast, slow = math.sin(phase), cmath.exp(1j * phase / LOBES)
    for place in range(first, first + TAPS):
        phase = math.pi * (place - position)
        weight = LOBES * fast * slow.imag / phase**2 if abs(phase) > 1e-6 else 1.0
        taps[min(max(place, 0), length - 1) - start] += weight
        fast, slow = -fast, slow * STEP
    taps /= taps.sum()
    return np.uint64(start)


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
