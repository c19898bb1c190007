"""What `auto_rsm` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from astropy.table import QTable
from astropy.time import Time
from numpy.typing import ArrayLike

from ..characterization.base import Polar
from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import to_polar
from ..core.tables import Scale
from ..inference.peaks import find_peaks
from ..noise.false_alarms import SIGNIFICANT
from ..output.saving import Images
from .companion import Companion
from .disk import Disk
from .limits import ContrastCurve, Threshold
from .rsm_result import RSMResult
from .stored_disk import stored

FITTED = ("r", "theta", "flux", "r_err", "theta_err", "flux_err")
Lazy = np.ndarray | Callable[[], np.ndarray]


class _OnDemand:
    """A field that may be given as a function, which is called when it is first read."""

    def __get__(self, result: object, kind: type | None = None) -> np.ndarray:
        held: dict = vars(result) if result else {"probability": self}
        if callable(held["probability"]):
            held["probability"] = held["probability"]()
        return held["probability"]

    def __set__(self, result: object, value: Lazy) -> None:
        vars(result)["probability"] = value


@dataclass(frozen=True, eq=False)
class AutoResult(RSMResult):
    """What `auto_rsm` returns; ``auto_rsm(cube, angle_list, psf, **result.settings)`` repeats it.

    Attributes
    ----------
    map : ndarray
        The calibrated map, 1 / (1 + N), N being the number of noise peaks per frame expected to
        rank higher: 0.5 means one. It means the same at every separation.
    probability : ndarray
        The RSM map of the whitened frames. It is computed when it is first read, and until then
        the result keeps an array as large as the frames.
    score : ndarray
        The statistic behind the map, in standard deviations of the noise.
    noise : ndarray
        The flux of a source with a score of 1, and the first spectral template; None in a file
        of format 1. `limits` are for that template too.
    disk : Disk or None
        The extended light, if ``disk=True`` asked for it. The maps are of the frames less that.
    searched : ndarray of bool
        The pixels that were searched. All maps are 0 elsewhere.
    flux, snr : dict of ndarray
        Under the key "auto", the maps of the best-fitting flux and of its S/N.
    settings, versions : dict
        The arguments of the run, and the versions of the packages that made it.
    star_xy : (float, float)
        The star's position in the maps.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> result = vip_rsm.auto_rsm(data.observation, verbose=False)
    >>> len(result.companions()), result.limits().colnames[:2]
    (1, ['radius', 'flux'])
    """

    probability: np.ndarray = field(repr=False)
    score: np.ndarray = field(repr=False)
    noise: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    disk: Disk | None = field(default=None, repr=False, kw_only=True)

    _kind = "auto"
    _legend = ("Calibrated map", "1 / (1 + false peaks expected)", 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, image in (
            ("_calibrated", self.map),
            ("_score", self.score),
            ("_noise", self.noise),
        ):
            object.__setattr__(self, name, image)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"probability": self.probability}  # and so without the frames

    @documented
    def candidates(
        self,
        threshold: float = 0.5,
        *,
        pixel_scale: Scale | None = None,
        star_flux: float | None = None,
    ) -> QTable:
        """List the fitted sources and the other peaks of the calibrated map, best first.

        Parameters
        ----------
        threshold : float
            The value of `map` that a row must pass. At 0.5, noise gives about one.
        pixel_scale : float or Quantity
            Arcseconds per pixel; by default the run's. It adds ``separation`` and
            ``position_angle``.
        star_flux : float
            The star's counts within one FWHM; by default the run's. It adds ``contrast``.

        Returns
        -------
        QTable
            ``x`` and ``y`` are whole pixels. Under a ``false_alarm_probability`` of 0.01, ``r``,
            ``theta`` and ``flux`` come from the fit of all sources together, with their 1σ
            ``r_err``, ``theta_err`` and ``flux_err``; the other rows have those of their pixel.
            ``score`` is the S/N, and so is ``snr``; ``probability`` is the
            RSM map's. ``flags`` names what is doubtful: "blended", "extended", "on a disk", "near
            an edge", "seen in one frame" or "not converged". A 4-D cube adds ``spectrum``, the
            best template. Probabilities under 0.003 are extrapolated, and print as that bound.
        """
        rows = self._rows(checks.number("threshold", threshold, 0, 1))
        x, y = rows["x"], rows["y"]
        rows["probability"] = self.probability[y, x]
        return self._table(rows, pixel_scale, star_flux)

    def companions(self) -> list[Companion]:
        """Return each significant source of the search's own fit, in the order of `candidates`.

        Returns
        -------
        list of Companion
            As from `characterize`; with a 4-D cube, each has its spectrum.
        """
        if (sources := self._sources) is None:
            raise ValueError("this result was saved without its sources; run auto_rsm again")
        epoch, band = map(self._provenance.notes.get, ("epoch", "band"))
        time = None if epoch is None else Time(epoch, format="mjd")
        scales = {name: self.settings[name] for name in ("pixel_scale", "star_flux")}
        frames = partial(self._provenance.sequence, self.settings["max_r"])
        companions = []
        for k in self._listed()[0]:
            flags, covariance = sources.flags[k], sources.covariance[k, :, k]
            found = Polar(sources.r[k], sources.theta[k], sources.flux[k], covariance, flags)
            companion = Companion._of("forward-model", found, self.star_xy, sources.colours)
            companions.append(
                replace(companion, _scales=scales, _epoch=time, _band=band, _sequence=frames)
            )
        return companions

    @documented
    def limits(
        self,
        sigma: float | None = None,
        *,
        false_alarm_probability: float | None = None,
        completeness: float = 0.5,
        radii: ArrayLike | None = None,
        pixel_scale: Scale | None = None,
        star_flux: float | None = None,
    ) -> ContrastCurve:
        """Return the flux that this search detects, at each separation: its contrast curve.

        Parameters
        ----------
        sigma : float, optional
            The threshold, by default 5, with the small-sample correction of Mawet et al. (2014).
        false_alarm_probability : float, optional
            In place of `sigma`, the chance that noise passes the threshold anywhere in the frame.
        completeness : float
            The share of the sources of that flux that pass the threshold, on top of the peaks and
            troughs that this map has.
        radii : list of float, optional
            In pixels. By default the middle of every searched ring. With neither rotation nor
            references those within 3 FWHM are left out, as they can be several times too deep.
        pixel_scale : float or Quantity
            Arcseconds per pixel; by default the run's. It adds ``separation`` and
            ``position_angle``.
        star_flux : float
            The star's counts within one FWHM; by default the run's. It adds ``contrast``.

        Returns
        -------
        ContrastCurve
            With ``radius``, ``flux`` and the ``threshold`` on `score`, and the map of the flux as
            its ``sensitivity``. Where part of a circle is not searched, the limit is that of the
            rest, or NaN, with a warning, if that is under a fifth.
        """
        default = 5 if sigma is None and false_alarm_probability is None else sigma
        threshold = Threshold(default, false_alarm_probability)
        return self._limits(threshold, completeness, radii, pixel_scale, star_flux)

    def _rows(self, threshold: float) -> dict[str, np.ndarray]:
        """Return the columns of the fitted sources and of the peaks apart from them."""
        ranks, *pixels = self._listed()
        x, y = find_peaks(self.map, self._fwhm, threshold).T
        apart = (np.hypot(x[:, None] - pixels[0], y[:, None] - pixels[1]) >= self._fwhm).all(axis=1)
        if self._sources is not None:  # one beyond the rings may have its flank in them
            places = x + 1j * y - complex(*self.star_xy)
            apart &= ~self._sources.sky.covers(places, self._fwhm)
        x, y = np.hstack([pixels, [x[apart], y[apart]]])
        r, theta = to_polar(x - self.star_xy[0], y - self.star_xy[1], (0, 0))
        score, flux = self.score[y, x], self.flux["auto"][y, x]
        rows = {"x": x, "y": y, "r": r, "theta": theta}
        rows |= {"false_alarm_probability": self.false_alarm_probability[y, x], "score": score}
        rows |= {"probability": score * 0, "flux": flux, "snr": score.copy()}
        if self._best is not None:
            rows["spectrum"] = self._best[y, x]
        # A peak's top is uncertain by its width over its height, and its pixel by 1/√12.
        roughness = self._false_alarms.roughness if self._false_alarms else 0
        r_err = np.sqrt(1 / ((roughness or 8 / self._fwhm**2) * np.maximum(score, 1) ** 2) + 1 / 12)
        flux_err = np.abs(flux / score) if self.noise is None else self.noise[y, x]
        rows |= {"r_err": r_err, "theta_err": np.degrees(r_err / r), "flux_err": flux_err}
        flags = [""] * len(x)
        if (sources := self._sources) is not None:
            fitted = sources.r, sources.theta, sources.flux.mean(axis=1), *sources.errors
            for name, values in zip(FITTED, fitted, strict=True):
                rows[name][: len(ranks)] = values[ranks]
            flags[: len(ranks)] = [sources.flags[k] for k in ranks]
        rows["flags"], order = np.array(flags, str), np.argsort(-score, kind="stable")
        order = order[self.map[y, x][order] > threshold]
        return {name: values[order] for name, values in rows.items()}

    def _listed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the ranks of the significant sources, best first, and their pixels' x and y."""
        if self._sources is None:
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0, int)
        # Each gets the highest of the four pixels around it.
        places = self._sources.sky.places + complex(*self.star_xy)
        x = (np.floor(places.real).astype(int) + np.c_[[0, 1, 0, 1]]).clip(0, len(self.map.T) - 1)
        y = (np.floor(places.imag).astype(int) + np.c_[[0, 0, 1, 1]]).clip(0, len(self.map) - 1)
        top = self.score[y, x].argmax(axis=0), np.arange(len(places))
        x, y = x[top], y[top]
        ranks = np.argsort(-self.score[y, x], kind="stable")
        ranks = ranks[self.false_alarm_probability[y, x][ranks] < SIGNIFICANT]
        return ranks, x[ranks], y[ranks]

    def _stored(self) -> tuple[Images, Images, dict[str, object]]:
        images, arrays, notes = super()._stored()
        if self.disk is None:
            return images, arrays, notes
        maps, likelihood, notes["disk"] = stored(self.disk)
        return images | maps, arrays | likelihood, notes

    def _images(self) -> Images:
        images = super()._images()
        del images["CALIBRATED"]
        if isinstance(ignored := self.settings.get("ignore"), np.ndarray):
            images["IGNORED"] = ignored.astype(np.uint8)
        return images | {"PROBABILITY": self.probability}

    def _notes(self) -> dict[str, object]:
        plain = {n: v for n, v in self.settings.items() if not isinstance(v, np.ndarray)}
        return super()._notes() | {"settings": plain}


# Only now, or the dataclass would take it for the field's default.
AutoResult.probability = _OnDemand()  # type: ignore[assignment, misc]
