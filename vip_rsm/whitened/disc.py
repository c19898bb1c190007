"""The pixels of the search in order of radius, and their polar grid."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage, sparse

from ..core.geometry import radius_image

SAMPLES_PER_FWHM = 4.5  # of the polar grid


@dataclass(frozen=True, eq=False)
class Disc:
    """The pixels with ``inner <= r < outer`` of square frames. Matrices are (pixel, frame)."""

    side: int
    fwhm: float
    flat: np.ndarray
    radius: np.ndarray

    def take(self, frames: np.ndarray) -> np.ndarray:
        return frames.reshape(len(frames), -1).T[self.flat]

    def frames(self, values: np.ndarray) -> np.ndarray:
        by_pixel = np.zeros((self.side**2, values.shape[1]), np.float32)
        by_pixel[self.flat] = values
        return by_pixel.T.reshape(-1, self.side, self.side)

    def smoothed(self, values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
        """Return the weighted mean of one value per pixel over a Gaussian of σ = `width` FWHM."""
        images = self.frames(np.stack([values * weights, weights], axis=1))
        total, share = self.take(ndimage.gaussian_filter(images, width * self.fwhm, axes=(1, 2))).T
        return total / np.maximum(share, 1e-6)

    @cached_property
    def ring(self) -> np.ndarray:
        return self.radius.astype(int)

    @cached_property
    def polar_radii(self) -> np.ndarray:
        step = self.fwhm / SAMPLES_PER_FWHM
        return np.arange(self.radius[0] + step / 2, self.radius[-1] - 1, step)

    @cached_property
    def n_azimuths(self) -> int:
        half = math.pi * self.radius[-1] * SAMPLES_PER_FWHM / self.fwhm
        return 2 * fft.next_fast_len(math.ceil(half), True)

    @cached_property
    def to_polar(self) -> sparse.csr_array:
        """Bilinear interpolation, times the root of the radius so that areas count alike."""
        turns = np.exp(2j * np.pi * np.arange(self.n_azimuths) / self.n_azimuths)
        points = np.outer(self.polar_radii, turns).ravel() + self.side // 2 * (1 + 1j)
        up, right = np.indices((2, 2)).reshape(2, 4, 1)
        rows, columns = points.imag.astype(int) + up, points.real.astype(int) + right
        weights = (1 - np.abs(rows - points.imag)) * (1 - np.abs(columns - points.real))
        weights *= np.sqrt(self.polar_radii).repeat(self.n_azimuths)
        ranks = np.full(self.side**2, -1)
        ranks[self.flat] = np.arange(len(self.flat))
        ranks = ranks[rows * self.side + columns]
        inside = ranks >= 0
        entries = weights[inside].astype(np.float32), (inside.nonzero()[1], ranks[inside])
        return sparse.csr_array(entries, shape=(len(points), len(self.flat)))

    @cached_property
    def from_polar(self) -> sparse.csr_array:
        return self.to_polar.T.tocsr()


@lru_cache(maxsize=4)
def disc(side: int, fwhm: float, inner: float, outer: float) -> Disc:
    radius = radius_image((side, side)).ravel()
    flat = np.argsort(radius, kind="stable")
    flat = flat[(radius[flat] >= inner) & (radius[flat] < outer)]
    return Disc(side, fwhm, flat, radius[flat])
