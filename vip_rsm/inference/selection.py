"""Which sources the sky should hold."""

from typing import NamedTuple, Self

import numpy as np

from ..data.optics.psf import WINGS
from ..data.optics.transmission import OPAQUE
from ..model.sky import Sky
from ..noise.false_alarms import SIGNIFICANT
from .equations import Equations, regular_inverse
from .leftovers import widening
from .peaks import find_peaks
from .residuals import Residuals

SURE = 1e-4  # false-alarm probability under which even a lone peak is subtracted
HYSTERESIS = 0.3  # σ under its bar at which a source is dropped again
STANDS_OUT = 3.5  # the score over a noisy patch, from which a peak may be the cause of the patch
OBVIOUS = 8.0  # the score that a source needs with a rigid noise model, whose speckles are many
CROWDED = 1.15  # times the nulls' scatter, beyond which the map's own is that of its sources
FAINTEST = 0.2  # of the highest peak, under which one waits for the next cycle
CLOSEST = 0.6  # FWHM, under which two sources are not told apart
DOUBT = 0.3  # of what brighter sources explain of a peak, as N is approximate


class Outlook(NamedTuple):
    """The `scores` (spectrum, pixel) of some `residuals`, and the `bars` that a source must pass.

    `noise` is that of the first dirty image. From a `sure` score on, a peak is subtracted. That is
    lower in a noisy patch, which may be nothing but the peak's side lobes. If the patch is still
    there in the next cycle, the bar is higher, as subtracted noise looks stronger than it is.
    """

    residuals: Residuals
    scores: np.ndarray
    noise: np.ndarray
    bars: np.ndarray
    sure: np.ndarray

    @classmethod
    def of(cls, residuals: Residuals) -> Self:
        field, sky, calibrations = residuals.field, residuals.sky, residuals.calibrations
        if residuals.rigid:
            noises, bar = [each.lowest_noise for each in calibrations], OBVIOUS
            sure = np.full(len(field.pixels), OBVIOUS)
        else:
            most = CROWDED if field.sequence.gives_nulls else np.inf
            noises = [each.noise * min(1, most / each.level) for each in calibrations]
            bar, plain = map(residuals.all_false_alarms.threshold, (SIGNIFICANT, SURE))
            patches = calibrations[0].local_excess
            sure = np.maximum(plain / patches, min(plain, STANDS_OUT))
            # What came in under the plain bar has no claim to hysteresis.
            bar = np.minimum(bar * patches, plain + HYSTERESIS)
        scores = np.divide([each.images.own.values for each in calibrations], noises)
        wider = np.ones(len(field.pixels))
        if len(sky) or field.disk is not None:
            wider = widening(residuals, scores[0], noises[0] / residuals.frozen_responses[0])
        return cls(residuals, scores, noises[0], bar * wider, sure * wider)

    def peaks(self) -> list[tuple[float, complex, int]]:
        """Return the score, the offset x + iy and the best spectrum of each peak over its bar."""
        field, top = self.residuals.field, self.scores.max(axis=0)
        top = top * (field.sequence.transmission(field.pixels.radius) > OPAQUE)
        shape, bars = field.sequence.shape, np.minimum(self.bars, self.sure)
        least = max(bars.min(), FAINTEST * top.max())
        x, y = find_peaks(field.pixels.image(top, shape), field.sequence.fwhm, least).T
        dx, dy = x - shape[1] // 2, y - shape[0] // 2
        ranks = field.pixels.ranks(dx, dy)
        peaks = zip(top[ranks], dx + 1j * dy, self.scores[:, ranks].argmax(axis=0), strict=True)
        return [peak for peak, bar in zip(peaks, bars[ranks], strict=True) if peak[0] > bar]

    def bars_at(self, places: np.ndarray) -> np.ndarray:
        """Return the `bars` and the `sure` scores at some offsets x + iy."""
        ranks = self.residuals.nearest(places)
        return np.array([self.bars[ranks], self.sure[ranks]])


def unexplained(
    equations: Equations, colours: np.ndarray, old: int, bars: np.ndarray
) -> np.ndarray:
    """Return the `old` sources, and each later one that passes its bar with those before fitted."""
    count, width = equations.score.shape
    score = equations.score.flatten()
    information = equations.information.reshape(count * width, count * width).copy()
    own = np.einsum("sc,scd,sd->s", colours, equations.blocks[:, 2:, 2:], colours)
    kept, explained = list(range(old)), np.zeros(count)

    def eliminate(first: int, stop: int) -> None:
        fitted, rest = slice(first * width, stop * width), slice(stop * width, None)
        gain = information[rest, fitted] @ regular_inverse(information[fitted, fitted])
        taken = gain @ score[fitted]
        score[rest] -= taken
        explained[stop:] += np.sum(taken.reshape(-1, width)[:, 2:] * colours[stop:], axis=1) ** 2
        information[rest, rest] -= gain @ information[fitted, rest]

    if 0 < old < count:
        eliminate(0, old)
    for index in range(old, count):
        left = colours[index] @ score[index * width + 2 : (index + 1) * width]
        if left - DOUBT * np.sqrt(explained[index]) > bars[index] * np.sqrt(own[index]):
            kept.append(index)
            eliminate(index, index + 1)
    return np.array(kept, int)


def significant(
    equations: Equations,
    sky: Sky,
    kept: np.ndarray,
    bars: np.ndarray,
    spectra: np.ndarray,
    fwhm: float,
    unseen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Drop the `kept` sources that fail their bars or have merged, until none does.

    Two that are `unseen`, as their cores are off the map, merge as soon as their wings overlap.
    Return those that are left, the change of their parameters, and their scores.
    """
    while len(kept):
        gone = sky.flux.copy()
        gone[kept] = 0
        left = equations.restored(gone)[kept]
        change = left.solution()
        scores = _scores(left, sky.flux[kept] + change[:, 2:], spectra)
        distances, margins = np.abs(sky.places[kept, None] - sky.places[kept]), scores - bars[kept]
        stronger = margins[:, None] < margins
        closest = np.where(unseen[kept, None] & unseen[kept], WINGS, 0.8 * CLOSEST) * fwhm
        failing = (margins < 0) | (stronger & (distances < closest)).any(axis=1)
        if not failing.any():
            return kept, change, scores
        # Of neighbours that fail, one may pass once the other is gone.
        kept = kept[~failing | (stronger.T & failing & (distances < 2 * fwhm)).any(axis=1)]
    return kept, np.empty((0, equations.score.shape[1])), np.empty(0)


def _scores(equations: Equations, flux: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return each source's S/N, with the best of the `spectra` or with its own.

    Its own has more freedom to follow the noise, and pays for that.
    """
    squares = np.einsum("sc,scd,sd->s", flux, equations.blocks[:, 2:, 2:], flux).clip(1e-300)
    amplitudes, information = equations.as_spectra(flux, spectra)
    own = np.sqrt((squares - 4 * flux.shape[1]).clip(0)) * np.sign(flux.sum(axis=1))
    return np.maximum(np.max(amplitudes * information**0.5, axis=1), own) / equations.blending(flux)
