"""The exact likelihood of whitened frames, for the chain.

The paper takes the mean of a patch's densities because its residuals are correlated. These are not,
so log(η₁/η₀) = β aₜ - β² wₜ / 2, with aₜ and wₜ frame t's shares of the matched filter's numerator
and denominator. Over all frames that sums to half the squared score, however few they are.
"""

import numpy as np
from scipy import ndimage

from ...core.geometry import annulus, paint, ring_pixels, take_columns
from ...core.parallel import single_blas_thread
from ...noise.by_frame import FrameShares, shares_of
from .chain import ring_probability


def log_ratio(score: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """Return it as (frame, pixel), for a source with the best flux that is not negative."""
    flux = score.clip(0).astype(np.float32)  # in units of its error
    return flux * shares_of(score, departures) - flux**2 / (2 * len(departures))


def whitened_map(score: np.ndarray, parts: list[FrameShares], rings: range) -> np.ndarray:
    """Return the RSM map of a `score`, with the frames of its sequences stacked in time."""
    pixels = annulus(rings.start, rings.stop)
    with single_blas_thread():
        departures = np.vstack([each.departures(pixels) for each in parts])
    scores = score[pixels.index(score.shape)]
    ratios = log_ratio(scores, departures)
    probabilities = []
    for ring in map(ring_pixels, rings):
        columns = pixels.ranks(ring.dx, ring.dy)
        evidence = take_columns(ratios, columns) / _repeats(scores[columns], parts[0].fwhm)
        prior = len(ring) * len(rings) / len(pixels)  # so that all pixels have the same
        probabilities.append(ring_probability(evidence, "smoother", 1, "mean", prior))
    return paint(score.shape, rings, probabilities)


def _repeats(scores: np.ndarray, fwhm: float) -> np.ndarray:
    """Return how often the pixels round a ring repeat the evidence of the peak that they lie on.

    They all see the same noise, and the chain would add them up as if they did not.
    """
    squares = scores.clip(0) ** 2
    side = min(2 * round(fwhm) + 1, len(scores))
    total = side * ndimage.uniform_filter1d(squares, side, mode="wrap")
    top = ndimage.maximum_filter1d(squares, side, mode="wrap")
    return np.divide(total, top, out=np.ones(len(top)), where=top > 0).clip(1)
