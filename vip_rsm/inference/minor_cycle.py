"""A minor cycle: one step of all sources together, with the noise model held."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ..model.sky import Sky
from .equations import LONGEST_STEP, Equations
from .field import Field
from .light_curves import fit_flicker
from .probes import Probes
from .residuals import Residuals
from .selection import CLOSEST, HYSTERESIS, Outlook, significant, unexplained

MOST_TRIES = 2  # of a place whose source keeps being dropped
MOST_NEW = 300  # parameters that are tried in a cycle
SWING = 0.5  # of a step, that the next may take back
FLICKERING = 10.0  # S/N, under which no light curve can be told from the noise


@dataclass(frozen=True, eq=False)
class Step:
    """A `change` of the parameters of the sources in `start`, as `Equations` defines them.

    Attributes
    ----------
    light_curves : ndarray
        Those after the step.
    equations : list of Equations
        Of each sequence.
    colours : ndarray
        The spectra, of mean 1, for which they were set up.
    scores, sizes : ndarray
        Each source's S/N, and its step in standard deviations.
    flicker : ndarray
        What its light curve adds to the covariance of its flux times r and theta, and its flux.
    ranks, gains : ndarray
        Each source's rank in the last step, or -1; and the share of its solution that was taken.
    turnover : int
        The number of sources that came or went.
    dropped : ndarray
        The offsets x + iy of those that went, in this step or before.
    """

    field: Field
    start: Sky
    change: np.ndarray
    light_curves: np.ndarray
    equations: list[Equations]
    colours: np.ndarray
    scores: np.ndarray
    sizes: np.ndarray
    flicker: np.ndarray
    ranks: np.ndarray
    gains: np.ndarray
    turnover: int
    dropped: np.ndarray

    @cached_property
    def sky(self) -> Sky:
        """The sources after the step."""
        start, flux = self.start, self.start.flux + self.change[:, 2:]
        means = np.maximum(flux.mean(axis=1), start.flux.mean(axis=1))
        shifts = np.divide(self.change[:, :2].T, means, np.zeros((2, len(start))), where=means > 0)
        length = np.hypot(shifts[0], start.r * np.radians(shifts[1]))
        outwards, turn = shifts / np.maximum(length / (LONGEST_STEP * self.field.sequence.fwhm), 1)
        r = np.clip(start.r + outwards, *self._radii)
        return Sky(r, (start.theta + turn) % 360, flux, self.light_curves, start.extents)

    @cached_property
    def total(self) -> Equations:
        """The equations of all sequences together."""
        return Equations.sum(self.equations)

    @property
    def stuck(self) -> np.ndarray:
        """Which sources would leave the field."""
        return np.isin(self.sky.r, self._radii) & (self.sky.r == self.start.r)

    @property
    def largest(self) -> float:
        """The largest of the `sizes`; infinite if a source has come or gone."""
        return np.inf if self.turnover else self.sizes[~self.stuck].max(initial=0)

    def __str__(self) -> str:
        sky, first = self.sky, np.argsort(-self.sizes)[:3]
        rows = np.c_[sky.r, sky.theta, sky.flux.mean(axis=1), self.scores, self.sizes][first]
        varying = np.count_nonzero((sky.light_curves != 1).any(axis=1))
        return (
            f"{len(sky)} sources, {self.turnover} new or gone, {varying} varying; r, theta, flux, "
            f"score and step of the least settled: {rows.round(2).tolist()}"
        )

    @property
    def _radii(self) -> tuple[float, float]:
        sequence = self.field.sequence
        return max(self.field.pixels.inner - 1, 1), sequence.outer + len(sequence.psf.image) // 2

    def with_light_curves(self, residuals: list[Residuals], test: bool, doubtful: bool) -> Self:
        """Fit those that vary again; if `test`, all bright sources'; if `doubtful`, faint ones'."""
        start = self.start
        wanted = (start.light_curves != 1).any(axis=1)
        wanted |= np.where(self.scores > FLICKERING, test, doubtful)
        if not len(chosen := np.flatnonzero(wanted & (start.flux.mean(axis=1) > 0))):
            return self
        change, sizes, flicker = self.change.copy(), self.sizes.copy(), self.flicker.copy()
        skies, curves = start[chosen].split([len(each.field.sequence) for each in residuals]), []
        for own, sky in zip(residuals, skies, strict=True):
            found = fit_flicker(own, sky)
            shift = found.shift / len(residuals)
            change[chosen] += np.c_[shift[:, :2], shift[:, 2:] * self.colours[chosen]]
            flicker[chosen] += found.covariance / len(residuals) ** 2
            sizes[chosen] = np.maximum(sizes[chosen], found.size)
            curves.append(found.light_curve)
        light_curves = start.light_curves.copy()
        light_curves[chosen] = np.hstack(curves)
        return replace(self, light_curves=light_curves, change=change, sizes=sizes, flicker=flicker)

    def damped(self, last: "Step") -> Self:
        """Shorten the steps of a source that swings about its solution, as N is approximate."""
        gains, old = self.gains.copy(), self.ranks >= 0
        before, blocks = last.change[self.ranks[old]], self.total.blocks[old]
        along, size = (
            np.einsum("sp,spq,sq->s", before, blocks, v) for v in (self.change[old], before)
        )
        gains[old] = np.where(along < -SWING * size, 0.6, 1.1) * last.gains[self.ranks[old]]
        shares, curves = gains.clip(0.2, 1)[:, None], self.start.light_curves
        curves = np.where(
            shares == 1, self.light_curves, curves + shares * (self.light_curves - curves)
        )
        return replace(self, change=shares * self.change, light_curves=curves, gains=shares[:, 0])


def minor_cycle(
    residuals: list[Residuals], probes: Probes, last: Step | None = None, forced: int = 0
) -> Step:
    """Add, move and drop sources, after the `last` step. The first `forced` stay, however faint."""
    dropped = np.empty(0, complex) if last is None else last.dropped
    field, outlooks = residuals[0].field, list(map(Outlook.of, residuals))
    sky = replace(residuals[0].sky, light_curves=np.hstack([r.sky.light_curves for r in residuals]))
    places, best = _proposals(outlooks, sky, dropped)
    old, trial = len(sky), sky + sky.beside(places)
    colours, means = field.spectra[np.r_[[0] * old, best].astype(int)], trial.flux.mean(axis=1)
    colours[means > 0] = trial.flux[means > 0] / means[means > 0, None]
    parts = [
        Equations.of(each.residuals, trial, colours, each.noise, probes.so_far(index))
        for index, each in enumerate(outlooks)
    ]
    total = Equations.sum(parts)
    bars, sure = np.min([each.bars_at(trial.places) for each in outlooks], axis=0)
    bars[old:] = np.minimum(bars, sure)[old:]
    kept = unexplained(total, colours, old, bars)
    bars[:old] -= HYSTERESIS
    bars[:forced] = -np.inf
    unseen = residuals[0].unseen(trial.places)
    judged = partial(
        significant, total, trial, spectra=field.spectra, fwhm=field.sequence.fwhm, unseen=unseen
    )
    kept, change, scores = judged(kept, bars)
    # Subtracted, a peak of noise would look stronger than false alarms are calibrated for.
    marginal = (kept >= old) & (scores < sure[kept])
    if marginal.sum() == 1:
        kept, change, scores = judged(kept[~marginal], bars)
    gone = np.delete(sky.places, kept[kept < old])
    return Step(
        field=field,
        start=trial[kept],
        change=change,
        light_curves=trial.light_curves[kept],
        equations=[each[kept] for each in parts],
        colours=colours[kept],
        scores=scores,
        sizes=total[kept].sizes(change, colours[kept]),
        flicker=np.zeros((len(kept), 3, 3)),
        ranks=np.where(kept < old, kept, -1),
        gains=np.ones(len(kept)),
        turnover=int(np.sum(kept >= old)) + len(gone),
        dropped=np.r_[dropped, gone],
    )


def _proposals(
    outlooks: list[Outlook], sky: Sky, dropped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets of the highest peaks that are no source yet, and their best spectra."""
    fwhm, places, best = outlooks[0].residuals.field.sequence.fwhm, list(sky.places), list[int]()
    peaks = sorted((peak for each in outlooks for peak in each.peaks()), key=lambda peak: -peak[0])
    for _, place, spectrum in peaks:
        tried = np.sum(np.abs(dropped - place) < fwhm / 2) >= MOST_TRIES
        known = sky.covers(np.array([place]), CLOSEST * fwhm).item()
        if not (tried or known) and (np.abs(np.subtract(places, place)) > CLOSEST * fwhm).all():
            places.append(place)
            best.append(spectrum)
    most = max(5, MOST_NEW // (2 + sky.flux.shape[1]))
    return np.array(places[len(sky) :], complex)[:most], np.array(best, int)[:most]
