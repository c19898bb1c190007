"""A basis for the image of any source in a ring: unit sources on a coarse polar grid.

The image of a source changes smoothly with its radius, and is band-limited in its azimuth. Four
radii and three probes per FWHM of arc therefore give it anywhere, by Lagrange and Fourier
interpolation, and field rotation becomes a phase factor.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.compiled import kernel
from ...core.geometry import Annulus, arc_margin, to_pixel
from ...core.lanes import DOUBLES, SINGLES, aligned_zeros, load, store
from ...data.optics.psf import PSF

PROBES_PER_FWHM = 3
RADII = 4
OVERSAMPLING = 16  # of a tabulated function of azimuth, which is then read linearly
KINDS = 4  # of wave: the cosines and sines of even harmonics, then those of odd ones


class Synthesis(NamedTuple):
    """The sum of a spectrum's waves at some sources.

    A ring's pixels are mirror images of those in one quadrant, their `twins`, and each kind of
    wave differs there only by one of the `signs` (kind, source). So the `matrices` (kind, radius ×
    harmonic, twin) are needed for a quarter of them.
    """

    matrices: np.ndarray
    twins: np.ndarray
    signs: np.ndarray

    def of(self, spectra: np.ndarray) -> np.ndarray:
        """Evaluate spectra (row, kind, radius × harmonic), and return (row, source)."""
        values = np.empty((len(spectra), len(self.twins)), np.float32)
        _unfold(spectra.swapaxes(0, 1) @ self.matrices, self.twins, self.signs, values)
        return values


class Probes:
    """The probes for sources from `radius` to ``radius + 1``, seen on a band's `shown` pixels.

    Their frames, and so they too, are magnified by `zoom`.

    Attributes
    ----------
    n_azimuths : int
    radii : ndarray
    first, images : ndarray
        Pixel p sees only the probes from azimuth number ``first[p]`` on. ``images[p]`` holds
        their values there, with the axes (azimuth, radius).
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
        x, y = to_pixel(self.radii, step * np.arange(self.n_azimuths + seen)[:, None], (0, 0))
        self.images = psf.core.at(*_offsets(band.dx / zoom, band.dy / zoom, x, y, self.first, seen))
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
        overlaps = _overlaps(np.ascontiguousarray(frames), self.images, self.first, self.n_azimuths)
        return fft.rfft(overlaps, norm="forward")[..., : len(self.harmonics)]

    def radial_weights(self, r: np.ndarray) -> np.ndarray:
        """Return the Lagrange weights (radius, source) of sources at `r`."""
        at_probes, at_sources = (
            np.vander(radii - self.radii[0], RADII).T for radii in (self.radii, r)
        )
        return np.linalg.solve(at_probes, at_sources).astype(np.float32, order="C")

    def synthesis(self, r: np.ndarray, theta: np.ndarray) -> Synthesis:
        """Return what evaluates spectra at given sources."""
        places = r * np.exp(1j * np.radians(theta))
        left, below = places.real < 0, places.imag < 0
        folded = np.abs(places.real) + 1j * np.abs(places.imag)
        _, firsts, twins = np.unique(folded.round(7), return_index=True, return_inverse=True)
        waves = self.phases(np.angle(folded[firsts], deg=True))
        waves[:, 1:] *= 2  # for the negative harmonics
        weights = self.radial_weights(r[firsts])[:, None]
        flips = np.array([left & False, left ^ below, left, below])
        return Synthesis(
            (by_kind(waves).transpose(1, 2, 0)[:, None] * weights).reshape(KINDS, -1, len(firsts)),
            twins.astype(np.uint32),
            np.where(flips, -1, 1).astype(np.float32),
        )

    def tabulated(self, spectra: np.ndarray) -> np.ndarray:
        """Return the weight of a probe against its azimuth from the source, on a fine grid."""
        size = OVERSAMPLING * self.n_azimuths
        return fft.irfft(spectra.astype(np.complex64), size) * np.float32(OVERSAMPLING)


