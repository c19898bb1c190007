"""A measured source."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable
from astropy.time import Time
from numpy.typing import ArrayLike

from ..characterization.base import Characterizer, Polar, polar_jacobian
from ..core.docstrings import documented
from ..core.geometry import to_pixel
from ..core.parallel import single_blas_thread
from ..core.tables import Scale, add_physical_columns, physical_scales
from ..data.rings import rings_around
from ..data.sequence import Colours, Sequence
from ..inference.known import known_sky, without
from ..inference.restoration import Restoration
from ..model.source import Source
from ..paper.settings import adapted_to
from ..paper.snr import residual_frame
from ..paper.techniques.klip import KLIP
from ..paper.workspace import Workspace
from .spectrum import MeasuredSpectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTITIES = ("x", "y", "r", "theta", "flux")


@dataclass(frozen=True)
class Companion:
    """A measured source, from `characterize` or from `AutoResult.companions`.

    Attributes
    ----------
    method : str
        How it was measured.
    x, y : float
        Its position, in your pixels.
    r, theta : float
        The same from the star, in pixels and in degrees from +x towards +y.
    flux : float
        Counts within one FWHM, in a clear frame, and before the coronagraph if its transmission was
        given. Of a 4-D cube it is the mean over the channels.
    x_err, y_err, r_err, theta_err, flux_err : float or None
        The 1σ errors, if the method measures them. They cover the noise in the cube, and not errors
        of centring, plate scale, north or PSF.
    flags : str
        What is doubtful about it, in words.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> planet = vip_rsm.characterize(data.observation, xy=(20, 32))
    >>> planet.table()["separation"].round(2)
    <Quantity [0.32] arcsec>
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
    flags: str = field(default="", kw_only=True)
    _sequence: Callable[[], Sequence] | None = field(default=None, repr=False, compare=False)
    _scales: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    _epoch: Time | None = field(default=None, repr=False, compare=False)
    _band: str | None = field(default=None, repr=False, compare=False, kw_only=True)
    _spectrum: MeasuredSpectrum | None = field(default=None, repr=False, compare=False)

    @property
    def source(self) -> Source:
        """``(r, theta, flux)``, for `known` and for VIP's ``cube_planet_free``.

        With a spectrum it has a flux for each channel.
        """
        if (spectrum := self._spectrum) is None:
            return Source(self.r, self.theta, self.flux)
        return Source(self.r, self.theta, spectrum.in_all_channels(spectrum.fluxes, 0))

    @property
    def spectrum(self) -> QTable | None:
        """Each channel's ``wavelength``, ``flux`` and ``flux_err``, NaN for a dead one.

        A `star_flux` adds ``contrast``. It is None for a 3-D cube, and for the method "rsm".
        """
        return self._spectrum and self._spectrum.table(self._scales.get("star_flux"))

    @property
    def spectrum_covariance(self) -> np.ndarray | None:
        """The covariance of the fluxes of `spectrum`. Speckles correlate neighbouring channels."""
        if self._spectrum is None or self._spectrum.covariance is None:
            return None
        return self._spectrum.in_all_channels(self._spectrum.covariance)

    @documented
    def write_spectrum(
        self,
        path: str | PathLike,
        covariance_path: str | PathLike | None = None,
        *,
        star_spectrum: ArrayLike | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the spectrum, and perhaps its covariance, as the package ``species`` reads them.

        Parameters
        ----------
        path : path
            A name that ends in ``.fits`` gives FITS, and any other text.
        covariance_path : path
            The file for the covariance.
        star_spectrum : array_like
            The star's flux density in each channel, in W m⁻² µm⁻¹. With it and a ``star_flux``, the
            file holds flux densities, which species needs. Otherwise it holds contrasts, or counts.
        {overwrite}
        """
        if self._spectrum is None:
            raise ValueError("this companion has no spectrum; that needs a 4-D cube")
        star_flux = self._scales.get("star_flux")
        self._spectrum.write(path, star_flux, star_spectrum, covariance_path, overwrite)

    @documented
    def table(self, *, pixel_scale: Scale | None = None, star_flux: float | None = None) -> QTable:
        """Return the measurement as a table.

        Parameters
        ----------
        pixel_scale : float or Quantity
            Arcseconds per pixel; by default the run's. It adds ``separation`` and
            ``position_angle``.
        star_flux : float
            The star's counts within one FWHM; by default the run's. It adds ``contrast``.

        Returns
        -------
        QTable
            One row, without the errors that were not measured. Its ``meta`` has any epoch and band.
        """
        names = [name + suffix for name in _QUANTITIES for suffix in ("", "_err")]
        columns = {name: [value] for name in names if (value := getattr(self, name)) is not None}
        table = QTable({"method": [self.method], **columns})
        if self.flags:
            table["flags"] = [self.flags]
        if self._epoch is not None:
            table.meta["epoch"] = float(self._epoch.mjd)
        if self._band is not None:
            table.meta["band"] = self._band
        star: Any = self._scales.get("star_flux") if star_flux is None else star_flux
        if self._spectrum is not None and np.ndim(star):
            star = np.take(star, self._spectrum.colours.numbers)
        scales = physical_scales(
            self._scales.get("pixel_scale") if pixel_scale is None else pixel_scale, star
        )
        return add_physical_columns(table, "r", **scales)

    def plot(self) -> "Figure":
        """Draw the residuals with the source and without it, and any spectrum.

        They are KLIP's, in counts. A spectral cube's are the whitened search's, in σ of the noise.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.map_plots import plot_companion

        if self._sequence is None:
            raise ValueError("this companion's result has no frames to draw; use characterize")
        sequence = self._sequence()
        rings = rings_around(sequence, *to_pixel(self.r, self.theta, sequence.shape), 4.5)
        sky = known_sky(sequence, [self.source])
        if len(sequence.channels) > 1:  # KLIP would take ten times as long as the fit
            labels, restored = ("Whitened residuals", "σ"), Restoration(sequence, rings, sky)
            with single_blas_thread():
                maps = [restored.score(each) for each in (sky, replace(sky, flux=0 * sky.flux))]
        else:
            labels, technique = ("KLIP residuals", "counts"), adapted_to(KLIP(), sequence)
            both = map(Workspace, (sequence, without(sequence, sky)))
            maps = [residual_frame(each, technique, rings) for each in both]
        maps = list(map(sequence.grid.to_caller, maps))
        values = f"r = {self.r:.2f} px, θ = {self.theta:.2f}°, flux = {self.flux:.4g}"
        caption = f"{self.method}: {values}"
        return plot_companion(maps, labels, self.x, self.y, sequence.fwhm, caption, self.spectrum)

    @classmethod
    def _measured(
        cls, method: Characterizer, sequences: list[Sequence], x: float, y: float
    ) -> "Companion":
        """Measure near a working pixel of the first sequence."""
        first, found = sequences[0], method._measured(sequences, x, y)
        companion = cls._of(method.name, found, first.grid.star_xy, first.colours)
        return replace(companion, _sequence=partial(_same, first))

    @classmethod
    def _of(
        cls, method: str, found: Polar, star_xy: tuple[float, float], colours: Colours
    ) -> "Companion":
        r, theta, fluxes, covariance, flags = found
        x, y = np.add(to_pixel(r, theta, (0, 0)), star_xy)
        values = dict(
            zip(_QUANTITIES, map(float, (x, y, r, theta % 360, fluxes.mean())), strict=True)
        )
        errors: dict[str, float | None] = {f"{name}_err": None for name in _QUANTITIES}
        if covariance is not None:
            turn, place = polar_jacobian(r, theta, 0), covariance[:2, :2]
            covariance = covariance[2:, 2:]
            variances = *np.diag(turn @ place @ turn.T), *np.diag(place), covariance.mean()
            errors = dict(zip(errors, np.sqrt(variances).tolist(), strict=True))
        spectrum = MeasuredSpectrum(colours, fluxes, covariance) if len(fluxes) > 1 else None
        return cls(method, **values, **errors, flags=flags, _spectrum=spectrum)  # type: ignore[arg-type]


def _same(sequence: Sequence) -> Sequence:
    return sequence
