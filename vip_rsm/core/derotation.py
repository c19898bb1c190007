"""The one derotation, for residuals and templates alike. Only wanted pixels are interpolated."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .compiled import kernel
from .geometry import Annulus
from .lanes import SINGLES, load, load_tile, total
from .parallel import shared, slices

TAPS = 4  # per axis
TAP_REACH = TAPS / math.sqrt(2)
_IN_CACHE = 600  # pixels whose taps are found at a time
_SUMMED = 16  # frames that are added up in float32
# Each tap's weight (a column) as a polynomial in the fractional position. This is cubic convolution
# with a = -3/4, which keeps about as much pixel noise as VIP's Lanczos rotation.
_CUBICS = np.array([[-3, 5, -5, 3], [6, -9, 6, -3], [-3, 0, 3, 0], [0, 4, 0, 0]], np.float32) / 4
_ALONG_X, _ALONG_Y = np.tile(_CUBICS, TAPS), _CUBICS.repeat(TAPS, axis=1)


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
    derotated = np.zeros((1, len(angles), len(wanted)), np.float32)
    _add_derotated(*_arguments(values, pixels, angles[None], wanted), derotated)
    return derotated[0]


def derotated_sums(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> np.ndarray:
    """Return the sum of the derotated frames for each row of `angles`."""

    def summed(some: slice) -> np.ndarray:
        sums = np.zeros((len(angles), 1, len(wanted)), np.float32)
        _add_derotated(*_arguments(values[some], pixels, angles[:, some], wanted), sums)
        return sums[:, 0]

    return sum(shared(summed, slices(len(values), _SUMMED)), np.zeros((len(angles), len(wanted))))


def _arguments(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> tuple[np.ndarray, Canvas, np.ndarray, np.ndarray, np.ndarray]:
    """Give arrays one type, whatever they were, so that the kernel is compiled once."""
    dx, dy = (np.require(each, None, ["C", "W"]) for each in (wanted.dx, wanted.dy))
    values = np.require(values, np.float32, ["C", "W"])
    return values, _canvas(pixels), np.array(angles, float, order="C"), dx, dy


_canvas = lru_cache(maxsize=6)(Canvas.around)


@kernel
def _add_derotated(
    values: np.ndarray,
    canvas: Canvas,
    angles: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    derotated: np.ndarray,
) -> None:
    """The last is (row of `angles`, frame or one for all, pixel)."""
    (side, places), image = canvas, np.zeros(canvas.side**2, np.float32)
    (x3, x2, x1, x0), (y3, y2, y1, y0) = _registers(_ALONG_X), _registers(_ALONG_Y)
    for frame in range(len(values)):
        for pixel in range(len(places)):
            image[places[pixel]] = values[frame, pixel]
        for row in range(len(angles)):
            for first in range(0, len(dx), _IN_CACHE):
                some = slice(first, first + _IN_CACHE)
                corners, right, up = _locate(side, angles[row, frame], dx[some], dy[some])
                out = derotated[row, frame % derotated.shape[1], some]
                for pixel in range(len(out)):
                    x, y = right[pixel], up[pixel]
                    along_x = x * (x * (x * x3 + x2) + x1) + x0
                    along_y = y * (y * (y * y3 + y2) + y1) + y0
                    out[pixel] += total(along_x * along_y * load_tile(image, corners[pixel], side))


@kernel
def find_taps(
    side: int, angle: float, dx: np.ndarray, dy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first of the 4 × 4 places behind each derotated pixel, and their weights."""
    corners, right, up = _locate(side, angle, dx, dy)
    along_x, along_y = np.empty((TAPS, len(dx)), np.float32), np.empty((TAPS, len(dx)), np.float32)
    for tap in range(TAPS):
        a, b, c, d = _CUBICS[:, tap]
        for pixel in range(len(dx)):
            x, y = right[pixel], up[pixel]
            along_x[tap, pixel] = ((a * x + b) * x + c) * x + d
            along_y[tap, pixel] = ((a * y + b) * y + c) * y + d
    return corners, along_x, along_y


@kernel
def _locate(
    side: int, angle: float, dx: np.ndarray, dy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each derotated pixel's first tap, and how far it lies past the second, both ways."""
    cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    corners = np.empty(len(dx), np.int64)
    right, up = np.empty(len(dx), np.float32), np.empty(len(dx), np.float32)
    for pixel in range(len(dx)):
        x = side // 2 + cosine * dx[pixel] + sine * dy[pixel]
        y = side // 2 - sine * dx[pixel] + cosine * dy[pixel]
        corners[pixel] = (int(y) - 1) * side + int(x) - 1
        right[pixel], up[pixel] = x - int(x), y - int(y)
    return corners, right, up


@kernel
def _registers(rows: np.ndarray) -> tuple:
    return load(rows, 0), load(rows, SINGLES), load(rows, 2 * SINGLES), load(rows, 3 * SINGLES)
