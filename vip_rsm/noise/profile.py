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
        ring = self.radius.astype(int)
        total, count, radii = (np.bincount(ring, e) for e in (sums, counts, counts * self.radius))
        return self._pooled(total, count, radii, width, share)[self._distinct[1]]

    def rms(self, maps: list[np.ndarray], width: float, clipped: bool = False) -> np.ndarray:
        """Return the scatter of maps that are 0 where unseen; if `clipped`, less their sources."""
        seen = [np.flatnonzero(each) for each in maps]
        squares = np.concatenate([each[own] for each, own in zip(maps, seen, strict=True)]) ** 2
        used, ranks = np.concatenate(seen), self._distinct[1]
        ring, own = self.radius[used].astype(int), ranks[used]
        count, radii = np.bincount(ring), np.bincount(ring, self.radius[used])
        variance = self._pooled(np.bincount(ring, squares), count, radii, width)
        for _ in range(8 * clipped):
            total = np.bincount(ring, np.minimum(squares, (CLIP**2 * variance)[own]))
            variance = self._pooled(total / CLIPPED_VARIANCE, count, radii, width)
        return np.sqrt(variance)[ranks]

    def _pooled(
        self,
        total: np.ndarray,
        count: np.ndarray,
        radii: np.ndarray,
        width: float,
        share: float = 0,
    ) -> np.ndarray:
        """Return the mean at each distinct radius, from each ring's sums of values, 1 and radii."""
        known = (count > 0) & (total > 0)
        if not known.any():
            return np.ones(len(self._distinct[0]))
        centres = radii[known] / count[known]
        logs = np.log(total[known] / count[known])
        grid = np.arange(self.inner, self.outer + 0.5, 0.5)
        offsets = (centres - grid[:, None]) / np.maximum(width, share * grid[:, None])
        weights = np.exp(-0.5 * (offsets**2 - np.min(offsets**2, axis=1, keepdims=True)))
        weights /= weights.sum(axis=1, keepdims=True)
        centre, mean = np.sum(weights * offsets, axis=1), weights @ logs
        spread = offsets - centre[:, None]
        slope = (weights * spread) @ logs / (np.sum(weights * spread**2, axis=1) + 0.1)
        return np.exp(np.interp(self._distinct[0], grid, mean - slope * centre.clip(-1, 1)))

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii, of which many pixels share each, and every pixel's rank among them."""
        return np.unique(self.radius, return_inverse=True)
