"""The share of orbits on which a planet would have been seen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from astropy import units
from astropy.table import QTable, Table
from scipy import special
from scipy.stats import qmc

from ..core import checks
from ..core.docstrings import documented
from ..core.epoch import Epoch
from ..core.quantities import positive_quantity
from ..io.astrometry import DATES
from ..io.named_tables import TableOrPath, find_column, numbers, read_table
from ..io.saved import is_saved
from ..results.auto_result import AutoResult
from .epochs import Search, dates
from .grids import DEFAULT_GRID
from .orbits import YEAR, Orbits, mean_motion
from .photometry import Photometry, contrasts_of
from .star import Star, require_star

if TYPE_CHECKING:
    from ..output.figure import Figure

Limits: TypeAlias = TableOrPath | AutoResult
N_ORBITS = 4096  # quasi-random, which gives a share to about 0.003
# Beta distributions: Bowler et al. (2020) for imaged companions, Kipping (2013) for close planets.
PRIORS = {"bowler": (0.95, 1.30), "kipping": (0.867, 3.03), "uniform": (1, 1), "thermal": (2, 1)}
MASSES = np.geomspace(0.6, 80, 100) * units.M_jup
AXES = np.geomspace(1, 1000, 100) * units.au


@dataclass(frozen=True, eq=False)
class Completeness:
    """What `completeness` returns.

    Attributes
    ----------
    fraction : ndarray
        ``fraction[mass, axis]`` is the share of orbits on which such a planet is seen.
    masses, semi_major_axes : Quantity
        In Jupiter masses and au.
    in_grid : ndarray of bool
        For each mass, whether the evolutionary model has it. If not, its `fraction` is a lower
        bound: 0 under the model's masses, and that of the heaviest above them.
    grid : str
        The model's name.

    Examples
    --------
    >>> import astropy.units as u, vip_rsm
    >>> from astropy.table import QTable
    >>> grid = QTable({"age": [20, 20] * u.Myr, "mass": [0.5, 80] * u.Mjup, "H": [16.0, 6.0]})
    >>> star = vip_rsm.Star(parallax=100 * u.mas, age=20 * u.Myr, magnitude=0, band="H")
    >>> limits = QTable({"separation": [0.3, 4] * u.arcsec, "contrast": [1e-4, 1e-4]})
    >>> vip_rsm.completeness(limits, star, grid).fraction.shape
    (100, 100)
    """

    fraction: np.ndarray = field(repr=False)
    masses: units.Quantity = field(repr=False)
    semi_major_axes: units.Quantity = field(repr=False)
    in_grid: np.ndarray = field(repr=False)
    grid: str

    def table(self) -> QTable:
        """Return a row for each mass and semi-major axis.

        Returns
        -------
        QTable
            With ``mass``, ``semi_major_axis``, ``fraction`` and ``in_grid``.
        """
        row, column = np.indices(self.fraction.shape).reshape(2, -1)
        columns = {"mass": self.masses[row], "semi_major_axis": self.semi_major_axes[column]}
        columns |= {"fraction": self.fraction.ravel(), "in_grid": self.in_grid[row]}
        return QTable(columns, meta={"grid": self.grid})

    def plot(self) -> "Figure":
        """Draw the map, with contours, and hatched where the model has no such mass.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.science_plots import plot_completeness

        axes = self.semi_major_axes.value, self.masses.value
        return plot_completeness(*axes, self.fraction, self.in_grid, self.grid)


class Sensitivity(NamedTuple):
    """The `contrast` that is seen at places in arcseconds, NaN for none; its `epoch` and `band`."""

    contrast: Callable[[np.ndarray], np.ndarray]
    epoch: Epoch | None
    band: str | None


