"""The default method: the source is one of the fitted sky, with all its neighbours."""

from dataclasses import dataclass

import numpy as np

from ..core import checks
from ..core.geometry import brightest_near, recentred_image, star_pixel, to_pixel, to_polar
from ..data.rings import rings_around
from ..data.sequence import Sequence
from ..inference.field import Field, SearchOptions
from ..inference.fit import Fit
from ..inference.maps import Maps
from ..inference.sources import Sources
from ..paper.point_fit import fit_point
from ..paper.techniques.base import BandTechnique
from ..paper.techniques.registry import TechniqueLike, as_technique
from ..paper.techniques.space_time import SpaceTime
from .base import SEARCH_RADIUS, Characterizer, Polar

N_NULLS = 6


@dataclass(frozen=True)
class ModelFit(Characterizer):
    """Errors come from the score's scatter round the same circle in source-free realisations."""

    name = "forward-model"
    technique: TechniqueLike = "space-time"

    _models_exposures = _takes_channels = True

    def _measured(self, sequences: list[Sequence], x: float, y: float) -> Polar:
        first, technique = sequences[0], as_technique(self.technique)
        on_band = isinstance(technique, BandTechnique)
        if not isinstance(technique, SpaceTime):
            if not all(each.adi_alone for each in sequences):
                raise ValueError(
                    f"technique={self.technique!r} cannot fit a cube with channels or cube_ref; "
                    "the default, 'space-time', can"
                )
            if not (on_band and technique.has_forward_model(rings_around(first, x, y, 0.75)[-1])):
                raise ValueError(
                    f"technique={self.technique!r} has no forward model to fit there; allowed: "
                    "'space-time', 'whitening', 'klip-fm', 'loci-fm' or a plugin's"
                )
        fit, index = _fit_near(sequences, x, y)
        found = Sources.of(fit, np.array([index]))
        flags, covariance = found.flags[0], found.covariance[0, :, 0]
        if isinstance(technique, BandTechnique):
            source, own = fit_point(sequences, fit, index, technique)
            flags = "not converged" if own is None else ""
            return Polar(source.r, source.theta, np.array([source.flux]), own, flags)
        converged = fit.converged[index] and found.flux[0].mean() > 0
        return Polar(
            found.r[0], found.theta[0], found.flux[0], covariance if converged else None, flags
        )


def _fit_near(sequences: list[Sequence], x: float, y: float) -> tuple[Fit, int]:
    """Fit the sky around a pixel of the first sequence, and say which source is the one there."""
    first = sequences[0]
    r, theta = to_polar(x, y, first.shape)
    fields = []
    for each in sequences:
        rings = rings_around(each, *to_pixel(r, theta, each.shape), SEARCH_RADIUS)
        field = Field.of(each, rings, options=SearchOptions(n_nulls=N_NULLS))
        fields.append(field._replace(focus=np.array([rings.start, rings.stop])))
    fit = Fit.of(fields)
    star = complex(*star_pixel(first.shape))
    distances = np.abs(fit.sky.places - (complex(x, y) - star))
    if distances.min(initial=np.inf) <= (SEARCH_RADIUS + 0.1) * first.fwhm:
        return fit, int(distances.argmin())
    maps = [Maps(fit, part=part) for part in range(len(sequences))]
    score, flux = (
        np.mean([recentred_image(each.image(getattr(each, name)), first.shape) for each in maps], 0)
        for name in ("score", "flux")
    )
    column, row = brightest_near(score, x, y, SEARCH_RADIUS * first.fwhm)
    if not flux[row, column] > 0:
        x, y = np.add((column, row), first.grid.offset)
        raise checks.NoSourceError(
            f"xy=({x:g}, {y:g}) has no positive flux within its PSF core to fit"
        )
    place = np.array([complex(column, row) - star])
    return fit.including(place, flux[row, column] * first.spectrum[None]), 0
