"""Contrasts as masses, through an evolutionary model."""

import math
from typing import TYPE_CHECKING

import numpy as np
from astropy import units
from astropy.table import QTable

from ..core import checks
from ..core.docstrings import documented
from ..core.tables import rounded_for_display
from ..io.named_tables import TableOrPath, find_column, numbers, read_table
from ..results.candidates import Candidates
from .grids import DEFAULT_GRID, Grid, Isochrone
from .photometry import Photometry, contrasts_of
from .star import Star, require_star

if TYPE_CHECKING:
    from ..output.figure import Figure


class MassTable(Candidates):
    """The table that `masses` returns."""

    def plot(self) -> "Figure":
        """Draw the masses, with the range that the age allows, against the separation."""
        from ..output.science_plots import plot_masses

        return plot_masses(self)


@documented
def masses(
    table: TableOrPath,
    star: Star,
    grid: TableOrPath = DEFAULT_GRID,
    band: str | None = None,
    *,
    limit: bool | None = None,
) -> MassTable:
    """Turn the contrasts of detection limits, or of companions, into masses.

    Parameters
    ----------
    table : Table or path
        With ``contrast``, the companion's flux over the star's, or else ``delta_mag``.
    star : Star
        With its ``parallax``, ``age`` and ``magnitude``, and perhaps ``age_err``.
    grid : str, path or Table
        The evolutionary model: "ames-cond", "bhac15", "bex-2", "bex-3" or a plugin's; a file in
        the layout of one of those; or a table of ``age``, ``mass`` and absolute magnitudes.
    band : str, optional
        The grid's column. By default the observation's band, or else the star's.
    limit : bool, optional
        Whether the rows are detection limits. By default they are, unless the table has a
        position angle, or errors that are not those of a contrast curve.

    Returns
    -------
    QTable
        A copy, which can ``plot()`` itself, with these columns added, in Jupiter masses:

        ``mass``
            The highest mass that has this contrast at the star's age.
        ``mass_bound``
            "<" or ">" outside the grid, where ``mass`` is only a bound; "?" if it is not even that.
        ``mass_min``, ``mass_max``
            The range that the age's error allows; 0 or infinity where that leaves the grid.
        ``mass_solutions``
            Unless the rows are limits: every mass that has this contrast, and then NaN. The range
            covers them all.
        ``mass_err``
            With ``contrast_err``: what that error alone does to ``mass``.
        ``grid``
            The model's name. The table's ``meta`` has the band and the ages.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.table import QTable
    >>> from vip_rsm import Star, masses
    >>> grid = QTable({"age": [20, 20] * u.Myr, "mass": [1, 100] * u.Mjup, "H": [15.0, 5.0]})
    >>> star = Star(parallax=100 * u.mas, age=20 * u.Myr, magnitude=0, band="H")
    >>> masses(QTable({"contrast": [1e-4]}), star, grid)["mass"].round(1)
    <Quantity [10.] jupiterMass>
    """
    found = MassTable(read_table(table, "table", ("contrast", "delta_mag")))
    ages, contrast = require_star(star)._ages, contrasts_of(found, "table")
    photometry = Photometry.of(star, grid, found.meta.get("band"), band)
    model, errors = photometry.grid, find_column(found, "contrast_err")
    if limit is None:
        measured = errors or find_column(found, "position_angle", "pa", "theta")
        limit = "completeness" in found.meta or not measured
    limit = checks.flag("limit", limit)
    magnitudes = photometry.magnitudes(contrast)

    low, high = _interval(model, ages[1], magnitudes, True)
    under, over = low == 0, high == math.inf
    found["mass"] = np.select([under & over, over], [np.nan, low], high) * units.M_jup
    found["mass_bound"] = np.select([under & over, under, over], ["?", "<", ">"], "")
    # Magnitudes are linear between the grid's ages, so the extremes are at those or at the ends.
    tried = [*ages, *model.ages[(model.ages > ages[0]) & (model.ages < ages[2])]]
    lows, highs = np.swapaxes([_interval(model, age, magnitudes, limit) for age in tried], 0, 1)
    found["mass_min"], found["mass_max"] = lows.min(0) * units.M_jup, highs.max(0) * units.M_jup
    if not limit:
        listed = _solutions(model.isochrone(ages[1]), magnitudes)
        found["mass_solutions"] = listed * (np.nan if model.side(ages[1]) else 1) * units.M_jup
    if errors:
        error = numbers(found, errors, units.one, units.one)
        fainter, brighter = (
            _interval(model, ages[1], photometry.magnitudes(contrast + sign * error), True)[1]
            for sign in (-1, 1)
        )
        spread = np.where(under | over, np.nan, brighter) - fainter.clip(None, 1e9)
        found["mass_err"] = spread / 2 * units.M_jup
    found["grid"] = np.full(len(found), model.name)
    found.meta |= {"grid": model.name, "band": model.band, "limit": limit}
    found.meta |= dict(zip(("age_min_myr", "age_myr", "age_max_myr"), ages.tolist(), strict=True))
    _warn_of_bounds(found, model, ages[1])
    return rounded_for_display(found)


def _interval(grid: Grid, age: float, magnitudes: np.ndarray, highest: bool) -> np.ndarray:
    """Return the least and the greatest mass for each magnitude, or for its `highest` solution."""
    isochrone, side = grid.isochrone(age), grid.side(age)
    ends = np.full((2, len(magnitudes)), np.nan)
    for row in np.flatnonzero(np.isfinite(magnitudes)):
        found = list(isochrone.solutions(magnitudes[row]))
        if magnitudes[row] < isochrone.magnitudes[-1] - 1e-9:
            low, high = isochrone.masses[-1] if highest or not found else found[0], math.inf
        elif not found:
            low, high = 0.0, isochrone.masses[0]
        else:
            low, high = found[-1 if highest else 0], found[-1]
        # Planets fade, so the grid's nearest age still bounds the mass on one side.
        ends[:, row] = 0 if side < 0 else low, math.inf if side > 0 else high
    return ends


def _solutions(isochrone: Isochrone, magnitudes: np.ndarray) -> np.ndarray:
    listed = [isochrone.solutions(magnitude) for magnitude in magnitudes]
    padded = np.full((len(listed), max([1, *map(len, listed)])), np.nan)
    for row, each in zip(padded, listed, strict=True):
        row[: len(each)] = each
    return padded


def _warn_of_bounds(found: QTable, grid: Grid, age: float) -> None:
    if count := np.count_nonzero(found["mass_bound"] != ""):
        lightest, heaviest = grid.isochrone(age).masses[[0, -1]]
        span = f"{lightest:.3g} to {heaviest:.3g} Jupiter masses at this age"
        if grid.side(age):
            span = f"ages of {grid.ages[0]:g} to {grid.ages[-1]:g} Myr"
        checks.warn(
            f"{count} of {len(found)} rows are outside the grid {grid.name}, which has {span}; "
            "their mass is only a bound, as mass_bound says"
        )
