"""Rings, bands, patches and reference libraries, in offsets from the star."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .compiled import kernel


def star_pixel(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the star's ``(x, y)``."""
    return shape[-1] // 2, shape[-2] // 2


def half_size(shape: tuple[int, ...]) -> int:
    """Return the half side of the largest odd square centred on the star."""
    return (min(shape[-2:]) - 1) // 2


def central_square(array: np.ndarray, half: int) -> np.ndarray:
    x, y = star_pixel(array.shape)
    return array[..., y - half : y + half + 1, x - half : x + half + 1]


def framed(cube: np.ndarray, half: int) -> np.ndarray:
    """Return a copy of the central square, padded with zeros if it is larger than the frames."""
    missing = max(0, half - half_size(cube.shape))
    return np.pad(central_square(cube, half - missing), [(0, 0), *[(missing, missing)] * 2])


def recentred_image(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a star-centred image cut, or padded with zeros, to another shape."""
    margin = max(0, *np.subtract(shape, image.shape))
    x, y = np.subtract(star_pixel(image.shape), star_pixel(shape)) + margin
    return np.pad(image, margin)[y : y + shape[0], x : x + shape[1]]


def distance_image(shape: tuple[int, ...], x: float, y: float) -> np.ndarray:
    """Return each pixel's distance from a position."""
    return np.sqrt((np.arange(shape[-1]) - x) ** 2 + (np.arange(shape[-2])[:, None] - y) ** 2)


def brightest_near(image: np.ndarray, x: float, y: float, reach: float) -> tuple[int, int]:
    """Return the highest pixel within `reach` of a position, among those that are not 0."""
    near = (distance_image(image.shape, x, y) <= reach) & (image != 0)
    if not near.any():
        return round(x), round(y)
    row, column = divmod(int(np.where(near, image, -np.inf).argmax()), image.shape[1])
    return column, row


def radius_image(shape: tuple[int, ...]) -> np.ndarray:
    return distance_image(shape, *star_pixel(shape))


def to_polar(
    x: np.ndarray | float, y: np.ndarray | float, shape: tuple[int, ...]
) -> tuple[Any, Any]:
    """Return ``(r, theta)`` of pixel positions, theta in degrees from +x towards +y."""
    star_x, star_y = star_pixel(shape)
    return np.hypot(x - star_x, y - star_y), np.degrees(np.arctan2(y - star_y, x - star_x)) % 360


def to_pixel(
    r: np.ndarray | float, theta: np.ndarray | float, shape: tuple[int, ...]
) -> tuple[Any, Any]:
    star_x, star_y = star_pixel(shape)
    return star_x + r * np.cos(np.radians(theta)), star_y + r * np.sin(np.radians(theta))


class Quartets(NamedTuple):
    """Pixels in sets of four, each a quarter turn from the last, of which the first is at dx, dy.

    `ranks` (set, 4) are theirs in an annulus, or -1, and `slots` the inverse, as a flat index.
    """

    dx: np.ndarray
    dy: np.ndarray
    ranks: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True, eq=False)
