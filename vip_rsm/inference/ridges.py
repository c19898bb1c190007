"""Signs of extended light in the map of a search that models only points."""

import numpy as np
from scipy import ndimage

from .peaks import find_peaks

ALONG = np.linspace(0.4, 2.0, 5)  # FWHM, on each of two arms from a peak
ARMS = 24
BEND = 5  # steps between two arms, or more: an inclined ring turns back at its ansa
MOST_PEAKS = 40
RIDGE = 1.7  # the `highest_ridge` that noise does not reach


def highest_ridge(score: np.ndarray, fwhm: float) -> float:
    """Return the score that most of the best line through a peak stays above.

    Points leave gaps, so neither one of them nor a crowd makes a ridge.
    """
    x, y = find_peaks(score, fwhm, 2.0)[:MOST_PEAKS].T
    steps = fwhm * np.outer(np.exp(2j * np.pi * np.arange(ARMS) / ARMS), ALONG)
    places = (x + 1j * y)[:, None, None] + steps
    arms = ndimage.map_coordinates(score, [places.imag, places.real], order=1)
    first, second = np.triu_indices(ARMS, BEND)
    apart = second - first <= ARMS - BEND
    lines = np.concatenate([arms[:, first[apart]], arms[:, second[apart]]], axis=2)
    return float(np.sort(lines)[..., :4].mean(axis=2).max(initial=0))
