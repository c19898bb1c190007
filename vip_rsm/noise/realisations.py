"""The dirty image b = AᵀC⁻¹·residuals, and the same for realisations of the noise alone.

C⁻¹ does not depend on the angles. So with the rotation reversed, in which a real source smears out
and the speckles stay, a null realisation costs one derotation.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.derotation import derotate, derotated_sums
from ..core.geometry import Annulus
from ..core.parallel import shared
from ..data.sequence import Sequence
from ..model.instrument import Instrument

SPEEDS = (0.55, 1.65)  # of the nulls' reversed rotation
SAMPLED_FRAMES = 10  # that are enough to derotate a smooth, static image
SAMPLED_ANGLES = 4  # that references stand in for
LEAST_EXPOSURE = 0.1  # of a ring's, with which a place is on the map
LARGE = 1.2e8  # bytes of a sequence, above which parts of it must speak for the rest
INNER_FIELD = 16.0  # FWHM of radius, within which even a large sequence is used whole


def null_speeds(count: int) -> list[float]:
    """Different speeds give fresh realisations, without the jump that shifted angles have."""
    return np.geomspace(*SPEEDS, count).tolist()


def null_angles(angles: np.ndarray, count: int) -> np.ndarray:
    return angles.mean() - np.outer(null_speeds(count), angles - angles.mean())


def inner_field(sequence: Sequence, pixels: Annulus) -> float | None:
    """Return the radius that speaks for a wide field, in some respects; for others, None."""
    radius = max(INNER_FIELD * sequence.fwhm, pixels.inner + 1)
    return radius if sequence.nbytes > LARGE and pixels.outer > 1.5 * radius else None


class Realisation(NamedTuple):
    """A map, 0 where unseen, and the mean along each track of precision and of the `edges`."""

    values: np.ndarray
    exposure: np.ndarray
    edges: np.ndarray

    def variance(self, excess: np.ndarray) -> np.ndarray:
        return self.exposure + excess @ self.edges


@dataclass(frozen=True, eq=False)
class DirtyImages:
    """Maps on some `pixels`, for any angles, of the `overlaps` of an `instrument`.

    `precision` and `edges` are the noise model's images. `stand_ins` returns the overlaps of the
    references, if there are enough to take the science frames' places.
    """

    instrument: Instrument
    pixels: Annulus
    overlaps: np.ndarray
    stand_ins: np.ndarray | None
    precision: np.ndarray
    edges: list[np.ndarray]

    @cached_property
    def observed(self) -> np.ndarray:
        return self._observed(self.instrument.sequence.angles, self.own.exposure)

    @cached_property
    def own(self) -> Realisation:
        return self.at(self.instrument.sequence.angles)

    def at(self, angles: np.ndarray) -> Realisation:
        """Return the map for these angles."""
        return self._at(angles[None], slice(None))[0]

    def _at(self, rows: np.ndarray, used: np.ndarray | slice) -> list[Realisation]:
        """Return a map for each row of angles, on the `used` pixels."""
        wanted = self.pixels if isinstance(used, slice) else self.pixels.subset(used)
        given = self.instrument.pixels
        parts = np.zeros((len(rows), 2 + len(self.edges), len(self.pixels)))
        parts[:, 0, used] = self.instrument.adjoint(self.overlaps, wanted, rows)
        parts[:, 1] = 1
        parts[:, 1, used] = self.exposure(rows, wanted)
        some = rows[:, np.unique(np.linspace(0, len(rows.T) - 1, 2 * SAMPLED_FRAMES).astype(int))]
        for index, image in enumerate(self.edges, 2):
            sums = derotated_sums(given.take(image[None]), given, some, wanted)
            parts[:, index, used] = sums.clip(0) / len(some.T)
        return [
            Realisation(own[0] * self._observed(angles, own[1]), own[1], own[2:])
            for own, angles in zip(parts, rows, strict=True)
        ]

    def nulls(self, count: int) -> list[Realisation]:
        """Return maps in which no source adds up; none without rotation or references."""
        sequence = self.instrument.sequence
        if sequence.gives_nulls:
            inner, pixels = inner_field(sequence, self.pixels), self.pixels
            used = slice(None) if inner is None else pixels.azimuth / 45 % 1 < inner / pixels.radius
            return self._at(null_angles(sequence.angles, count), used) if count else []
        if self.stand_ins is None:
            return []
        some = slice(None, None, math.ceil(len(sequence) / SAMPLED_ANGLES))
        instrument, size = Instrument(sequence.part(some)), len(sequence.angles[some])
        firsts = range(0, len(self.stand_ins) - size + 1, size)
        maps = (instrument.adjoint(self.stand_ins[k : k + size], self.pixels) for k in firsts)
        return [self.own._replace(values=each * self.observed) for each in maps]

    def exposure(self, rows: np.ndarray, wanted: Annulus) -> np.ndarray:
        """Return the mean precision along each place's track, for each row of angles."""
        given, count = self.instrument.pixels, len(rows.T)
        if self.edges or self.instrument.sequence.detector:
            frames = np.broadcast_to(self._precision, (count, len(given)))
            # Beside a sharp edge the interpolation undershoots, which brings in noise too.
            means = shared(lambda row: np.abs(derotate(frames, given, row, wanted)).mean(0), rows)
            return np.clip(means, 1e-3, None)
        step = math.ceil(count / SAMPLED_FRAMES)
        some = rows[:, step // 2 :: step]
        return (derotated_sums(self._precision, given, some, wanted) / len(some.T)).clip(1e-3)

    @cached_property
    def _precision(self) -> np.ndarray:
        given = self.instrument.pixels
        sequence = self.instrument.sequence
        precision, seen = given.take(self.precision[None]), sequence.seen(given)
        if sequence.detector is not None:
            precision = precision * sequence.detector.power(sequence.psf, given)
        return precision if seen is None else precision * seen

    def _observed(self, angles: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        sequence = self.instrument.sequence
        if sequence.coverage.complete and sequence.detector is None:
            return np.ones(len(self.pixels), bool)
        rings = range(int(self.pixels.inner), int(self.pixels.outer))
        image = sequence.observed_image(rings, angles)
        # At the very edge of the data, the band-pass leaves too little of a source.
        weighted = exposure > LEAST_EXPOSURE * self._shading**2
        return image[self.pixels.index(image.shape)] & weighted

    @cached_property
    def _shading(self) -> np.ndarray:
        return self.instrument.sequence.shading(self.pixels.dx + 1j * self.pixels.dy)
