"""The noise that light brings with it, measured as the rise of a pixel's variance with its light.

The noise model is fitted to frames without the sources, and so knows nothing of theirs.
"""

import math

import numpy as np
from scipy import ndimage, special

from ..data.channel import Channel
from .profile import MEDIAN_SQUARE

# Along both axes this passes only what is finer than any speckle, and keeps white noise as it is.
FINEST = special.binom(6, range(7)) * (-1) ** np.arange(7) / math.sqrt(special.binom(12, 6))
PAIRS = 3  # of successive frames
REACH = 20.0  # FWHM of radius, within which the star lights the frames
LEVELS = 0.5, 0.8, 0.95, 0.99  # quantiles of the light; the pixels under the first are the darkest


def variance_per_count(channel: Channel) -> float:
    """Return what a pixel's variance gains per unit of light; 0 if the frames do not show it."""
    channel = channel.cropped(min(len(channel.known) // 2, round(REACH * channel.psf.fwhm)))
    inside = ndimage.minimum_filter(channel.known, len(FINEST), mode="constant")
    if len(channel.cube) < 2 or inside.sum() < 400:
        return 0.0
    firsts = np.unique(np.linspace(0, len(channel.cube) - 2, PAIRS).astype(int))
    before, after = channel.cube[firsts].astype(float), channel.cube[firsts + 1]
    change, light = (after - before) / math.sqrt(2), (after + before) / 2
    for axis in (1, 2):
        change = ndimage.correlate1d(change, FINEST, axis)
        light = ndimage.correlate1d(light, FINEST**2, axis)
    squares, light = change[:, inside].ravel() ** 2, light[:, inside].ravel()
    *groups, _ = np.split(np.argsort(light), np.multiply(LEVELS, len(light)).astype(int))
    rises = np.array([[np.median(each[group]) for group in groups] for each in (squares, light)])
    variance, light = rises[:, 1:] - rises[:, :1]
    # Whatever else varies with the light makes the brighter pixels rise faster.
    return max(0.0, float(np.min(variance / light.clip(1e-30))) / MEDIAN_SQUARE)