class Annulus:
    """The pixels with ``inner <= r < outer``, in order of rising azimuth from 0°."""

    inner: float
    outer: float
    dx: np.ndarray
    dy: np.ndarray
    azimuth: np.ndarray

    def __len__(self) -> int:
        return len(self.dx)

    @cached_property
    def radius(self) -> np.ndarray:
        return np.hypot(self.dx, self.dy)

    @cached_property
    def quartets(self) -> Quartets:
        lookup = self.lookup()
        half = len(lookup) // 2
        turned = [np.rot90(lookup, turns)[half:, half:] for turns in range(4)]
        used = np.maximum.reduce(turned) >= 0
        used[1:, 0] = False  # those are the first row's, turned
        dy, dx = np.array(used.nonzero(), np.int32, order="C")
        ranks = np.stack([each[used] for each in turned], axis=1)
        slots = np.empty(len(self) + 1, np.intp)
        slots[ranks.ravel()] = np.arange(ranks.size)
        return Quartets(dx, dy, ranks, slots[:-1])

    def image(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return a map with a value at each of these pixels, and 0 elsewhere."""
        image = np.zeros(shape[-2:])
        image.ravel()[self._flat(shape)] = values
        return image

    def index(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns of these pixels in a frame."""
        x, y = star_pixel(shape)
        return self.dy + y, self.dx + x

    def take(self, frames: np.ndarray) -> np.ndarray:
        """Return the frames × pixels values of a cube."""
        return take_columns(frames.reshape(len(frames), -1), self._flat(frames.shape))

    def _flat(self, shape: tuple[int, ...]) -> np.ndarray:
        if (key := tuple(shape[-2:])) not in self._flats:
            self._flats[key] = np.ravel_multi_index(self.index(key), key)
        return self._flats[key]

    @cached_property
    def _flats(self) -> dict[tuple[int, ...], np.ndarray]:
        return {}

    def subset(self, mask: np.ndarray | slice) -> "Annulus":
        return Annulus(self.inner, self.outer, self.dx[mask], self.dy[mask], self.azimuth[mask])

    def lookup(self) -> np.ndarray:
        """Return an image, centred on the star, of each pixel's rank here; -1 elsewhere."""
        half = math.ceil(self.outer)
        image = np.full((2 * half + 1, 2 * half + 1), -1, np.int32)
        image[self.index(image.shape)] = np.arange(len(self))
        return image

    def ranks(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Return the ranks here of some pixels, or -1."""
        lookup = _lookup(self)
        rows, columns = ((axis + len(lookup) // 2).clip(0, len(lookup) - 1) for axis in (dy, dx))
        return lookup[rows, columns]

    def patches(self, dx: np.ndarray, dy: np.ndarray, crop: int) -> np.ndarray:
        """Return the ranks of the ``crop²`` pixels (rows) around each given pixel (columns)."""
        up, right = np.indices((crop, crop)).reshape(2, -1, 1) - crop // 2
        return self.ranks(dx + right, dy + up)

    def windows(self, low: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Return, on a last axis, the first rank and the size of sectors, which may wrap."""
        turns, high = np.divmod(low % 360 + span, 360)
        start = self.azimuth.searchsorted(low % 360)
        size = self.azimuth.searchsorted(high, "right") + turns.astype(int) * len(self) - start
        return np.stack([start % len(self), np.minimum(size, len(self))], axis=-1)


_lookup = lru_cache(maxsize=6)(Annulus.lookup)


def take_columns(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return ``matrix[:, columns]``, with zeros for column -1; several times faster than numpy."""
    _take_columns(matrix, columns, taken := np.empty((len(matrix), len(columns)), matrix.dtype))
    return taken


@kernel
def _take_columns(matrix: np.ndarray, columns: np.ndarray, taken: np.ndarray) -> None:
    for row in range(len(matrix)):
        for place in range(len(columns)):
            taken[row, place] = matrix[row, np.uint64(columns[place])] if columns[place] >= 0 else 0


def arc_margin(radius: float, other_radius: float, reach: float) -> float:
    """Return the most degrees between two points within `reach`, at these radii or beyond."""
    return 2 * math.degrees(
        math.asin(min(1, reach / (2 * math.sqrt(radius * other_radius) + 1e-9)))
    )


def annulus(inner: float, outer: float) -> Annulus:
    # The annuli of a wide field would fill the memory, so few of those are kept.
    return (_small_annulus if outer < 150 or outer - inner <= 1 else _large_annulus)(inner, outer)


def _annulus(inner: float, outer: float) -> Annulus:
    half = math.ceil(outer)
    # Row by row, only the columns near the annulus, so that a thin one costs its length.
    rows = np.arange(-half, half + 1)
    low, high = (
        np.sqrt(np.maximum(max(r, 0) ** 2 - rows**2.0, 0)).astype(int) for r in (inner, outer)
    )
    counts = np.maximum(high - low + 1, 0)
    dy = rows.repeat(counts)
    dx = np.arange(len(dy)) - (counts.cumsum() - counts - low).repeat(counts)
    dx, dy = np.r_[dx, -dx[dx > 0]], np.r_[dy, dy[dx > 0]]
    radius = np.sqrt(dx**2.0 + dy**2.0)
    inside = (radius >= inner) & (radius < outer)
    dx, dy = dx[inside], dy[inside]
    azimuth = np.degrees(np.arctan2(dy, dx)) % 360
    # By azimuth, then row, then column; the second sort has only the ties left to put in order.
    order = np.argsort(azimuth)
    rays = np.r_[0, np.diff(azimuth[order]) > 0].cumsum()[: len(order)]
    order = order[
        np.argsort((rays * len(rows) + dy[order]) * (len(rows) + 2) + dx[order], stable=True)
    ]
    return Annulus(inner, outer, dx[order], dy[order], azimuth[order])


_small_annulus, _large_annulus = (lru_cache(size)(_annulus) for size in (1024, 24))


def ring_pixels(ring: int) -> Annulus:
    return annulus(ring, ring + 1)


def band_limits(ring: int, fwhm: float, widths: int = 1) -> tuple[int, int]:
    """Return the radii of the band that is `widths` FWHM wide and centred on a ring."""
    width = widths * round(fwhm)
    return ring - width // 2, ring - width // 2 + width


def paint(shape: tuple[int, ...], rings: range, values: Sequence[np.ndarray]) -> np.ndarray:
    """Return a map with each ring's values at its pixels, and 0 elsewhere."""
    image = np.zeros(shape[-2:])
    for ring, ring_values in zip(rings, values, strict=True):
        image[ring_pixels(ring).index(shape)] = ring_values
    return image


def ring_mask(shape: tuple[int, ...], rings: range) -> np.ndarray:
    radius = radius_image(shape)
    return (radius >= rings.start) & (radius < rings.stop)


def rotation_threshold(angles: np.ndarray, radius: float, fwhm: float, delta_rot: float) -> float:
    """Return the least rotation, in degrees, between a frame and its reference frames."""
    wanted = 2 * math.degrees(math.atan(delta_rot * fwhm / (2 * radius)))
    return min(wanted, 0.45 * float(np.ptp(angles)))


def reference_libraries(
    angles: np.ndarray, science: np.ndarray, threshold: float, max_frames: int
) -> np.ndarray:
    """Return, per science frame, a mask of the `max_frames` nearest frames rotated enough."""
    rotation = angles - angles[science, None]
    rotation = np.abs(rotation - 360 * np.rint(rotation / 360))
    # Rounded, so that evenly spaced angles tie in the same way whatever their zero point.
    rotation = rotation.round(6)
    rotation[rotation < round(threshold, 6)] = np.inf
    rotation[np.arange(len(science)), science] = np.inf
    if len(angles) > max_frames:
        last = np.partition(rotation, max_frames - 1, axis=1)[:, [max_frames - 1]]
        nearer, tied = rotation < last, (rotation == last) & np.isfinite(last)
        room = max_frames - nearer.sum(axis=1, keepdims=True)
        return nearer | (tied & (tied.cumsum(axis=1, dtype=np.int32) <= room))
    return np.isfinite(rotation)
