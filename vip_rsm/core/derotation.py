"""The one derotation, for residuals and templates alike: only wanted pixels are interpolated."""

import math
from typing import NamedTuple

import numpy as np

from .compiled import kernel
from .geometry import Annulus

TAPS = 4  # per axis
TAP_REACH = TAPS / math.sqrt(2)


class Canvas(NamedTuple):
    """A flattened square frame, `side` wide and centred on the star, and some pixels' `places`."""

    side: int
    places: np.ndarray

    @classmethod
    def around(cls, pixels: Annulus) -> "Canvas":
        side = 2 * (math.ceil(pixels.outer) + TAPS) + 1
        rows, columns = pixels.index((side, side))
        return cls(side, (rows * side + columns).astype(np.uint32))


def derotate(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> np.ndarray:
    """Derotate frames given on `pixels`, 0 elsewhere, and return the `wanted` ones among those."""
    values = np.ascontiguousarray(values, np.float32)
    return _derotate(values, Canvas.around(pixels), angles, wanted.dx, wanted.dy)


@kernel
def _derotate(
    values: np.ndarray, canvas: Canvas, angles: np.ndarray, dx: np.ndarray, dy: np.ndarray
) -> np.ndarray:
    side, places = canvas
    derotated, image = np.zeros((len(angles), len(dx)), np.float32), np.zeros(side**2, np.float32)
    for frame in range(len(angles)):
        for pixel in range(len(places)):
            image[places[pixel]] = values[frame, pixel]
        corners, along_x, along_y = find_taps(side, angles[frame], dx, dy)
        for pixel in range(len(dx)):
            total = np.float32(0)
            for row in range(TAPS):
                line, start = np.float32(0), corners[pixel] + row * side
                for column in range(TAPS):
                    line += along_x[column, pixel] * image[np.uint64(start + column)]
                total += along_y[row, pixel] * line
            derotated[frame, pixel] = total
    return derotated


@kernel
def find_taps(
    side: int, angle: float, dx: np.ndarray, dy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first of the 4 × 4 places behind each derotated pixel, and their weights."""
    cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    corners = np.empty(len(dx), np.int64)
    along_x, along_y = np.empty((TAPS, len(dx)), np.float32), np.empty((TAPS, len(dx)), np.float32)
    for pixel in range(len(dx)):
        x = side // 2 + cosine * dx[pixel] + sine * dy[pixel]
        y = side // 2 - sine * dx[pixel] + cosine * dy[pixel]
        corners[pixel] = (int(y) - 1) * side + int(x) - 1
        along_x[1, pixel], along_y[1, pixel] = x - int(x), y - int(y)
    _cubic_weights(along_x)
    _cubic_weights(along_y)
    return corners, along_x, along_y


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
