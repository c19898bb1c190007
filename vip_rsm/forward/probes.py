"""A basis for the image of any source in a ring: unit sources on a coarse polar grid.

The image of a source changes smoothly with its radius, and is band-limited in its azimuth. Four
radii and three probes per FWHM of arc therefore give it anywhere, by Lagrange and Fourier
interpolation, and field rotation becomes a phase factor.
"""

import math

import numpy as np
from scipy import fft

from ..core.compiled import kernel
from ..core.geometry import Annulus, arc_margin, to_pixel
from ..core.lanes import DOUBLES, aligned_zeros, load, store
from ..observation.psf import PSF

PROBES_PER_FWHM = 3
RADII = 4
OVERSAMPLING = 16  # of a tabulated function of azimuth, which is then read linearly


class Probes:
    """The probes for sources from `radius` to ``radius + 1``, seen on a band's `shown` pixels.

    Their frames, and so they too, are magnified by `zoom`.

    Attributes
    ----------
    n_azimuths : int
    radii : ndarray
    first, images : ndarray
        Pixel p sees only the probes from azimuth number ``first[p]`` on. ``images[p]`` holds
        their values there, with the axes (radius, azimuth).
    """

    def __init__(
        self, band: Annulus, shown: np.ndarray, psf: PSF, radius: float, zoom: float = 1
    ) -> None:
        arc = 2 * math.pi * (radius + 1)
        self.n_azimuths = fft.next_fast_len(math.ceil(PROBES_PER_FWHM * arc / psf.fwhm) + 8, True)
        self.harmonics = np.arange((self.n_azimuths + 1) // 2)
        self.radii = radius + (1 + np.polynomial.chebyshev.chebpts1(RADII)) / 2

        step = 360 / self.n_azimuths
        margin = arc_margin(radius * zoom, band.inner, psf.core.radius * zoom)
        seen = min(math.ceil(2 * margin / step), self.n_azimuths)
        self.first = np.ceil((band.azimuth - margin) / step).astype(np.intp) % self.n_azimuths
        numbers = self.first[:, None, None] + np.arange(seen)
        self._columns = numbers % self.n_azimuths + self.n_azimuths * np.arange(RADII)[:, None]
        x, y = to_pixel(self.radii[:, None], step * np.arange(self.n_azimuths), (0, 0))
        self.images = psf.core.at(
            band.dx[:, None, None] / zoom - x.take(self._columns, mode="clip"),
            band.dy[:, None, None] / zoom - y.take(self._columns, mode="clip"),
        )
        self.images[~shown] = 0
        self.shown = shown

    def phases(self, angles: np.ndarray) -> np.ndarray:
        """Return the factor (frame, harmonic) that turns a spectrum to each frame's orientation."""
        return np.vander(np.exp(-1j * np.radians(angles)), len(self.harmonics), increasing=True)

    def exposed(self, angles: np.ndarray, gains: np.ndarray, smear: np.ndarray) -> np.ndarray:
        """Return `phases` for frames that also scale a source, and trail it along its ring."""
        trail = np.sinc(np.outer(smear / 360, self.harmonics)) if smear.any() else 1
        return self.phases(angles) * (gains[:, None] * trail)

    def spectra(self, frames: np.ndarray) -> np.ndarray:
        """Return each frame's overlap with a source, with the axes (frame, radius, harmonic)."""
        by_pixel = np.zeros((frames.shape[1], -(-len(frames) // DOUBLES) * DOUBLES))
        by_pixel[:, : len(frames)] = frames.T
        sums = _overlaps(by_pixel, self.images, self._columns, RADII * self.n_azimuths)
        overlaps = sums.T[: len(frames)].reshape(len(frames), RADII, -1)
        return np.ascontiguousarray(fft.rfft(overlaps, norm="forward")[..., : len(self.harmonics)])

    def radial_weights(self, r: np.ndarray) -> np.ndarray:
        """Return the Lagrange weights (radius, source) of sources at `r`."""
        at_probes, at_sources = (
            np.vander(radii - self.radii[0], RADII).T for radii in (self.radii, r)
        )
        return np.linalg.solve(at_probes, at_sources).astype(np.float32, order="C")

    def synthesis(self, r: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the matrix that evaluates spectra, viewed as real numbers, at given sources."""
        waves = self.phases(theta).astype(np.complex64)
        waves[:, 1:] *= 2  # for the negative harmonics
        return (self.radial_weights(r)[:, None] * waves.view(np.float32).T).reshape(-1, len(r))

    def tabulated(self, spectra: np.ndarray) -> np.ndarray:
        """Return the weight of a probe against its azimuth from the source, on a fine grid."""
        size = OVERSAMPLING * self.n_azimuths
        return fft.irfft(spectra.astype(np.complex64), size) * np.float32(OVERSAMPLING)


@kernel
def _overlaps(
    by_pixel: np.ndarray, images: np.ndarray, probes: np.ndarray, n_probes: int
) -> np.ndarray:
    """Return the sum over pixels of each probe's image times the frames, as (probe, frame)."""
    width = by_pixel.shape[1]
    sums = aligned_zeros(n_probes, width, np.float64)
    for pixel, radius, seen in np.ndindex(images.shape):
        value, row = images[pixel, radius, seen], probes[pixel, radius, seen] * width
        for frame in range(0, width, DOUBLES):
            added = value * load(by_pixel, pixel * width + frame)
            store(sums, row + frame, load(sums, row + frame) + added)
    return sums
