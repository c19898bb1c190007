"""The flux that is recovered above the frame's first false positive."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..core import checks
from ..core.tables import Scale, add_physical_columns, physical_scales
from .campaign import Campaign, CampaignOptions
from .detectors import label_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOLERANCE = 0.05  # of the completeness, as in the paper
BRACKET_FACTORS = (2, 2, 2, 4, 4, 16, 16, 64)
MAX_INTERPOLATIONS = 6


class ContrastCurve(QTable):
    """The table that `contrast_curve` returns."""

    def plot(self, *others: QTable) -> "Figure":
        """Draw this curve, and any others."""
        from ..output.curve_plots import plot_contrast

        return plot_contrast([self, *others])


class Limit(NamedTuple):
    flux: float
    flux_err: float
    completeness: float
    converged: bool


def contrast_curve(
    cube: ArrayLike,
    angle_list: ArrayLike,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    detector: Any = "rsm",
    radii: ArrayLike | None = None,
    completeness: float = 0.5,
    transmission: ArrayLike | None = None,
    pixel_scale: Scale | None = None,
    star_flux: float | None = None,
    **campaign: Unpack[CampaignOptions],
) -> ContrastCurve:
    """Find, per radius, the flux at which a share of injections beats every false positive.

    Parameters
    ----------
    cube, angle_list, psf, fwhm, detector, **campaign
        As for `roc_curve`. Subtract or mask real companions: they count as false positives.
    radii : list of float, optional
        In pixels. By default every FWHM from 2 to 8, then every other one.
    completeness : float
        The share to be recovered.
    transmission : array_like, optional
        The coronagraph's, as in VIP: a row of radii and a row of transmissions, which reach 0
        at the star and 1 beyond the last radius. Fluxes are then those before the coronagraph.
    pixel_scale, star_flux : optional
        As for `rsm`.

    Returns
    -------
    ContrastCurve
        A table with ``radius``, ``flux``, ``flux_err`` (1σ, from the number of azimuths), the
        ``completeness`` measured there, and ``converged``. A radius that did not converge gets a
        warning, and a NaN flux if no bracket was found.
    """
    scales = physical_scales(pixel_scale, star_flux)
    checks.number("completeness", completeness, 0.01, 0.99)
    trials = Campaign((cube, angle_list, psf, fwhm), radii, campaign)
    if radii is None:
        steps = np.round(np.r_[2:8, 8:1000:2] * trials.sequence.fwhm, 1)
        trials.radii = np.union1d(
            trials.radii[:1], steps[(steps >= trials.rings[0]) & (steps < trials.rings[-1])]
        )
    throughput = _throughput(transmission, trials.radii)
    label = label_of(detector)

    limits = []
    with trials.scoring(
        trials.prepared({label: detector}), {"completeness": completeness}
    ) as score:
        for radius in trials.radii:

            def rate(flux: float, radius: float = radius) -> float:
                return float(
                    np.mean([s.recovered for s in score(trials.sources(radius, flux))[label]])
                )

            count = len(trials.sources(radius, 1))
            limits.append(find_limit(rate, trials.typical_limit(radius), completeness, count))

    table = ContrastCurve(
        rows=limits, names=Limit._fields, meta={"detector": label, "completeness": completeness}
    )
    table.add_column(trials.radii, 0, "radius")
    table["flux"] /= throughput
    table["flux_err"] /= throughput
    if not table["converged"].all():
        stuck = trials.radii[~table["converged"]].tolist()
        checks.warn(f"the contrast curve did not converge at radii {stuck}")
    return add_physical_columns(table, "radius", **scales)


def find_limit(rate: Callable[[float], float], guess: float, target: float, count: int) -> Limit:
    """Solve ``rate(flux) = target`` for a rate measured on `count` injections."""
    near = (guess, rate(guess))
    rising = near[1] < target
    for factor in BRACKET_FACTORS:
        flux = near[0] * factor if rising else near[0] / factor
        far = (flux, rate(flux))
        if (far[1] < target) != rising:
            break
        near = far
    else:
        return Limit(math.nan, math.nan, near[1], False)

    low, high = sorted([near, far])
    while high[0] > 2.5 * low[0]:  # a straight line is a poor guide across a wide bracket
        flux = math.sqrt(low[0] * high[0])
        found = (flux, rate(flux))
        low, high = (found, high) if found[1] < target else (low, found)
    tolerance = max(TOLERANCE, 0.5 / count) + 1e-9  # a rate moves in steps of 1 / count
    spans: list[float] = []
    for _ in range(MAX_INTERPOLATIONS):
        # The slope is only worth measuring between rates that differ by more than their noise.
        if not spans or high[1] - low[1] >= 1 / math.sqrt(count):
            spans.append((high[0] - low[0]) / (high[1] - low[1]))
        share = min(max((target - low[1]) / (high[1] - low[1]), 0.1), 0.9)
        flux = low[0] + share * (high[0] - low[0])
        found = (flux, rate(flux))
        if converged := abs(found[1] - target) <= tolerance:
            break
        low, high = (found, high) if found[1] < target else (low, found)
    return Limit(flux, spans[-1] * math.sqrt(target * (1 - target) / count), found[1], converged)


def _throughput(transmission: Any, radii: np.ndarray) -> np.ndarray:
    if transmission is None:
        return np.ones(len(radii))
    table = checks.floats("transmission", transmission)
    if table.ndim != 2 or len(table) != 2 or not (np.diff(table[0]) > 0).all():
        raise ValueError(
            f"transmission has shape {table.shape}; it must be a row of rising radii and a row "
            "of transmissions"
        )
    table = table if table[0, 0] == 0 else np.pad(table, [(0, 0), (1, 0)])
    throughput = np.interp(radii, table[0], table[1], right=1)
    for radius, value in zip(radii, throughput, strict=True):
        checks.number(f"transmission at radius {radius:g}", value, 1e-6, 1.5)
    return throughput
