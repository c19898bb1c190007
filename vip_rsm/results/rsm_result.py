"""What a detection run returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from astropy.table import QTable, Table
from numpy.typing import ArrayLike
from scipy import ndimage

from ..core import checks
from ..core.atomic import require_free
from ..core.docstrings import documented
from ..core.geometry import distance_image, radius_image, star_pixel, to_polar
from ..core.tables import Scale, add_physical_columns, physical_scales
from ..data.night.several import Nights
from ..inference.peaks import find_peaks, in_wings
from ..inference.sources import Sources
from ..noise.false_alarms import SIGNIFICANT, FalseAlarms
from ..noise.profile import clipped_rms
from ..output.saving import Images, current_versions, save_archive, sky_offsets
from ..paper.techniques.base import Technique
from .candidates import Candidates, chance_as_text
from .limits import ContrastCurve, Depth, Threshold
from .provenance import Provenance
from .stored_sources import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    import vip_rsm

SATURATED = 0.999
PLATEAU = 0.9  # of a peak's height
SURE = 10.0  # the matched filter's S/N above which a source may have wings


@dataclass(frozen=True, eq=False)
class RSMResult:
    """What ``rsm(..., full_output=True)`` returns: the map, and what went into it.

    Attributes
    ----------
    map : ndarray
        Probability of the planet regime; 0 where not searched.
    searched : ndarray of bool
        The pixels that were searched.
    flux, snr : dict of ndarray
        The matched filter's maps, by technique name. As in `fmmf`, this `snr` is no significance:
        for that see `false_alarm_probability`, and `candidates`.
    settings : dict
        The arguments that repeat the run: ``rsm(cube, angle_list, psf, **result.settings)``.
    versions : dict
        The versions of the packages that made it.
    star_xy : (float, float)
        The star's position in the maps.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> result = vip_rsm.rsm(data.observation, techniques="klip", full_output=True, verbose=False)
    >>> round(result.candidates()["r"][0])
    12
    """

    map: np.ndarray = field(repr=False)
    searched: np.ndarray = field(repr=False)
    flux: dict[str, np.ndarray] = field(repr=False)
    snr: dict[str, np.ndarray] = field(repr=False)
    settings: dict[str, Any]
    versions: dict[str, str] = field(default_factory=current_versions, repr=False, kw_only=True)
    star_xy: tuple[float, float] = field(default=None, repr=False, kw_only=True)  # type: ignore[assignment]
    _calibrated: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    _score: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    _noise: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    _false_alarms: FalseAlarms | None = field(default=None, repr=False, kw_only=True)
    _sources: Sources | None = field(default=None, repr=False, kw_only=True)
    _provenance: Provenance = field(default_factory=Provenance, repr=False, kw_only=True)
    _joint: bool = field(default=False, repr=False, kw_only=True)
    _best: np.ndarray | None = field(default=None, repr=False, kw_only=True)

    _kind: ClassVar[str] = "result"
    #: The title of the map, the label of its colours, and their power-law stretch.
    _legend: ClassVar[tuple[str, str, float]] = ("RSM map", "probability", 0.5)

    def __post_init__(self) -> None:
        if self.star_xy is None:
            object.__setattr__(self, "star_xy", star_pixel(self.map.shape))

    @property
    def false_alarm_probability(self) -> np.ndarray:
        """The chance that noise alone gives, anywhere in the frame, a peak that ranks as high.

        It comes from the search of `auto_rsm`, and is NaN for a plain map in a file of format 1.
        It has been checked down to 0.003, and is extrapolated below.
        """
        if self._score is not None and self._false_alarms is not None:
            return self._false_alarms.probability(self._score)
        if self._calibrated is None:
            return np.full(self.map.shape, np.nan)
        return -np.expm1(1 - 1 / np.maximum(self._calibrated, 1e-300))

    @property
    def rejected_pixels(self) -> int:
        """The number of cosmic rays' and other outlying pixels that were replaced."""
        return self._provenance.notes.get("rejected", 0)

    @documented
    def candidates(
        self,
        threshold: float = 0.1,
        *,
        pixel_scale: Scale | None = None,
        star_flux: float | None = None,
    ) -> QTable:
        """List the peaks of the map above `threshold`, at least one FWHM apart, best first.

        A peak that is no brighter than the diffraction rings of another is left out. With
        channels or references there may be too few frames for the map to rise, so places with a
        false-alarm probability under 0.01 are listed too, and first.

        Parameters
        ----------
        threshold : float
            The probability, from 0 to 1, that a peak must pass.
        pixel_scale : float or Quantity
            Arcseconds per pixel; by default the run's. It adds ``separation`` and
            ``position_angle``.
        star_flux : float
            The star's counts within one FWHM; by default the run's. It adds ``contrast``.

        Returns
        -------
        QTable
            With no rows if nothing passes. ``probability`` is the peak's, and ``x``, ``y``, ``r``
            and ``theta`` are those of the pixel on its top with the most flux.
            ``false_alarm_probability`` is the lowest within half a FWHM. ``flux`` and ``snr``
            come from the first technique with a forward model, or else from the first; ``snr`` is
            divided by its scatter at that separation. A 4-D cube adds ``spectrum``, the best
            template.
        """
        threshold = checks.number("threshold", threshold, 0, 1)
        label, fwhm = self._measuring_technique, self._fwhm
        # The probability levels off across a bright source, so the matched filter takes over.
        ranking = np.where(self.map >= SATURATED, 1 + self.snr[label].clip(0), self.map)
        peaks = find_peaks(ranking * (self.map > threshold), fwhm)
        if self._joint:
            peaks = self._with_significant(peaks)
        heights = self.map[peaks[:, 1], peaks[:, 0]]
        for peak, height in zip(peaks, heights, strict=True):
            near = distance_image(self.map.shape, *peak) < fwhm / 2
            top = near & (self.map >= PLATEAU * height)
            peak[::-1] = np.argwhere(top)[self.flux[label][top].argmax()]
        x, y = peaks.T
        own = ~in_wings(peaks, self.flux[label][y, x], self.snr[label][y, x] > SURE, fwhm)
        x, y = x[own], y[own]
        core = radius_image((2 * int(fwhm / 2) + 1,) * 2) <= fwhm / 2
        chances = ndimage.minimum_filter(self.false_alarm_probability, footprint=core)[y, x]
        r, theta = to_polar(x - self.star_xy[0], y - self.star_xy[1], (0, 0))
        columns = {"x": x, "y": y, "r": r, "theta": theta, "probability": heights[own]}
        radius = distance_image(self.map.shape, *self.star_xy)
        snr = self.snr[label]
        bands = (self.searched & (np.abs(radius - r) <= fwhm) for r in radius[y, x])
        scatter = [clipped_rms(snr[band]) for band in bands]
        columns |= {"false_alarm_probability": chances, "flux": self.flux[label][y, x]}
        columns["snr"] = snr[y, x] / scatter
        if self._best is not None:
            columns["spectrum"] = self._best[y, x]
        return self._table(columns, pixel_scale, star_flux)

    @documented
    def save(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write one FITS file, with the map in its primary HDU, which `load` reads back.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}
        """
        wcs = sky_offsets(self.star_xy, self.settings["pixel_scale"])
        tables, (images, arrays, notes) = {"CANDIDATES": self.candidates()}, self._stored()
        if self._sources is not None:
            matrices, tables["SOURCES"], notes["sources"] = stored(self._sources)
            arrays |= matrices
        save_archive(path, overwrite, self._kind, images, notes, tables, wcs, arrays)

    @documented
    def plot(self, snr_map: np.ndarray | None = None, candidates: QTable | None = None) -> "Figure":
        """Draw the map. Significant candidates get a solid circle, and likely noise a dotted one.

        Parameters
        ----------
        snr_map : ndarray
            An S/N map to show beside it.
        candidates : QTable
            Those to mark, with ``x`` and ``y``. By default the first ten of `candidates`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.map_plots import plot_result

        marked = self.candidates() if candidates is None else candidates
        star, fwhm = self.star_xy, self._fwhm
        return plot_result(self.map, snr_map, self.searched, self._legend, marked, star, fwhm)

    @documented
    def report(
        self,
        path: str | PathLike,
        *,
        observation: Nights | None = None,
        overwrite: bool = False,
        star: "vip_rsm.Star | None" = None,
        grid: Table | str | PathLike = "ames-cond",
        others: Sequence["RSMResult | str | PathLike"] = (),
    ) -> None:
        """Write one HTML page, which opens offline: is there a planet, and should you believe it?

        The candidates are measured and checked on the frames, and `save` then keeps the outcome.

        Parameters
        ----------
        path : path
            The file to write.
        observation : Observation, optional
            The frames again, for a result that was saved before its first report.
        {overwrite}
        star : Star, optional
            With an age and a magnitude, it adds `masses` and `completeness` to the page.
        grid : str, path or Table
            The name, file or table of the evolutionary model for those.
        others : list of AutoResult, or of their files
            Other epochs of the `star`. They enter the completeness; its coordinates then add
            `classify_field`, and its mass adds `stack_epochs`.
        """
        # By name, as the report stands on every layer above this one.
        page, science = (import_module(f"vip_rsm.report.{name}") for name in ("page", "science"))
        require_free(Path(path).expanduser(), overwrite)
        sections = science.sections_of([self, *others], star, grid) if star or others else []
        page.write_report(self, path, observation, overwrite, sections=sections)

    def _repr_html_(self) -> str:
        from ..output.html import notebook_view

        found = self.candidates()
        shown, name = QTable(found[:10]), "false_alarm_probability"
        shown[name] = np.array(list(map(chance_as_text, shown[name])), str)
        return notebook_view(f"{self._legend[0]}: {len(found)} candidate(s)", shown, self.plot())

    def _with_significant(self, peaks: np.ndarray) -> np.ndarray:
        assert self._calibrated is not None
        sure = find_peaks(self._calibrated, self._fwhm, 1 / (1 + SIGNIFICANT))
        apart = np.linalg.norm(peaks[:, None] - sure, axis=2) >= self._fwhm
        return np.vstack([sure, peaks[apart.all(axis=1)]])

    def _stored(self) -> tuple[Images, Images, dict[str, object]]:
        """Return the maps, the other arrays and the notes."""
        return self._images(), {}, self._notes()

    def _images(self) -> Images:
        images = {"PRIMARY": self.map, "SEARCHED": self.searched.astype(np.uint8)}
        for number, label in enumerate(self.flux, 1):
            images |= {f"FLUX{number}": self.flux[label], f"SNR{number}": self.snr[label]}
        optional = {
            "CALIBRATED": self._calibrated,
            "SCORE": self._score,
            "NOISE": self._noise,
            "TEMPLATE": self._best,
        } | self._provenance.images
        return images | {name: image for name, image in optional.items() if image is not None}

    def _notes(self) -> dict[str, object]:
        notes = {"settings": self.settings, "labels": list(self.flux)}
        return notes | {
            "versions": self.versions,
            "star_xy": self.star_xy,
            "joint": self._joint,
            "tail": self._false_alarms,
            "report": self._provenance.notes,
        }

    @property
    def _fwhm(self) -> float:
        return float(np.mean(self.settings["fwhm"]))

    def _limits(
        self,
        threshold: Threshold,
        completeness: float = 0.5,
        radii: ArrayLike | None = None,
        pixel_scale: Scale | None = None,
        star_flux: float | None = None,
    ) -> ContrastCurve:
        if self._score is None or self._noise is None or self._false_alarms is None:
            raise ValueError("this result was saved without its noise; run auto_rsm again")
        radius = distance_image(self.map.shape, *self.star_xy)
        rings = np.arange(self.settings["min_r"], self.settings["max_r"] + 1)
        maps = self._score, self._noise, radius, self.searched
        fwhm = self._fwhm if self._sources is None else float(self._sources.colours.fwhms.mean())
        curve = Depth(*maps, rings, fwhm, self._false_alarms).limits(threshold, completeness, radii)
        curve.meta |= self._provenance.meta
        return add_physical_columns(curve, "radius", **self._scales(pixel_scale, star_flux))

    def _scales(
        self, pixel_scale: Scale | None, star_flux: float | None
    ) -> dict[str, float | None]:
        return physical_scales(
            self.settings["pixel_scale"] if pixel_scale is None else pixel_scale,
            self.settings["star_flux"] if star_flux is None else star_flux,
        )

    @property
    def _measuring_technique(self) -> str:
        for label, technique in zip(self.flux, self.settings.get("techniques", ()), strict=False):
            if isinstance(technique, Technique) and technique.has_forward_model(
                self.settings["max_r"]
            ):
                return label
        return next(iter(self.flux))

    def _table(
        self, columns: dict[str, np.ndarray], pixel_scale: Scale | None, star_flux: float | None
    ) -> QTable:
        if "spectrum" in columns:
            columns["spectrum"] = np.array(list(self.settings["spectrum"]))[columns["spectrum"]]
        table = Candidates(columns, meta={"flux_from": self._measuring_technique})
        table.meta |= self._provenance.meta
        return add_physical_columns(table, "r", **self._scales(pixel_scale, star_flux))
