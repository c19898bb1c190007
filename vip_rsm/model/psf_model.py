"""The PSF as a function of a few parameters, which are 0 for the one that was given.

They are the logarithm of its width; two of an elongation that is fixed to the detector; the shares
of its light in some thin rings; and how much more it has of the wings that its image lacks.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft, special

from ..core.geometry import central_square, half_size
from ..data.optics.psf import PSF, aperture, fit_gaussian, round_transfer
from ..data.sequence import Sequence
from .psf_wings import with_wings

RINGS = np.array([0.5, 1.0, 1.6, 2.2])  # FWHM
WIDTH, OVAL, RINGED, LACKING = 0, slice(1, 3), slice(3, 7), 7
# Their σ, if they are not 0: for a PSF that was given, and for one of which only the FWHM was.
PRIORS = np.array([0.1, 0.05, 0.05, 0.06, 0.06, 0.06, 0.06, 0.5])
GUESSED = np.array([0.1, 0.05, 0.05, 0.3, 0.15, 0.1, 0.1, 0.5])
OWN_WIDTH = 0.06  # within which a given FWHM is the PSF's own, and so follows it
FREQUENCIES = np.linspace(0, 2, 161)  # cycles per FWHM, of the transfer functions


@dataclass(frozen=True, eq=False)
class PSFModel:
    """Each channel's PSF as it was `given`, and its FWHM; the `middle` one speaks for all.

    The frames have these `angles`.
    """

    given: tuple[PSF, ...]
    fwhms: np.ndarray
    middle: int
    angles: np.ndarray

    @classmethod
    def of(cls, sequence: Sequence) -> Self:
        given = tuple(each.psf for each in sequence.channels)
        return cls(given, sequence.colours.fwhms, given.index(sequence.psf), sequence.angles)

    @property
    def guessed(self) -> bool:
        return self.given[self.middle].guessed

    @property
    def incomplete(self) -> bool:
        return bool(self._images[self.middle][1].any())

    @property
    def priors(self) -> np.ndarray:
        return GUESSED if self.guessed else PRIORS

    def applied(self, sequence: Sequence, values: np.ndarray) -> Sequence:
        """Return a sequence with the PSFs of these parameters, and their FWHM."""
        pairs = zip(sequence.channels, self.psfs(values), strict=True)
        channels = tuple(replace(each, psf=psf) for each, psf in pairs)
        colours = sequence.colours._replace(fwhms=self.fwhms * self._aperture(values))
        return replace(sequence, channels=channels, colours=colours)

    def psfs(self, values: np.ndarray) -> tuple[PSF, ...]:
        if not (values.any() or self.incomplete):
            return self.given
        psfs, widening = [], self._aperture(values)
        for given, (image, lacking), fwhm in zip(self.given, self._images, self.fwhms, strict=True):
            image = image + (1 + values[LACKING]) * lacking
            image = _reshaped(image, values, fwhm) if values[:LACKING].any() else image
            flux = np.sum(image * aperture(half_size(image.shape), widening * fwhm))
            psfs.append(PSF(image / flux, widening * given.fwhm))
        return tuple(psfs)

    def transfer(self, values: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """Return roughly the Fourier transform of a unit source in the derotated map.

        The `waves` are x + iy, in cycles per pixel.
        """
        frequencies = np.abs(waves) * self.fwhms[self.middle]
        oval = complex(*values[OVAL]) * self._mean_turn
        stretch = np.exp((oval * np.exp(-2j * np.angle(waves))).real)
        return self._round(values, frequencies, stretch) / self._flux(values)

    def width(self, values: np.ndarray) -> float:
        """Return the FWHM over that of the PSF that was given."""
        # Unlikely rings may leave no core to measure.
        return float(np.clip(self._half_width(values) / self._given_half_width, 0.5, 2))

    def _round(
        self, values: np.ndarray, frequencies: np.ndarray, stretch: np.ndarray | float = 1
    ) -> np.ndarray:
        image, lacking = self._transfers
        stretched = frequencies * stretch * np.exp(values[WIDTH])
        transfer = np.interp(stretched, FREQUENCIES, image + (1 + values[LACKING]) * lacking)
        return transfer * _ringing(values, frequencies)

    def _flux(self, values: np.ndarray) -> float:
        """Return what lies within one FWHM."""
        radius = self._aperture(values) / 2
        weights = radius * special.j1(2 * np.pi * radius * self._sampled)
        return float(self._round(values, self._sampled) @ weights * 2 * np.pi * FREQUENCIES[1])

    def _aperture(self, values: np.ndarray) -> float:
        return self.width(values) if values.any() and self._own_width else 1.0

    def _half_width(self, values: np.ndarray) -> float:
        radii, waves = self._profiles
        profile = np.minimum.accumulate(waves @ self._round(values, self._sampled))
        return float(np.interp(-profile[0] / 2, -profile, radii))

    @cached_property
    def _given_half_width(self) -> float:
        return self._half_width(np.zeros(len(PRIORS)))

    @cached_property
    def _profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """Some radii in FWHM, and the matrix that takes a transfer function to its light there."""
        radii = np.linspace(0, 1, 41)
        return radii, special.j0(2 * np.pi * np.outer(radii, self._sampled)) * self._sampled

    @cached_property
    def _sampled(self) -> np.ndarray:
        return FREQUENCIES[self.fwhms[self.middle] / 2 > FREQUENCIES]

    @cached_property
    def _images(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(map(with_wings, self.given))

    @cached_property
    def _transfers(self) -> list[np.ndarray]:
        frequencies = self._sampled / self.fwhms[self.middle]
        unsampled = len(FREQUENCIES) - len(frequencies)
        images = self._images[self.middle]
        return [np.pad(round_transfer(each, frequencies), (0, unsampled)) for each in images]

    @cached_property
    def _own_width(self) -> bool:
        image, fwhm = self.given[self.middle].image, self.fwhms[self.middle]
        half = half_size(image.shape)
        return abs(fit_gaussian(image, half, half, fwhm)[2] / fwhm - 1) < OWN_WIDTH

    @cached_property
    def _mean_turn(self) -> complex:
        """What derotation makes of an elongation."""
        return complex(np.mean(np.exp(2j * np.radians(self.angles))))


def _ringing(values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    rings = special.j0(2 * np.pi * frequencies[..., None] * RINGS)
    return 1 + (rings - 1) @ values[RINGED]


def _reshaped(image: np.ndarray, values: np.ndarray, fwhm: float) -> np.ndarray:
    half, (along, across) = half_size(image.shape), values[OVAL]
    stretch = np.exp(values[WIDTH]) * (np.eye(2) + np.array([[along, across], [across, -along]]))
    side = 3 * half | 1
    waves = np.meshgrid(fft.rfftfreq(side), fft.fftfreq(side))
    # The Fourier transform of the stretched image is that of the image at stretched waves.
    stretched = np.tensordot(stretch, waves, 1)
    along_x, along_y = np.exp(-2j * np.pi * stretched[..., None] * np.arange(-half, half + 1))
    transform = np.sum(along_y @ image * along_x, axis=2) * (np.abs(stretched) <= 0.5).all(axis=0)
    transform *= _ringing(values, fwhm * np.hypot(*waves))
    return central_square(fft.fftshift(fft.irfft2(transform, (side, side))), half)
