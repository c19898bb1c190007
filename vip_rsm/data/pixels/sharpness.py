"""Pixels compared with their neighbours. Frames are NaN where they lack data."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...core.compiled import kernel

NARROWEST = 0.8  # of the PSF's width, down to which a source is safe
PSF_DOUBT = 0.1  # of the light on and beside a pixel, by which the PSF may be wrong there
AROUND = 3  # pixels, out to which a pixel's surroundings reach


def curvature_of(images: np.ndarray) -> np.ndarray:
    """Return each pixel less the mean of its four neighbours, mirrored at the edges."""
    _curvature(images, found := np.empty(images.shape, np.float32))
    return found


@kernel
def _curvature(images: np.ndarray, found: np.ndarray) -> None:
    count, height, width = images.shape
    for frame in range(count):
        for y in range(height):
            row, out = images[frame, y], found[frame, y]
            below = images[frame, y - 1 if y else 1]
            above = images[frame, y + 1 if y + 1 < height else y - 1]
            for x in range(width - 2):
                around = below[x + 1] + above[x + 1] + row[x] + row[x + 2]
                out[x + 1] = row[x + 1] - np.float32(0.25) * around
            for x, inner in ((0, 1), (width - 1, width - 2)):
                out[x] = row[x] - (below[x] + above[x] + 2 * row[inner]) / 4


def excess_at(images: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the values at some (frame, y, x) less the median of the nine around."""
    near = _Ranked.of(_around(images, places, 1))
    return images[tuple(places)] - near[near.counts // 2]


def left_of(sky: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the most that the subtraction of a `sky` may have left at some (frame, y, x).

    It is infinite where the sky has no light, as those pixels have been judged without it.
    """
    light = np.nanmax(np.abs(_around(sky, places, 1)), axis=1)
    return np.where(light > 0, PSF_DOUBT * light, np.inf)


def surroundings(
    images: np.ndarray, curvature: np.ndarray, places: np.ndarray, floors: np.ndarray, fwhm: float
) -> np.ndarray:
    """Return some pixels' excess, the most that a source explains, and the local curvature.

    An excess under its floor is returned alone.
    """
    found = np.zeros((3, len(floors)), np.float32)
    found[0] = excess_at(images, places)
    places = places[:, (over := np.abs(found[0]) > floors)]
    # A Gaussian's top exceeds its brightest neighbour, and what lies outside the `area` that a hit
    # may cover, by at most so many times those.
    ratio, area = 16 ** (1 / (NARROWEST * fwhm) ** 2), int(min(max(fwhm**2 / 2, 4), 11))
    steepness = max(ratio - 1, 1.0), max(ratio**2 - 1, 1.0)
    around = _Ranked.of(_around(images, places, AROUND))
    level = around[around.counts // 2][:, None]
    spread = (around[3 * around.counts // 4] - around[around.counts // 4]) / 2
    near, wider = (_Ranked.of(np.abs(_around(images, places, k) - level)) for k in (1, 2))
    # At an edge, a source's brighter side may be out of sight.
    alone = np.where(near.counts < 9, *steepness[::-1]) * near[near.counts - 2].clip(spread)
    found[1, over] = np.minimum(alone, steepness[1] * wider[wider.counts - 1 - area].clip(spread))
    sharp = _Ranked.of(np.abs(_around(curvature, places, AROUND)))
    found[2, over] = np.where(sharp.counts, sharp[sharp.counts // 2], np.inf)
    return found


def brightest_near(
    frames: np.ndarray, usual: np.ndarray, places: np.ndarray, reach: int
) -> np.ndarray:
    """Return the most light over the `usual` near some places, among every other pixel."""
    lows = np.maximum(places[1:] - reach, 0)
    highs = np.minimum(places[1:] + reach + 1, np.c_[[*usual.shape]])
    most = np.zeros(places.shape[1], np.float32)
    _brightest(frames, usual, np.vstack([places[0], lows, highs]).T.copy(), most)
    return most


@kernel
def _brightest(
    frames: np.ndarray, usual: np.ndarray, windows: np.ndarray, most: np.ndarray
) -> None:
    for k in range(len(most)):
        for row in range(windows[k, 1], windows[k, 3], 2):
            for column in range(windows[k, 2], windows[k, 4], 2):
                light = frames[windows[k, 0], row, column] - usual[row, column]
                most[k] = light if light > most[k] else most[k]  # and never NaN


def _around(images: np.ndarray, places: np.ndarray, reach: int) -> np.ndarray:
    """Return (place, neighbour), with NaN beyond the edges."""
    (up, right), (frame, y, x), (height, width) = _steps(reach), places, images.shape[1:]
    flat = ((frame * height + y) * width + x)[:, None] + (up * width + right)
    values = images.take(flat, mode="clip")
    if (edge := (np.minimum(y, x) < reach) | (y >= height - reach) | (x >= width - reach)).any():
        y, x = y[edge, None] + up, x[edge, None] + right
        values[edge] = np.where(
            (y >= 0) & (y < height) & (x >= 0) & (x < width), values[edge], np.nan
        )
    return values


@cache
def _steps(reach: int) -> np.ndarray:
    return np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach


@dataclass(frozen=True)
class _Ranked:
    """Rows of `values` in rising order, of which the first `counts` are known."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Ranked":
        ranked, counts = np.sort(values), np.full(len(values), values.shape[1])
        lacking = np.isnan(ranked[:, -1])
        counts[lacking] -= np.isnan(ranked[lacking]).sum(axis=1)
        return cls(ranked, counts)

    def __getitem__(self, ranks: np.ndarray) -> np.ndarray:
        return self.values[np.arange(len(ranks)), np.maximum(ranks, 0)]
