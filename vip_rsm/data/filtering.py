"""A spatial band-pass filter, applied to the frames and the PSF alike."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from .channel import Channel
from .optics.psf import PSF, SIGMA_PER_FWHM
from .sequence import Sequence

_TRUNCATE = 3.0  # σ


def filter_reach(scale: float, fwhm: float) -> float:
    """Return how far, in pixels, the filter carries a pixel's value."""
    return math.sqrt(2) * _half_width(scale * fwhm * SIGMA_PER_FWHM) if scale else 0


def band_passed(sequence: Sequence, scale: float) -> Sequence:
    """Keep the structure near `scale` FWHM: a difference of Gaussians that wide and √2 wider.

    Smooth halo and pixel noise both go. A source keeps its flux, as its PSF is not renormalised.
    The filter grows with the wavelength, as the speckles do.
    """
    scales = scale / np.mean(1 / sequence.scales) / sequence.scales
    return replace(sequence, channels=tuple(map(_filtered, sequence.channels, scales)))


def _filtered(channel: Channel, scale: float) -> Channel:
    hidden, fwhm = channel.coverage.hidden, channel.psf.fwhm
    sigma = scale * fwhm * SIGMA_PER_FWHM
    blur = partial(_difference, sigma=sigma, known=None if hidden is None else ~hidden)
    references = None if channel.references is None else blur(channel.references)
    psf = PSF(_difference(np.pad(channel.psf.image, _half_width(sigma)), sigma), fwhm)
    return replace(channel, cube=blur(channel.cube), references=references, psf=psf)


def _difference(images: np.ndarray, sigma: float, known: np.ndarray | None = None) -> np.ndarray:
    options = {"radius": _half_width(sigma), "axes": (-2, -1), "mode": "nearest"}
    blurs = [partial(ndimage.gaussian_filter, sigma=sigma * k, **options) for k in (1, 2**0.5)]
    if known is None:
        return blurs[0](images) - blurs[1](images)
    # Means over the known pixels alone, or the halo's step at a hole would pass the filter.
    share = known.astype(np.float32)
    narrow, wide = (blur(images * share) / np.maximum(blur(share), 1e-6) for blur in blurs)
    return (narrow - wide) * share


def _half_width(sigma: float) -> int:
    return math.ceil(_TRUNCATE * math.sqrt(2) * sigma)