@documented
def completeness(
    limits: Limits | Sequence[Limits],
    star: Star,
    grid: TableOrPath = DEFAULT_GRID,
    masses: units.Quantity | None = None,
    semi_major_axes: units.Quantity | None = None,
    eccentricity: float | str = "bowler",
    *,
    band: str | None = None,
    epochs: Sequence[Epoch] | None = None,
    sigma: float = 5.0,
) -> Completeness:
    """Return the share of orbits on which a planet would have been seen, in at least one epoch.

    Orbits point every way and have every phase. A planet counts as seen where it is brighter than
    the limit, and as unseen where nothing was searched.

    Parameters
    ----------
    limits : AutoResult, Table, the file of either, or a list of them
        A result of `auto_rsm`, with a pixel scale and a star flux, gives its map of the limit. A
        table has ``separation``, with its unit, and ``contrast``.
    star : Star
        With its ``parallax``, ``age`` and ``magnitude``; for several epochs, its ``mass`` too.
    grid : str, path or Table
        The evolutionary model: "ames-cond", "bhac15", "bex-2", "bex-3" or a plugin's; or a file or
        table of ``age``, ``mass`` and absolute magnitudes.
    masses, semi_major_axes : Quantity, optional
        By default 100 values from 0.6 to 80 Jupiter masses, and 100 from 1 to 1,000 au.
    eccentricity : float or {"bowler", "kipping", "uniform", "thermal"}
        One value, or a distribution. The default is that which Bowler et al. (2020) find for
        imaged companions; Kipping's (2013) is for planets from radial velocities.
    band : str, optional
        The grid's column. By default each observation's band, or else the star's.
    epochs : list of dates, optional
        One for each of several `limits`. By default a result's own, or a table's ``meta["epoch"]``.
    sigma : float
        The threshold of a result's limits.

    Returns
    -------
    Completeness
        With ``fraction[mass, axis]``, ``table()`` and ``plot()``.

    Examples
    --------
    >>> import astropy.units as u, vip_rsm
    >>> from astropy.table import QTable
    >>> grid = QTable({"age": [20, 20] * u.Myr, "mass": [0.5, 80] * u.Mjup, "H": [16.0, 6.0]})
    >>> star = vip_rsm.Star(parallax=100 * u.mas, age=20 * u.Myr, magnitude=0, band="H")
    >>> limits = QTable({"separation": [0.3, 4] * u.arcsec, "contrast": [1e-4, 1e-4]})
    >>> found = vip_rsm.completeness(limits, star, grid, [1, 20] * u.Mjup, 5 * u.au, eccentricity=0)
    >>> found.fraction.round(2)
    array([[0. ],
           [0.8]])
    """
    listed = list(limits) if isinstance(limits, list | tuple) else [limits]
    if not listed:
        raise ValueError("limits is empty")
    labels = [f"limits[{k}]" for k in range(len(listed))] if len(listed) > 1 else ["limits"]
    chosen = masses is not None
    masses = _axis("masses", masses, MASSES)
    axes = _axis("semi_major_axes", semi_major_axes, AXES)
    age, orbits = require_star(star)._value("age"), _orbits(eccentricity)
    maps = [_sensitivity(each, label, sigma) for each, label in zip(listed, labels, strict=True)]

    times, sizes = np.zeros(1), axes.value[:, None] * star._value("parallax") / 1000
    if len(maps) > 1:
        mjd = dates({n: m.epoch for n, m in zip(labels, maps, strict=True)}, epochs)
        times = (mjd - mjd[0]) / YEAR
        orbits = orbits._replace(motion=mean_motion(axes.value[:, None], star._value("mass")))
    deepest: dict[str | None, np.ndarray] = {}
    for each, time in zip(maps, times, strict=True):
        observed, limit = each.band, each.contrast(sizes * orbits.places(time)[0])
        deepest[observed] = np.fmin(deepest.get(observed, limit), limit)

    seen = np.zeros((len(masses), len(axes), N_ORBITS), bool)
    in_grid = np.ones(len(masses), bool)
    for observed, limit in deepest.items():
        photometry = Photometry.of(star, grid, observed, band)
        contrast, known = _planets(photometry, age, masses.value)
        seen |= contrast[:, None, None] >= limit
        in_grid &= known
    name = photometry.grid.name
    if not in_grid.all() and (chosen or not in_grid.any()):
        checks.warn(
            f"at {age:g} Myr the grid {name} lacks {np.count_nonzero(~in_grid)} of the masses, "
            "whose fraction is only a lower bound; see in_grid"
        )
    return Completeness(np.count_nonzero(seen, axis=2) / N_ORBITS, masses, axes, in_grid, name)


