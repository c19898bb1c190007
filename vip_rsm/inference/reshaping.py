"""What each bright source is, and so what the PSF is.

One comparison of χ² says whether a source is a point, several, resolved, or on a line of light. A
point may differ from the PSF as far as the speckles and the other points allow. So a galaxy costs
less as a galaxy than as a PSF, and only points change the PSF.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ..data.optics.psf import SIGMA_PER_FWHM
from ..model.sky import Sky
from .field import Field
from .patch import Blob, Patch, Point
from .probes import Probed
from .psf_fit import LOYALTY, Evidence, PSFFit
from .residuals import Residuals

log = logging.getLogger(__name__)

BRIGHT = 6.0  # the score from which a source may show a shape
TOUCHING, APART = 1.35, 4.0  # FWHM, within which sources may be parts of one; and share a patch
MOST_SHAPES = 8  # that are fitted at a time
SOURCE, EXTENT, RIDGE = 12.0, 14.0, 22.0  # the χ² that each of these must gain
# Shares of a source's light that a PSF's image misses, and a guess: so brightness decides nothing.
INEXACT = 0.01, 0.06
LUMPY = 0.3  # of a resolved source's squared score, that its Gaussian may leave unexplained
# Of the PSF's variance: the least that an extent can be told by, and one that no pair has across.
NARROWEST, BROAD = 0.12, 0.5
WORTH_A_CYCLE, URGENT = 0.7, 50.0  # gains of χ², in a fit that has settled and in one that has not
PRECISE = 0.003  # of the brightest source's light, under which no change is worth a cycle
UNDER = 0.03  # of a source's flux, from which a disk under it hides its shape
STEPS = 3  # after which the fit of a point is linear


class Verdict(NamedTuple):
    """What takes the place of the `parts` of a `patch`, for a `price` in χ².

    It is None if they stay as they are. A point's χ² depends on the PSF, and is not in the price.
    """

    patch: Patch
    parts: np.ndarray
    shape: Point | Blob | None
    price: float


@dataclass(frozen=True, eq=False)
class Reshaping:
    """A look at the sky of some `residuals`, whose responses may have been `probed`.

    Until the fit has `settled`, only clusters, resolved sources and the brightest are looked at.
    """

    residuals: Residuals
    probed: Probed | None
    settled: bool

    def improved(self, shapes_too: bool = True) -> tuple[Field, Sky, np.ndarray] | None:
        """Return a better start for the fit, if there is one, and which sources it has kept."""
        field, sky = self.residuals.field, self.residuals.sky
        verdicts = [each for each in self._verdicts if shapes_too or self._keeps_its_kind(each)]
        psf, gain = self._better_psf(verdicts)
        gains = [self._gain(each) for each in verdicts]
        log.debug("PSF %s gains %.1f; shapes gain %s", psf.values.round(3), gain, np.round(gains))
        new_psf = gain > self._least_gain(self._scores.max(initial=0))
        scores = self._scores[[each.parts[0] for each in verdicts]]
        changed = new_psf | (np.array(gains) > self._least_gain(scores))
        if not changed.any():
            return None
        field = field.with_psf(psf) if new_psf else field
        sky, kept = sky[np.arange(len(sky))], np.ones(len(sky), bool)
        for verdict in (each for each, own in zip(verdicts, changed, strict=True) if own):
            if verdict.shape is not None:
                self._put(sky, verdict, psf.values if new_psf else self._psf.values)
                kept[verdict.parts[1:]] = False
        return field, sky[kept], kept

    @cached_property
    def psf_errors(self) -> tuple[float, float]:
        """The shares by which the PSF's width is uncertain, and so the fluxes."""
        if not self.residuals.field.fit_psf:
            return 0.0, 0.0
        scatter = self._psf.posterior(self._cautious(self._verdicts)).scatter(self._psf.values)
        if not len(self.residuals.sky):
            return float(np.sqrt(scatter[0, 0])), 0.0
        slopes = np.zeros(len(scatter))
        points = [(e.patch, e.shape) for e in self._verdicts if isinstance(e.shape, Point)]
        if not points and (patch := self._patch(int(self._scores.argmax()))).usable:
            points = [(patch, patch.as_point(patch.cluster[:1]))]
        for patch, point in points[:1]:
            slopes = point.slopes[0] / max(self._scores[patch.cluster[0]], 1)
        return float(np.sqrt(scatter[0, 0])), float(np.sqrt(slopes @ scatter @ slopes))

    @cached_property
    def _verdicts(self) -> list[Verdict]:
        """A quick look at all, and a close one if that finds anything to change."""
        patches = [each for each in self._patches() if each.usable]
        rough = [Verdict(e, e.cluster[:1], e.as_point(e.cluster[:1]), 0) for e in patches]
        doubtful = [self._is_doubtful(each) for each in patches]
        gain = self._better_psf(rough)[1]
        if not any(doubtful) and gain < self._least_gain(self._scores.max(initial=0)):
            return rough
        order = np.argsort(np.logical_not(doubtful), kind="stable")[:MOST_SHAPES]
        beams = self._beams(np.array([patches[k].cluster[0] for k in order]))
        patches = [replace(patches[k], beams=beams) for k in sorted(order)]
        choices = [self._choices(each) for each in patches if each.usable]
        verdicts = [next(filter(self._keeps_its_kind, each)) for each in choices]
        for rank, own in enumerate(choices):
            others = self._cautious(verdicts[:rank] + verdicts[rank + 1 :])
            costs = [self._cost(each, others) for each in own]
            log.debug("source %d: costs %s", own[0].parts[0], np.round(costs - np.min(costs), 1))
            verdicts[rank] = own[int(np.argmin(costs))]
        return verdicts

    def _choices(self, patch: Patch) -> list[Verdict]:
        cluster, caution = patch.cluster, self._caution(patch)
        on_ridge = np.inf if self.residuals.sky.resolved[cluster[0]] else caution * patch.on_ridge()
        choices = []
        for parts in [cluster[:1], cluster][: len(cluster)]:
            price = SOURCE * (1 - len(parts))
            choices.append(Verdict(patch, parts, patch.as_point(parts, STEPS), price))
            blob, cost = patch.as_blob(parts)
            narrowest, widest = np.linalg.eigvalsh(blob.extent) / SIGMA_PER_FWHM**2
            if len(parts) > 1 and narrowest > BROAD:  # enough points fit any galaxy better
                cost -= LUMPY * self._scores[cluster[0]] ** 2
            price += caution * cost + EXTENT
            shown = widest > NARROWEST and price < on_ridge
            choices.append(Verdict(patch, parts, blob, price if shown else np.inf))
        return [*choices, Verdict(patch, cluster[:1], None, on_ridge + RIDGE)]

    def _cost(self, verdict: Verdict, others: Evidence) -> float:
        cost = verdict.price - LOYALTY * self._keeps_its_kind(verdict)
        if verdict.shape is None:  # the PSF stays too, whatever has made it what it is
            return cost + self._psf.cost(others) * self.residuals.field.fit_psf
        if isinstance(verdict.shape, Blob):
            return cost
        own = verdict.shape.evidence.times(self._caution(verdict.patch))
        if not self.residuals.field.fit_psf:
            return cost + own.at(self._psf.values)
        both = Evidence.joined([own, others])
        return cost + self._psf.posterior(both).cost - self._psf.posterior(others).cost

    def _keeps_its_kind(self, verdict: Verdict) -> bool:
        resolved = self.residuals.sky.resolved[verdict.parts[0]]
        return len(verdict.parts) == 1 and isinstance(verdict.shape, Blob) == resolved

    def _gain(self, verdict: Verdict) -> float:
        """Return what a verdict would gain with the PSF as it is; a new kind is always worth it."""
        if not self._keeps_its_kind(verdict):
            if self.settled or len(verdict.parts) > 1:
                return np.inf
            # Otherwise the fit may be about to find that it is a pair.
            return verdict.patch.widening_gain() * self.residuals.rigid
        if not isinstance(verdict.shape, Blob):
            return 0.0
        cost = (verdict.price - EXTENT) / self._caution(verdict.patch)
        return verdict.patch.cost - cost - EXTENT

    def _better_psf(self, verdicts: list[Verdict]) -> tuple[PSFFit, float]:
        if not self.residuals.field.fit_psf:
            return self._psf, 0.0
        plain = Evidence.joined([point.evidence for _, point in self._witnesses(verdicts)])
        return self._psf.improved(self._cautious(verdicts), plain)

    def _cautious(self, verdicts: list[Verdict]) -> Evidence:
        pairs = self._witnesses(verdicts)
        return Evidence.joined(
            [point.evidence.times(self._caution(at, False)) for at, point in pairs]
        )

    def _witnesses(self, verdicts: list[Verdict]) -> list[tuple[Patch, Point]]:
        """Return the points that tell of the PSF: those whose whole core is on the map."""
        return [
            (each.patch, each.shape)
            for each in verdicts
            if isinstance(each.shape, Point) and self._surrounded[each.parts[0]]
        ]

    def _caution(self, patch: Patch, for_shape: bool = True) -> float:
        """Return the share of a patch's χ² that is believed; a rigid model leaves speckles."""
        missed = INEXACT[for_shape and self._psf.model.guessed] * self._scores[patch.cluster[0]]
        return 1 / (1 + self.residuals.rigid + missed**2)

    def _least_gain(self, scores: np.ndarray | float) -> np.ndarray:
        return np.maximum(WORTH_A_CYCLE if self.settled else URGENT, (PRECISE * scores) ** 2)

    def _is_doubtful(self, patch: Patch) -> bool:
        if len(patch.cluster) > 1 or self.residuals.sky.resolved[patch.cluster[0]]:
            return True
        return patch.widening_gain() > (EXTENT * 0.75 if self.settled else URGENT)

    def _put(self, sky: Sky, verdict: Verdict, values: np.ndarray) -> None:
        shape, index = verdict.shape, verdict.parts[0]
        assert shape is not None
        blob = verdict.patch.in_pixels(shape.given(values) if isinstance(shape, Point) else shape)
        sky.r[index] = abs(blob.place)
        sky.theta[index] = np.angle(blob.place, deg=True) % 360
        sky.flux[index] *= blob.light / self._scores[index]
        sky.extents[index] = blob.extent
        if len(verdict.parts) > 1:  # a part's light curve says nothing of the whole
            sky.light_curves[index] = 1

    def _patches(self) -> list[Patch]:
        """Return one for each neighbourhood of bright sources, brightest first."""
        sky, patches = self.residuals.sky, list[Patch]()
        for index in filter(self._telling.__getitem__, np.argsort(-self._scores).tolist()):
            distances = np.abs(sky.places - sky.places[index]) / self._fwhm
            if any(distances[each.cluster].min() < APART for each in patches):
                continue
            patch = self._patch(index)
            if self.settled or not patches or len(patch.cluster) > 1 or sky.resolved[index]:
                patches.append(patch)
        return patches

    def _patch(self, index: int) -> Patch:
        others = np.setdiff1d(np.flatnonzero(self._clusters == self._clusters[index]), index)
        return Patch(self.residuals, self._psf, self._scores, np.r_[index, others])

    def _beams(self, chosen: np.ndarray) -> np.ndarray:
        """Return the score map of points of equal scores on some sources' pixels, without noise."""
        residuals, field = self.residuals, self.residuals.field
        flux = np.outer(1 / self._scores_per_flux[chosen], field.spectra[0])
        alone = residuals.of_points(residuals.sky.places[chosen].round(), flux)
        (overlaps,) = alone.correlated(field.spectra[:1])
        return alone.instrument.adjoint(overlaps, field.pixels) / residuals.calibrations[0].noise

    @cached_property
    def _clusters(self) -> np.ndarray:
        """A label for each source, which those share whose cores touch."""
        sky = self.residuals.sky
        reaches = TOUCHING * self._fwhm / 2 + sky.radii
        touching = np.abs(sky.places - sky.places[:, None]) < reaches + reaches[:, None]
        seen = ~self.residuals.unseen(sky.places)
        return csgraph.connected_components(touching & seen & seen[:, None])[1]

    @cached_property
    def _telling(self) -> np.ndarray:
        """Which sources can show a shape: bright ones on the map, and not on a disk."""
        residuals, sky = self.residuals, self.residuals.sky
        telling = (self._scores > BRIGHT) & ~residuals.unseen(sky.places)
        if (disk := residuals.field.disk) is None:
            return telling
        return telling & (disk.level[residuals.nearest(sky.places)] < UNDER * sky.flux.mean(axis=1))

    @cached_property
    def _surrounded(self) -> np.ndarray:
        ring = self._fwhm * 1j ** np.arange(4)
        places = self.residuals.sky.places[:, None]
        around = places + ring * np.exp(1j * np.angle(places))
        return self.residuals.unseen(around.ravel()).reshape(around.shape).sum(axis=1) == 0

    @cached_property
    def _scores(self) -> np.ndarray:
        return self.residuals.sky.flux.mean(axis=1) * self._scores_per_flux

    @cached_property
    def _scores_per_flux(self) -> np.ndarray:
        residuals, sky = self.residuals, self.residuals.sky
        ranks = residuals.nearest(sky.places)
        kept = 1 if self.probed is None else self.probed.efficiency[2, ranks]
        passed = residuals.field.sequence.transmission(sky.r)
        response = kept * residuals.frozen_responses[0, ranks] * passed
        return response / residuals.calibrations[0].noise[ranks]

    @property
    def _psf(self) -> PSFFit:
        assert self.residuals.field.psf is not None
        return self.residuals.field.psf

    @property
    def _fwhm(self) -> float:
        return self.residuals.field.sequence.fwhm
