"""How a map's noise changes with radius."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

FINEST = 0.3  # FWHM: σ over which nulls are averaged in radius if nothing predicts them
MEDIAN_SQUARE = 0.455  # of a Gaussian
CLIP = 3.0  # σ, so that sources do not raise the map's own level
CLIPPED_VARIANCE = 0.995  # of a Gaussian


def clipped_rms(values: np.ndarray) -> float:
    if not np.size(values):
        return 1.0
    squares = np.square(values)
    variance = squares.mean()
    for _ in range(10):
        variance = np.minimum(squares, CLIP**2 * variance).mean() / CLIPPED_VARIANCE
    return math.sqrt(variance) or 1


@dataclass(frozen=True, eq=False)
class Rings:
    """Pixels at a `radius` from `inner` to `outer`."""

    radius: np.ndarray
    inner: float
    outer: float

    def pooled(
        self, sums: np.ndarray, counts: np.ndarray, width: float, share: float = 0.0
    ) -> np.ndarray:
        """Average over the rings within about `width` pixels, or that `share` of the radius.

        The logarithm is averaged, by a local line, so that a steep profile keeps its ends.
        """
        ring = self._ring
        total, count = (np.bincount(ring, each) for each in (sums, counts))
        known = (count > 0) & (total > 0)
        if not known.any():
            return np.ones(len(ring))
        centres = np.bincount(ring, counts * self.radius)[known] / count[known]
        logs = np.log(total[known] / count[known])
        grid = np.arange(self.inner, self.outer + 0.5, 0.5)
        offsets = (centres - grid[:, None]) / np.maximum(width, share * grid[:, None])
        weights = np.exp(-0.5 * (offsets**2 - np.min(offsets**2, axis=1, keepdims=True)))
        weights /= weights.sum(axis=1, keepdims=True)
        centre, mean = np.sum(weights * offsets, axis=1), weights @ logs
        spread = offsets - centre[:, None]
        slope = (weights * spread) @ logs / (np.sum(weights * spread**2, axis=1) + 0.1)
        # Many pixels share each radius.
        radii, ranks = self._distinct
        return np.exp(np.interp(radii, grid, mean - slope * centre.clip(-1, 1)))[ranks]

    @cached_property
    def _ring(self) -> np.ndarray:
        return self.radius.astype(int)

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.radius, return_inverse=True)

    def rms(self, maps: list[np.ndarray], width: float, clipped: bool = False) -> np.ndarray:
        """Return the scatter of maps that are 0 where unseen; if `clipped`, less their sources."""
        squares, counts = np.square(maps), np.count_nonzero(maps, axis=0)
        variance = self.pooled(squares.sum(axis=0), counts, width)
        for _ in range(8 * clipped):
            sums = np.minimum(squares, CLIP**2 * variance).sum(axis=0) / CLIPPED_VARIANCE
            variance = self.pooled(sums, counts, width)
        return np.sqrt(variance)
