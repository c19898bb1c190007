"""Signs of extended light in the map of a search that models only points."""

import math

import numpy as np
from scipy import ndimage

from ..core.geometry import star_pixel
from .peaks import find_peaks
from .sources import Sources

ALONG = np.linspace(0.4, 2.0, 5)  # FWHM, on each of two arms from a peak
ARMS = 24
BEND = 5  # steps between two arms, or more: an inclined ring turns back at its ansa
MOST_PEAKS = 40
RIDGE = 1.6  # score along a line, that noise does not reach
GALAXY = 2.0  # FWHM round a resolved source, in which light is its own
CHAIN = 6  # blended sources


def shows_extended_light(score: np.ndarray, sources: Sources, fwhm: float) -> bool:
    """A faint disk is a ridge between the sources; a bright one is fitted as a chain of them."""
    points = [flags for flags in sources.flags if "extended" not in flags]
    if any("on a disk" in e for e in points) or sum("blended" in e for e in sources.flags) >= CHAIN:
        return True
    # The edge of a mask is a line too.
    between = score * ndimage.minimum_filter(score != 0, 2 * math.ceil(fwhm) + 1)
    star = complex(*star_pixel(score.shape))
    for place, flags in zip(sources.sky.places + star, sources.flags, strict=True):
        reach = fwhm * (GALAXY if "extended" in flags else 1)
        rows, columns = (
            slice(max(math.floor(each - reach), 0), math.ceil(each + reach) + 1)
            for each in (place.imag, place.real)
        )
        between[rows, columns] = 0
    return _highest_ridge(between, fwhm) > RIDGE


def _highest_ridge(score: np.ndarray, fwhm: float) -> float:
    """Return the score that most of the best line through a peak stays above."""
    x, y = find_peaks(score, fwhm, 2.0, MOST_PEAKS).T
    steps = fwhm * np.outer(np.exp(2j * np.pi * np.arange(ARMS) / ARMS), ALONG)
    places = (x + 1j * y)[:, None, None] + steps
    arms = ndimage.map_coordinates(score, [places.imag, places.real], order=1)
    first, second = np.triu_indices(ARMS, BEND)
    apart = second - first <= ARMS - BEND
    lines = np.concatenate([arms[:, first[apart]], arms[:, second[apart]]], axis=2)
    return float(np.sort(lines)[..., :4].mean(axis=2).max(initial=0))
