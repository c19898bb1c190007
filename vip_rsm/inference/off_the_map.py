"""Sources whose cores are not on the map: beyond its edge, in a hole, or saturated.

Their wings would pass for other sources. So they are sought first, with the whole PSF, in all the
pixels that there are.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from ..core.derotation import derotated_sums
from ..core.geometry import Annulus, annulus, framed, half_size, radius_image, recentred_image
from ..core.robust import robust_rms
from ..data.optics.psf import SIGMA_PER_FWHM
from ..data.sequence import Sequence
from ..model.sky import Sky
from .peaks import find_peaks
from .residuals import Residuals
from .selection import OBVIOUS

SMOOTH = 1.0  # FWHM: the width of the blur that is taken off, with the halo


def off_the_map(residuals: Residuals) -> Sky:
    """Return the obvious ones, roughly."""
    field, sky = residuals.field, residuals.sky
    sequence, reach = field.sequence, half_size(field.sequence.psf.image.shape)
    places = annulus(field.pixels.inner, math.ceil(sequence.farthest) + reach)
    flux, score = _matched(sequence, places, SMOOTH)
    shape = (2 * int(places.outer) + 1,) * 2
    # Each ring of a source is a lower peak than its core.
    x, y = (find_peaks(places.image(score, shape), reach, OBVIOUS) - int(places.outer)).T
    chosen = residuals.unseen(x + 1j * y)
    if sequence.ignored is not None:
        chosen &= ~recentred_image(sequence.ignored, shape)[y + shape[0] // 2, x + shape[0] // 2]
    ranks, offsets = places.ranks(x, y)[chosen], places.dx + 1j * places.dy
    fluxes = flux[ranks]
    if len(ranks):  # a blur spreads a core over its wings, which misleads if only those are seen
        plain_flux, plain = _matched(sequence, places, None)
        near = np.abs(offsets - offsets[ranks, None]) < reach / 2
        best = np.where(near, plain, 0).argmax(axis=1)
        better = plain[best] > OBVIOUS**2
        ranks, fluxes = np.where(better, best, ranks), np.where(better, plain_flux[best], fluxes)
    found = sky.beside(offsets[ranks])
    fluxes = fluxes / sequence.transmission.floored(found.r)
    return replace(found, flux=np.outer(fluxes, field.spectra[0]))


def _matched(
    sequence: Sequence, places: Annulus, smooth: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a source's flux and score, in white noise, for the frames less their median."""
    channel = sequence.middle
    seen = channel.seen() & (channel.cube != 0)  # the corners have no mask
    template = channel.psf.image
    left = (channel.cube - np.median(channel.with_references(), axis=0)) * seen / channel.unit
    if smooth is not None:
        blur = smooth * SIGMA_PER_FWHM * sequence.fwhm
        left -= _blurred(left, blur) / np.where(seen, _blurred(seen.astype(np.float32), blur), 1)
        template = template - _blurred(template, blur)
    weights = (seen * _inverse_variance(left, seen.any(axis=0))).astype(np.float32)
    given = annulus(0, places.outer + 2)

    def summed(frames: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        frames = framed(frames, int(given.outer))
        size = [fft.next_fast_len(len(frames[0]), True)] * 2
        waves = fft.rfft2(frames, size) * fft.rfft2(kernel.astype(np.float32), size).conj()
        overlaps = np.roll(fft.irfft2(waves, size), len(kernel) // 2, (1, 2))
        overlaps = given.take(overlaps[:, : len(frames[0]), : len(frames[0])])
        return derotated_sums(overlaps, given, sequence.angles[None], places)[0]

    signal, information = summed(left * weights, template), summed(weights, template**2)
    # Single precision leaves nothing of what is fainter.
    information = np.where(information > 1e-5 * information.max(), information, np.inf)
    score = signal / np.sqrt(information)
    scatter = robust_rms(score[score != 0]) if score.any() else 1
    return channel.unit * signal / information, score / scatter


def _inverse_variance(frames: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the image of each ring's, which no source changes."""
    rings = radius_image(known.shape).astype(int)
    sizes = np.abs(frames).mean(axis=0)
    radii = np.unique(rings[known])
    # The corners' rings are too short, and take the last whole one's.
    radii = radii[radii <= max(half_size(known.shape), radii[0])]
    usual = np.interp(rings, radii, ndimage.median(sizes[known], rings[known], radii))
    return np.divide(1, usual**2, out=np.zeros(usual.shape), where=usual > 0)


def _blurred(images: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(images, sigma, mode="constant", axes=(-2, -1))
