"""The one derotation, for residuals and templates alike: only wanted pixels are interpolated."""

import math

import numpy as np

from .compiled import kernel
from .geometry import Annulus

TAPS = 4  # per axis
TAP_REACH = TAPS / math.sqrt(2)


def derotate(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> np.ndarray:
    """Derotate frames given on `pixels`, 0 elsewhere, and return the `wanted` ones among those."""
    values = np.ascontiguousarray(values, np.float32)
    return _derotate(values, pixels.lookup(), angles, wanted.dx, wanted.dy)


@kernel
def _derotate(
    values: np.ndarray, lookup: np.ndarray, angles: np.ndarray, dx: np.ndarray, dy: np.ndarray
) -> np.ndarray:
    derotated = np.zeros((len(angles), len(dx)), np.float32)
    for frame in range(len(angles)):
        ranks, weights = find_taps(lookup, angles[frame], dx, dy)
        for tap in range(TAPS * TAPS):
            for pixel in range(len(dx)):
                derotated[frame, pixel] += weights[tap, pixel] * values[frame, ranks[tap, pixel]]
    return derotated


@kernel
def find_taps(
    lookup: np.ndarray, angle: float, dx: np.ndarray, dy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ranks and weights (tap, pixel) of the frame's pixels behind derotated ones."""
    cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    side, flat = len(lookup), lookup.ravel()
    corner = np.empty(len(dx), np.uint32)
    along_x, along_y = np.empty((TAPS, len(dx)), np.float32), np.empty((TAPS, len(dx)), np.float32)
    for pixel in range(len(dx)):
        x = side // 2 + cosine * dx[pixel] + sine * dy[pixel]
        y = side // 2 - sine * dx[pixel] + cosine * dy[pixel]
        corner[pixel] = (int(y) - 1) * side + int(x) - 1
        along_x[1, pixel], along_y[1, pixel] = x - int(x), y - int(y)
    _cubic_weights(along_x)
    _cubic_weights(along_y)

    ranks = np.empty((TAPS * TAPS, len(dx)), np.uint32)
    weights = np.empty((TAPS * TAPS, len(dx)), np.float32)
    for tap in range(TAPS * TAPS):
        row, column = tap // TAPS, tap % TAPS
        for pixel in range(len(dx)):
            ranks[tap, pixel] = flat[corner[pixel] + np.uint32(row * side + column)]
        for pixel in range(len(dx)):
            rank = np.int32(ranks[tap, pixel])
            ranks[tap, pixel] = max(rank, np.int32(0))
            weights[tap, pixel] = along_y[row, pixel] * along_x[column, pixel] * (rank >= 0)
    return ranks, weights


@kernel
def _cubic_weights(weights: np.ndarray) -> None:
    """Turn the fractional positions in row 1 into four rows of cubic convolution weights.

    The kernel has a = -3/4, which keeps about as much pixel noise as VIP's Lanczos rotation.
    """
    for pixel in range(weights.shape[1]):
        near, far = weights[1, pixel], 1 - weights[1, pixel]
        weights[0, pixel] = -0.75 * near * far * far
        weights[1, pixel] = (1.25 * near - 2.25) * near * near + 1
        weights[2, pixel] = (1.25 * far - 2.25) * far * far + 1
        weights[3, pixel] = -0.75 * far * near * near
