"""Resolved sources, as points that a Gaussian spreads."""

import numpy as np
from scipy import fft

from ..data.optics.psf import SIGMA_PER_FWHM

BEAM = 0.25  # FWHM²: about the variance of the Gaussian whose curvature a point's dirty image is


def dilution(extents: np.ndarray, fwhm: float) -> np.ndarray:
    """Return about how much more light resolved sources need than points, for the same score."""
    return np.linalg.det(np.eye(2) + extents / (BEAM * fwhm**2))


def core_flux(extents: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the counts within one FWHM of resolved sources, per unit of a `Sky`'s flux."""
    widening = np.sqrt(np.linalg.det(np.eye(2) + extents / (SIGMA_PER_FWHM * fwhm) ** 2))
    return dilution(extents, fwhm) * 2 * (1 - 0.5 ** (1 / widening))


def spread(images: np.ndarray, extent: np.ndarray, angles: np.ndarray, fwhm: float) -> np.ndarray:
    """Blur each frame's image of a point by an `extent` that turns with the sky."""
    side = images.shape[1]
    waves = 2 * np.pi * (fft.rfftfreq(side) + 1j * fft.fftfreq(side)[:, None])
    waves = waves * np.exp(1j * np.radians(angles))[:, None, None]
    (xx, xy), (_, yy) = extent
    kernel = np.exp(-(xx * waves.real**2 + yy * waves.imag**2) / 2 - xy * waves.real * waves.imag)
    blurred = fft.irfft2(fft.rfft2(images) * kernel, (side, side)) * dilution(extent, fwhm)
    return blurred.astype(np.float32)
