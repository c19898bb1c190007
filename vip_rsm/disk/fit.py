"""Extended light and points, fitted in turn to what the other leaves of the frames.

The light is first a free image. A few belts take its place if they explain the frames as well.
"""

import logging
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import ndimage

from ..core.geometry import half_size, recentred_image
from ..core.parallel import single_blas_thread
from ..data.sequence import Colours, Sequence
from ..inference.field import DiskLight, Field
from ..inference.fit import Fit
from ..inference.maps import Maps
from ..model.instrument import Instrument
from ..model.sky import Sky
from ..noise.false_alarms import SIGNIFICANT
from .belt_fit import BeltFit
from .belt_search import HINT, best_ellipse, simplest_belts
from .imaging import Imager
from .knots import ROUGHNESS, Knots, as_points, corners
from .likelihood import Likelihood
from .waves import Waves
from .weighting import likelihood_of

log = logging.getLogger(__name__)

LEAST_CYCLES, MOST_CYCLES = 4, 12
GROWING, SETTLED = 0.1, 0.03  # of the image: a cycle's change, for points to be sought; to end
# Within a contour of so many σ, light needs this fall of χ², and this area in FWHM squared.
SHORE, ISLAND, AREA = 0.3, 25.0, 4.0
SAMPLED_ANGLES = 12
NARROWEST = 3.0  # FWHM of radius that can be imaged
# Belts wait until so many points, or one of this score, have been subtracted by the search.
CROWD, BRIGHT = 10, 100.0
ROUGHLY = 0.1  # of a point: what four free pixels cannot draw


