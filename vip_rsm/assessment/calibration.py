"""A detection statistic whose false alarms are known, from source-free realisations of the noise.

Each channel's matched-filter S/N is divided by its real scatter at that radius, and a zone's
channels are averaged and scaled again: the score, z. The heights of its peaks in the null
realisations give a model of the tail, and so the number of false peaks to expect above any z.
"""

from dataclasses import dataclass

import numpy as np

from ..detection.peaks import find_peaks
from ..geometry import paint, radius_image
from .recipe import Zone

TAIL_START = 1.8  # z above which peaks are modelled
PRIOR_PEAKS = 5  # the weight, in peaks, of a Gaussian field's tail when there are few to fit
SMOOTHING = 0.3  # FWHM, of the scatter along the radius
UNTESTED = 1e-7  # false peaks per frame below which the map only keeps sources in order

Signals = list[list[list[np.ndarray]]]  # zone, channel, ring: the matched filter's S/N


@dataclass(frozen=True, eq=False)
class Scales:
    """Per zone, the weights (channel, ring) that turn S/N into a score of unit variance."""

    weights: list[np.ndarray]

    @classmethod
    def measured(cls, nulls: list[Signals], fwhm: float) -> "Scales":
        weights = []
        for realisations in zip(*nulls, strict=True):
            # Per ring, every null pixel of every channel.
            rings = [np.hstack(ring) for ring in zip(*(zip(*r, strict=True) for r in realisations), strict=True)]
            alone = 1 / _smooth_rms([np.mean(ring**2, axis=1) for ring in rings], fwhm)
            mixed = [np.mean((w @ ring) ** 2) for w, ring in zip(alone, rings, strict=True)]
            weights.append((alone / _smooth_rms(mixed, fwhm)[:, None]).T)
        return cls(weights)

    def score(self, signals: Signals) -> list[np.ndarray]:
        return [
            weight @ np.array(ring)
            for weights, zone in zip(self.weights, signals, strict=True)
            for weight, ring in zip(weights.T, zip(*zone, strict=True), strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The `scales`, and the tail: `peaks` per frame above TAIL_START, falling as exp(-z²/`spread`)."""

    shape: tuple[int, int]
    rings: range
    scales: Scales
    peaks: float
    spread: float

    @classmethod
    def measured(
        cls, nulls: list[Signals], zones: list[Zone], shape: tuple[int, int], fwhm: float
    ) -> "Calibration":
        rings = range(zones[0].rings.start, zones[-1].rings.stop)
        excesses = []
        for index, null in enumerate(nulls):
            # Scaled by the others, as the data will be, so that the tail includes that error.
            others = Scales.measured(nulls[:index] + nulls[index + 1 :], fwhm)
            score = paint(shape, rings, others.score(null))
            x, y = find_peaks(score, fwhm, TAIL_START).T
            excesses += list(score[y, x] ** 2 - TAIL_START**2)
        spread = (sum(excesses) + 2.4 * PRIOR_PEAKS) / (len(excesses) + PRIOR_PEAKS)
        peaks = (len(excesses) + 0.5) / len(nulls)
        return cls(shape, rings, Scales.measured(nulls, fwhm), peaks, spread)

    def score(self, signals: Signals) -> np.ndarray:
        return paint(self.shape, self.rings, self.scales.score(signals))

    def false_peaks(self, score: np.ndarray) -> np.ndarray:
        """Return the number of noise peaks per frame that rank above each pixel.

        Every ring is granted the same share of false alarms, so a short inner ring, with few
        chances to raise one, needs a lower score for the same rank.
        """
        length = np.maximum(radius_image(self.shape), 1) / (np.mean(self.rings) + 0.5)
        excess = np.maximum(score * np.abs(score), -25) - TAIL_START**2
        expected = self.peaks * length * np.exp(-excess / self.spread)
        return expected + UNTESTED / np.maximum(score, 1)


def _smooth_rms(variances: list, fwhm: float) -> np.ndarray:
    """Return the root of variances, one entry per ring, averaged over neighbouring rings."""
    offsets = np.subtract.outer(*[np.arange(len(variances))] * 2)
    kernel = np.exp(-0.5 * (offsets / (SMOOTHING * fwhm)) ** 2)
    return np.sqrt(np.maximum(kernel / kernel.sum(axis=1, keepdims=True) @ np.array(variances), 1e-12))
