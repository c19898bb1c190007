"""A sequence, with what is known about it."""

from dataclasses import dataclass, field

import numpy as np

from ..observation.observation import Observation
from ..observation.sequence import Source


@dataclass(frozen=True, eq=False)
class Example:
    """An ADI sequence. ``rsm(*example.inputs)`` maps it.

    Attributes
    ----------
    name : str
    cube, angle_list, psf : ndarray
        The PSF is normalised, so VIP can inject it.
    fwhm : float
        In pixels.
    pixel_scale : float
        In arcseconds.
    star_flux : float
        Counts within one FWHM.
    companions : list of (r, theta, flux)
    """

    name: str
    cube: np.ndarray = field(repr=False)
    angle_list: np.ndarray = field(repr=False)
    psf: np.ndarray = field(repr=False)
    fwhm: float
    pixel_scale: float
    star_flux: float
    companions: list[Source]

    @property
    def inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """``(cube, angle_list, psf, fwhm)``, the first arguments of every algorithm."""
        return self.cube, self.angle_list, self.psf, self.fwhm

    @property
    def observation(self) -> Observation:
        """The `inputs` with the pixel scale and the star's flux."""
        return Observation(*self.inputs, pixel_scale=self.pixel_scale, star_flux=self.star_flux)
