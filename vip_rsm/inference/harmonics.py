"""Point sources as the noise model sees them: azimuthal harmonics on its polar grid.

There a turn by θ is the phase exp(-ihθ), so one profile serves a source in every frame.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import fft, ndimage

from ..data.optics.psf import CORE, SIGMA_PER_FWHM, Stamps
from ..data.sequence import Sequence
from ..noise.model import NoiseModel
from ..noise.pixel_grid import Polar

STEP = 0.05  # pixels of the grid, between the samples of a radial profile
REACH = CORE + 0.5  # FWHM: the radius of a band-passed source
CUTOFF = 1.15  # cycles per FWHM: the telescope's, and a margin


@dataclass(frozen=True, eq=False)
class Harmonics:
    """One `zone` of a `noise` model, with the weight of each node and pixel at its radii."""

    noise: NoiseModel
    zone: Polar
    shares: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, noise: NoiseModel, zone: Polar) -> Self:
        weights = (
            (zone.reading @ noise.round_weights[zone.rows]).reshape(len(zone.radii), -1).mean(1)
        )
        return cls(noise, zone, noise.in_time.shares_at(zone.radii), weights)

    @property
    def inverse(self) -> np.ndarray:
        return self.noise.in_space.inverses[self.zone]

    def span(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first of the zone's radii that each source lights, and the one beyond."""
        zooms = [each.zoom for each in self.noise.band_pass.projections]
        reach, radii = REACH * self.zone.grid.fwhm, self.zone.radii
        return radii.searchsorted(r / max(zooms) - reach), radii.searchsorted(
            r / min(zooms) + reach
        )

    def count(self, r: float) -> int:
        """Return the number of harmonics that sources within a radius light."""
        last = self.zone.radii[max(int(self.span(np.array(r))[1]) - 1, 0)]
        return min(int(self._highest(last)), self.zone.n_azimuths // 2 - 1) + 1

    def _highest(self, radius: np.ndarray) -> np.ndarray:
        """Return the last harmonic that light can have at a radius."""
        return np.ceil(2 * math.pi * CUTOFF * radius / self.zone.grid.fwhm)

    def profiles(self, r: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return (slope by r or value, harmonic, radius, source, channel) for unit sources at 0°.

        The PSF is taken as round.
        """
        zone, noise = self.zone, self.noise
        shape = 2, len(numbers), len(zone.radii), len(r), len(noise.sequence.channels)
        profiles, half = np.zeros(shape, np.float32), zone.n_azimuths // 2
        reach, zooms = (
            REACH * zone.grid.fwhm,
            np.array([p.zoom for p in noise.band_pass.projections]),
        )
        pairs = zip(noise.sequence.channels, zooms, strict=True)
        tables = [_radial(c.psf.core, z, zone.grid.fwhm, noise.tuning.band) for c, z in pairs]
        table, shrunk = np.hstack(tables), r[:, None] / zooms
        # Only the azimuths within a source's reach count; the profile is even in them.
        widest = np.where(reach < shrunk, np.arcsin(reach / shrunk.clip(reach)), np.pi)
        counts = np.ceil(widest / np.pi * half).clip(max=half).astype(int) + 1
        azimuths = np.pi * np.arange(counts.max()) / half
        waves = (np.cos(np.outer(azimuths, numbers)) / math.sqrt(zone.n_azimuths)).astype("f4")
        waves[1:half] *= 2
        cosines = np.cos(azimuths).astype(np.float32)
        weights = self.weights[:, None] * (numbers <= self._highest(zone.radii[:, None]))
        lit, octaves = np.abs(zone.radii[:, None, None] - shrunk) < reach, np.frexp(counts)[1]
        for octave in np.unique(octaves):
            count = counts[octaves == octave].max()
            rows, sources, channels = np.nonzero(lit & (octaves == octave))
            radius, own, zoom = (
                each[:, None].astype(np.float32)
                for each in (zone.radii[rows], shrunk[sources, channels], zooms[channels])
            )
            outwards = own - radius * cosines[:count]
            distance = np.sqrt(np.maximum(radius**2 - own**2 + 2 * own * outwards, 1e-6))
            steps = np.minimum(distance, reach) * np.float32(1 / STEP)
            below = steps.astype(np.intp)
            past, near = steps - below.astype(np.float32), distance < reach
            below += len(tables[0].T) * channels[:, None]
            for kind, factor in enumerate((near * outwards / (distance * zoom), near)):
                values = table[kind].take(below) + past * np.diff(table[kind]).take(below)
                spectra = (values * factor) @ waves[:count] * weights.astype(np.float32)[rows]
                profiles[kind, :, rows, sources, channels] = spectra
        return profiles


def turns(sequence: Sequence, numbers: np.ndarray) -> np.ndarray:
    """Return (harmonic, frame): the phase of each frame's angle, damped by its smear."""
    phases = np.outer(numbers, np.radians(sequence.angles - sequence.angles.mean()))
    damping = np.sinc(np.outer(numbers, sequence.smear) / 360) if sequence.smear.any() else 1
    return (np.exp(1j * phases) * damping).astype(np.complex64)


@lru_cache(maxsize=256)
def _radial(stamps: Stamps, zoom: float, fwhm: float, band: tuple[float, float]) -> np.ndarray:
    """Return the slope and the value of the band-passed PSF, by distance on the grid."""
    image = np.pad(stamps.image, math.ceil(2 * fwhm * zoom)).astype(float)
    frequencies = fft.fftfreq(len(image))[:, None] ** 2 + fft.rfftfreq(len(image)) ** 2
    # Linear interpolation on the polar grid blurs with a variance of 1/6; aliases restore some.
    narrow, wide = (zoom**2 * ((width * fwhm * SIGMA_PER_FWHM) ** 2 + 1 / 8) for width in band)
    transfer = np.exp(-2 * np.pi**2 * frequencies * narrow) - np.exp(
        -2 * np.pi**2 * frequencies * wide
    )
    image = fft.irfft2(fft.rfft2(image) * transfer, image.shape)
    distances = np.arange(0, REACH * fwhm + 2 * STEP, STEP)
    places = np.outer(distances * zoom, np.exp(2j * np.pi * np.arange(16) / 16))
    centre = len(image) // 2
    values = ndimage.map_coordinates(image, [places.imag + centre, places.real + centre]).mean(1)
    return np.array([np.gradient(values, STEP), values], np.float32)
