"""The star's place, from the speckles, which come in pairs about it.

The convolution of such a pattern with itself has its extreme at twice the centre. That is a peak if
the pairs are alike, and a trough if one fades as the other brightens.
"""

import math

import numpy as np
from scipy import fft, ndimage

from ..core.geometry import central_square, half_size, radius_image
from ..core.robust import robust_rms
from .grid import extended
from .psf import SIGMA_PER_FWHM

REACH = 12.0  # FWHM of radius, in which speckles are paired
BAND = 0.3, 0.8  # FWHM: the widths of two Gaussians, whose difference keeps the speckles
FARTHEST = 2.5  # FWHM, beyond which the centre may be that of a bright companion
SURE = 8.0  # times the scatter of the convolutions, that their extreme must reach


def star_offset(frames: np.ndarray, fwhm: float) -> np.ndarray | None:
    """Return the star's from the central pixel, if frames that are NaN where missing show it."""
    frames = central_square(frames, min(half_size(frames.shape), math.ceil(REACH * fwhm)))
    patterns = np.array([_band_passed(each, fwhm) for each in frames])
    mean = patterns.mean(axis=0)
    squares = sum(_paired(each, fwhm) ** 2 for each in (mean[None], patterns - mean))
    sizes = np.sqrt(squares)
    near = radius_image(sizes.shape) < min(2 * FARTHEST * fwhm, half_size(sizes.shape))
    row, column = np.unravel_index(np.argmax(sizes * near), sizes.shape)
    lines = np.array([sizes[row, column - 1 : column + 2], sizes[row - 1 : row + 2, column]])
    if not sizes[row, column] > SURE or (lines.argmax(axis=1) != 1).any():
        return None
    vertex = (lines[:, 0] - lines[:, 2]) / (2 * np.diff(lines, 2)[:, 0])
    return (np.array([column, row]) + vertex - len(sizes) // 2) / 2


def _band_passed(frame: np.ndarray, fwhm: float) -> np.ndarray:
    known = np.isfinite(frame)
    image = extended(frame, known)
    image = (image / (np.abs(image).max() or 1)).astype(np.float32)
    narrow, wide = (ndimage.gaussian_filter(image, each * SIGMA_PER_FWHM * fwhm) for each in BAND)
    # The rim of a mask, or of the frame, says nothing of the star.
    inside = ndimage.minimum_filter(known, 2 * round(fwhm / 2) + 1, mode="constant")
    return (narrow - wide) * inside


def _paired(patterns: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the middle of the patterns' convolutions with themselves, over its scatter."""
    # Every speckle counts alike, so that no core or companion outvotes the rest.
    power = ndimage.gaussian_filter(np.mean(patterns**2, axis=0), fwhm)
    patterns = np.divide(patterns, np.sqrt(power), np.zeros_like(patterns), where=power > 0)
    side = patterns.shape[1]
    size = [fft.next_fast_len(side + side // 2, True)] * 2
    turned = fft.irfft2(np.sum(fft.rfft2(patterns, size) ** 2, axis=0), size)
    half = side // 2 - 1
    turned = turned[side - 1 - half : side + half, side - 1 - half : side + half]
    return turned / (robust_rms(turned) or np.inf)
