"""The paper's astrometry: a Gaussian fitted to the peak of the RSM map."""

import math
from dataclasses import dataclass

from scipy import ndimage

from ..core.geometry import brightest_near
from ..data.optics.psf import fit_gaussian
from ..data.rings import rings_around
from ..data.sequence import Sequence
from ..paper.likelihoods import rsm_map
from ..paper.matched_filter import matched_maps
from ..paper.settings import ChainOptions, Settings
from ..paper.techniques.registry import TechniqueLike, as_technique
from ..paper.workspace import Workspace
from .base import SEARCH_RADIUS, Characterizer, Measurement


@dataclass(frozen=True)
class MapFit(Characterizer):
    """The flux is the forward model's at the fitted position. There are no errors."""

    name = "rsm"
    technique: TechniqueLike = "klip-fm"
    estimator: str = ChainOptions.estimator

    _models_exposures = _takes_channels = True

    def measure(self, sequence: Sequence, x: float, y: float) -> Measurement:
        rings = rings_around(sequence, x, y, 1.5)
        technique = as_technique(self.technique)
        settings = Settings.resolve(
            sequence, technique, rings[0], rings[-1], estimator=self.estimator
        )
        workspace = Workspace(sequence)
        probability = rsm_map(workspace, settings)
        peak = brightest_near(probability, x, y, SEARCH_RADIUS * sequence.fwhm)
        x, y, _ = fit_gaussian(probability, *peak, sequence.fwhm / 2)
        if math.dist((x, y), peak) > sequence.fwhm:  # the fit ran off along a ridge
            x, y = peak
        flux, _ = matched_maps(workspace, settings.techniques[0], settings)
        return Measurement(x, y, float(ndimage.map_coordinates(flux, [[y], [x]])[0]))
