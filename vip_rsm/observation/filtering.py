"""A spatial band-pass filter, applied to the frames and the PSF alike."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .psf import PSF, SIGMA_PER_FWHM
from .sequence import ADISequence

_TRUNCATE = 3.0  # σ


def filter_reach(scale: float, fwhm: float) -> float:
    """Return how far, in pixels, the filter carries a pixel's value."""
    return math.sqrt(2) * _half_width(scale * fwhm * SIGMA_PER_FWHM) if scale else 0


def band_passed(sequence: ADISequence, scale: float) -> ADISequence:
    """Keep the structure near `scale` FWHM: a difference of Gaussians that wide and √2 wider.

    Smooth halo and pixel noise both go. A source keeps its flux, as its PSF is not renormalised.
    """
    sigma = scale * sequence.fwhm * SIGMA_PER_FWHM

    def apply(images: np.ndarray) -> np.ndarray:
        options = {"radius": _half_width(sigma), "axes": (-2, -1), "mode": "nearest"}
        narrow = ndimage.gaussian_filter(images, sigma, **options)
        return narrow - ndimage.gaussian_filter(images, math.sqrt(2) * sigma, **options)

    psf = PSF(apply(np.pad(sequence.psf.image, _half_width(sigma))), sequence.fwhm)
    return replace(sequence, cube=apply(sequence.cube), psf=psf)


def _half_width(sigma: float) -> int:
    return math.ceil(_TRUNCATE * math.sqrt(2) * sigma)
