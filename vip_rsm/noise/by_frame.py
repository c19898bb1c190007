"""Each frame's share of a score."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, ndimage

from ..core.derotation import derotate
from ..core.geometry import Annulus, take_columns


@dataclass(frozen=True, eq=False)
class FrameShares:
    """The `overlaps` (frame, pixel) on the `given` pixels, of frames at some `angles`.

    Derotated, summed and divided by the `noise` of some `pixels`, they are the score there.
    """

    overlaps: np.ndarray
    given: Annulus
    angles: np.ndarray
    pixels: Annulus
    noise: np.ndarray
    fwhm: float

    def departures(self, wanted: Annulus, empty: "FrameShares | None" = None) -> np.ndarray:
        """Return (frame, pixel): the shares less their mean, as white noise of unit variance.

        The filter leaves large terms that cancel in the sum over time. So each temporal frequency
        is divided by its scatter at that radius, which is that of the `empty` shares if given.
        """
        cosines = fft.dct(np.eye(len(self.angles), dtype=np.float32), axis=0, norm="ortho")[1:]
        modes = cosines @ self._derotated()
        modes *= self._weights(modes if empty is None else cosines @ empty._derotated())
        return take_columns(cosines.T @ modes, self.pixels.ranks(wanted.dx, wanted.dy))

    def _derotated(self) -> np.ndarray:
        values = derotate(self.overlaps, self.given, self.angles, self.pixels)
        values /= self.noise.astype(np.float32)
        return values

    def _weights(self, modes: np.ndarray) -> np.ndarray:
        rings = self.pixels.radius.astype(int)
        counts = np.bincount(rings, np.isfinite(self.noise))
        sums = np.reshape([np.bincount(rings, each) for each in modes**2], (-1, len(counts)))
        weights = np.divide(counts, sums, out=np.zeros(sums.shape), where=sums > 0)
        pooled = partial(ndimage.gaussian_filter1d, sigma=self.fwhm / 2, mode="nearest")
        weights = pooled(weights) / pooled(np.sign(counts)).clip(np.finfo(float).tiny)
        return take_columns(np.sqrt(weights, dtype=np.float32), rings)


def shares_of(score: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """Return (frame, pixel) independent shares, which sum to the `score`."""
    count = np.float32(len(departures))
    return score.astype(np.float32) / count + departures / np.sqrt(count)
