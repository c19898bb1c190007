"""The whitened matched filter's map, with its noise and its response to a source."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import signal

from ..core import memory
from ..core.derotation import derotate
from ..core.geometry import Annulus, annulus, to_polar
from ..observation.base import AnySequence, BaseSequence
from ..observation.filtering import band_passed, band_passed_psf
from ..observation.sequence import ADISequence
from ..observation.source import Source
from .false_alarms import JOINT_SKEWNESS, OWN_FREEDOM, Tail
from .filter import HIGHPASS, Filtered, template
from .joint import filtered
from .profile import CLIP, Rings, clipped_rms

CONTEXT = 2.0  # FWHM beyond the rings asked for, which help to measure the noise
SPEEDS = (0.55, 1.65)  # of the nulls' reversed rotation
POOLING = 0.3  # FWHM: σ over which the nulls' scatter is averaged in radius
# Where the angles give no nulls, the map's own scatter does: alone, or to correct the references'.
OWN_POOLING, CORRECTION_POOLING = 0.7, 1.5
PROBE_SCORE = 4.0  # several such probes weigh on the filter about as one source of 5 does
PROBE_SPACING = 1.2  # FWHM in radius, between the probes of one cube
PROBE_CUBES = 4
LARGE = 3e7  # values in a sequence that gets only one such cube
PROBED = 16.0  # FWHM of radius, to which a wide field is probed, and its nulls are whole
PROBE_POOLING = 0.3  # FWHM
GOLDEN_TURN = 0.382


def null_speeds(count: int) -> list[float]:
    """Different speeds give fresh realisations, without the jump that shifted angles have."""
    return np.geomspace(*SPEEDS, count).tolist()


def scanned_part(sequence: AnySequence, rings: range) -> AnySequence:
    return sequence.cropped(rings.stop + (CONTEXT + 1) * sequence.fwhm)


def prepared(sequence: BaseSequence, rings: range) -> BaseSequence:
    """Return the part of a sequence that a scan of these rings reads, band-passed unless joint."""
    part = scanned_part(sequence, rings)
    memory.require(
        (3 if part.joint else 16) * part.nbytes,
        f"The whitened search of a cube of shape {part.cube_shape}",
        "lower max_r, or bin the frames",
    )
    if part.joint:
        return part
    assert isinstance(part, ADISequence)
    part = band_passed(part, HIGHPASS)
    if part.coverage.gaps is None:
        return part
    # Guessed afresh, as they are after an injection, so that a probe changes nothing but itself.
    cube = part.cube.copy()
    part.coverage.fill_gaps(cube, part.fwhm, part.inner, part.outer)
    return replace(part, cube=cube)


class Calibration(NamedTuple):
    """What a `Scan` takes its nulls and its probes to measure."""

    profile: np.ndarray
    response: np.ndarray
    crowding: float


@dataclass(frozen=True, eq=False)
class Scan:
    """The map of a `prepared` sequence on some `pixels`, as a vector that is 0 where unobserved.

    Attributes
    ----------
    n_nulls : int
    reference : Calibration, optional
        That of the same sequence without an injection, which serves here too.
    patch : ndarray, optional
        Weights with which the map is summed around each pixel.
    """

    sequence: BaseSequence
    pixels: Annulus
    n_nulls: int = 8
    reference: Calibration | None = None
    patch: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        sequence: BaseSequence,
        rings: range,
        n_nulls: int = 8,
        reference: Calibration | None = None,
    ) -> Self:
        margin = round(CONTEXT * sequence.fwhm)
        first = max(math.ceil(sequence.inner), round(sequence.fwhm), rings.start - margin)
        stop = min(int(sequence.outer - sequence.fwhm / 2) - 1, rings.stop + margin)
        pixels = annulus(min(first, rings.start), max(stop, rings.stop))
        return cls(sequence, pixels, n_nulls, reference)

    def variant(self, **changes: Any) -> Self:
        """Return a scan of the same frames, for another template or on other pixels."""
        other = replace(self, **changes)
        vars(other)["filtered"] = self.filtered
        if "overlaps" in vars(self) and not {"sequence", "patch"} & changes.keys():
            vars(other)["overlaps"] = self.overlaps
        return other

    def spent(self) -> Self:
        """Return this scan with its `overlaps` but without the filtered frames, which are large."""
        other = self.variant()
        vars(other).update(
            overlaps=self.overlaps, filtered=replace(self.filtered, frames=np.empty(0))
        )
        return other

    @cached_property
    def filtered(self) -> Filtered:
        return filtered(self.sequence)

    @cached_property
    def beam(self) -> np.ndarray:
        """Roughly the map of a source, with a peak of 1."""
        psf = self.sequence.psf
        kernel = template(band_passed_psf(psf, HIGHPASS) if self.sequence.joint else psf)
        beam = signal.correlate(kernel, kernel)
        return beam / beam.max()

    @cached_property
    def radius(self) -> np.ndarray:
        return np.hypot(self.pixels.dx, self.pixels.dy)

    @cached_property
    def observed(self) -> np.ndarray:
        return self._observed(self.sequence.angles)

    @cached_property
    def exposure(self) -> np.ndarray:
        return self.filtered.exposure(self.sequence.angles, self.pixels)

    @cached_property
    def numerator(self) -> np.ndarray:
        return self._stacked(self.sequence.angles) * self.observed

    @cached_property
    def profile(self) -> np.ndarray:
        """The run of the noise with radius, from the nulls, at each pixel."""
        if self.reference is not None:
            return self.reference.profile
        sequence, own = self.sequence, self.numerator / np.sqrt(self.exposure)
        if not self._nulls:
            return self._rings.rms([own], OWN_POOLING * sequence.fwhm, clipped=True)
        profile = self._rings.rms(self._nulls, POOLING * sequence.fwhm, clipped=sequence.joint)
        if sequence.gives_nulls:
            return profile
        return profile * self._rings.rms([own / profile], CORRECTION_POOLING * sequence.fwhm, True)

    def noise(self) -> np.ndarray:
        """Return the numerator's standard deviation: the `profile`, at the map's own level."""
        noise = self.profile * np.sqrt(self.exposure)
        return noise * clipped_rms((self.numerator / noise)[self.observed])

    def robust_score(self, angles: np.ndarray) -> np.ndarray:
        """Return the map for any angles over its own scatter, which needs no nulls."""
        values = self._stacked(angles) * self._observed(angles)
        values /= np.sqrt(self.filtered.exposure(angles, self.pixels))
        return values / self._rings.rms([values], OWN_POOLING * self.sequence.fwhm, clipped=True)

    def calibration(self) -> Calibration:
        return Calibration(self.profile, *self._probed)

    def tail(self, searched: np.ndarray) -> Tail:
        maps = [null / self.profile for null in self._nulls]
        if not self.sequence.gives_nulls:
            maps = [(self.numerator / self.noise()).clip(-CLIP, CLIP)]
        tail = Tail.measured(list(map(self.image, maps)), searched)
        if not self.sequence.joint:
            return tail
        freedom = 1.0 if self.sequence.gives_nulls else OWN_FREEDOM
        return tail._replace(skewness=JOINT_SKEWNESS, freedom=freedom)

    @property
    def response(self) -> np.ndarray:
        """The numerator's rise per unit of flux, for a source near the limit of detection."""
        return self._probed[0]

    @property
    def crowding(self) -> float:
        """By how much a source raises the variance of the whole map, over its score squared."""
        return self._probed[1]

    @cached_property
    def _probed(self) -> tuple[np.ndarray, float]:
        """Inject sources, a few at a time, and fit the filter again.

        A source is part of the data on which the filter is fitted, which takes some of it away.
        """
        if self.reference is not None:
            return self.reference.response, self.reference.crowding
        if self._is_wide:
            return self._probed_near_the_star()
        noise, step = self.noise(), PROBE_SPACING * self.sequence.fwhm
        # A matched filter's response goes as its variance, so their ratio is what is pooled.
        expected, first = noise**2, self.pixels.inner + 0.5
        ratios, weights = np.zeros((2, len(noise)))
        count = PROBE_CUBES if self.sequence.nbytes < 4 * LARGE else 1
        middle = np.quantile(
            self.radius[self.observed], 1 / 3 if count > 1 else 0.1, method="lower"
        )
        response = self.rough_response(self._place(middle, 0.5))
        added = squares = 0.0
        width = PROBE_POOLING * self.sequence.fwhm * PROBE_CUBES / count
        for cube in range(count):
            radii = np.arange(first + cube * step / count, self.pixels.outer, step)
            places = [self._place(r, 0.1 + cube / 4 + k * GOLDEN_TURN) for k, r in enumerate(radii)]
            if not len(probes := np.array([place for place in places if place >= 0], int)):
                continue
            fluxes = PROBE_SCORE * (noise / response)[probes]
            rises = self._with_probes(probes, fluxes) - self.numerator
            ratios[probes], weights[probes] = rises[probes] / (fluxes * expected[probes]), 1
            pooled = self._rings.pooled(ratios, weights, width)
            response = np.maximum(pooled, 0.05 * np.median(pooled)) * expected
            added += clipped_rms(((self.numerator + rises) / noise)[self.observed]) ** 2 - 1
            squares += np.sum((rises / noise)[probes] ** 2)
        if weights.any():  # in the end without the nulls, whose scatter would enter squared
            response = self.exposure * self._rings.pooled(
                ratios * expected / self.exposure, weights, width
            )
        return response, max(added / squares, 0.0) if squares else 0.0

    @property
    def _is_wide(self) -> bool:
        """Whether the field is so wide, and so costly, that parts of it must speak for the rest."""
        beyond = 1.5 * max(PROBED * self.sequence.fwhm, self.pixels.inner + 1)
        return self.pixels.outer > beyond and self.sequence.nbytes > 4 * LARGE

    def _probed_near_the_star(self) -> tuple[np.ndarray, float]:
        """Far out, a source weighs nothing in the filter, and the response follows the variance."""
        near = self._near_the_star(max(PROBED * self.sequence.fwhm, self.pixels.inner + 1))
        ratio = near.response / near.noise() ** 2
        rim = near.radius > 0.75 * near.pixels.outer
        ratios = np.full(len(self.pixels), np.median(ratio[rim & near.observed]))
        ratios[self.pixels.ranks(near.pixels.dx, near.pixels.dy)] = ratio
        return ratios * self.noise() ** 2, near.crowding * len(near.pixels) / len(self.pixels)

    def _near_the_star(self, radius: float) -> "Scan":
        part = self.sequence.cropped(radius + (CONTEXT + 1) * self.sequence.fwhm)
        return Scan(
            part,
            annulus(self.pixels.inner, min(math.ceil(radius), self.pixels.outer)),
            self.n_nulls,
        )

    def image(self, values: np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
        image = np.zeros(self.sequence.shape if shape is None else shape)
        image[self.pixels.index(image.shape)] = values
        return image

    @cached_property
    def overlaps(self) -> np.ndarray:
        return self.filtered.correlated(self.sequence, self.patch)

    @cached_property
    def _nulls(self) -> list[np.ndarray]:
        """Maps with the rotation reversed, in which no source adds up, at unit exposure."""
        if not self.sequence.gives_nulls:
            return self._stand_ins()
        middle = self.sequence.angles.mean()
        turned = (
            middle - speed * (self.sequence.angles - middle) for speed in null_speeds(self.n_nulls)
        )
        share = PROBED * self.sequence.fwhm / self.radius if self._is_wide else 1
        used = self.pixels.azimuth / 45 % 1 < share
        pixels, nulls = self.pixels.subset(used), []
        for angles in turned:
            stacked = derotate(self.overlaps, self.filtered.pixels, angles, pixels).sum(
                axis=0, dtype=float
            )
            nulls.append(null := np.zeros(len(used)))
            null[used] = (
                stacked
                * self._observed(angles)[used]
                / np.sqrt(self.filtered.exposure(angles, pixels))
            )
        return nulls

    def _stand_ins(self) -> list[np.ndarray]:
        """Return maps in which references take the science frames' places, if there are enough."""
        if (overlaps := self.filtered.stand_ins(self.sequence)) is None:
            return []
        angles = self.sequence.angles[:: math.ceil(len(self.sequence) / 4)]
        firsts = range(0, len(overlaps) - len(angles) + 1, len(angles))
        maps = (self._stacked(angles, overlaps[first : first + len(angles)]) for first in firsts)
        return [each * self.observed / np.sqrt(self.exposure) for each in maps]

    @cached_property
    def _rings(self) -> Rings:
        return Rings(self.radius, self.pixels.inner, self.pixels.outer)

    def _stacked(self, angles: np.ndarray, overlaps: np.ndarray | None = None) -> np.ndarray:
        overlaps = self.overlaps if overlaps is None else overlaps
        return derotate(overlaps, self.filtered.pixels, angles, self.pixels).sum(
            axis=0, dtype=float
        )

    def _observed(self, angles: np.ndarray) -> np.ndarray:
        if self.sequence.coverage.complete:
            return np.ones(len(self.pixels), bool)
        rings = range(int(self.pixels.inner), int(self.pixels.outer))
        image = replace(self.sequence, angles=angles).observed_image(rings)
        return image[self.pixels.index(image.shape)]

    def _place(self, radius: float, turn: float) -> int:
        """Return a well observed pixel at a radius, some way round its ring, or else -1."""
        ring = np.flatnonzero((np.abs(self.radius - radius) <= 0.5) & self.observed)
        if not len(ring):
            return -1
        ring = ring[self.exposure[ring] >= 0.5 * np.median(self.exposure[ring])]
        ring = ring[np.lexsort((self.radius[ring], self._bearings[ring]))]
        return int(ring[int(turn % 1 * len(ring))])

    @cached_property
    def _bearings(self) -> np.ndarray:
        """Azimuths from the map's highest pixel towards its lowest, so that probes turn with it."""
        score = self.numerator / self.noise()
        bearings = self.pixels.azimuth - self.pixels.azimuth[score.argmax()]
        sides = np.sin(np.radians(bearings))
        lowest = np.where(np.abs(sides) > 1e-6, score, np.inf).argmin()
        return (np.sign(sides[lowest]) * bearings).round(6) % 360

    def rough_response(self, probe: int) -> np.ndarray:
        """Guess the `response` from one faint source, injected at the pixel of this rank."""
        if self.reference is not None:
            return self.reference.response
        sequence, radius = self.sequence, self.radius[probe]
        if (
            self.pixels.outer > 1.5 * (reach := radius + 5 * sequence.fwhm)
            and sequence.nbytes > 4 * LARGE
        ):
            near = self._near_the_star(reach)
            rank = int(near.pixels.ranks(self.pixels.dx[probe], self.pixels.dy[probe]))
            return near.rough_response(rank)[rank] * (self.noise() / near.noise()[rank]) ** 2
        channel = next(sequence.cropped(radius + 2).channels())
        ring = channel.pixels(radius - 1, radius + 1).take(channel.cube).astype(float)
        # With one frame, speckles stand for its noise, which is some ten times less.
        changes = np.diff(ring, axis=0) if len(ring) > 1 else (ring - np.median(ring)) / 10
        scatter = np.median(np.abs(changes)[:, ring.any(axis=0)]) or sequence.unit
        flux = scatter / sequence.psf.image.max() / math.sqrt(len(sequence) * len(sequence.scales))
        risen = self._with_probes(np.array([probe]), np.array([flux]))[probe]
        variance = self.noise() ** 2
        return (abs(risen - self.numerator[probe]) / flux or 1.0) * variance / variance[probe]

    def _with_probes(self, probes: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """Return the numerator once sources have been injected at the pixels of these ranks."""
        places = to_polar(self.pixels.dx[probes], self.pixels.dy[probes], (0, 0))
        injected = self.sequence.with_sources(list(map(Source, *places, fluxes)))
        return replace(self, sequence=injected)._stacked(injected.angles) * self.observed
