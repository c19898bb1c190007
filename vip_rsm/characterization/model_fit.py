"""The default method: a point source fitted with the forward model, and what lies under it."""

import math
from dataclasses import dataclass

from ..core.geometry import to_pixel, to_polar
from ..observation.sequence import ADISequence
from ..techniques.base import BandTechnique
from ..techniques.registry import TechniqueLike, as_technique
from .base import Characterizer, Measurement, polar_jacobian, rings_around
from .point_fit import fit_point
from .surroundings import light_around


@dataclass(frozen=True)
class ModelFit(Characterizer):
    """Errors come from the score's scatter round the same circle in source-free realisations."""

    name = "forward-model"
    technique: TechniqueLike = "whitening"

    _models_exposures = True

    def measure(self, sequence: ADISequence, x: float, y: float) -> Measurement:
        return self._measure_together([sequence], x, y)

    def _measure_together(self, sequences: list[ADISequence], x: float, y: float) -> Measurement:
        """Measure one source of one flux, near a pixel of the first sequence."""
        first = sequences[0]
        technique = as_technique(self.technique)
        outermost = rings_around(first, x, y, 0.75)[-1]
        if not (isinstance(technique, BandTechnique) and technique.has_forward_model(outermost)):
            raise ValueError(
                f"technique={self.technique!r} has no forward model to fit there; allowed: "
                "'whitening', 'klip-fm', 'loci-fm' or a plugin's"
            )
        source, light_curves, covariance = fit_point(
            sequences, technique, *to_polar(x, y, first.shape)
        )
        r, theta, flux = source
        if covariance is not None:
            # A disk is the same in all, and the longest sequence shows it best.
            best = max(range(len(sequences)), key=lambda index: len(sequences[index]))
            left = sequences[best].without([source], light_curves[best])
            under, doubt = light_around(left, source, math.sqrt(covariance[2, 2]))
            flux -= under
            jacobian = polar_jacobian(r, theta)
            covariance = jacobian @ covariance @ jacobian.T + doubt
        return Measurement(*to_pixel(r, theta, first.shape), flux, covariance)
