"""A detection statistic whose false alarms are known, from source-free realisations of the noise.

Each channel's matched-filter S/N is divided by its real scatter at that radius, and a zone's
channels are averaged and scaled again: the score, z. The heights of its peaks in the null
realisations give a model of the tail, and so the number of false peaks to expect above any z.
"""

from dataclasses import dataclass

import numpy as np

from ..core.geometry import paint, radius_image
from ..detection.peaks import find_peaks
from ..detection.workspace import Workspace
from .recipe import Zone

TAIL_START = 1.8  # z above which peaks are modelled
GAUSSIAN_SPREAD = 2.35  # mean excess of z² among such peaks of a Gaussian field
PRIOR_PEAKS = 60  # the weight given to that value, as a number of peaks
PEAKS_PER_INDEPENDENT = 4  # the nulls share their frames, and so many of their peaks
EDGE = 0.25  # FWHM of unsearched noise whose peaks spill onto the first and last rings
SPEEDS = (0.55, 1.65)  # of the nulls' reversed rotation
SMOOTHING = 0.3  # FWHM, of the scatter along the radius
UNTESTED = 1e-7  # false peaks per frame below which the map only keeps sources in order

Signals = list[list[list[np.ndarray]]]  # zone, channel, ring: the matched filter's S/N, 0 if unseen


def zone_signals(zones: list[Zone], workspace: Workspace) -> Signals:
    return [[channel.snr(workspace, zone.rings) for channel in zone.channels] for zone in zones]


def null_speeds(count: int) -> list[float]:
    """Different speeds give fresh realisations, without the jump that shifted angles have."""
    return np.geomspace(*SPEEDS, count).tolist()


@dataclass(frozen=True, eq=False)
class Scales:
    """Per zone, the weights (channel, ring) that turn S/N into a score of unit variance."""

    weights: list[np.ndarray]

    @classmethod
    def measured(cls, nulls: list[Signals], fwhm: float) -> "Scales":
        weights = []
        for realisations in zip(*nulls, strict=True):
            # Per ring, every null pixel of every channel.
            rings = [
                np.hstack(ring)
                for ring in zip(*(zip(*r, strict=True) for r in realisations), strict=True)
            ]
            alone = 1 / _smooth_rms(rings, fwhm)
            mixed = [w[None] @ ring for w, ring in zip(alone, rings, strict=True)]
            weights.append((alone / _smooth_rms(mixed, fwhm)).T)
        return cls(weights)

    def score(self, signals: Signals) -> list[np.ndarray]:
        rings = [
            weight @ np.array(ring)
            for weights, zone in zip(self.weights, signals, strict=True)
            for weight, ring in zip(weights.T, zip(*zone, strict=True), strict=True)
        ]
        # The nulls give the noise's run with radius, and each map its own level, sources aside.
        squares = np.minimum(np.concatenate(rings) ** 2, 9)
        level = np.sqrt(squares.sum() / max(np.count_nonzero(squares), 1)) or 1
        return [ring / level for ring in rings]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The `scales`, and the tail of the noise.

    There are `peaks` per frame above TAIL_START. Their excess in z² is exponential with the mean
    `spread`, which is known from `sample` peaks; allowing for that makes it a Pareto law.
    """

    shape: tuple[int, int]
    rings: range
    scales: Scales
    peaks: float
    spread: float
    sample: float
    edge: float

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
        spread = (sum(excesses) + GAUSSIAN_SPREAD * PRIOR_PEAKS) / (len(excesses) + PRIOR_PEAKS)
        sample = PRIOR_PEAKS + len(excesses) / PEAKS_PER_INDEPENDENT
        peaks = (len(excesses) + 0.5) / len(nulls)
        return cls(shape, rings, Scales.measured(nulls, fwhm), peaks, spread, sample, EDGE * fwhm)

    def score(self, signals: Signals) -> np.ndarray:
        return paint(self.shape, self.rings, self.scales.score(signals))

    def false_peaks(self, score: np.ndarray, radius: np.ndarray | None = None) -> np.ndarray:
        """Return the number of noise peaks per frame that rank above each pixel.

        Every octave of separation is granted the same share of false alarms. An inner one has
        few chances to raise one, so it needs a lower score for the same rank.
        """
        inner, outer = self.rings.start, self.rings.stop
        radius = np.maximum(radius_image(self.shape) if radius is None else radius, 1)
        log_range = np.log(outer / inner) + self.edge * (1 / inner + 1 / outer)
        area = (outer**2 - inner**2) / 2 + self.edge * (inner + outer)
        crowding = radius**2 * log_range / area
        excess = np.maximum(score * np.abs(score), -25) - TAIL_START**2
        expected = (
            self.peaks * crowding * (1 + excess / (self.sample * self.spread)) ** -self.sample
        )
        return expected + UNTESTED / np.maximum(score, 1)


def _smooth_rms(rings: list[np.ndarray], fwhm: float) -> np.ndarray:
    """Return the rms (ring, row) of the seen pixels, averaged over neighbouring rings."""
    seen = np.array([np.count_nonzero(ring, axis=1) / ring.shape[1] for ring in rings])
    squares = np.array([np.mean(ring**2, axis=1) for ring in rings])
    offsets = np.subtract.outer(*[np.arange(len(rings))] * 2)
    kernel = np.exp(-0.5 * (offsets / (SMOOTHING * fwhm)) ** 2)
    return np.sqrt(np.maximum(kernel @ squares / np.maximum(kernel @ seen, 1e-300), 1e-12))
