"""A major cycle: the sky is subtracted, and the noise model fitted to what is left."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..core.geometry import central_square, half_size
from ..core.lanes import SINGLES as LANES
from ..core.parallel import shared, slices, streamed
from ..data.optics.psf import CORE
from ..data.sequence import Sequence
from ..model.instrument import Instrument
from ..model.sky import Sky
from ..noise.calibration import Calibration
from ..noise.false_alarms import FalseAlarms
from ..noise.model import NoiseModel, Weighted
from ..noise.realisations import LARGE, DirtyImages
from ..noise.templates import best_of
from .field import MOST_STAND_INS, Field
from .normal_matrix import normal_matrix, responses

FITTED = 0.6  # FWHM around a source, within which its fit takes much of the noise
BLOCK = 1 << 19  # values of a channel that are enlarged at a time, at least


@dataclass(frozen=True, eq=False)
class Residuals:
    """A `field` less a `sky`: the `noise` model of what is left, and that `weighted` by it."""

    field: Field
    sky: Sky
    noise: NoiseModel
    weighted: Weighted
    rigid: bool = False

    @classmethod
    def of(cls, field: Field, sky: Sky, rigid: bool = False, probes: Sky | None = None) -> Self:
        left = Instrument(field.sequence).added(-sky, probes=probes)
        return cls(field, sky, *NoiseModel.fitted(field.sequence, left, rigid), rigid)

    @property
    def instrument(self) -> Instrument:
        return Instrument(self.field.sequence)

    def of_points(self, places: np.ndarray, flux: np.ndarray) -> Self:
        """Return what steady points at these offsets x + iy would leave, were there no noise."""
        curves = np.ones((len(places), len(self.field.sequence)))
        return self.of_sky(Sky.points(np.abs(places), np.angle(places, deg=True), flux, curves))

    def of_sky(self, sky: Sky) -> Self:
        return replace(self, weighted=self.noise.apply(self.instrument.alone(sky)))

    def of_measured(self, sky: Sky) -> Self:
        """Return the same without a guess for the gaps, in which a sky tells nothing."""
        channels = []
        for channel, cube in zip(
            self.field.sequence.channels, self.instrument.render(sky), strict=True
        ):
            references = None if channel.references is None else np.zeros_like(channel.references)
            channels.append(replace(channel, cube=cube, references=references))
        return replace(self, weighted=self.noise.apply(channels))

    def correlated(self, spectra: np.ndarray) -> np.ndarray:
        """Return the `Instrument.overlaps` of C⁻¹·residuals, as (spectrum, frame, pixel)."""
        sequence, middle = self.field.sequence, self._middle
        found = np.empty((len(spectra), len(sequence), len(self.instrument.pixels)), np.float32)
        kept = np.empty((len(sequence.channels), len(sequence), *middle.shape), np.float32)

        def channels(some: slice) -> Iterator[np.ndarray]:
            for own, frames in zip(kept, self.weighted.channels(some), strict=True):
                own[some] = central_square(frames, half_size(middle.shape))
                yield frames

        def correlate(some: slice) -> None:
            found[:, some] = Instrument(sequence.part(some)).overlaps(channels(some), spectra)

        step = LANES * math.ceil(BLOCK / LANES / math.prod(sequence.shape))
        shared(correlate, slices(len(sequence), step))
        self._kept[:] = kept
        return found

    @cached_property
    def calibrations(self) -> list[Calibration]:
        """The dirty image for each of the spectra, with its noise."""
        field, noise = self.field, self.noise
        sequence, instrument, spectra = field.sequence, self.instrument, field.spectra
        overlaps, count = self.correlated(spectra), sequence.n_references
        stand_ins: list[np.ndarray] | list[None] = [None] * len(spectra)
        wanted = field.n_nulls and not (sequence.gives_nulls or field.known)
        if wanted and count >= noise.tuning.enough_references:
            some = slice(len(sequence), None, math.ceil(count / MOST_STAND_INS))
            anywhen = Instrument(sequence.part(slice(1)))  # references have no star of their own
            stand_ins = anywhen.overlaps(self.weighted.channels(some), spectra)
        images = (
            DirtyImages(instrument, field.pixels, *each, noise.precision, noise.edges)
            for each in zip(overlaps, stand_ins, strict=True)
        )
        disk = np.zeros(len(field.pixels)) if field.disk is None else field.disk.level
        free = disk <= np.median(disk)  # its image has taken some of the noise under it
        for ranks, distances in self.around(self.sky.places):
            free[ranks[distances < FITTED * sequence.fwhm]] = False
        profile = None if field.known is None else field.known.profile
        # Without nulls to correct it, no prediction is asked for.
        wanted = field.n_nulls and field.known is None
        expected = self._round_responses if wanted else np.ones((len(spectra), len(free)))
        pairs = zip(images, expected, strict=True)
        return [Calibration(each, field.n_nulls, free, own, profile) for each, own in pairs]

    @cached_property
    def false_alarms(self) -> FalseAlarms:
        """Those of the best of the spectra at each pixel that was asked for."""
        return self._false_alarms(self.field.searched)

    @cached_property
    def all_false_alarms(self) -> FalseAlarms:
        """Those of the whole field, so that its sky does not depend on what was asked for."""
        return self._false_alarms(self.calibrations[0].images.observed)

    def _false_alarms(self, among: np.ndarray) -> FalseAlarms:
        if self.field.known is not None:
            return self.field.known.false_alarms
        searched = self.field.pixels.image(among, self.field.sequence.shape) > 0
        laws = [each.false_alarms(searched) for each in self.calibrations]
        return best_of(laws, [each.score for each in self.calibrations])

    @property
    def exposure(self) -> np.ndarray:
        return self.calibrations[0].images.own.exposure

    @cached_property
    def frozen_responses(self) -> np.ndarray:
        """The dirty images' rise (spectrum, pixel) per unit of flux, if the noise model stays."""
        return self._round_responses * self.exposure

    @cached_property
    def _round_responses(self) -> np.ndarray:
        pixels, fwhm = self.field.pixels, self.field.sequence.fwhm
        count = math.ceil(3 * (pixels.outer - pixels.inner) / fwhm) + 1
        radii = np.linspace(pixels.inner, pixels.outer, count)
        found = responses(self.noise, radii, self.field.spectra)
        logs = np.log(np.maximum(found, 1e-12 * found.max() or 1))
        return np.exp([np.interp(pixels.radius, radii, each) for each in logs])

    def beam(self, distances: np.ndarray) -> np.ndarray:
        """Return roughly the dirty image of a source, over its top, at some distances from it."""
        squares = self.curvature * distances**2 / 4
        return (1 - squares) * np.exp(-squares)

    def overlaps(
        self,
        r: np.ndarray,
        theta: np.ndarray,
        angles: np.ndarray | None = None,
        summed: bool = False,
        wings: bool = False,
    ) -> np.ndarray:
        """Return `Instrument.jacobian_adjoint`, as (source, 3, channel, frame unless `summed`)."""
        angles = self.field.sequence.angles if angles is None else angles
        sequence, middle = self.field.sequence, self._middle
        if middle is sequence and not self._kept:
            self._kept[:] = self.weighted.channels(slice(len(sequence)))
        instrument, channels = Instrument(middle), iter(self._kept)
        if middle is not sequence and not (self._kept and self._reach(r) < half_size(middle.shape)):
            instrument, channels = self.instrument, self.weighted.channels(slice(len(sequence)))

        def read(pair: tuple[int, np.ndarray]) -> np.ndarray:
            found = instrument.jacobian_adjoint(pair[1], pair[0], r, theta, angles, wings)
            return found.sum(axis=2) if summed else found

        return np.stack(list(streamed(read, enumerate(channels))), axis=2)

    def around(self, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the ranks and distances of the pixels within about a FWHM of each offset x + iy."""
        pixels, side = self.field.pixels, 2 * math.ceil(self.field.sequence.fwhm) + 1
        dx, dy = np.rint([places.real, places.imag]).astype(int)
        patches = pixels.patches(dx, dy, side)
        for ranks, place in zip(patches.T, places, strict=True):
            ranks = ranks[ranks >= 0]
            yield ranks, np.abs(pixels.dx[ranks] + 1j * pixels.dy[ranks] - place)

    def unseen(self, places: np.ndarray) -> np.ndarray:
        """Say which offsets x + iy lie off the map: beyond its edge, or in a hole."""
        ranks = self.field.pixels.ranks(*np.rint([places.real, places.imag]).astype(int))
        return (ranks < 0) | ~self.calibrations[0].images.observed[ranks]

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """Return the ranks of the observed pixels that are nearest to some offsets x + iy."""
        pixels, observed = self.field.pixels, self.calibrations[0].images.observed
        ranks = pixels.ranks(np.rint(places.real).astype(int), np.rint(places.imag).astype(int))
        for index in np.flatnonzero(self.unseen(places)):
            distances = np.abs(pixels.dx + 1j * pixels.dy - places[index])
            ranks[index] = np.where(observed, distances, np.inf).argmin()
        return ranks

    @cached_property
    def curvature(self) -> float:
        """The information in a shift of one pixel over that in the flux, at a typical radius."""
        r = np.array([np.median(self.field.pixels.radius[self.calibrations[0].images.observed])])
        normal = normal_matrix(self.noise, r, np.zeros(1), self.field.spectra[:1], by_channel=False)
        by_r, by_theta, by_flux = np.diag(normal[0, :, 0])
        return float((by_r + by_theta / np.radians(r[0]) ** 2) / (2 * by_flux))

    def _reach(self, r: np.ndarray) -> float:
        """Return the radius out to which the `overlaps` of some sources read."""
        return r.max(initial=0) + (CORE + 1) * self.field.sequence.colours.fwhms.max()

    @cached_property
    def _middle(self) -> Sequence:
        """The part of C⁻¹·residuals that is kept once it is made; all may not fit in memory."""
        sequence = self.field.sequence
        if sequence.nbytes <= LARGE:
            return sequence
        whole, needed = half_size(sequence.shape), self._reach(self.sky.r) + sequence.fwhm
        half = int(max(whole * math.sqrt(LARGE / sequence.nbytes), min(needed, whole / 2)))
        return sequence.mapped(lambda channel: channel.cropped(half))

    @cached_property
    def _kept(self) -> list[np.ndarray]:
        return []


def major_cycle(fields: list[Field], sky: Sky, rigid: bool = False) -> list[Residuals]:
    skies = sky.split([len(each.sequence) for each in fields])
    return [Residuals.of(field, own, rigid) for field, own in zip(fields, skies, strict=True)]