def _axis(name: str, given: units.Quantity | None, default: units.Quantity) -> units.Quantity:
    values = np.atleast_1d(
        positive_quantity(name, default if given is None else given, default.unit)
    )
    if values.ndim != 1 or not 0 < len(values) <= 500:
        raise ValueError(f"{name} has shape {values.shape}; it must be a list of 1 to 500 values")
    return values


@cache
def _quantiles() -> np.ndarray:
    return qmc.Sobol(5, seed=0).random(N_ORBITS).T


def _orbits(eccentricity: float | str) -> Orbits:
    """Return orbits of unit size that stand still."""
    tilt, phase, periastron, node, rank = _quantiles()
    if isinstance(eccentricity, str):
        e = special.betaincinv(*PRIORS[checks.choice("eccentricity", eccentricity, PRIORS)], rank)
    else:
        e = np.full(N_ORBITS, checks.number("eccentricity", eccentricity, 0, 0.999))
    angles = np.arccos(2 * tilt - 1), 2 * math.pi * periastron, 2 * math.pi * node
    orbits = Orbits.of_elements(np.ones(1), e, angles, 2 * math.pi * phase, 1)
    return orbits._replace(motion=np.zeros((1, 1)))


def _planets(
    photometry: Photometry, age: float, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least contrast that each mass has, and whether the grid has that mass."""
    isochrone, side = photometry.grid.isochrone(age), photometry.grid.side(age)
    lighter, heavier = masses < isochrone.masses[0] * 0.999, masses > isochrone.masses[-1] * 1.001
    contrast = photometry.contrasts(isochrone.magnitude(masses))
    return np.where(lighter | (side > 0), 0, contrast), ~lighter & ~heavier & (side == 0)


def _sensitivity(source: Limits, label: str, sigma: float) -> Sensitivity:
    if isinstance(source, Table | str | PathLike) and not is_saved(source):
        return _of_table(read_table(source, label, ("contrast", "delta_mag")), label)
    search = Search.of(source, label)
    flux = search.result.limits(sigma).sensitivity
    assert flux is not None
    image = np.pad(flux / search.setting("star_flux"), 1, constant_values=np.nan)

    def contrast(places: np.ndarray) -> np.ndarray:
        pixels = search.pixels(places)
        x, y = (np.rint(each).astype(int) + 1 for each in (pixels.real, pixels.imag))
        return image[y.clip(0, len(image) - 1), x.clip(0, len(image.T) - 1)]

    return Sensitivity(contrast, search.mjd, search.band)


def _of_table(table: QTable, label: str) -> Sensitivity:
    if (column := find_column(table, "separation", "sep")) is None:
        raise ValueError(
            f"{label} has the columns {table.colnames}; it needs 'separation', which a search "
            "gives if it has a pixel_scale"
        )
    separation, limit = numbers(table, column, units.arcsec), contrasts_of(table, label)
    order = np.argsort(separation)[: np.count_nonzero(np.isfinite(separation))]
    if len(order) < 2 or not np.diff(separation[order]).all():
        raise ValueError(f"{label} must be one curve: two or more separations, each listed once")
    logs = np.log(np.where(limit > 0, limit, np.nan))[order]

    def contrast(places: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.abs(places), separation[order], logs, np.nan, np.nan))

    dated = find_column(table, *DATES)
    epoch = table[dated][0] if dated else table.meta.get("epoch")
    return Sensitivity(contrast, epoch, table.meta.get("band"))