@dataclass(frozen=True, eq=False)
class DiskFit:
    """The unblurred `light` of a sequence, summed over its channels, on the likelihood's grid.

    It is in `unit`, and is what the coronagraph has `passed`. Each channel has its share of it by
    the `spectrum`. `points` holds what lies on the free pixels round some `places`. If the light
    is that of a few belts, `scatter` holds its changes by one error.
    """

    likelihood: Likelihood
    light: np.ndarray
    points: np.ndarray
    places: np.ndarray
    spectrum: np.ndarray
    passed: np.ndarray
    unit: float
    roughness: float = ROUGHNESS
    scatter: np.ndarray | None = None

    @classmethod
    def with_points(cls, field: Field) -> tuple[Self, Fit]:
        """Return the fit of a field's extended light, and that of the points in what it leaves."""
        sequence = field.sequence
        if not can_image(sequence):
            raise ValueError(
                "disk=True needs field rotation or cube_ref: extended light cannot be told from "
                "the star's by its wavelengths alone"
            )
        if depth(sequence) < NARROWEST:
            raise ValueError("disk=True needs frames that reach at least 3 FWHM from the star")
        with single_blas_thread():
            disk = cls.started(sequence)._iterated(sequence)
            if belts := disk._as_belts():
                return belts._searched(sequence, field)
            disk, fit = disk._searched(sequence, field)
            if not len(sky := _with_lone_peak(fit)):
                return disk._without_points(), fit
            # Start afresh, as the light holds some of the points'. They may have mended the PSF.
            sequence = field.with_psf(fit.residuals[0].field.psf).sequence
            left = Instrument(sequence).injected(-sky)
            waves = disk.likelihood.waves
            places = sky.places / waves.zoom + waves.shape[0] // 2 * (1 + 1j)
            places = places[np.abs(sky.places) < waves.outer - 2 * waves.zoom]
            disk = replace(disk, light=0 * disk.light, points=0 * disk.light, places=places)
            disk = disk._iterated(left, fixed=len(places))
            return (disk._as_belts() or disk)._searched(left, field)

    @property
    def free(self) -> np.ndarray:
        free = np.zeros(self.light.shape, bool)
        free[corners(self.places)] = True
        return free

    def taken_from(self, sequence: Sequence) -> Sequence:
        image = self.likelihood.waves.enlarged(self.light) * np.float32(self.unit)
        return Instrument(sequence).with_light(-image, self.spectrum)

    @classmethod
    def started(cls, sequence: Sequence, coarser: float = 1) -> Self:
        """Return a fit without light or likelihood, on a grid that may be `coarser` than usual."""
        total = summed(sequence, spectrum := shares_of(sequence))
        psf = np.mean(
            [
                ndimage.rotate(total.psf.image, -angle, reshape=False)
                for angle in np.quantile(total.angles, np.linspace(0, 1, SAMPLED_ANGLES))
            ],
            axis=0,
        )
        side = 2 * half_size(total.shape) + 1
        waves = Waves(side, total.inner, min(total.outer, side // 2 + 1), coarser * total.fwhm, psf)
        empty, nothing = np.zeros(waves.shape, np.float32), Likelihood(waves, [], [])
        passed = total.transmission.floored(waves.radius * waves.zoom).astype(np.float32)
        return cls(nothing, empty, empty, np.empty(0, complex), spectrum, passed, total.unit)

    def _iterated(self, sequence: Sequence, fixed: int = 0) -> Self:
        """Fit frames by major and minor cycles; the first places stay free if they are `fixed`."""
        fit, total, tried = self, summed(sequence, self.spectrum), self.places
        for cycle in range(MOST_CYCLES):
            before = fit
            fit = replace(fit, likelihood=fit.likelihood_in(total, self.unit))._improved()
            new, old = (each.likelihood.waves.blurred(each.light) for each in (fit, before))
            change, size = (
                np.linalg.norm(each / fit.likelihood.noise) for each in (new - old, new)
            )
            log.debug("cycle %d: %.2f of %.2f, %d points", cycle, change, size, len(fit.places))
            # A disk that is still growing shows only its knots.
            if cycle >= MOST_CYCLES - LEAST_CYCLES or change < GROWING * size + 0.1:
                fit = fit._with_knots(tried, fixed)
                tried = np.union1d(tried, fit.places)
            calm = change < SETTLED * size + 0.1 and np.array_equal(fit.places, before.places)
            if calm and cycle + 1 >= LEAST_CYCLES:
                break
        light, points = Knots(fit.likelihood, fit.light, fit.points).shared(fit.places)
        fit = replace(fit, light=light, points=points)._without_islands()
        return replace(fit, likelihood=fit.likelihood.restored(-fit.points))

    def likelihood_in(self, sequence: Sequence, unit: float) -> Likelihood:
        """Return that of frames of one channel, with the noise fitted to what this fit leaves."""
        waves, model = self.likelihood.waves, self.light + self.points
        left = Instrument(sequence).with_light(-unit * waves.enlarged(model), np.ones(1))
        left = left.mapped(lambda channel: replace(channel.cropped(waves.side // 2), unit=unit))
        residuals = waves.shrunk(left.cube) / np.float32(unit)
        return likelihood_of(waves, left, residuals).restored(model)

    def _improved(self) -> Self:
        imager = Imager(self.likelihood, self.likelihood.dirty, self.free)
        light, points = Knots(self.likelihood, self.light, self.points).flattened(self.places)
        (light,), (points,) = imager.improved(light[None], points[None])
        return replace(self, light=light, points=points)

    def _with_knots(self, tried: np.ndarray, fixed: int) -> Self:
        """Free the peaks that may be points, and give back to the disk those that are none."""
        knots, fit = Knots(self.likelihood, self.light, self.points), self
        if len(new := knots.proposed(tried)):
            fit = replace(self, places=np.r_[self.places, new])._improved()
        kept = Knots(fit.likelihood, fit.light, fit.points).significant(fit.places)
        kept[:fixed] = True
        if kept.all():
            return fit
        fit = replace(fit, places=fit.places[kept])
        light = (fit.light + fit.points * ~fit.free).clip(0)
        return replace(fit, light=light, points=fit.points * fit.free)

    def _as_belts(self) -> Self | None:
        """Return a few belts in place of the free image, if they explain the frames as well."""
        knots, whole = Knots(self.likelihood, self.light, self.points), self.light + self.points
        points, scores = knots.as_rows(self.places)
        start, gain = best_ellipse(self.likelihood, self.passed)
        if gain < HINT or len(points) > CROWD or scores.max(initial=0) > BRIGHT:
            return None
        likelihood = self.likelihood.restored(self.points)
        freedom = Imager(likelihood, likelihood.dirty, self.free).freedom(self.light, self.points)
        rival = likelihood.chi_square(whole) - ROUGHLY**2 * scores @ scores
        first = BeltFit(likelihood, self.passed, replace(start, points=points))
        if (belts := simplest_belts(first, rival, freedom)) is None:
            return None
        fit = replace(self, likelihood=likelihood.restored(-belts.points), points=belts.points)
        return replace(fit, light=belts.light, roughness=belts.roughness, scatter=belts.scatter)

    def _searched(self, sequence: Sequence, field: Field) -> tuple[Self, Fit]:
        """Return it with the spectrum that it has in a sequence, and the points that it leaves."""
        disk = self._with_spectrum(sequence)
        return disk, Fit.of([disk._less_light(field)])

    def _without_points(self) -> Self:
        """Give back to the disk what lies on it and is no significant point after all."""
        level = as_points(self.likelihood.waves, self.light)
        back = self.points * (level > self.likelihood.noise)
        light, likelihood = (self.light + back).clip(0), self.likelihood.restored(back)
        return replace(self, likelihood=likelihood, light=light, points=self.points - back)

    def _without_islands(self) -> Self:
        """Drop the patches of light that noise alone could have made, or a faint point."""
        likelihood, waves = self.likelihood, self.likelihood.waves
        shores = ndimage.gaussian_filter(self.light / likelihood.noise, waves.fwhm / 2) > SHORE
        labels, count = ndimage.label(shores)
        normal = likelihood.normal(np.array([self.light, self.points]))
        gains = self.light * (2 * (likelihood.dirty - normal[1]) - normal[0])
        kept = np.bincount(labels.ravel(), gains.ravel(), count + 1) > ISLAND
        kept &= np.bincount(labels.ravel()) > AREA * waves.fwhm**2
        near = ndimage.distance_transform_edt(~(kept[labels] & shores)) < waves.fwhm
        return replace(self, light=self.light * (near & kept[1:].any()))

    def _with_spectrum(self, sequence: Sequence) -> Self:
        if len(sequence.channels) == 1 or not self.light.any():
            return self
        shares, light = [], self.light
        for share, channel in zip(self.spectrum, sequence.by_channel(), strict=True):
            # In the unit of the channel's expected share, its light is the sum's.
            own = self.likelihood_in(channel, float(share * self.unit))
            rest = own.restored(-self.points)
            shares.append(
                share * np.vdot(rest.dirty, light) / np.vdot(own.normal(light[None]), light)
            )
        spectrum = np.clip(shares, 0.01 * self.spectrum.mean(), None)
        return replace(self, spectrum=spectrum / spectrum.sum())

    def _less_light(self, field: Field) -> Field:
        """Return the field without the light, and with the doubt that it leaves."""
        if not self.light.any():
            return field._replace(disk=DiskLight(np.zeros(len(field.pixels)), 0))
        sequence, waves = field.sequence, self.likelihood.waves
        level = ndimage.maximum_filter(
            as_points(waves, self.light), 2 * round(0.5 * waves.fwhm) + 1
        )
        # A point's flux is its light within one FWHM, in the mean of the channels.
        unit = self.unit * waves.zoom**2 / (sequence.psf.image.sum() * len(sequence.channels))
        level = recentred_image(waves.enlarged(level).clip(0) * unit, sequence.shape)
        disk = DiskLight(level[field.pixels.index(level.shape)], self.roughness)
        return field._replace(sequence=self.taken_from(sequence), disk=disk)


def can_image(sequence: Sequence) -> bool:
    return bool(sequence.n_references or np.ptp(sequence.angles) > 0)


def depth(sequence: Sequence) -> float:
    """Return how many FWHM lie between the inner and the outer edge of its data."""
    return (min(sequence.outer, half_size(sequence.shape) + 1) - sequence.inner) / sequence.fwhm


def _with_lone_peak(fit: Fit) -> Sky:
    """Return its sources, or else a significant peak that was too weak to be subtracted."""
    if len(fit.sky):
        return fit.sky
    maps, field = Maps(fit), fit.residuals[0].field
    top = [np.argmax(maps.score * field.searched)]
    sky = fit.sky.beside(field.pixels.dx[top] + 1j * field.pixels.dy[top])
    significant = fit.residuals[0].false_alarms.probability(maps.score[top]) < SIGNIFICANT
    return replace(sky, flux=np.outer(maps.flux[top], field.spectra[0]))[significant]


def shares_of(sequence: Sequence) -> np.ndarray:
    """Return each channel's share of light that has the colours of the star."""
    units = np.array([each.unit for each in sequence.channels])
    return units / units.sum()


def summed(sequence: Sequence, spectrum: np.ndarray, sky: Sky | None = None) -> Sequence:
    """Return the sum of the channels, with the PSF of light that has such shares in them.

    A `sky` is added to each in its turn.
    """
    added = sequence.channels if sky is None else Instrument(sequence).added(sky)
    if len(channels := sequence.channels) == 1:
        return sequence if sky is None else replace(sequence, channels=tuple(added))
    images = np.array([each.psf.image / each.psf.image.sum() for each in channels])
    references = [each.references for each in channels if each.references is not None]
    total = replace(
        channels[0],
        cube=reduce(np.add, (each.cube for each in added)),
        references=reduce(np.add, references) if references else None,
        psf=replace(sequence.psf, image=np.tensordot(spectrum, images, 1)),
        coverage=sequence.coverage,
        unit=sequence.unit * len(channels),
    )
    return replace(
        sequence, channels=(total,), colours=Colours.single(sequence.fwhm), spectrum=np.ones(1)
    )
