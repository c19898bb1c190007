"""The whitened search as a technique: each frame's share of its score is a residual."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.geometry import Annulus, radius_image, ring_pixels, take_columns
from ...data.optics.psf import PSF
from ...data.rings import searched_rings
from ...inference.field import Field
from ...inference.fit import Fit
from ...inference.maps import Maps
from ...inference.probes import Probed
from ...noise.by_frame import shares_of
from ..regime.whitened import log_ratio
from .base import RingEvidence, Subtraction
from .patches import RingPatches, cut_patches, patch_pixels
from .store import EVERYWHERE, NOWHERE, Radii, Store


class _Searched(NamedTuple):
    """On some `pixels`, the `score` and each frame's `departures` from its share of that.

    The `noise` is a flux behind the coronagraph, and the `beam` a source's image in the score.
    """

    pixels: Annulus
    score: np.ndarray
    departures: np.ndarray
    noise: np.ndarray
    beam: PSF
    probed: Probed

    def on(self, wanted: Annulus) -> list[np.ndarray]:
        """Return the score, the departures and the noise; 0 where nothing was searched."""
        ranks = self.pixels.ranks(wanted.dx, wanted.dy)
        score, noise = (each[ranks] * (ranks >= 0) for each in (self.score, self.noise))
        return [score, take_columns(self.departures, ranks), noise]


class SpaceTimeSubtraction(Subtraction[object]):
    holds_cubes = True

    def prepare(self, rings: range, crop: int) -> None:
        _searched(self.store)

    def reach(self, ring: int, crop: int) -> Radii:
        return EVERYWHERE

    def exact_evidence(self, ring: int) -> RingEvidence:
        score, departures, noise = _searched(self.store).on(ring_pixels(ring))
        return RingEvidence(log_ratio(score, departures), score * noise, score)

    def patches(self, ring: int, crop: int) -> RingPatches:
        beam, whole = _searched(self.store).beam, self.store.sequence
        psf = PSF(beam.image * whole.psf.image.max(), whole.fwhm)
        sequence = whole.mapped(partial(replace, psf=psf))
        pixels = patch_pixels(sequence, ring, crop)
        return cut_patches(sequence, ring, crop, pixels, self._frames(pixels))

    def residuals(self, ring: int) -> np.ndarray:
        return self._frames(ring_pixels(ring))

    def _frames(self, pixels: Annulus) -> np.ndarray:
        """Return the shares, scaled so that a source has the peak that it has in the frames."""
        sequence = self.store.sequence
        score, departures, noise = _searched(self.store).on(pixels)
        peaks = len(sequence) * sequence.psf.image.max() * noise / sequence.unit
        return (shares_of(score, departures) * peaks * sequence.gains[:, None]).astype(np.float32)


def _searched(store: Store) -> _Searched:
    # An injection does not change the response to a faint source.
    plain = store.once("space-time, as given", NOWHERE, partial(_search, None))
    if not store.has_source:
        return plain
    return store.once("space-time", EVERYWHERE, partial(_search, plain.probed))


def _search(probed: Probed | None, store: Store) -> _Searched:
    sequence = store.sequence
    field = Field.of(sequence, searched_rings(sequence, None, None))
    fit = Fit.of([field], probed)
    maps, pixels = Maps(fit), field.pixels
    noise = maps.noise * field.sequence.passed()[pixels.index(field.sequence.shape)]
    beam = fit.residuals[0].beam(radius_image((2 * round(sequence.fwhm) + 1,) * 2))
    departures = maps.shares().departures(pixels)
    return _Searched(pixels, maps.score, departures, noise, PSF(beam, sequence.fwhm), fit.probed())
