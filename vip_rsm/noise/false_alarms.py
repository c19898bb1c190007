"""How many peaks of a smooth Gaussian field rise above a score: its Euler characteristic."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

SIGNIFICANT = 0.01  # false-alarm probability under which a peak is taken for a source
CHECKED = 0.003  # and that under which the law is an extrapolation
# Two departures from a Gaussian, which nulls are too few to measure. Speckles are intensities, so
# a little of their skew survives; and the noise at each radius is itself uncertain, the more so
# in a small field. All values were set on simulations of all kinds, and checked on others.
SKEWNESS = 0.035
FREEDOM_PER_AREA, LEAST_FREEDOM = 5.0, 100.0
# Those of the whitened search, with rotation alone, with some, and with none: the less the field
# turns, the more is left of the static speckles, and so of their skew. References that give each
# pixel's noise are few, which matters most where a source stays on one pixel.
ADI_SKEWNESS, TURNED_SKEWNESS, STILL_SKEWNESS = 0.01, 0.06, 0.085
WHITENED_FREEDOM, TURNED_FREEDOM, STILL_FREEDOM = 0.75, 48.0, 6.0  # the last two per reference
LOWEST = 1.0  # score under which the count of peaks would fall again
RANKING = 1e-7  # keeps bright sources in order in the calibrated map, which would round to 1


class FalseAlarms(NamedTuple):
    """N(z) = (`area` z + `edge`) exp(-z²/2) + P(Z > z) peaks are expected above z in a frame.

    The score is scaled by the map's own variance, which a source raises by `crowding` z². A search
    for several spectra is worth so many independent `trials`. Inside the radius `saturated`, a
    score stops rising with the flux so early that the noise gives no limit. `roughness` is the
    variance of the score's slope, per pixel; it is 0 in files older than format 4.
    """

    area: float
    edge: float
    crowding: float = 0.0
    trials: float = 1.0
    skewness: float = SKEWNESS
    freedom: float = 1.0  # share of the usual
    saturated: float = 0.0
    roughness: float = 0.0

    @classmethod
    def measured(cls, nulls: list[np.ndarray], searched: np.ndarray) -> Self:
        """Take the field's roughness from maps of noise, which are 0 where they were not seen."""
        steps, squares = 0.0, 0.0
        for null in nulls:
            for image in (null, null.T):
                pairs = (image[1:] != 0) & (image[:-1] != 0)
                steps += np.sum(np.diff(image, axis=0)[pairs] ** 2)
                squares += np.sum((image[1:] ** 2 + image[:-1] ** 2)[pairs]) / 2
        # For a Gaussian beam, neighbours correlate by exp(-roughness / 2).
        roughness = -2 * math.log1p(-min(steps / squares / 2, 0.9)) if squares else 1.0
        padded = np.pad(searched, 1)
        # A staircase is 4/π times as long as the curve that it follows.
        perimeter = sum(np.diff(padded, axis=axis).sum() for axis in (0, 1)) * math.pi / 4
        area = searched.sum() * roughness / (2 * math.pi) ** 1.5
        edge = perimeter * math.sqrt(roughness) / (4 * math.pi)
        return cls(float(area), float(edge), roughness=roughness)

    def of_whitened(self, adi_alone: bool, turned: bool, stand_ins: int, saturated: float) -> Self:
        """Return the law of the whitened search, in which so many references stood in for nulls."""
        usual = max(FREEDOM_PER_AREA * self.area, LEAST_FREEDOM)
        skewness, each = (
            (TURNED_SKEWNESS, TURNED_FREEDOM) if turned else (STILL_SKEWNESS, STILL_FREEDOM)
        )
        doubt = 1 / WHITENED_FREEDOM + (stand_ins and usual / (each * stand_ins))
        skewness = ADI_SKEWNESS if adi_alone else skewness
        return self._replace(skewness=skewness, freedom=1 / doubt, saturated=saturated)

    def false_peaks(self, score: np.ndarray) -> np.ndarray:
        top = np.maximum(score, LOWEST)
        z = self._gaussian(top)
        # A peak's nearest pixel is lower than its top, by the mean of this along each axis.
        steep = np.maximum(z * math.sqrt(self.roughness / 8), 1e-9)
        kept = special.erf(steep) * math.sqrt(math.pi) / (2 * steep)
        expected = (self.area * z * kept + self.edge) * kept * np.exp(-0.5 * z**2)
        return self.trials * (expected + special.ndtr(-z)) * (1 + top - np.minimum(score, top))

    def probability(self, score: np.ndarray) -> np.ndarray:
        """Return the chance that noise passes a score anywhere; 1 where nothing was searched."""
        return np.where(score != 0, -np.expm1(-self.false_peaks(score)), 1.0)

    def calibrated(self, score: np.ndarray) -> np.ndarray:
        """Return 1 / (1 + N), and 0 where the `score` is 0 because nothing was searched."""
        calibrated, searched = np.zeros(score.shape), score != 0
        order = RANKING / np.maximum(score[searched], LOWEST)
        calibrated[searched] = 1 / (1 + self.false_peaks(score[searched]) + order)
        return calibrated

    def threshold(self, false_alarm_probability: float) -> float:
        """Return the score that noise alone passes, anywhere in a frame, with this probability."""
        peaks = -math.log1p(-false_alarm_probability)
        return optimize.brentq(lambda z: float(self.false_peaks(np.array(z))) - peaks, -1e3, 1e3)

    def _gaussian(self, score: np.ndarray) -> np.ndarray:
        # A cube root takes a skewed score to a Gaussian one.
        z = 6 / self.skewness * (np.cbrt(1 + self.skewness * score / 2) - 1) + self.skewness / 6
        # And this does that for one with Student's law.
        freedom = self.freedom * max(FREEDOM_PER_AREA * self.area, LEAST_FREEDOM)
        return np.sqrt(freedom * np.log1p(z**2 / freedom))
