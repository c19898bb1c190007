"""Null realisations, turned into the noise of a map and its false alarms.

A null is the map made with the rotation reversed, in which only noise is left. The noise model
predicts how the noise falls with radius, and the nulls correct that. The weight along each pixel's
track gives the change with azimuth, and the map's own scatter the overall level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .by_frame import FrameShares
from .edges import fitted_excess
from .false_alarms import FalseAlarms
from .patches import excess_noise
from .profile import CLIP, Rings, clipped_rms
from .realisations import DirtyImages, Realisation

POOLING = 0.8  # FWHM: σ over which the nulls' excess over the prediction is averaged in radius
# Where the angles give no nulls, the map's own scatter does: alone, or to correct the references'.
OWN_POOLING = 0.7
LOWEST_THIRD = 0.43  # σ, under which a third of a Gaussian's sizes lie
SATURATED = 3.0  # FWHM of radius, in which a source that stays put is much of its ring's variance


@dataclass(frozen=True, eq=False)
class Calibration:
    """The noise of the map of some `images`, as vectors on their pixels.

    The map's own scatter is measured where it is `free` of fitted sources, which have taken the
    noise under them. `expected` is the variance that the noise model predicts at unit exposure.
    A `known_profile`, that of the same sequence without an injection, saves making the nulls.
    """

    images: DirtyImages
    n_nulls: int
    free: np.ndarray
    expected: np.ndarray
    known_profile: np.ndarray | None = None

    @cached_property
    def profile(self) -> np.ndarray:
        """The nulls' noise at unit exposure: by radius, near holes and in patches."""
        if self.known_profile is not None:
            return self.known_profile
        own = self.images.own
        return (
            self._radial
            * self.patches
            * np.sqrt(self.expected * own.variance(self._excess) / own.exposure)
        )

    @cached_property
    def level(self) -> float:
        """The map's own scatter over the nulls'."""
        own = self.images.own
        scores = own.values / (self.profile * np.sqrt(own.exposure))
        return clipped_rms(scores[self._own.values != 0])

    @cached_property
    def noise(self) -> np.ndarray:
        """The standard deviation of the map."""
        return self.level * self.profile * np.sqrt(self.images.own.exposure)

    def noise_at(self, ranks: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Return the `noise` of places near some pixels; by the star, half a pixel matters."""
        radii, firsts = np.unique(self.rings.radius, return_index=True)
        return self.noise[ranks] * np.sqrt(
            np.interp(r, radii, self.expected[firsts]) / self.expected[ranks]
        )

    @cached_property
    def score(self) -> np.ndarray:
        return self.images.own.values / self.noise

    @cached_property
    def lowest_noise(self) -> np.ndarray:
        """The `noise` without nulls, from the lowest third of each ring and its neighbours.

        A bright source and its wings can fill half of a small ring.
        """
        sizes, radius = np.abs(self.images.own.values), self.rings.radius
        order = np.argsort(radius)
        order = order[sizes[order] > 0]
        radii = np.arange(self.rings.inner, self.rings.outer + self._fwhm / 2, self._fwhm / 4)
        limits = radius[order].searchsorted(radii[:, None] + self._fwhm * np.array([-0.3, 0.3]))
        bands = {r: sizes[order[a:b]] for r, (a, b) in zip(radii, limits, strict=True) if b > a}
        thirds = [np.partition(each, len(each) // 3)[len(each) // 3] for each in bands.values()]
        if not bands:
            return np.ones(len(radius))
        noise = np.interp(radius, list(bands), thirds) / LOWEST_THIRD
        if self.images.instrument.sequence.gives_nulls:  # and so has lost what stays put
            return noise
        return noise * self._excess_in_patches([self.images.own.values / noise])

    @cached_property
    def rings(self) -> Rings:
        pixels = self.images.pixels
        return Rings(pixels.radius, pixels.inner, pixels.outer)

    def shares(self, images: DirtyImages, widening: np.ndarray | float = 1) -> FrameShares:
        """Return each frame's in the score of some `images` that have this noise, or a wider."""
        sequence, given = images.instrument.sequence, images.instrument.pixels
        noise = np.where(images.observed, self.noise * widening, np.inf)
        return FrameShares(
            images.overlaps, given, sequence.angles, images.pixels, noise, self._fwhm
        )

    def robust_score(self, angles: np.ndarray) -> np.ndarray:
        """Return the map for any angles over its own scatter, which needs no nulls."""
        found = self.images.at(angles)
        values = found.values / np.sqrt(found.exposure)
        return values / self.rings.rms([values], OWN_POOLING * self._fwhm, clipped=True)

    def false_alarms(self, searched: np.ndarray) -> FalseAlarms:
        sequence, pixels = self.images.instrument.sequence, self.images.pixels
        maps = [self._evened(null) / (self._radial * self.patches) for null in self._nulls]
        if not sequence.gives_nulls:
            maps = [self.score.clip(-CLIP, CLIP)]
        found = FalseAlarms.measured(
            [pixels.image(each, sequence.shape) for each in maps], searched
        )
        saturated = 0.0 if self._nulls else SATURATED * self._fwhm
        stand_ins = 0 if self.images.stand_ins is None else sequence.n_references
        turned = np.radians(np.ptp(sequence.angles)) * np.median(pixels.radius) > self._fwhm / 2
        return found.of_whitened(sequence.adi_alone, turned, stand_ins, saturated)

    @property
    def _fwhm(self) -> float:
        return self.images.instrument.sequence.fwhm

    @cached_property
    def _own(self) -> Realisation:
        own = self.images.own
        return own._replace(values=own.values * self.free) if own.values[self.free].any() else own

    @cached_property
    def _nulls(self) -> list[Realisation]:
        return self.images.nulls(self.n_nulls)

    @cached_property
    def _radial(self) -> np.ndarray:
        own, nulls = self._evened(self._own), list(map(self._evened, self._nulls))
        if not nulls:
            return self.rings.rms([own], OWN_POOLING * self._fwhm, clipped=True)
        profile = self.rings.rms(nulls, POOLING * self._fwhm, clipped=True)
        if self.images.instrument.sequence.gives_nulls:
            return profile
        return profile * self.rings.rms([own / profile], OWN_POOLING * self._fwhm, True)

    @cached_property
    def patches(self) -> np.ndarray:
        """What is fixed to the detector shows in reversed angles too, but not in the references."""
        reversed_ = self.images.instrument.sequence.gives_nulls and self._nulls
        return self._excess_in_patches(
            [self._evened(e) / self._radial for e in reversed_ or [self._own]]
        )

    @cached_property
    def local_excess(self) -> np.ndarray:
        """The factor by which the noise is raised in places, perhaps by a source's own side lobes.

        That of the edges counts if there are no nulls, and so it was fitted to the map itself.
        """
        if self.known_profile is not None or self._nulls:
            return self.patches
        own = self.images.own
        return self.patches * np.sqrt(own.variance(self._excess) / own.exposure)

    def _excess_in_patches(self, scores: list[np.ndarray]) -> np.ndarray:
        pixels, shape = self.images.pixels, self.images.instrument.sequence.shape
        return excess_noise([pixels.image(each, shape) for each in scores], self._fwhm)[
            pixels.index(shape)
        ]

    @cached_property
    def _excess(self) -> np.ndarray:
        if not self.images.edges:
            return np.zeros(0)
        return fitted_excess(self._nulls or [self._own], self.rings.radius.astype(int))

    def _evened(self, found: Realisation) -> np.ndarray:
        return found.values / np.sqrt(self.expected * found.variance(self._excess))
