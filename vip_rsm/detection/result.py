"""What a detection run returns."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from astropy.table import QTable

from ..core import checks
from ..core.geometry import distance_image, star_pixel, to_polar
from ..core.tables import Scale, add_physical_columns, physical_scales
from ..output.saving import Images, current_versions, save_archive, sky_offsets
from ..techniques.base import Technique
from .peaks import find_peaks, in_wings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SATURATED = 0.999
PLATEAU = 0.9  # of a peak's height
SURE = 10.0  # the matched filter's S/N above which a source may have wings


@dataclass(frozen=True, eq=False)
class RSMResult:
    """An RSM map and what went into it.

    Attributes
    ----------
    map : ndarray
        Probability of the planet regime; 0 where not searched.
    searched : ndarray of bool
    flux, snr : dict of ndarray
        The matched filter's maps, by technique name.
    settings : dict
        The arguments that repeat the run: ``rsm(cube, angle_list, psf, **result.settings)``.
    versions : dict
        The versions of the packages that made it.
    star_xy : (float, float)
        The star's position in the maps.
    """

    map: np.ndarray = field(repr=False)
    searched: np.ndarray = field(repr=False)
    flux: dict[str, np.ndarray] = field(repr=False)
    snr: dict[str, np.ndarray] = field(repr=False)
    settings: dict[str, Any]
    versions: dict[str, str] = field(default_factory=current_versions, repr=False, kw_only=True)
    star_xy: Any = field(default=None, repr=False, kw_only=True)

    _kind: ClassVar[str] = "result"
    #: The title of the map, the label of its colours, and their power-law stretch.
    _legend: ClassVar[tuple[str, str, float]] = ("RSM map", "probability", 0.5)

    def __post_init__(self) -> None:
        if self.star_xy is None:
            object.__setattr__(self, "star_xy", star_pixel(self.map.shape))

    def candidates(
        self,
        threshold: float = 0.1,
        *,
        pixel_scale: Scale | None = None,
        star_flux: float | None = None,
    ) -> QTable:
        """List the peaks of the map above `threshold`, at least one FWHM apart, best first.

        A peak that is no brighter than the diffraction rings of another is left out.

        Returns
        -------
        QTable
            With no rows if nothing passes. ``probability`` is the peak's, and ``x``, ``y``, ``r``
            and ``theta`` are those of the pixel on its top with the most flux.
            ``flux`` and ``snr`` come from the first technique with a
            forward model, or else from the first. A `pixel_scale` or `star_flux`, here or in
            the run, adds ``separation`` and ``position_angle``, or ``contrast`` and ``delta_mag``.
        """
        threshold = checks.number("threshold", threshold, 0, 1)
        label, fwhm = self._measuring_technique, self.settings["fwhm"]
        # The probability levels off across a bright source, so the matched filter takes over.
        ranking = np.where(self.map >= SATURATED, 1 + self.snr[label].clip(0), self.map)
        peaks = find_peaks(ranking * (self.map > threshold), fwhm)
        heights = self.map[peaks[:, 1], peaks[:, 0]]
        for peak, height in zip(peaks, heights, strict=True):
            near = distance_image(self.map.shape, *peak) < fwhm / 2
            top = near & (self.map >= PLATEAU * height)
            peak[::-1] = np.argwhere(top)[self.flux[label][top].argmax()]
        x, y = peaks.T
        own = ~in_wings(peaks, self.flux[label][y, x], self.snr[label][y, x] > SURE, fwhm)
        return self._table(x[own], y[own], {"probability": heights[own]}, pixel_scale, star_flux)

    def save(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write one FITS file, with the map in its primary HDU, which `load` reads back."""
        notes = {
            "settings": self.settings,
            "labels": list(self.flux),
            "versions": self.versions,
            "star_xy": self.star_xy,
        }
        wcs = sky_offsets(self.star_xy, self.settings["pixel_scale"])
        tables = {"CANDIDATES": self.candidates()}
        save_archive(path, overwrite, self._kind, self._images(), notes, tables, wcs)

    def plot(self, snr_map: np.ndarray | None = None, candidates: QTable | None = None) -> "Figure":
        """Draw the map with its candidates circled, beside an S/N map if one is given."""
        from ..output.map_plots import plot_result

        marked = self.candidates() if candidates is None else candidates
        star, fwhm = self.star_xy, self.settings["fwhm"]
        return plot_result(self.map, snr_map, self.searched, self._legend, marked, star, fwhm)

    def _images(self) -> Images:
        images = {"PRIMARY": self.map, "SEARCHED": self.searched.astype(np.uint8)}
        for number, label in enumerate(self.flux, 1):
            images |= {f"FLUX{number}": self.flux[label], f"SNR{number}": self.snr[label]}
        return images

    @property
    def _measuring_technique(self) -> str:
        for label, technique in zip(self.flux, self.settings.get("techniques", ()), strict=False):
            if isinstance(technique, Technique) and technique.has_forward_model(
                self.settings["max_r"]
            ):
                return label
        return next(iter(self.flux))

    def _table(
        self,
        x: np.ndarray,
        y: np.ndarray,
        more: dict,
        pixel_scale: Scale | None,
        star_flux: float | None,
    ) -> QTable:
        r, theta = to_polar(x - self.star_xy[0], y - self.star_xy[1], (0, 0))
        label = self._measuring_technique
        columns = {"x": x, "y": y, "r": r, "theta": theta, **more}
        columns |= {"flux": self.flux[label][y, x], "snr": self.snr[label][y, x]}
        table = QTable(columns, meta={"flux_from": label})
        scales = physical_scales(
            self.settings["pixel_scale"] if pixel_scale is None else pixel_scale,
            self.settings["star_flux"] if star_flux is None else star_flux,
        )
        return add_physical_columns(table, "r", **scales)
