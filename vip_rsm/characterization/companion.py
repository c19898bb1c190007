"""The position and flux of a companion, by any registered method."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable
from astropy.time import Time
from numpy.typing import ArrayLike

from ..core import checks
from ..core.geometry import distance_image, to_pixel, to_polar
from ..core.plugins import from_text, provided
from ..core.tables import Scale, add_physical_columns, physical_scales
from ..detection.snr import residual_frame
from ..detection.workspace import Workspace
from ..observation.coverage import Coverage
from ..observation.preparation import sequence_of
from ..observation.sequence import ADISequence, Source
from ..observation.several import Nights, nights_of, star_fluxes
from ..techniques.klip import KLIP
from .base import SEARCH_RADIUS, Characterizer, polar_jacobian, rings_around
from .others import Together, without_known

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTITIES = ("x", "y", "r", "theta", "flux")


@dataclass(frozen=True)
class Companion:
    """A measured source, in pixels, degrees and counts within one FWHM.

    The flux is that in a clear frame, before the coronagraph if its transmission was given.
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
    _scales: dict[str, float | None] = field(default_factory=dict, repr=False, compare=False)
    _epoch: Time | None = field(default=None, repr=False, compare=False)

    @property
    def source(self) -> Source:
        """``(r, theta, flux)``, for `known` and for VIP's ``cube_planet_free``."""
        return Source(self.r, self.theta, self.flux)

    def table(self, *, pixel_scale: Scale | None = None, star_flux: float | None = None) -> QTable:
        """Return one row, without the errors that were not measured.

        The scales default to those of the `Observation`, whose epoch goes into ``meta``.
        """
        names = [name + suffix for name in _QUANTITIES for suffix in ("", "_err")]
        columns = {name: [value] for name in names if (value := getattr(self, name)) is not None}
        table = QTable({"method": [self.method], **columns})
        if self._epoch is not None:
            table.meta["epoch"] = float(self._epoch.mjd)
        scales = physical_scales(
            self._scales.get("pixel_scale") if pixel_scale is None else pixel_scale,
            self._scales.get("star_flux") if star_flux is None else star_flux,
        )
        return add_physical_columns(table, "r", **scales)

    def plot(self) -> "Figure":
        """Draw the KLIP residuals around the source, before and after it is subtracted."""
        from ..output.map_plots import plot_companion

        sequence = self._sequence
        technique = KLIP().adapted(len(sequence), sequence.fwhm)
        rings = rings_around(sequence, *to_pixel(self.r, self.theta, sequence.shape), 4.5)
        before, after = (
            sequence.grid.to_caller(residual_frame(Workspace(each), technique, rings))
            for each in (sequence, without_known(sequence, [self.source]))
        )
        values = f"r = {self.r:.2f} px, θ = {self.theta:.2f}°, flux = {self.flux:.4g}"
        caption = f"{self.method}: {values}"
        return plot_companion(before, after, self.x, self.y, sequence.fwhm, caption)


def characterize(
    cube: Nights,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    xy: tuple[float, float],
    method: str | Characterizer = "forward-model",
    known: ArrayLike | None = None,
) -> Companion:
    """Measure the position and flux of the companion near a pixel.

    Parameters
    ----------
    cube, angle_list, psf, fwhm
        As for `auto_rsm`. Several sequences are fitted together, by the default method only.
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
    nights = nights_of(cube, angle_list, psf, fwhm)
    sequences = [sequence_of(night) for night in nights]
    night, sequence = nights[0], sequences[0]
    x, y = checks.position("xy", xy) - sequence.grid.offset
    r = to_polar(x, y, sequence.shape)[0]
    low, high = max(2, np.ceil(sequence.inner)), int(sequence.outer) - 2
    why = f"; nearer in, cube is {sequence.coverage.cause}" if r < sequence.inner else ""
    if not low <= r <= high:
        raise ValueError(
            f"xy={xy!r} must be an (x, y) from {low:g} to {high} pixels from the star{why}"
        )
    searched = sequence.searched(rings_around(sequence, x, y, SEARCH_RADIUS))
    if not searched[distance_image(sequence.shape, x, y) <= 1.5].any():
        raise ValueError(
            f"xy={xy!r} is seen by too few frames: cube is {sequence.coverage.cause} there"
        )
    if len(nights) > 1:
        chosen = Together.of(chosen, sequences, star_fluxes(nights), known, r)
    found = measure(without_known(sequence, known), chosen, x, y)
    return replace(found, _scales=night._scales, _epoch=night.epoch)


def available_characterizers() -> dict[str, type[Characterizer]]:
    return provided("vip_rsm_characterizers", Characterizer)


def as_characterizer(method: object) -> Characterizer:
    if isinstance(method, Characterizer):
        return method
    return from_text("method", method, available_characterizers())


def measure(sequence: ADISequence, method: Characterizer, x: float, y: float) -> Companion:
    """Measure near a working pixel, and report in the caller's, and before the coronagraph."""
    x, y, flux, covariance = method.measure(sequence, x, y)
    r, theta = to_polar(x, y, sequence.shape)
    if not method._models_exposures:
        _warn_of_unmodelled(sequence, method.name, r, theta)
    passed = sequence.dimmed(Source(r, theta, 1)).flux
    (x, y), flux = np.add((x, y), sequence.grid.offset), flux / passed
    errors: list[Any] = [None] * 5
    if covariance is not None:
        to_polar_axes = np.linalg.inv(polar_jacobian(r, theta))
        polar = to_polar_axes @ covariance @ to_polar_axes.T
        # Where the transmission rises, an error in the radius is one in the flux too.
        slope = np.diff(sequence.transmission(r + np.array([-0.05, 0.05])))[0] / 0.1
        correction = np.array([[1, 0, 0], [0, 1, 0], [-flux * slope / passed, 0, 1 / passed]])
        polar = correction @ polar @ correction.T
        errors = np.sqrt([*np.diag(covariance)[:2], *np.diag(polar)]).tolist()
    values: list[Any] = [float(value) for value in (x, y, r, theta, flux)]
    return Companion(method.name, *values, *errors, _sequence=sequence)  # type: ignore[misc]


def _warn_of_unmodelled(sequence: ADISequence, method: str, r: float, theta: float) -> None:
    pixels = sequence.pixels(max(0, int(r - sequence.fwhm)), int(r + sequence.fwhm) + 1)
    whole = replace(sequence, coverage=Coverage(sequence.inner, sequence.outer))
    seen, full = (each.images(r, theta, pixels, each.psf.core).sum() for each in (sequence, whole))
    for cause, matters in (
        ("exposure_rotation", r * np.radians(sequence.smear.mean()) > sequence.fwhm / 3),
        (f"the {sequence.coverage.cause} pixels of cube", seen < 0.97 * full),
    ):
        if matters:
            checks.warn(
                f"method={method!r} does not allow for {cause}, so its flux is too low; use "
                "'forward-model'"
            )
