"""The star's place, from the speckles, which come in pairs about it.

The convolution of such a pattern with itself has its extreme at twice the centre. That is a peak if
the pairs are alike, and a trough if one fades as the other brightens.
"""

import math

import numpy as np
from scipy import fft, ndimage

from ...core.geometry import central_square, half_size, radius_image
from ...core.robust import robust_rms
from ..grid import extended
from ..optics.psf import SIGMA_PER_FWHM

REACH = 12.0  # FWHM of radius, in which speckles are paired
BAND = 0.3, 0.8  # FWHM: the widths of two Gaussians, whose difference keeps the speckles
FARTHEST = 1.5  # FWHM, beyond which the centre may be that of a bright companion
SECTORS = 4  # which each hold opposite speckles, and so test a centre by themselves
SURE, CONFIRMED = 6.0, 1.8  # σ, that it needs from all speckles, and from each sector but one


def star_offset(frames: np.ndarray, fwhm: float) -> np.ndarray | None:
    """Return the star's from the central pixel, if frames that are NaN where missing show it."""
    frames = central_square(frames, min(half_size(frames.shape), math.ceil(REACH * fwhm)))
    patterns = np.array([_band_passed(each, fwhm) for each in frames])
    mean = patterns.mean(axis=0)
    kinds = [_evened(each, fwhm) for each in (mean[None], patterns - mean)]
    sizes = np.hypot(*map(_paired, kinds))
    near = radius_image(sizes.shape) < min(2 * FARTHEST * fwhm, half_size(sizes.shape))
    row, column = np.unravel_index(np.argmax(sizes * near), sizes.shape)
    twice = np.array([column, row]) - len(sizes) // 2
    scores = np.hypot(*(_by_sector(each, twice, fwhm) for each in kinds))
    lines = np.array([sizes[row, column - 1 : column + 2], sizes[row - 1 : row + 2, column]])
    sure = sizes[row, column] > SURE and np.sort(scores)[1] > CONFIRMED
    if not sure or (lines.argmax(axis=1) != 1).any():
        return None
    return (twice + (lines[:, 0] - lines[:, 2]) / (2 * np.diff(lines, 2)[:, 0])) / 2


def _band_passed(frame: np.ndarray, fwhm: float) -> np.ndarray:
    known = np.isfinite(frame)
    image = extended(frame, known)
    image = (image / (np.abs(image).max() or 1)).astype(np.float32)
    narrow, wide = (ndimage.gaussian_filter(image, each * SIGMA_PER_FWHM * fwhm) for each in BAND)
    # The rim of a mask, or of the frame, says nothing of the star.
    inside = ndimage.minimum_filter(known, 2 * round(fwhm / 2) + 1, mode="constant")
    return (narrow - wide) * inside


def _evened(patterns: np.ndarray, fwhm: float) -> np.ndarray:
    """Make every speckle count alike, so that no core, companion or ray outvotes the rest."""
    rms = np.sqrt(ndimage.gaussian_filter(np.mean(patterns**2, axis=0), fwhm))
    return np.divide(patterns, rms, np.zeros_like(patterns), where=rms > 0).clip(-2, 2)


def _paired(patterns: np.ndarray) -> np.ndarray:
    """Return the middle of the patterns' convolutions with themselves, over its scatter."""
    side = patterns.shape[1]
    size = [fft.next_fast_len(side + side // 2, True)] * 2
    turned = fft.irfft2(np.sum(fft.rfft2(patterns, size) ** 2, axis=0), size)
    middle = slice(side - side // 2, side + side // 2 - 1)
    return turned[middle, middle] / (robust_rms(turned[middle, middle]) or np.inf)


def _by_sector(patterns: np.ndarray, twice: np.ndarray, fwhm: float) -> np.ndarray:
    """Return how significant the pairs about half of a whole offset are, in each sector."""
    opposite = ndimage.shift(patterns[:, ::-1, ::-1], (0, *twice[::-1]), order=0)
    products = np.sum(patterns * opposite, axis=0)
    y, x = np.indices(products.shape) - len(products) // 2 - twice[::-1, None, None] / 2
    sectors = (np.arctan2(y, x) / np.pi % 1 * SECTORS).astype(int).ravel() % SECTORS
    # Each product stands in the sector twice, and is shared by the pixels of a speckle.
    shared = 2 * np.pi * (BAND[1] * SIGMA_PER_FWHM * fwhm) ** 2
    sums, squares = (
        np.bincount(sectors, each.ravel(), SECTORS) for each in (products, products**2)
    )
    return sums / np.sqrt(shared * squares + np.finfo(float).tiny)
