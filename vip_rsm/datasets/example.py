"""A sequence, with what is known about it."""

from dataclasses import dataclass, field

import numpy as np

from ..data.night.observation import Observation
from ..model.source import Source


@dataclass(frozen=True, eq=False)
class Example:
    """A sequence. ``rsm(example.observation)`` maps it.

    Attributes
    ----------
    name : str
        What it is, in words.
    cube, angle_list, psf : ndarray
        The PSF is normalised, so VIP can inject it.
    fwhm : float
        In pixels; for a 4-D cube this, `psf` and `star_flux` have one entry per channel.
    pixel_scale : float
        In arcseconds.
    star_flux : float
        Counts within one FWHM.
    companions : list of (r, theta, flux)
        The true ones, in pixels, degrees and counts.
    wavelengths, cube_ref, star_xy, transmission : ndarray or None
        In microns; the reference frames; the star's pixel; and the coronagraph's throughput.
    galaxies : list of (r, theta, flux)
        Resolved sources, with the flux that each would have as a point.
    disk : ndarray or None
        The true image of a simulated disk, as ``auto_rsm(..., disk=True).disk.image`` shows it.

    Examples
    --------
    >>> from vip_rsm import datasets
    >>> cube, angle_list, psf, fwhm = datasets.simulate(size=41, n_frames=12).inputs
    """

    name: str
    cube: np.ndarray = field(repr=False)
    angle_list: np.ndarray = field(repr=False)
    psf: np.ndarray = field(repr=False)
    fwhm: float
    pixel_scale: float
    star_flux: float
    companions: list[Source]
    wavelengths: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    cube_ref: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    star_xy: tuple[float, float] | None = field(default=None, repr=False, kw_only=True)
    transmission: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    galaxies: list[Source] = field(default_factory=list, repr=False, kw_only=True)
    disk: np.ndarray | None = field(default=None, repr=False, kw_only=True)

    @property
    def inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """``(cube, angle_list, psf, fwhm)``, the first arguments of every algorithm."""
        return self.cube, self.angle_list, self.psf, self.fwhm

    @property
    def observation(self) -> Observation:
        """The `inputs` with all else that is known."""
        names = ("pixel_scale", "star_flux", "wavelengths", "cube_ref", "star_xy", "transmission")
        return Observation(*self.inputs, **{name: getattr(self, name) for name in names})
