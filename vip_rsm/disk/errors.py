"""The error of a disk's image, from fits of that image with fresh noise."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .imaging import PRIOR, Imager
from .likelihood import Likelihood

REALISATIONS, CYCLES = 6, 2
WEAKER = 0.4  # times the penalty on light
HIDDEN = 0.25  # of a pixel's noise: the light that the fit may take for none
UNEVEN = 0.1  # of the light within a FWHM: what the true disk has that its smooth image lacks


def image_error(likelihood: Likelihood, light: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the 1σ of the blurred `light`. It holds the fit's bias as well as its scatter."""
    waves, variance = likelihood.waves, (HIDDEN * likelihood.noise) ** 2
    if light.any():
        dirty = likelihood.normal(light[None])
        dirty = dirty + likelihood.realisations(np.random.default_rng(0), REALISATIONS)
        imager, again = Imager(likelihood, dirty, free), np.repeat([light], REALISATIONS, axis=0)
        points = np.zeros_like(again)
        for _ in range(CYCLES):
            again, points = imager.improved(again, points)
        squares = np.mean(waves.blurred(again - light) ** 2, axis=0)
        variance = variance + ndimage.gaussian_filter(squares, waves.fwhm / 2)
        variance += (UNEVEN * ndimage.gaussian_filter(waves.blurred(light), waves.fwhm)) ** 2
        # What the data hardly see rests on the penalty, so a weaker one shows how much that is.
        weaker = replace(PRIOR, sparsity=(WEAKER * PRIOR.sparsity[0], WEAKER * PRIOR.sparsity[1]))
        imager, again = Imager(likelihood, likelihood.dirty, free, weaker), light[None]
        for _ in range(2 * CYCLES):
            again = imager.improved(again, np.zeros_like(again))[0]
        variance += ndimage.gaussian_filter(waves.blurred(again[0] - light) ** 2, waves.fwhm / 2)
    return np.sqrt(variance)