def by_kind(spectra: np.ndarray) -> np.ndarray:
    """Return complex (..., harmonic) as float32 (..., kind, harmonic), padded to fill the lanes."""
    *rows, count = spectra.shape
    kinds = np.zeros((*rows, KINDS, max(SINGLES, (count + 1) // 2)), np.float32)
    for parity in (0, 1):
        own = spectra[..., parity::2]
        kinds[..., 2 * parity, : own.shape[-1]] = own.real
        kinds[..., 2 * parity + 1, : own.shape[-1]] = own.imag
    return kinds


@kernel
def _unfold(parts: np.ndarray, twins: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        for source in range(len(twins)):
            twin = twins[source]
            even = parts[0, row, twin] + signs[1, source] * parts[1, row, twin]
            odd = signs[2, source] * parts[2, row, twin] + signs[3, source] * parts[3, row, twin]
            out[row, source] = even + odd


@kernel
def _offsets(
    dx: np.ndarray, dy: np.ndarray, x: np.ndarray, y: np.ndarray, first: np.ndarray, seen: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's offsets (pixel, azimuth, radius) from the probes that it sees."""
    right, up = np.empty((len(dx), seen * RADII)), np.empty((len(dx), seen * RADII))
    for pixel in range(len(dx)):
        own_x, own_y = x.ravel()[first[pixel] * RADII :], y.ravel()[first[pixel] * RADII :]
        for probe in range(seen * RADII):
            right[pixel, probe], up[pixel, probe] = (
                dx[pixel] - own_x[probe],
                dy[pixel] - own_y[probe],
            )
    return right.reshape(len(dx), seen, RADII), up.reshape(len(dx), seen, RADII)


@kernel
def _overlaps(
    frames: np.ndarray, images: np.ndarray, first: np.ndarray, n_azimuths: int
) -> np.ndarray:
    """Return the sum over pixels of the frames times each probe, as (frame, radius, azimuth)."""
    n_pixels, seen = images.shape[:2]
    overlaps = np.zeros((len(frames), RADII, n_azimuths))
    values = aligned_zeros(n_pixels, DOUBLES, np.float64)
    sums = aligned_zeros((n_azimuths + seen) * RADII, DOUBLES, np.float64)
    wide = images.reshape(n_pixels, -1).astype(np.float64)
    for start in range(0, len(frames), DOUBLES):
        count, sums[:] = min(DOUBLES, len(frames) - start), 0
        for pixel, lane in np.ndindex(n_pixels, count):
            values[pixel, lane] = frames[np.uint32(start + lane), pixel]
        # Neighbouring pixels see the same probes, and their sum stays in registers.
        run = 0
        while run < n_pixels:
            end = run + 1
            while end < n_pixels and first[end] == first[run]:
                end += 1
            for probe in range(seen):
                at, column = (first[run] + probe) * RADII * DOUBLES, np.uint32(probe * RADII)
                sum0, sum1 = load(sums, at), load(sums, at + DOUBLES)
                sum2, sum3 = load(sums, at + 2 * DOUBLES), load(sums, at + 3 * DOUBLES)
                for pixel in range(run, end):
                    own, row = load(values, pixel * DOUBLES), np.uint32(pixel)
                    sum0, sum1 = sum0 + wide[row, column] * own, sum1 + wide[row, column + 1] * own
                    sum2 += wide[row, column + 2] * own
                    sum3 += wide[row, column + 3] * own
                for radius, each in enumerate((sum0, sum1, sum2, sum3)):
                    store(sums, at + radius * DOUBLES, each)
            run = end
        for probe, radius, lane in np.ndindex(n_azimuths + seen, RADII, count):
            azimuth = np.uint32(probe if probe < n_azimuths else probe - n_azimuths)
            overlaps[np.uint32(start + lane), radius, azimuth] += sums[probe * RADII + radius, lane]
    return overlaps
