"""Bright sources that do not look like the PSF: they correct it, or else they are resolved."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.psf import SIGMA_PER_FWHM
from ..data.sequence import Sequence
from ..model.extents import dilution
from ..model.sky import Sky
from .probes import Probed
from .psf_correction import corrected_psfs, width
from .residuals import Residuals
from .shapes import ELONGATION, Patch, Shape, clusters

log = logging.getLogger(__name__)

MOST_RESHAPINGS = 16
BRIGHT = 6.0  # the score from which a source may show a shape
SUSPECT = 0.75  # of a shape's price, from which its rough gain is worth a fit
PLAIN = 4.0  # and from which it is worth a pause in the fit, before the noise model learns it
HINTED = 5.0  # the gain from which a width that does not earn its price still widens the errors
TRUE_HINTS = 0.6  # their share, if three PSFs in ten are wrong by some 10 %
MOST_SHAPES, APART = 8, 4.0  # that are fitted at a time, and the FWHM between them
STRETCHES = 0.7, 1.3  # of the PSF's width: a source beyond these says nothing of the PSF
STILL = 25.0  # degrees of rotation, under which a source's elongation may be the PSF's
ALONE = 2.0  # FWHM, within which it must outshine all others to say anything
ALONE_ON_DISK = 0.03  # of its flux, that a disk under it must stay under
REFINED = 2.0  # the gain that is worth a further step, once a shape is known to be needed
RIGID = 2.0  # times the usual gain that it takes with a rigid noise model
SLIGHT = 0.005  # of the PSF's variance or light, under which it is not changed
DAMPING = 0.6  # of a further stretch, which changes the finest detail more than a Gaussian does
LEAST = 0.12  # of the PSF's variance: that of the narrowest resolved source
STEADY = 0.1  # of a resolved source's variance, under which a change is not worth a fit


class Reshaped(NamedTuple):
    """A `sky`, and a `sequence` that is another only if its PSF was corrected."""

    sky: Sky
    sequence: Sequence


@dataclass(frozen=True, eq=False)
class Reshaping:
    """A look at the shapes of a `sky` that has left some `residuals`; its PSF was `given`.

    The responses may have been `probed`. In a fit that is still `early`, only clusters and the
    brightest source are tried.
    """

    residuals: Residuals
    sky: Sky
    given: Sequence
    probed: Probed | None = None
    early: bool = False

    def is_urgent(self) -> bool:
        """Say whether sources may be parts of one, or the brightest is plainly no point."""
        if self._clusters or not len(self.sky):
            return bool(self._clusters)
        first = int(self._scores.argmax())
        return self._telling[first] and self._patch(first).suspicion() > PLAIN

    def width_doubt(self, score: float) -> float:
        """Return the share by which the fluxes would change with a width that is only hinted at.

        The brightest source has this `score` once its own photons count, which lowers any gain.
        """
        first = int(self._scores.argmax())
        if first in self._clusters or self.sky.extents[first].any():
            return 0.0
        if not (self._telling[first] and (patch := self._patch(first)).by_width()[0] > HINTED):
            return 0.0
        gain, change = patch.with_beam(self._beams(np.array([first]))).by_width()
        hinted = gain * min(score / self._scores[first], 1) ** 2 > HINTED
        return abs(change) * TRUE_HINTS**0.5 if hinted else 0.0

    def with_better_psf(self) -> Reshaped | None:
        """Return a better start for the fit, if the brightest point does not look like the PSF."""
        first = next(filter(self._is_point, np.argsort(-self._scores)), None)
        if first not in self._shapes or not self._is_real(self._shapes[first], self._corrected):
            return None
        shape, sequence = self._shapes[first], self._sequence
        whole = _of_the_psf(shape.extent, sequence)
        step = whole * (DAMPING if self._corrected else 1)
        stretch = np.sqrt(1 + step.trace() / 2 / self._variance)
        total = stretch * width(sequence.psf) / width(self.given.psf)
        change = max(np.abs(whole).max() / self._variance, np.abs(shape.rings).max())
        if not (STRETCHES[0] < total < STRETCHES[1] and change > SLIGHT):
            return None
        sequence, gains = corrected_psfs(sequence, self.given, step, shape.rings)
        sky = self._with_shapes({first: shape._replace(extent=shape.extent - whole)})
        return Reshaped(replace(sky, flux=sky.flux * gains), sequence)

    def with_extents(self) -> Reshaped | None:
        """Return a better start for the fit, if some sources are resolved."""
        resolved = {k: shape for k, shape in self._shapes.items() if self._resolves(k, shape)}
        return Reshaped(self._with_shapes(resolved), self._sequence) if resolved else None

    def _is_real(self, shape: Shape, known: bool) -> bool:
        if self.residuals.rigid:  # whose speckles are many
            return shape.gain > RIGID * max(shape.price, shape.rival)
        if known and len(shape.parts) == 1:
            return shape.gain > REFINED
        return shape.gain > max(shape.price, shape.rival - 2 * REFINED)

    def _is_point(self, index: int) -> bool:
        """Say whether a source is alone, and so like the PSF that the fault may be the PSF's."""
        sky, shape = self.sky, self._shapes.get(index)
        near = np.abs(sky.places - sky.places[index]) < ALONE * self._sequence.fwhm
        near[index if shape is None else shape.parts] = False
        extent = sky.extents[index] if shape is None else shape.extent
        narrowest, widest = 1 + np.linalg.eigvalsh(extent) / self._variance
        alike = STRETCHES[0] ** 2 < narrowest and widest < STRETCHES[1] ** 2
        return alike and self._scores[near].sum() < self._scores[index] / 2

    def _resolves(self, index: int, shape: Shape) -> bool:
        before, after = self.sky.extents[index], self._resolved(shape.extent)
        change = np.abs(after - before).max() > STEADY * before.trace() or len(shape.parts) > 1
        wide = before.any() or (after.any() and shape.gain > shape.rival + ELONGATION)
        return bool(self._is_real(shape, bool(before.any())) and change and wide)

    def _resolved(self, extent: np.ndarray) -> np.ndarray:
        """Return an extent without the axes along which it is too small to be told from the PSF."""
        values, vectors = np.linalg.eigh(extent)
        return vectors * np.where(values > LEAST * self._variance, values, 0) @ vectors.T

    def _with_shapes(self, shapes: dict[int, Shape]) -> Sky:
        sky, kept = self.sky[np.arange(len(self.sky))], np.ones(len(self.sky), bool)
        for index, shape in shapes.items():
            kept[shape.parts] = shape.parts == index
            sky.r[index], sky.theta[index] = abs(shape.place), np.angle(shape.place, deg=True) % 360
            sky.extents[index] = self._resolved(shape.extent)
            if len(shape.parts) > 1:  # a part's light curve says nothing of the whole
                sky.light_curves[index] = 1
            score = shape.amplitude / dilution(sky.extents[index], self._sequence.fwhm)
            sky.flux[index] *= score / self._scores[index]
        return sky[kept]

    @cached_property
    def _shapes(self) -> dict[int, Shape]:
        """Those of the sources that look least like points, brightest first."""
        sky, scores, patches = self.sky, self._scores, list[Patch]()
        order = [index for index in np.argsort(-scores).tolist() if self._telling[index]]
        for index in order:
            distances = np.abs(sky.places - sky.places[index]) / self._sequence.fwhm
            crowded = any(distances[each.cluster].min() < APART for each in patches)
            waits = self.early and index not in self._clusters and index != order[0]
            if crowded or waits or len(patches) == MOST_SHAPES:
                continue
            known = sky.extents[index].any() or (self._corrected and index == order[0])
            patch = self._patch(index)
            if known or patch.suspicion() > SUSPECT:
                patches.append(patch)
        if not patches:
            return {}
        beams = self._beams(np.array([each.index for each in patches]))
        shapes = {each.index: each.with_beam(beams).shape() for each in patches}
        log.debug("shapes: %s", shapes)
        return shapes

    def _patch(self, index: int) -> Patch:
        cluster = self._clusters.get(index, np.array([index]))
        return Patch(self.residuals, self.sky, self._scores, index, cluster)

    def _beams(self, chosen: np.ndarray) -> np.ndarray:
        """Return the score map of points of equal scores on some sources' pixels, without noise."""
        residuals, field = self.residuals, self.residuals.field
        flux = np.outer(1 / self._scores_per_flux[chosen], field.spectra[0])
        alone = residuals.of_points(self.sky.places[chosen].round(), flux)
        (overlaps,) = alone.correlated(field.spectra[:1])
        return alone.instrument.adjoint(overlaps, field.pixels) / residuals.calibrations[0].noise

    @cached_property
    def _telling(self) -> np.ndarray:
        """Which sources can show a shape: the bright ones, unless a disk shares their light."""
        if (disk := self.residuals.field.disk) is None:
            return self._scores > BRIGHT
        under = disk.level[self.residuals.nearest(self.sky.places)]
        return (self._scores > BRIGHT) & (under < ALONE_ON_DISK * self.sky.flux.mean(axis=1))

    @cached_property
    def _clusters(self) -> dict[int, np.ndarray]:
        return {index: each for each in clusters(self.sky, self._sequence.fwhm) for index in each}

    @cached_property
    def _scores(self) -> np.ndarray:
        return self.sky.flux.mean(axis=1) * self._scores_per_flux

    @cached_property
    def _scores_per_flux(self) -> np.ndarray:
        residuals, ranks = self.residuals, self.residuals.nearest(self.sky.places)
        kept = 1 if self.probed is None else self.probed.efficiency[2, ranks]
        response = (
            kept * residuals.frozen_responses[0, ranks] * self._sequence.transmission(self.sky.r)
        )
        return response / residuals.calibrations[0].noise[ranks]

    @property
    def _sequence(self) -> Sequence:
        return self.residuals.field.sequence

    @property
    def _corrected(self) -> bool:
        return self._sequence.psf is not self.given.psf

    @property
    def _variance(self) -> float:
        return (SIGMA_PER_FWHM * self._sequence.fwhm) ** 2


def _of_the_psf(extent: np.ndarray, sequence: Sequence) -> np.ndarray:
    """Return the part of an extent that may be fixed to the detector; a turning one is round."""
    if np.ptp(sequence.angles) < STILL:
        return extent
    return np.clip(0, *np.linalg.eigvalsh(extent)) * np.eye(2)
