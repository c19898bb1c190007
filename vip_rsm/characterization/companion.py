"""The position and flux of a companion, by any registered method."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..core import checks
from ..core.geometry import to_polar
from ..core.plugins import from_text, provided
from ..core.tables import Scale, add_physical_columns, physical_scales
from ..detection.snr import residual_frame
from ..detection.workspace import Workspace
from ..observation.sequence import ADISequence, Source
from ..techniques.klip import KLIP
from .base import Characterizer, polar_jacobian, rings_around

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTITIES = ("x", "y", "r", "theta", "flux")


@dataclass(frozen=True)
class Companion:
    """A measured source, in pixels, degrees and counts within one FWHM.

    The errors are 1σ, and None if the method does not measure them. They cover the noise in
    the cube, not errors of centring, plate scale, north or PSF.
    """

    method: str
    x: float
    y: float
    r: float
    theta: float
    flux: float
    x_err: float | None
    y_err: float | None
    r_err: float | None
    theta_err: float | None
    flux_err: float | None
    _sequence: ADISequence = field(repr=False, compare=False)

    @property
    def source(self) -> Source:
        """``(r, theta, flux)``, for `known` and for VIP's ``cube_planet_free``."""
        return Source(self.r, self.theta, self.flux)

    def table(self, *, pixel_scale: Scale | None = None, star_flux: float | None = None) -> QTable:
        """Return one row, without the errors that were not measured."""
        names = [name + suffix for name in _QUANTITIES for suffix in ("", "_err")]
        columns = {name: [value] for name in names if (value := getattr(self, name)) is not None}
        table = QTable({"method": [self.method], **columns})
        return add_physical_columns(table, "r", **physical_scales(pixel_scale, star_flux))

    def plot(self) -> "Figure":
        """Draw the KLIP residuals around the source, before and after it is subtracted."""
        from ..output.map_plots import plot_companion

        sequence = self._sequence
        technique = KLIP().adapted(len(sequence), sequence.fwhm)
        rings = rings_around(sequence, self.x, self.y, 4.5)
        before, after = (
            residual_frame(Workspace(each), technique, rings)
            for each in (sequence, sequence.without([self.source]))
        )
        values = f"r = {self.r:.2f} px, θ = {self.theta:.2f}°, flux = {self.flux:.4g}"
        caption = f"{self.method}: {values}"
        return plot_companion(before, after, self.x, self.y, sequence.fwhm, caption)


def characterize(
    cube: ArrayLike,
    angle_list: ArrayLike,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    xy: tuple[float, float],
    method: str | Characterizer = "forward-model",
    known: Any = None,
) -> Companion:
    """Measure the position and flux of the companion near a pixel.

    Parameters
    ----------
    cube, angle_list, psf, fwhm
        As for `rsm`.
    xy : (float, float)
        A position within three quarters of a FWHM of the companion.
    method : str
        "forward-model" (maximum likelihood, with errors), "rsm" (a Gaussian fitted to the map),
        "negfc" (VIP's simplex), "negfc-mcmc" (VIP's sampler, with errors) or a plugin's. Options
        follow a colon, as in ``"negfc-mcmc:steps=500,seed=1"``.
    known : list of (r, theta, flux), optional
        Other companions, which are subtracted first.
    """
    chosen = as_characterizer(method)
    sequence = ADISequence.validated(cube, angle_list, psf, fwhm)
    position = checks.vector("xy", xy)
    low, high = max(2, np.ceil(sequence.inner)), int(sequence.outer) - 2
    if (
        len(position) != 2
        or not low <= to_polar(position[0], position[1], sequence.shape)[0] <= high
    ):
        raise ValueError(f"xy={xy!r} must be an (x, y) from {low:g} to {high} pixels from the star")
    sequence = sequence.without(Source.listed("known", known, sequence.outer))
    return measure(sequence, chosen, *position)


def available_characterizers() -> dict[str, type[Characterizer]]:
    return provided("vip_rsm_characterizers", Characterizer)


def as_characterizer(method: Any) -> Characterizer:
    if isinstance(method, Characterizer):
        return method
    return from_text("method", method, available_characterizers())


def measure(sequence: ADISequence, method: Characterizer, x: float, y: float) -> Companion:
    x, y, flux, covariance = method.measure(sequence, x, y)
    r, theta = to_polar(x, y, sequence.shape)
    errors: list[Any] = [None] * 5
    if covariance is not None:
        to_polar_axes = np.linalg.inv(polar_jacobian(r, theta))
        polar = to_polar_axes @ covariance @ to_polar_axes.T
        errors = np.sqrt([*np.diag(covariance)[:2], *np.diag(polar)]).tolist()
    values: list[Any] = [float(value) for value in (x, y, r, theta, flux)]
    return Companion(method.name, *values, *errors, _sequence=sequence)  # type: ignore[misc]
