"""Errors of position and flux against flux, for any characterisation methods."""

import math
import time
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..characterization.base import Characterizer
from ..characterization.registry import as_characterizer
from ..core import checks
from ..core.checks import NoSourceError
from ..core.docstrings import documented
from ..core.geometry import to_pixel
from ..data.night.observation import Frames
from ..model.source import Source
from ..paper.workspace import Workspace
from ..results.companion import Companion
from .campaign import Campaign, CampaignOptions, night_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPER_METHODS = {
    "forward": "rsm:estimator=forward",
    "forward-backward": "rsm",
    "negfc": "negfc",
}
_COLUMNS = ("position_rms", "flux_bias", "position_coverage", "flux_coverage", "failed", "seconds")


class AstrometryStudy(QTable):
    """The table that `astrometry_study` returns.

    Examples
    --------
    >>> import vip_rsm
    >>> from astropy.table import QTable
    >>> issubclass(vip_rsm.AstrometryStudy, QTable)
    True
    """

    def plot(self) -> "Figure":
        """Draw the position error against flux, with a panel per radius.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.curve_plots import plot_astrometry

        return plot_astrometry(self)


@documented
def astrometry_study(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    methods: Iterable[str | Characterizer] | None = None,
    radii: ArrayLike | None = None,
    fluxes: ArrayLike | None = None,
    **campaign: Unpack[CampaignOptions],
) -> AstrometryStudy:
    """Inject companions, measure them with several methods, and compare the errors.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm}
    methods : list or dict, optional
        Methods of `characterize`; a dict's keys label them. By default the paper's: the forward
        map, the forward-backward map and NEGFC.
    {radii}
    fluxes : list of float, or one list for each radius
        In counts within one FWHM. By default 1 to 6 times the detection limit.
    **campaign
        The other parameters, below.

    Returns
    -------
    AstrometryStudy
        Per ``method``, ``radius`` and ``flux``: ``position_rms`` in pixels per axis; the mean
        relative ``flux_bias``; the shares of 1σ errors that cover the truth, NaN without
        errors; the number that ``failed`` for want of a source; and ``seconds`` per fit.

    Other Parameters
    ----------------
    {campaign}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> quick = {"radii": [12], "azimuths": 2, "verbose": False}
    >>> study = vip_rsm.astrometry_study(data.observation, methods=["rsm"], fluxes=[9000], **quick)
    >>> bool(study["position_rms"][0] < 1)
    True
    """
    methods = (
        PAPER_METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    )
    if not isinstance(methods, Mapping):
        methods = {getattr(method, "name", method): method for method in methods}
    chosen = {str(label): as_characterizer(method) for label, method in methods.items()}
    trials = Campaign(night_of(cube, angle_list, psf, fwhm, options=campaign), radii, campaign)
    flux_rows = trials.fluxes(fluxes, np.arange(1, 7))
    sources = [
        s
        for r, row in zip(trials.radii, flux_rows, strict=True)
        for f in row
        for s in trials.sources(r, f)
    ]
    identity = {"methods": repr(chosen), "fluxes": [r.tolist() for r in flux_rows], "wings": True}
    with trials.running(partial(_misses, chosen), identity) as run:
        outcomes = run(sources)

    places = np.array(sources)[:, [0, 2]]
    rows = []
    for label in chosen:
        misses = np.array([outcome[label] for outcome in outcomes], float)
        for place in np.unique(places, axis=0):
            rows.append(
                (label, *place, *_statistics(misses[(places == place).all(axis=1)], place[1]))
            )
    return AstrometryStudy(rows=rows, names=("method", "radius", "flux", *_COLUMNS))


def _misses(
    methods: dict[str, Characterizer], workspace: Workspace, source: Source
) -> dict[str, list]:
    """Return each method's misses in x, y and flux, its errors on them, and its time."""
    x, y = to_pixel(source.r, source.theta, workspace.sequence.shape)
    outcome: dict[str, list] = {}
    for label, method in methods.items():
        started = time.perf_counter()
        try:
            with checks.unheard():
                found = Companion._measured(method, [workspace.sequence], round(x), round(y))
            found_x, found_y = to_pixel(found.r, found.theta, workspace.sequence.shape)
            misses = [found_x - x, found_y - y, found.flux - source.flux]
            outcome[label] = [*misses, found.x_err, found.y_err, found.flux_err]
        except NoSourceError:
            outcome[label] = [None] * 6
        outcome[label].append(time.perf_counter() - started)
    return outcome


def _statistics(outcomes: np.ndarray, flux: float) -> tuple:
    found = outcomes[np.isfinite(outcomes[:, 0])]
    costs = len(outcomes) - len(found), outcomes[:, 6].mean()
    if not len(found):
        return *[math.nan] * 4, *costs
    covered = np.abs(found[:, :3]) <= found[:, 3:6]  # a missing error covers nothing
    coverage = (covered[:, :2].mean(), covered[:, 2].mean())
    if np.isnan(found[:, 3:6]).all():
        coverage = (math.nan, math.nan)
    return np.sqrt(np.mean(found[:, :2] ** 2)), found[:, 2].mean() / flux, *coverage, *costs
