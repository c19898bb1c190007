"""Detection limits: their thresholds, and the table that holds them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike
from scipy import optimize, special

from ..core import checks
from ..core.docstrings import documented
from ..data.coverage import OBSERVED_SHARE
from ..noise.false_alarms import SIGNIFICANT, FalseAlarms
from ..noise.profile import CLIP

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNFORESEEN = 0.4  # σ by which a source's score departs from the map's plus its mean rise


class ContrastCurve(QTable):
    """The table that `contrast_curve` and `AutoResult.limits` return.

    Attributes
    ----------
    sensitivity : ndarray or None
        From `limits`, the map of the flux that is detected at each pixel; NaN where not searched.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> curve = vip_rsm.auto_rsm(data.observation, verbose=False).limits(radii=[8, 16])
    >>> bool(curve["contrast"][1] < curve["contrast"][0])
    True
    """

    sensitivity: np.ndarray | None = None

    @documented
    def plot(self, *others: QTable) -> "Figure":
        """Draw this curve and any others, beside the sensitivity map if there is one.

        Parameters
        ----------
        *others : QTable
            More curves. Each one's ``meta["detector"]`` labels it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.curve_plots import plot_contrast

        return plot_contrast([self, *others], self.sensitivity)


@dataclass(frozen=True)
class Threshold:
    """So many `sigma` at one place, or else a `false_alarm_probability` in the whole frame."""

    sigma: float | None
    false_alarm_probability: float | None

    def __post_init__(self) -> None:
        if self.false_alarm_probability is None:
            checks.number("sigma", self.sigma, 1, 8)
        elif self.sigma is None:
            checks.number("false_alarm_probability", self.false_alarm_probability, 1e-6, 0.99)
        else:
            raise ValueError("sigma and false_alarm_probability are two thresholds; give only one")

    def __str__(self) -> str:
        if self.false_alarm_probability is None:
            return f"{self.sigma:g} sigma"
        return f"false-alarm probability {self.false_alarm_probability:g}"

    def score(self, radius: np.ndarray, fwhm: float, false_alarms: FalseAlarms) -> np.ndarray:
        """Return the threshold at each radius, in standard deviations of the noise."""
        if self.false_alarm_probability is not None:
            return np.full(np.shape(radius), false_alarms.threshold(self.false_alarm_probability))
        # Mawet et al. (2014), as in VIP's contrast curves: the noise is known from few elements.
        elements = np.maximum(np.floor(2 * np.pi * radius / fwhm), 2)
        return special.stdtrit(elements - 1, special.ndtr(self.sigma)) * np.sqrt(1 + 1 / elements)


@dataclass(frozen=True)
class Depth:
    """A search's `score` and `noise`, each pixel's `radius`, and the `searched` `rings`."""

    score: np.ndarray
    noise: np.ndarray
    radius: np.ndarray
    searched: np.ndarray
    rings: np.ndarray
    fwhm: float
    false_alarms: FalseAlarms

    def limits(
        self, threshold: Threshold, completeness: float, radii: ArrayLike | None
    ) -> ContrastCurve:
        margin = special.ndtri(checks.number("completeness", completeness, 0.01, 0.99))
        rings, radius, saturated = self.rings, self.radius, self.false_alarms.saturated
        usual = rings[rings >= saturated] if rings[-1] >= saturated else rings
        listed = usual + 0.5 if radii is None else checks.vector("radii", radii)
        scores = threshold.score(listed, self.fwhm, self.false_alarms)

        fluxes = np.full(len(listed), np.nan)
        distances, noises, own = (each[self.searched] for each in (radius, self.noise, self.score))
        for row, (r, score) in enumerate(zip(listed, self._unscaled(scores), strict=True)):
            ring = np.abs(distances - r) <= 0.5
            if rings[0] <= r < rings[-1] + 1 and ring.sum() >= OBSERVED_SHARE * 2 * np.pi * r:
                fluxes[row] = _flux_at_completeness(noises[ring], own[ring], score, completeness)
        if radii is not None and np.isnan(fluxes).any():
            checks.warn(
                f"there is no limit at radii {listed[np.isnan(fluxes)].tolist()}: not searched"
            )
        if (listed[np.isfinite(fluxes)] < saturated).any():
            checks.warn(
                f"with neither rotation nor references, limits within {saturated:.1f} px can be "
                "several times too deep; measure them with contrast_curve"
            )
        meta = {"detector": f"auto_rsm, {threshold}", "completeness": completeness}
        curve = ContrastCurve({"radius": listed, "flux": fluxes, "threshold": scores}, meta=meta)
        needed = self._unscaled(threshold.score(radius, self.fwhm, self.false_alarms)) + margin
        trusted = self.searched & (radius >= min(saturated, usual[0]))
        curve.sensitivity = np.where(trusted, needed.clip(0) * self.noise, np.nan)
        return curve

    def _unscaled(self, score: np.ndarray) -> np.ndarray:
        """Return the flux, over `noise`, that gets a score: until it is fitted, it adds noise."""
        faint = np.minimum(score, self.false_alarms.threshold(SIGNIFICANT))
        left = np.maximum(1 - self.false_alarms.crowding * faint**2, 0.25)
        return np.maximum(score, faint / np.sqrt(left))


def _flux_at_completeness(
    noise: np.ndarray, score: np.ndarray, threshold: float, completeness: float
) -> float:
    """Return the flux at which this share of sources is detected, on a ring of the map."""
    if 0 < np.count_nonzero(free := score < CLIP + 1) < len(score):  # away from the sources
        noise, score = noise[free], score[free]
    needed = threshold - (score - np.median(score)).clip(-CLIP, CLIP)

    def excess(flux: float) -> float:
        return float(special.ndtr((flux / noise - needed) / UNFORESEEN).mean()) - completeness

    top = (abs(threshold) + 2 * CLIP) * noise.max()
    return 0.0 if excess(0) >= 0 else optimize.brentq(excess, 0, top, xtol=1e-9 * top)
