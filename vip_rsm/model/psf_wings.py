"""The light that the image of a PSF lacks, if it was cut small or only guessed.

A template that is cut off sharply has detail that no source has, and that no speckle hides.
"""

import math

import numpy as np
from scipy import ndimage, optimize

from ..core.geometry import half_size, radius_image
from ..data.optics.psf import AIRY_FWHM, CORE, PSF, SIGMA_PER_FWHM, WINGS, airy, airy_psf

FADING = 0.3  # FWHM: σ over which the image's rim passes into the model of its wings


def with_wings(psf: PSF) -> tuple[np.ndarray, np.ndarray]:
    """Return the image, perhaps padded, and the likeliest light that it lacks."""
    half = half_size(psf.image.shape)
    if half >= CORE * psf.fwhm and not psf.guessed:
        return psf.image, np.zeros(psf.image.shape)
    margin = math.ceil(WINGS * psf.fwhm) - half
    image = np.pad(psf.image, margin)
    if psf.guessed:
        return image, airy_psf(psf.fwhm).image - image
    given = np.pad(np.ones(psf.image.shape, bool), margin)
    model = _fitted(image, given, radius_image(image.shape) / psf.fwhm)
    distance, nearest = ndimage.distance_transform_edt(~given, return_indices=True)
    rim = (image - model)[tuple(nearest)] * np.exp(-0.5 * (distance / (FADING * psf.fwhm)) ** 2)
    return image, (model + rim) * ~given


def _fitted(image: np.ndarray, given: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return the sum of a telescope's image, a Gaussian and a halo that is most like the image."""
    values = image[given] / image.max()

    def parts(optics: np.ndarray, radius: np.ndarray) -> np.ndarray:
        width, obscuration = optics
        gaussian = np.exp(-0.5 * (radius / SIGMA_PER_FWHM) ** 2)
        return np.stack([airy(radius / width, obscuration), gaussian, (1 + radius**2) ** -1.5], -1)

    def shares(optics: np.ndarray) -> np.ndarray:
        return optimize.nnls(parts(optics, radius[given]), values)[0]

    def misfit(optics: np.ndarray) -> np.ndarray:
        return parts(optics, radius[given]) @ shares(optics) - values

    optics = optimize.least_squares(misfit, [1 / AIRY_FWHM, 0.2], bounds=([0.7, 0], [1.4, 0.7])).x
    return image.max() * parts(optics, radius) @ shares(optics)
