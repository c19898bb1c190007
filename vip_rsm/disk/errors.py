"""The error of a disk's image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .fit import DiskFit
from .imaging import PRIOR, Imager
from .knots import as_points

REALISATIONS, CYCLES = 6, 2
WEAKER = 0.4  # times the penalty on light
HIDDEN = 0.25  # of a pixel's noise: the light that the fit may take for none
LOST = 0.3  # of a circle's mean light: what rotation alone may hide all round it
UNEVEN = 0.1  # of the light within a FWHM: what the true disk has that its smooth image lacks


def image_error(fit: DiskFit) -> np.ndarray:
    """Return the 1σ of the blurred light. It holds the fit's bias as well as its scatter."""
    waves, noise = fit.likelihood.waves, fit.likelihood.noise
    variance = (HIDDEN * noise) ** 2
    if fit.scatter is not None:
        variance /= 1 + (as_points(waves, fit.light) / noise) ** 2
        variance += np.sum(waves.blurred(fit.scatter) ** 2, axis=0)
        variance += (fit.roughness * waves.blurred(fit.light)) ** 2
    elif fit.light.any():
        variance += _of_free_image(fit)
    return np.sqrt(variance)


def _of_free_image(fit: DiskFit) -> np.ndarray:
    """Return its variance, from fits of that image with fresh noise."""
    likelihood, waves, light = fit.likelihood, fit.likelihood.waves, fit.light
    dirty = likelihood.normal(light[None])
    dirty = dirty + likelihood.realisations(np.random.default_rng(0), REALISATIONS)
    imager, again = Imager(likelihood, dirty, fit.free), np.repeat([light], REALISATIONS, axis=0)
    points = np.zeros_like(again)
    for _ in range(CYCLES):
        again, points = imager.improved(again, points)
    squares = np.mean(waves.blurred(again - light) ** 2, axis=0)
    # What the data hardly see rests on the penalty, so a weaker one shows how much that is.
    weaker = replace(PRIOR, sparsity=(WEAKER * PRIOR.sparsity[0], WEAKER * PRIOR.sparsity[1]))
    imager, again = Imager(likelihood, likelihood.dirty, fit.free, weaker), light[None]
    for _ in range(2 * CYCLES):
        again = imager.improved(again, np.zeros_like(again))[0]
    squares += waves.blurred(again[0] - light) ** 2
    uneven = UNEVEN * ndimage.gaussian_filter(waves.blurred(light), waves.fwhm)
    rings = np.rint(waves.radius).astype(int)
    means = np.bincount(rings.ravel(), waves.blurred(light).ravel()) / np.bincount(rings.ravel())
    lost = LOST * means[rings] * (not likelihood.sees_circles)
    return ndimage.gaussian_filter(squares, waves.fwhm / 2) + uneven**2 + lost**2
