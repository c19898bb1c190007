"""What a detection run returns."""

from dataclasses import dataclass, field
from importlib.metadata import version
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable

from .. import checks
from ..geometry import distance_image, to_polar
from ..tables import add_physical_columns, physical_scales
from ..techniques.base import BandTechnique
from .peaks import find_peaks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SATURATED = 0.999
PLATEAU = 0.9  # of a peak's height


def current_versions() -> dict[str, str]:
    packages = ("vip_rsm", "vip_hci", "numpy", "scipy", "astropy", "numba")
    return {package: version(package) for package in packages}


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
    """

    map: np.ndarray = field(repr=False)
    searched: np.ndarray = field(repr=False)
    flux: dict[str, np.ndarray] = field(repr=False)
    snr: dict[str, np.ndarray] = field(repr=False)
    settings: dict[str, Any]
    versions: dict[str, str] = field(default_factory=current_versions, repr=False, kw_only=True)

    def candidates(
        self, threshold: float = 0.1, *, pixel_scale: Any = None, star_flux: float | None = None
    ) -> QTable:
        """List the peaks of the map above `threshold`, at least one FWHM apart, best first.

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
        return self._table(x, y, {"probability": heights}, pixel_scale, star_flux)

    def save(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write one FITS file, with the map in its primary HDU, which `load` reads back."""
        from ..io.results import write_result

        write_result(self, path, overwrite)

    def plot(self, snr_map: np.ndarray | None = None, candidates: QTable | None = None) -> "Figure":
        """Draw the map with its candidates circled, beside an S/N map if one is given."""
        from ..plotting import plot_result

        return plot_result(self, snr_map, self.candidates() if candidates is None else candidates)

    @property
    def _measuring_technique(self) -> str:
        for label, technique in zip(self.flux, self.settings.get("techniques", ()), strict=False):
            banded = isinstance(technique, BandTechnique)
            if banded and technique.has_forward_model(self.settings["max_r"]):
                return label
        return next(iter(self.flux))

    def _table(
        self, x: np.ndarray, y: np.ndarray, more: dict, pixel_scale: Any, star_flux: Any
    ) -> QTable:
        r, theta = to_polar(x, y, self.map.shape)
        label = self._measuring_technique
        columns = {"x": x, "y": y, "r": r, "theta": theta, **more}
        columns |= {"flux": self.flux[label][y, x], "snr": self.snr[label][y, x]}
        table = QTable(columns, meta={"flux_from": label})
        scales = physical_scales(
            self.settings["pixel_scale"] if pixel_scale is None else pixel_scale,
            self.settings["star_flux"] if star_flux is None else star_flux,
        )
        return add_physical_columns(table, "r", **scales)


@dataclass(frozen=True, eq=False)
class AutoResult(RSMResult):
    """What `auto_rsm` returns; ``auto_rsm(cube, angle_list, psf, **result.settings)`` repeats it.

    Attributes
    ----------
    map : ndarray
        The calibrated map, 1 / (1 + N), N being the number of noise peaks per frame expected to
        rank higher: 0.5 means one. It means the same at every separation.
    probability : ndarray
        The paper's plain RSM map with the chosen settings.
    score : ndarray
        The statistic behind the map, in standard deviations of the noise.
    """

    probability: np.ndarray = field(repr=False)
    score: np.ndarray = field(repr=False)

    @property
    def false_alarm_probability(self) -> np.ndarray:
        """The chance that noise alone gives, anywhere in the frame, a peak that ranks as high."""
        return -np.expm1(1 - 1 / np.maximum(self.map, 1e-300))

    @property
    def recipe(self) -> QTable:
        """The channels chosen, from each ``start`` outwards; lengths are in FWHM."""
        return QTable(rows=self.settings["recipe"])

    def candidates(
        self, threshold: float = 0.5, *, pixel_scale: Any = None, star_flux: float | None = None
    ) -> QTable:
        """List the calibrated map's peaks, as `RSMResult.candidates` does.

        There are two more columns, ``false_alarm_probability`` and ``score``; ``probability``
        is the plain RSM map's.
        """
        x, y = find_peaks(
            self.map, self.settings["fwhm"], checks.number("threshold", threshold, 0, 1)
        ).T
        columns = {"false_alarm_probability": self.false_alarm_probability[y, x]}
        columns |= {"score": self.score[y, x], "probability": self.probability[y, x]}
        return self._table(x, y, columns, pixel_scale, star_flux)
