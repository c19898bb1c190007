"""All that is known of a night, as one value."""

import copy
import dataclasses
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from astropy import units
from astropy.table import QTable
from astropy.time import Time
from numpy.typing import ArrayLike

from ...core import checks
from ...core.docstrings import documented
from ...core.epoch import as_time
from ...core.tables import physical_scales
from ..angles import read_degrees
from ..grid import Grid
from ..optics.psf_grid import GriddedModel, PSFGrid
from ..optics.transmission import read_transmission
from ..pixels.cube import require_size
from ..speckles.scales import fitted_scales
from . import fields
from .foreign import converter
from .screening import Screened, screen
from .summary import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@documented
@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """A sequence and what is known of it; any function takes it in place of its four arrays.

    The fields are checked at once, and stored read-only in the units given below. The cube is
    not copied. Its frames and the PSF are repaired, with warnings, whenever they are used.

    Parameters
    ----------
    cube : array_like, Observation, vip_hci Dataset or pyKLIP Data
        Frames (time, y, x), or (wavelength, time, y, x). NaN and masked pixels are missing. An
        `Observation` or such an object supplies every field that is not given. pyKLIP's
        ``flipx`` data are mirrored, so that east is left.
    angle_list : array_like or Quantity
        VIP's derotation angles, in degrees, at the middle of each exposure. With references or
        wavelengths, one may serve all frames.
    psf : array_like or GriddedPSFModel, optional
        The off-axis PSF: one image; a stack to average; or one per frame, whose flux then gives
        that frame's transparency. For a 4-D cube, any of these per channel. photutils'
        ``GriddedPSFModel``, with its positions in the pixels of `cube`, is a PSF that changes
        across the frame; a flux is then that which the source would have with their mean.
    fwhm : float or one per channel, optional
        In pixels. By default it is fitted to `psf`.
    wavelengths : array_like or Quantity, optional
        In microns.
    scale_list : array_like, optional
        VIP's factors, longest wavelength ÷ each, which override those from the wavelengths.
    cube_ref : array_like, optional
        Frames with the speckles but not the companion, on the same pixels. The best 100 are
        aligned on the cube's speckles and scaled to them.
    weights : array_like, optional
        Each frame's transparency, in place of that from `psf` or from the star's halo. Fluxes
        are those at a transparency of 1, and frames with 0 are dropped.
    transmission : [radii, values] or image, optional
        The coronagraph's, against pixels, or against a Quantity with `pixel_scale`. An image of
        the frames' shape is the share that passes of a source on each pixel of the detector.
        Every flux that is given or returned is then that before the coronagraph.
    star_xy : (float, float), or one per frame and channel, optional
        Where the star is, in pixels from 0. By default at ``(nx // 2, ny // 2)``. Unless it
        is given per frame, frames whose speckles do not line up are aligned, with a warning.
    exposure_rotation : float or one per frame, optional
        Degrees that the field turns during each frame.
    pixel_scale : float or Quantity, optional
        Arcseconds per pixel.
    star_flux : float or one per channel, optional
        The star's counts within one FWHM, in a clear frame.
    epoch : Time, str or float, optional
        An ISO date, a modified or full Julian date, or a year; stored as a `Time`.
    band : str, optional
        The filter, as evolutionary models name it: "L'", "F444W", or "D_H2+D_H3" for two channels.

    Examples
    --------
    >>> from vip_rsm import Observation, datasets
    >>> night = Observation(*datasets.simulate(size=51, n_frames=24).inputs, epoch="2013-01-31")
    >>> print(Observation(night, star_xy=(25.5, 24.5), pixel_scale=0.027))
    Observation of 24 frames of 51 x 51 pixels
      angles       -40.0 to 40.0 deg, a rotation of 80.0
      star         at x = 25.50, y = 24.50
      PSF          39 x 39 pixels
      FWHM         4.8 pixels
      pixel scale  0.027 arcsec
      epoch        2013-01-31 00:00:00.000
    """

    cube: np.ndarray
    angle_list: np.ndarray = None  # type: ignore[assignment]
    psf: np.ndarray | None = None
    fwhm: float | np.ndarray | None = None
    _: KW_ONLY
    wavelengths: np.ndarray | None = None
    scale_list: np.ndarray | None = None
    cube_ref: np.ndarray | None = None
    weights: np.ndarray | None = None
    transmission: np.ndarray | None = None
    star_xy: np.ndarray | None = None
    exposure_rotation: np.ndarray | None = None
    pixel_scale: float | None = None
    star_flux: float | np.ndarray | None = None
    epoch: Time | None = None
    band: str | None = None
    _psf_grid: PSFGrid | None = None  # of which `psf` is the mean

    if TYPE_CHECKING:  # the fields are stored as above, and may be given as here

        def __init__(
            self,
            cube: "Frames | None",
            angle_list: ArrayLike | None = None,
            psf: ArrayLike | None = None,
            fwhm: ArrayLike | None = None,
            **fields: ArrayLike | Time | None,
        ) -> None: ...

    def __post_init__(self) -> None:
        own = {name: value for name, value in vars(self).items() if value is not None}
        if inherited := _fields_of(self.cube):
            given = inherited | own | {"cube": inherited["cube"]}
            given["_psf_grid"] = (own if "psf" in own else inherited).get("_psf_grid")
        else:
            given = own
        cube = fields.science(given)
        if cube.ndim == 3 and given.get("cube_ref") is None:
            require_size(cube.shape)
        n_frames, n_channels = cube.shape[-3], len(cube) if cube.ndim == 4 else 1
        if isinstance(given.get("psf"), GriddedModel):
            given["_psf_grid"] = PSFGrid.read(given["psf"], cube.shape)
            given["psf"] = given["_psf_grid"].mean
        still = cube.ndim == 4 or given.get("cube_ref") is not None
        scale = physical_scales(given.get("pixel_scale"), None)["pixel_scale"]
        found: dict[str, object] = {
            "cube": cube,
            "angle_list": read_degrees(given.get("angle_list"), n_frames, still),
            "_psf_grid": given.get("_psf_grid"),
        }
        readers: dict[str, Callable] = {
            "psf": lambda value: fields.exposures(value, cube.shape),
            "fwhm": lambda value: fields.per_channel("fwhm", value, n_channels),
            "wavelengths": lambda value: fields.microns(value, n_channels),
            "scale_list": lambda value: fields.scale_factors(value, n_channels),
            "cube_ref": lambda value: fields.references(value, cube.shape),
            "weights": lambda value: fields.transparencies(value, n_frames),
            "transmission": lambda value: read_transmission(value, scale, cube.shape[-2:]),
            "star_xy": lambda value: fields.stars(value, cube.shape),
            "exposure_rotation": lambda value: fields.rotations(value, n_frames),
            "pixel_scale": lambda _: scale,
            "star_flux": lambda value: fields.per_channel("star_flux", value, n_channels),
            "epoch": as_time,
            "band": fields.band,
        }
        for name, read in readers.items():
            found[name] = None if given.get(name) is None else read(given[name])
        for name, value in found.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return summary(vars(self))

    def _repr_html_(self) -> str:
        from ...output.html import notebook_view

        title, *lines = repr(self).splitlines()
        rows = [line.strip().split("  ", 1) for line in lines]
        return notebook_view(title, QTable(rows=rows, names=("field", "value")))

    @property
    def _scales(self) -> dict[str, Any]:
        """The keywords that give a table its physical columns."""
        star = None if self.star_flux is None else np.array(self.star_flux).tolist()
        return {"pixel_scale": self.pixel_scale, "star_flux": star}

    @documented
    def channel(self, index: int) -> "Observation":
        """Return one wavelength of a 4-D cube, with its own PSF, FWHM, star and references.

        Parameters
        ----------
        index : int
            The channel, counted from 0.

        Returns
        -------
        Observation
        """
        count = len(self.cube) if self.cube.ndim == 4 else 1
        index = checks.integer("index", index, -count, count - 1)
        return self if count == 1 else Observation(self._channel(index))

    def refine_scales(self) -> "Observation":
        """Return this observation with a `scale_list` that is fitted to its speckles.

        The fit starts from the present factors, or from the wavelengths, and stays within 3 % of
        them. Without either, it finds any that change by under 10 % from channel to channel.

        Returns
        -------
        Observation
        """
        if self.cube.ndim != 4:
            raise ValueError(f"cube has shape {self.cube.shape}; only a 4-D one has scale factors")
        stars = self.star_xy
        stars = stars if stars is None or stars.ndim < 2 else stars.mean(axis=1)
        return Observation(self, scale_list=fitted_scales(self.cube, stars, self._scale_factors))

    @property
    def _scale_factors(self) -> np.ndarray | None:
        if self.scale_list is None and self.wavelengths is not None:
            return self.wavelengths.max() / self.wavelengths
        return self.scale_list

    def _radius_of(self, xy: object) -> float:
        return math.dist(
            checks.position("xy", xy), Grid.around(self.cube.shape, self.star_xy).star_xy
        )

    def _channel(self, index: int) -> "Observation":
        """Return a channel, even one that could not stand alone."""
        # The number of axes above which a field starts with the wavelength's.
        shared = {"cube": 3, "cube_ref": 3, "psf": 2, "star_xy": 1}
        shared |= dict.fromkeys(("fwhm", "wavelengths", "scale_list", "star_flux"), 0)
        one = copy.copy(self)
        for name, axes in shared.items():
            if np.ndim(value := getattr(self, name)) > axes:
                object.__setattr__(one, name, value[index])
        if self.band and len(bands := self.band.split("+")) == len(self.cube):
            object.__setattr__(one, "band", bands[index])
        return one

    def _screened(self, least: int, grid: Grid | None = None, step: int = 1) -> Screened:
        """Screen one frame in `step` of one channel; at `least` so many must hold data."""
        psf, weights, stars = (
            value[::step]
            if value is not None and value.shape[:1] == self.cube.shape[:1] and value.ndim == axes
            else value
            for value, axes in ((self.psf, 3), (self.weights, 1), (self.star_xy, 2))
        )
        return screen(self.cube[::step], psf, self._mean_fwhm, weights, stars, least, grid)

    @property
    def _mean_fwhm(self) -> float | None:
        return None if self.fwhm is None else float(np.mean(self.fwhm))

    def plot(self) -> "Figure":
        """Draw the mean frame, the PSF, and each frame's angle, noise and transparency.

        Of a 4-D cube, the middle channel is shown.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ...output.night_plot import plot_night

        one = self._channel(len(self.cube) // 2) if self.cube.ndim == 4 else self
        night = one._screened(1)
        curves = night.by_frame(len(one.cube))
        psf = None if one.psf is None else night.psf.image
        return plot_night(night.mean_frame(), night.grid.star_xy, psf, one.angle_list, *curves)


class Dataset(Protocol):
    """VIP's ``Dataset``, which takes seconds to import."""

    cube: np.ndarray
    angles: np.ndarray


Frames: TypeAlias = ArrayLike | Observation | Dataset


def stands_alone(value: object) -> bool:
    """Say whether this is an `Observation` or another package's, and so more than frames."""
    return isinstance(value, Observation) or converter(value) is not None


def _fields_of(value: object) -> dict[str, Any]:
    """Return the fields that an `Observation`, or VIP's or pyKLIP's data, holds; else none."""
    if isinstance(value, Observation):
        found = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
        return found | {"angle_list": value.angle_list * units.deg}  # not radians, however small
    convert = converter(value)
    return convert(value) if convert else {}
