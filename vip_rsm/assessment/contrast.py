"""The flux that is recovered above the frame's first false positive."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..core import checks
from ..core.geometry import half_size
from ..core.tables import Scale, add_physical_columns
from ..observation.observation import Frames, Observation
from ..observation.transmission import OPEN, Transmission, read_transmission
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
    cube: Frames,
    angle_list: ArrayLike | None = None,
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
        The coronagraph's, as for `Observation` and in place of its own. The curve's fluxes are
        then those before the coronagraph; this keyword does not apply to those in `known`.
    pixel_scale, star_flux : optional
        As for `rsm`.

    Returns
    -------
    ContrastCurve
        A table with ``radius``, ``flux``, ``flux_err`` (1σ, from the number of azimuths), the
        ``completeness`` measured there, and ``converged``. A radius that did not converge gets a
        warning, and a NaN flux if no bracket was found or the cube has no data there. Where
        part of a circle is missing, the limit is that of the rest.
    """
    night = Observation(cube, angle_list, psf, fwhm, pixel_scale=pixel_scale, star_flux=star_flux)
    checks.number("completeness", completeness, 0.01, 0.99)
    trials = Campaign(night, radii, campaign)
    if radii is None:
        steps = np.round(np.r_[2:8, 8:1000:2] * trials.sequence.fwhm, 1)
        trials.radii = np.union1d(
            trials.radii[:1], steps[(steps >= trials.rings[0]) & (steps < trials.rings[-1])]
        )
    throughput = _throughput(trials, transmission, night.pixel_scale)
    # The limit is found behind the coronagraph, and divided by its transmission once, below.
    trials.sequence = replace(trials.sequence, transmission=OPEN)
    label = label_of(detector)

    limits = []
    with trials.scoring(
        trials.prepared({label: detector}), {"completeness": completeness}
    ) as score:
        for radius in trials.radii:
            if trials.blind(radius):
                limits.append(Limit(math.nan, math.nan, math.nan, False))
                continue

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
    blind = np.array([trials.blind(radius) for radius in trials.radii])
    if blind.any():
        cause = trials.sequence.coverage.cause
        checks.warn(
            f"there is no limit at radii {trials.radii[blind].tolist()}: cube is {cause} there"
        )
    if stuck := trials.radii[~table["converged"] & ~blind].tolist():
        checks.warn(f"the contrast curve did not converge at radii {stuck}")
    return add_physical_columns(table, "radius", **night._scales)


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


def _throughput(trials: Campaign, table: ArrayLike | None, pixel_scale: float | None) -> np.ndarray:
    sequence = trials.sequence
    transmission = sequence.transmission
    if table is not None:
        transmission = Transmission(*read_transmission(table, pixel_scale))
        transmission.require_pixels(sequence.fwhm, half_size(sequence.shape))
    for radius in trials.radii:
        transmission.require(radius, radius)
    return transmission(trials.radii)
