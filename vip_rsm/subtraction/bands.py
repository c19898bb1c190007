"""Techniques that are fitted afresh on a band around every ring, and have a forward model."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..core.derotation import derotate
from ..core.geometry import ring_pixels, to_polar
from ..forward.band import BandFitter, fit_band
from ..forward.templates import forward_templates
from ..observation.filtering import filter_reach
from ..observation.sequence import ADISequence
from .base import Subtraction
from .patches import RingPatches, cut_patches
from .store import Radii


class OnBands(BandFitter, Protocol):
    @property
    def highpass(self) -> float: ...
    def has_forward_model(self, ring: float) -> bool: ...


class BandSubtraction(Subtraction[OnBands]):
    holds_cubes = False

    def prepare(self, rings: range, crop: int) -> None:
        self._filtered()

    def reach(self, ring: int, crop: int) -> Radii:
        sequence = self.store.sequence
        fitted = sequence.band(ring, self.technique.fit_width)
        blur = filter_reach(self.technique.highpass, sequence.fwhm)
        return fitted.inner - blur, fitted.outer + blur

    def patches(self, ring: int, crop: int) -> RingPatches:
        sequence = self._filtered()
        fit = fit_band(sequence, self.technique, ring)
        derotated = derotate(fit.residuals, fit.band, sequence.angles, fit.band)
        cut = cut_patches(sequence, ring, crop, fit.band, derotated)
        if not self.technique.has_forward_model(ring):
            return cut
        dx, dy = ring_pixels(ring).dx, ring_pixels(ring).dy
        r, theta = to_polar(dx, dy, (0, 0))
        ranks = fit.band.patches(dx, dy, crop)
        return replace(cut, templates=forward_templates(fit, sequence.psf, ring, r, theta, ranks))

    def residuals(self, ring: int) -> np.ndarray:
        sequence = self._filtered()
        fit = fit_band(sequence, self.technique, ring)
        return derotate(fit.residuals, fit.band, sequence.angles, ring_pixels(ring))

    def _filtered(self) -> ADISequence:
        return self.store.filtered(self.technique.highpass)
