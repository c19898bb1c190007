"""What `auto_rsm` returns."""

from dataclasses import dataclass, field

import numpy as np
from astropy.table import QTable

from ..core import checks
from ..core.tables import Scale
from ..detection.peaks import find_peaks
from ..detection.result import RSMResult
from ..output.saving import Images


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

    _kind = "auto"
    _legend = ("Calibrated map", "1 / (1 + false peaks expected)", 1.0)

    @property
    def false_alarm_probability(self) -> np.ndarray:
        """The chance that noise alone gives, anywhere in the frame, a peak that ranks as high."""
        return -np.expm1(1 - 1 / np.maximum(self.map, 1e-300))

    @property
    def recipe(self) -> QTable:
        """The channels chosen, from each ``start`` outwards; lengths are in FWHM."""
        return QTable(rows=self.settings["recipe"])

    def candidates(
        self,
        threshold: float = 0.5,
        *,
        pixel_scale: Scale | None = None,
        star_flux: float | None = None,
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

    def _images(self) -> Images:
        return super()._images() | {"PROBABILITY": self.probability, "SCORE": self.score}
