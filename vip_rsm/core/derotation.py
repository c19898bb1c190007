"""The one derotation, for residuals and templates alike. Only wanted pixels are interpolated.

Four pixels a quarter turn apart fall on the same fraction of a pixel, and so share their weights.
They are interpolated together, from a canvas that holds the frame in all four orientations.
"""

import math
from typing import NamedTuple

import numpy as np

from .compiled import inlined, kernel
from .geometry import Annulus, take_columns
from .lanes import SINGLES, add_quarters, load, zeros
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
    _add(values, pixels, angles[None], wanted, derotated)
    return take_columns(derotated[0], wanted.quartets.slots)


def derotated_sums(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> np.ndarray:
    """Return the sum of the derotated frames for each row of `angles`; one may stand for all."""

    def summed(some: slice) -> np.ndarray:
        sums = np.zeros((len(angles), 1, wanted.quartets.ranks.size), np.float32)
        _add(values[some] if len(values) > 1 else values, pixels, angles[:, some], wanted, sums)
        return sums[:, 0]

    total = np.zeros((len(angles), wanted.quartets.ranks.size))
    for each in shared(summed, slices(len(angles.T), _SUMMED)):
        total += each
    return total.take(wanted.quartets.slots, axis=1)


def _add(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus, out: np.ndarray
) -> None:
    """`out` is (row of `angles`, frame or one for all, slot)."""
    side, given, wanted_ = (
        Canvas.side_for(max(pixels.outer, wanted.outer)),
        pixels.quartets,
        wanted.quartets,
    )
    canvas = np.zeros((side, side, 4), np.float32)
    corners, fractions = np.empty(_IN_CACHE, np.int32), np.empty((2, _IN_CACHE), np.float32)
    # Arrays get one type, whatever they were, so that the kernel is compiled once.
    values, angles = (
        np.require(values, np.float32, ["C", "W"]),
        np.radians(angles, dtype=float, order="C"),
    )
    work = canvas.ravel(), corners, fractions, np.empty((TAPS, _IN_CACHE), np.float32)
    _add_derotated(values, *given[:3], side, angles, *wanted_[:2], *work, out)


@kernel
def _add_derotated(
    values: np.ndarray,
    given_x: np.ndarray,
    given_y: np.ndarray,
    ranks: np.ndarray,
    side: int,
    angles: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    canvas: np.ndarray,
    corners: np.ndarray,
    fractions: np.ndarray,
    along_y: np.ndarray,
    out: np.ndarray,
) -> None:
    """The `canvas` is (y, x, number of quarter turns), flattened."""
    x3, x2 = load(_FOR_QUARTETS, 0), load(_FOR_QUARTETS, SINGLES)
    x1, x0 = load(_FOR_QUARTETS, 2 * SINGLES), load(_FOR_QUARTETS, 3 * SINGLES)
    for frame in range(angles.shape[1]):
        if frame < len(values):
            _paint(values, frame, given_x, given_y, ranks, side, canvas)
        for row in range(len(angles)):
            start = (row * out.shape[1] + frame % out.shape[1]) * out.shape[2]
            for first in range(0, len(dx), _IN_CACHE):
                count = _IN_CACHE if first + _IN_CACHE < len(dx) else len(dx) - first
                _locate(side, angles[row, frame], dx, dy, first, count, corners, fractions)
                _weigh(fractions, 1, count, along_y)
                for k in range(count):
                    at, x, columns = 4 * corners[k], fractions[0, k], zeros(canvas)
                    for tap in range(TAPS):
                        columns += along_y[tap, k] * load(canvas, at + 4 * side * tap)
                    along_x = x * (x * (x * x3 + x2) + x1) + x0
                    add_quarters(out, start + 4 * (first + k), along_x * columns)


@inlined
def _paint(
    values: np.ndarray,
    frame: int,
    dx: np.ndarray,
    dy: np.ndarray,
    ranks: np.ndarray,
    side: int,
    canvas: np.ndarray,
) -> None:
    for k in range(len(ranks)):
        for member in range(4):
            if ranks[k, member] >= 0:
                value, x, y = values[frame, np.uint32(ranks[k, member])], dx[k], dy[k]
                for turns in range(4):
                    at = 4 * ((side // 2 + y) * side + side // 2 + x) + (member - turns) % 4
                    canvas[np.uint64(at)], x, y = value, -y, x


@kernel
def find_taps(
    side: int, angle: float, dx: np.ndarray, dy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first of the 4 × 4 places behind each derotated pixel, and their weights."""
    corners, fractions = np.empty(len(dx), np.int32), np.empty((2, len(dx)), np.float32)
    along_x, along_y = np.empty((TAPS, len(dx)), np.float32), np.empty((TAPS, len(dx)), np.float32)
    _locate(side, math.radians(angle), dx, dy, 0, len(dx), corners, fractions)
    _weigh(fractions, 0, len(dx), along_x)
    _weigh(fractions, 1, len(dx), along_y)
    return corners, along_x, along_y


@inlined
def _weigh(fractions: np.ndarray, axis: int, count: int, weights: np.ndarray) -> None:
    for tap in range(TAPS):
        a, b, c, d = _CUBICS[0, tap], _CUBICS[1, tap], _CUBICS[2, tap], _CUBICS[3, tap]
        for k in range(count):
            x = fractions[axis, k]
            weights[tap, k] = ((a * x + b) * x + c) * x + d


@inlined
def _locate(
    side: int,
    radians: float,
    dx: np.ndarray,
    dy: np.ndarray,
    first: int,
    count: int,
    corners: np.ndarray,
    fractions: np.ndarray,
) -> None:
    """Fill in some pixels' first taps, and how far they lie past the second, in x and y."""
    cosine, sine = math.cos(radians), math.sin(radians)
    for k in range(count):
        right, up = dx[np.uint64(first + k)], dy[np.uint64(first + k)]
        x, y = side // 2 + cosine * right + sine * up, side // 2 - sine * right + cosine * up
        column, row = np.int32(x), np.int32(y)
        corners[k] = (row - 1) * side + column - 1
        fractions[0, k], fractions[1, k] = x - column, y - row
