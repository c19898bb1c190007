"""The one derotation, for residuals and templates alike. Only wanted pixels are interpolated.

Four pixels a quarter turn apart fall on the same fraction of a pixel, and so share their weights.
They are interpolated together, from a canvas that holds the frame in all four orientations.
"""

import math
from typing import NamedTuple

import numpy as np

from .compiled import kernel
from .geometry import Annulus, Quartets, take_columns
from .lanes import SINGLES, add_quarters, load
from .parallel import shared, slices

TAPS = 4  # per axis
TAP_REACH = TAPS / math.sqrt(2)
_IN_CACHE = 600  # pixels whose taps are found at a time
_SUMMED = 32  # frames that are added up in float32
# Each tap's weight (a column) as a polynomial in the fractional position. This is cubic convolution
# with a = -3/4, which keeps about as much pixel noise as VIP's Lanczos rotation.
_CUBICS = np.array([[-3, 5, -5, 3], [6, -9, 6, -3], [-3, 0, 3, 0], [0, 4, 0, 0]], np.float32) / 4
_FOR_QUARTETS = _CUBICS.repeat(4, axis=1)


class Canvas(NamedTuple):
    """A flattened square frame, `side` wide and centred on the star, and some pixels' `places`."""

    side: int
    places: np.ndarray

    @classmethod
    def around(cls, pixels: Annulus) -> "Canvas":
        side = cls.side_for(pixels.outer)
        rows, columns = pixels.index((side, side))
        return cls(side, (rows * side + columns).astype(np.uint32))

    @staticmethod
    def side_for(radius: float) -> int:
        return 2 * (math.ceil(radius) + TAPS) + 1


def derotate(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> np.ndarray:
    """Derotate frames given on `pixels`, 0 elsewhere, and return the `wanted` ones among those."""
    derotated = np.zeros((1, len(angles), wanted.quartets.ranks.size), np.float32)
    _add_derotated(*_arguments(values, pixels, angles[None], wanted), derotated)
    return take_columns(derotated[0], wanted.quartets.slots)


def derotated_sums(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> np.ndarray:
    """Return the sum of the derotated frames for each row of `angles`; one may stand for all."""

    def summed(some: slice) -> np.ndarray:
        sums = np.zeros((len(angles), 1, wanted.quartets.ranks.size), np.float32)
        _add_derotated(
            *_arguments(
                values[some] if len(values) > 1 else values, pixels, angles[:, some], wanted
            ),
            sums,
        )
        return sums[:, 0]

    total = np.zeros((len(angles), wanted.quartets.ranks.size))
    for each in shared(summed, slices(len(angles.T), _SUMMED)):
        total += each
    return total.take(wanted.quartets.slots, axis=1)


def _arguments(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> tuple[np.ndarray, Quartets, int, np.ndarray, Quartets]:
    """Give arrays one type, whatever they were, so that the kernel is compiled once."""
    values = np.require(values, np.float32, ["C", "W"])
    side = Canvas.side_for(max(pixels.outer, wanted.outer))
    return values, pixels.quartets, side, np.array(angles, float, order="C"), wanted.quartets


@kernel
def _add_derotated(
    values: np.ndarray,
    given: Quartets,
    side: int,
    angles: np.ndarray,
    wanted: Quartets,
    derotated: np.ndarray,
) -> None:
    """The last is (row of `angles`, frame or one for all, slot)."""
    canvas, stride = np.zeros(4 * side**2, np.float32), 4 * side
    x3, x2 = load(_FOR_QUARTETS, 0), load(_FOR_QUARTETS, SINGLES)
    x1, x0 = load(_FOR_QUARTETS, 2 * SINGLES), load(_FOR_QUARTETS, 3 * SINGLES)
    for frame in range(angles.shape[1]):
        if frame < len(values):
            _paint(values[frame], given, side, canvas)
        for row in range(len(angles)):
            out = derotated[row, frame % derotated.shape[1]]
            for first in range(0, len(wanted.dx), _IN_CACHE):
                some = slice(first, first + _IN_CACHE)
                corners, right, up = _locate(
                    side, angles[row, frame], wanted.dx[some], wanted.dy[some]
                )
                along_y = _weights(up)
                for k in range(len(corners)):
                    at, x = 4 * corners[k], right[k]
                    columns = along_y[0, k] * load(canvas, at)
                    columns += along_y[1, k] * load(canvas, at + stride)
                    columns += along_y[2, k] * load(canvas, at + 2 * stride)
                    columns += along_y[3, k] * load(canvas, at + 3 * stride)
                    along_x = x * (x * (x * x3 + x2) + x1) + x0
                    add_quarters(out, 4 * (first + k), along_x * columns)


@kernel
def _paint(values: np.ndarray, given: Quartets, side: int, canvas: np.ndarray) -> None:
    """Fill in (y, x, number of quarter turns)."""
    ranks, middle, zero = given.ranks, side // 2 * (side + 1), np.float32(0)
    for k in range(len(ranks)):
        a = values[np.uint32(ranks[k, 0])] if ranks[k, 0] >= 0 else zero
        b = values[np.uint32(ranks[k, 1])] if ranks[k, 1] >= 0 else zero
        c = values[np.uint32(ranks[k, 2])] if ranks[k, 2] >= 0 else zero
        d = values[np.uint32(ranks[k, 3])] if ranks[k, 3] >= 0 else zero
        x, y = given.dx[k], given.dy[k]
        for _ in range(4):
            at = np.uint64(4 * (middle + y * side + x))
            for turns, value in enumerate((a, b, c, d)):
                canvas[at + np.uint64(turns)] = value
            a, b, c, d, x, y = b, c, d, a, -y, x


@kernel
def find_taps(
    side: int, angle: float, dx: np.ndarray, dy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first of the 4 × 4 places behind each derotated pixel, and their weights."""
    corners, right, up = _locate(side, angle, dx, dy)
    return corners, _weights(right), _weights(up)


@kernel
def _weights(fractions: np.ndarray) -> np.ndarray:
    weights = np.empty((TAPS, len(fractions)), np.float32)
    for tap in range(TAPS):
        a, b, c, d = _CUBICS[0, tap], _CUBICS[1, tap], _CUBICS[2, tap], _CUBICS[3, tap]
        for pixel in range(len(fractions)):
            x = fractions[pixel]
            weights[tap, pixel] = ((a * x + b) * x + c) * x + d
    return weights


@kernel
def _locate(
    side: int, angle: float, dx: np.ndarray, dy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each derotated pixel's first tap, and how far it lies past the second, both ways."""
    cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    corners = np.empty(len(dx), np.int32)
    right, up = np.empty(len(dx), np.float32), np.empty(len(dx), np.float32)
    for pixel in range(len(dx)):
        x = side // 2 + cosine * dx[pixel] + sine * dy[pixel]
        y = side // 2 - sine * dx[pixel] + cosine * dy[pixel]
        column, row = np.int32(x), np.int32(y)
        corners[pixel] = (row - 1) * side + column - 1
        right[pixel], up[pixel] = x - column, y - row
    return corners, right, up
