"""The motion of every source in a field."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from astropy import units
from astropy.table import QTable, vstack

from ..core import checks
from ..core.docstrings import documented
from ..core.epoch import Epoch
from ..core.parallel import progress
from ..core.quantities import positive_quantity
from ..core.tables import rounded_for_display
from ..io.astrometry import Astrometry, read_astrometry
from ..io.named_tables import TableOrPath
from ..noise.false_alarms import SIGNIFICANT
from .epochs import ResultOrPath, Search, dates_of, searches_of
from .matching import Sighting, matched
from .motion import Motion
from .star import Star, require_star
from .tracks import Host

if TYPE_CHECKING:
    from ..output.figure import Figure

CENTRING = 0.2  # pixels along each axis, by which an epoch's positions may be off together


@dataclass(frozen=True, eq=False)
class FieldMotion:
    """What `classify_field` returns.

    Attributes
    ----------
    objects : QTable
        Each ``object``, its ``verdict`` and ``probability_bound`` as in `Motion`, its ``n_epochs``,
        and its first ``separation`` and ``position_angle``. One that is seen once is "undecided",
        with a probability of NaN. From results, ``candidate`` has its row in each one's
        ``candidates()``, or -1.
    astrometry : QTable
        All positions, with their ``epoch`` and ``object``, for `write_orbitize`.
    motions : dict of Motion
        By object, for those that are seen more than once.

    Examples
    --------
    >>> import astropy.units as u, vip_rsm
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.table import QTable
    >>> motion = {"pm_ra_cosdec": 0 * u.mas / u.yr, "pm_dec": 200 * u.mas / u.yr}
    >>> star = vip_rsm.Star(parallax="20 mas", coordinates=SkyCoord(80, -50, unit="deg", **motion))
    >>> rows = [("2020-01-01", 900, 3, 45.0, 0.2), ("2022-01-01", 905, 3, 45.6, 0.2)]
    >>> table = QTable(rows=rows, names=("epoch", "sep", "sep_err", "pa", "pa_err"))
    >>> list(vip_rsm.classify_field(table, star, verbose=False).motions)
    ['1']
    """

    objects: QTable
    astrometry: QTable = field(repr=False)
    motions: dict[str, Motion] = field(repr=False)
    _places: list[np.ndarray] = field(repr=False)

    def plot(self) -> "Figure":
        """Draw each object's path on the sky, coloured by its verdict.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.motion_plots import plot_field

        return plot_field(self._places, list(self.objects["object"]), list(self.objects["verdict"]))


@documented
def classify_field(
    results: Sequence[ResultOrPath] | TableOrPath,
    star: Star,
    *,
    epochs: Sequence[Epoch] | None = None,
    position_err: units.Quantity | None = None,
    prior: float = 0.5,
    verbose: bool = True,
) -> FieldMotion:
    """Match the sources of several epochs, and say of each whether it is bound to the star.

    Parameters
    ----------
    results : list of AutoResult or of their files; or a Table or path
        Searches with a pixel scale and an epoch, whose candidates under a false-alarm probability
        of 0.01 are matched. Or a table of positions, such as orbitize!'s, with a column ``object``.
    star : Star
        With its ``parallax``, and ``coordinates`` with the proper motion; and perhaps its ``mass``.
    epochs : list of dates, optional
        One for each result, in place of their own.
    position_err : Quantity, optional
        The error of each result's centring, scale and north, along each axis, which is added to
        the fit's. By default a fifth of a pixel.
    prior : float
        The probability that a source is bound, before its motion is known.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    FieldMotion
        With the tables ``objects`` and ``astrometry``, each object's ``motions``, and ``plot()``.

    Examples
    --------
    >>> import astropy.units as u, vip_rsm
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.table import QTable
    >>> motion = {"pm_ra_cosdec": 0 * u.mas / u.yr, "pm_dec": 200 * u.mas / u.yr}
    >>> star = vip_rsm.Star(parallax="20 mas", coordinates=SkyCoord(80, -50, unit="deg", **motion))
    >>> rows = [("2020-01-01", 900, 3, 45.0, 0.2), ("2022-01-01", 905, 3, 45.6, 0.2)]
    >>> table = QTable(rows=rows, names=("epoch", "sep", "sep_err", "pa", "pa_err"))
    >>> vip_rsm.classify_field(table, star, verbose=False).objects["verdict"].tolist()
    ['bound']
    """
    host, prior = Host.of(require_star(star)), checks.number("prior", prior, 1e-12, 1 - 1e-12)
    ranks = None
    if isinstance(results, list | tuple):
        objects, ranks = _of_searches(searches_of(results), epochs, position_err, host)
    elif epochs is not None or position_err is not None:
        raise ValueError("epochs and position_err are for a list of results; a table has its own")
    else:
        objects = read_astrometry(results)

    motions, tables, rows = {}, [], []
    with progress("motion", len(objects), verbose, "object") as bar:
        for name, data in objects.items():
            verdict, chance, table = "undecided", np.nan, data.table()
            if len(table) > 1:
                motions[name] = motion = Motion._of(data, host, prior)
                verdict, chance = motion.verdict, motion.probability_bound
            table.add_column(name, 1, "object")
            tables.append(table)
            rows.append(
                (name, verdict, chance, len(table), *table["separation", "position_angle"][0])
            )
            bar.update()
    names = "object", "verdict", "probability_bound", "n_epochs", "separation", "position_angle"
    found = QTable(rows=rows, names=names) if rows else QTable(names=names)
    if ranks is not None:
        found["candidate"] = ranks
    paths = [data.places for data in objects.values()]
    return FieldMotion(rounded_for_display(found), vstack(tables or [QTable()]), motions, paths)


def _of_searches(
    searches: list[Search],
    epochs: Sequence[Epoch] | None,
    position_err: units.Quantity | None,
    host: Host,
) -> tuple[dict[str, Astrometry], np.ndarray]:
    """Return each object's positions, and its rank among each search's candidates."""
    mjd = dates_of(searches, epochs)
    if position_err is not None:
        position_err = positive_quantity("position_err", position_err, units.mas, or_zero=True)
    found = [_sightings(searches[k], k, mjd[k], position_err) for k in np.argsort(mjd)]
    objects = matched(found, host)
    ranks = np.full((len(objects), len(searches)), -1)
    for row, sightings in zip(ranks, objects, strict=True):
        row[[each.index for each in sightings]] = [each.rank for each in sightings]
    positions = (Astrometry.joined([each.position for each in seen]) for seen in objects)
    return {str(number): each for number, each in enumerate(positions, 1)}, ranks


def _sightings(
    search: Search, index: int, mjd: float, position_err: units.Quantity | None
) -> list[Sighting]:
    scale, table = 1000 * search.setting("pixel_scale"), search.result.candidates()
    shared = CENTRING * scale if position_err is None else position_err.value
    r, r_err, theta, theta_err = (np.array(table[n]) for n in ("r", "r_err", "theta", "theta_err"))
    polar = [r * scale, r_err * scale, theta - 90, theta_err]
    found = Astrometry.polar(np.full(len(table), mjd), np.array(polar), np.zeros(len(table)))
    found = found._replace(covariances=found.covariances + shared**2 * np.eye(2))
    contrasts = table["contrast"] if "contrast" in table.colnames else np.zeros(len(table))
    return [
        Sighting(index, int(rank), found.rows([int(rank)]), contrasts[rank], search.band)
        for rank in np.flatnonzero(table["false_alarm_probability"] < SIGNIFICANT)
    ]
