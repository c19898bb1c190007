"""The width of the PSF, read from the speckles.

A speckle is an image of the star, so their power spectrum is the PSF's transfer function, and ends
at the telescope's cut-off. It is taken along circles, as a wide filter smears speckles outwards.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...core.geometry import central_square, half_size
from ..grid import extended
from ..optics.psf import PSF, round_transfer

RADII = np.arange(3.5, 12, 0.25)  # FWHM, of the circles; smaller ones hold too few speckles
ZONES = 7.0  # FWHM: the radius that parts the inner circles from the outer, which are fainter
POOLING = 0.3  # FWHM: σ over which circles are averaged, so that their smear does not count
FREQUENCIES = np.arange(0.55, 1.41, 0.05)  # cycles per FWHM, around the cut-off
SAMPLING = 4  # per FWHM, from which a cubic spline keeps those frequencies
FRAMES = 8  # whose departures from the mean are read too
# Speckles that are pinned to an unmasked star's rings end at half the cut-off. So a spectrum counts
# only if it falls so many times from this one of the frequencies on.
FALL, FLANK = 3.0, 3
# What a spectrum is fitted with: the logarithm of the width, and a floor of white noise.
STRETCHES = np.linspace(-0.36, 0.36, 73)
FLOORS = np.geomspace(1e-3, 1, 25)
PEAKED = 12.0  # kurtosis from which a circle is ruled by a source; that of speckles is 3 to 6
MOST_ROUNDS = 3
SYSTEMATIC = 0.025  # of the width: the scatter about the truth, if the largest circle is seen


class Width(NamedTuple):
    """The logarithm of the speckles' width over a PSF's, and its error."""

    stretch: float
    error: float


UNKNOWN = Width(0.0, math.inf)


def speckle_width(frames: np.ndarray, known: np.ndarray, psf: PSF) -> Width:
    """Compare centred frames, which hold data where it is `known`, with a PSF."""
    # The speckles' own width chooses the circles and frequencies, so that the PSF's does not.
    found = Width(0.0, 0.0)
    for _ in range(MOST_ROUNDS):
        last, found = found, _measured(frames, known, psf, psf.fwhm * math.exp(found.stretch))
        if abs(found.stretch - last.stretch) < found.error:
            break
    return found


def _measured(frames: np.ndarray, known: np.ndarray, psf: PSF, fwhm: float) -> Width:
    spectra, reach = _spectra(frames, known, fwhm)
    if not spectra.size:
        return UNKNOWN
    count = spectra.shape[1]
    models = _models(psf, FREQUENCIES[:count] * psf.fwhm / fwhm)
    misfits = np.log(spectra)[:, None, None] - np.log(models[:, None] + FLOORS[:, None])
    # Each spectrum has an unknown height and scatter, which leaves Student's law.
    posterior = (misfits.var(axis=-1) ** (1 - count / 2)).mean(axis=-1).prod(axis=0)
    mean = np.average(STRETCHES, weights=posterior)
    variance = np.average((STRETCHES - mean) ** 2, weights=posterior)
    # The pooling of circles leaves about a quarter of the values independent.
    return Width(float(mean), math.hypot(2 * math.sqrt(variance), SYSTEMATIC * RADII[-1] / reach))


def _spectra(frames: np.ndarray, known: np.ndarray, fwhm: float) -> tuple[np.ndarray, float]:
    """Return the power of the mean and of the changes in each zone, and the largest radius."""
    half = min(half_size(frames.shape), math.ceil((RADII[-1] + 1) * fwhm))
    radii = RADII[half - 1 > RADII * fwhm]
    frames, known = central_square(frames, half), central_square(known, half)
    count = fft.next_fast_len(math.ceil(2 * np.pi * SAMPLING * radii.max(initial=1)))
    places = np.outer(radii * fwhm, np.exp(2j * np.pi * np.arange(count) / count))
    places = half + np.array([places.imag, places.real])
    whole = ndimage.map_coordinates(known, places, order=0).all(axis=1)
    pooling = np.exp(-0.5 * ((radii[:, None] - radii) / POOLING) ** 2)
    # A circle needs all those that it is averaged with.
    used = pooling @ whole > 0.95 * pooling.sum(axis=1).max(initial=0)
    edges = np.r_[FREQUENCIES - 0.025, FREQUENCIES[-1] + 0.025]
    edges = edges[edges < fwhm / 2]
    if not used.any() or edges.max(initial=0) < 0.9:  # the pixels are too coarse for the cut-off
        return np.empty((0, 0)), 0

    mean = frames.mean(axis=0)
    changes = frames[:: math.ceil(len(frames) / FRAMES)] - mean
    unit = np.abs(mean).max() or 1
    images = (extended(each / unit, known) for each in (mean, *changes))
    circles = pooling[used] @ [_read(each, places, fwhm) for each in images]
    speckled = _kurtosis(circles[1:] if len(frames) > 1 else circles) < PEAKED
    radii, powers = radii[used][speckled], np.abs(fft.rfft(circles[:, speckled])) ** 2
    if not len(radii):
        return np.empty((0, 0)), 0
    harmonics = np.arange(powers.shape[2] + 1) - 0.5
    spectra = []
    for power in (powers[0], powers[1:].sum(axis=0))[: len(frames)]:
        # Each bin takes its share of the harmonics at its ends.
        sums = np.pad(power.cumsum(axis=1), [(0, 0), (1, 0)])
        pairs = zip(radii, sums, strict=True)
        binned = np.diff([np.interp(2 * np.pi * r * edges, harmonics, each) for r, each in pairs])
        binned *= (radii / binned.sum(axis=1).clip(np.finfo(float).tiny))[:, None]
        spectra += [binned[(radii < ZONES) == inner].sum(axis=0) for inner in (True, False)]
    return np.array([each for each in spectra if each[FLANK] > FALL * each[-1] > 0]), radii[-1]


def _kurtosis(circles: np.ndarray) -> np.ndarray:
    """Return that of the slopes along each circle, of (image, circle, azimuth) values."""
    squares = np.diff(circles) ** 2
    variances = squares.mean(axis=(0, 2))
    return np.mean(squares**2, axis=(0, 2)) / np.maximum(variances**2, np.finfo(float).tiny)


def _read(image: np.ndarray, places: np.ndarray, fwhm: float) -> np.ndarray:
    side, finer = len(image), math.ceil(SAMPLING / fwhm)
    if finer > 1:
        waves = np.pad(fft.dctn(image), (0, (finer - 1) * side))
        image = fft.idctn(waves)
    return ndimage.map_coordinates(image.astype(float), finer * (places + 0.5) - 0.5)


def _models(psf: PSF, frequencies: np.ndarray) -> np.ndarray:
    """Return (stretch, frequency): the power along a circle, which is 1 at the first."""
    steps = np.linspace(0, 2 * FREQUENCIES[-1], 140)
    transfer = round_transfer(psf.image, steps / psf.fwhm)
    outwards = (np.arange(8) + 0.5) / 8
    stretched = np.multiply.outer(np.exp(STRETCHES), np.hypot(frequencies[:, None], outwards))
    pooling = np.exp(-((2 * np.pi * POOLING * outwards) ** 2))
    power = np.interp(stretched, steps, transfer.clip(0)) @ pooling
    return power / power[..., :1].clip(np.finfo(float).tiny)
