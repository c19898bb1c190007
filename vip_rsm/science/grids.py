"""One band of an evolutionary model, interpolated in log age and log mass, and never beyond."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.table import QTable, Table

from ..core.plugins import provided
from ..io.grid_files import read_grid
from ..io.named_tables import TableOrPath, find_column, numbers, plain_name
from .bands import columns_of
from .models import EvolutionaryModel

DEFAULT_GRID = "ames-cond"
LOG_AGES = ("log_age", "logage", "log(age/yr)", "log10_age")
NOT_BANDS = {"age", "mass", *LOG_AGES, "teff", "logg", "logl", "radius", "luminosity"}
NO_VALUE = 90.0  # magnitudes beyond this are a table's 99 for "none"


class Isochrone(NamedTuple):
    """Absolute `magnitudes` at rising `masses`, in Jupiter masses. They need not be monotonic."""

    masses: np.ndarray
    magnitudes: np.ndarray

    def magnitude(self, masses: np.ndarray) -> np.ndarray:
        return np.interp(np.log(masses), np.log(self.masses), self.magnitudes)

    def solutions(self, magnitude: float) -> np.ndarray:
        """Return every mass that has this magnitude, in rising order."""
        excess, logs = (self.magnitudes - magnitude).round(9), np.log(self.masses)
        k = np.flatnonzero(excess[:-1] * excess[1:] < 0)
        between = logs[k] + np.diff(logs)[k] * excess[k] / (excess[k] - excess[k + 1])
        return np.sort([*np.exp(between), *self.masses[excess == 0]])


@dataclass(frozen=True)
class Grid:
    """The `isochrones` of a `band`, at rising `ages` in Myr."""

    name: str
    band: str
    ages: np.ndarray
    isochrones: list[Isochrone]

    @classmethod
    def of(cls, source: TableOrPath, band: str | None) -> "Grid":
        """Take a band from a model's name, a file or a table."""
        name, sources = _sources(source)
        offered: dict[str, None] = {}
        try:
            for table in map(read_grid, sources):
                bands = [label for label in table.colnames if plain_name(label) not in NOT_BANDS]
                if band is not None and (columns := columns_of(band, bands)):
                    return cls._of_columns(name, table, columns)
                offered |= dict.fromkeys(label for label in bands if not _fault(table, label))
        except OSError as error:
            if not offered:
                raise
            offered[f"and perhaps others: {error}"] = None
        problem = "no band is known; give band= (--band)" if band is None else f"{band=} is unknown"
        raise ValueError(f"{problem}. The grid {name} has: {', '.join(offered)}")

    @classmethod
    def _of_columns(cls, name: str, table: QTable, columns: list[str]) -> "Grid":
        for label in columns:
            if fault := _fault(table, label):
                raise ValueError(f"the band {label} of the grid {name} is wrong: {fault}")
        each = np.array([numbers(table, label, units.mag, units.mag) for label in columns])
        each[np.abs(each) > NO_VALUE] = np.nan
        rows = np.c_[_ages(table), _masses(table), -2.5 * np.log10((10 ** (-0.4 * each)).mean(0))]
        complete = (rows[:, :2] > 0).all()
        rows = np.unique(rows[np.isfinite(rows).all(axis=1)], axis=0)
        if not (complete and len(rows)):
            raise ValueError(
                f"the grid {name} needs an age and a mass above 0 in each row, and magnitudes"
            )
        for age, mass, _ in rows[1:][(np.diff(rows[:, :2], axis=0) == 0).all(axis=1)]:
            raise ValueError(f"the grid {name} has two magnitudes at {age:g} Myr and {mass:g} M_J")
        ages = np.unique(rows[:, 0])
        isochrones = [Isochrone(*rows[rows[:, 0] == age, 1:].T) for age in ages]
        return cls(name, "+".join(columns), ages, isochrones)

    def side(self, age: float) -> int:
        """Return -1 for an age under the grid's, 1 for one over them, and else 0."""
        nearest = float(np.clip(age, self.ages[0], self.ages[-1]))
        return 0 if math.isclose(age, nearest) else int(np.sign(age - nearest))

    def isochrone(self, age: float) -> Isochrone:
        """Return the masses that both neighbouring ages have; outside the grid, its nearest age."""
        place = round(np.interp(np.log(age), np.log(self.ages), np.arange(len(self.ages))), 9)
        younger, older = self.isochrones[math.floor(place)], self.isochrones[math.ceil(place)]
        masses = np.union1d(younger.masses, older.masses)
        masses = masses[masses >= max(younger.masses[0], older.masses[0])]
        masses = masses[masses <= min(younger.masses[-1], older.masses[-1])]
        if not len(masses):
            raise ValueError(f"the grid {self.name} has no mass on both sides of {age:g} Myr")
        share = place % 1
        return Isochrone(
            masses, (1 - share) * younger.magnitude(masses) + share * older.magnitude(masses)
        )


def available_grids() -> dict[str, type[EvolutionaryModel]]:
    return provided("vip_rsm_grids", EvolutionaryModel)


def _sources(source: TableOrPath) -> tuple[str, Iterable[TableOrPath]]:
    if isinstance(source, Table):
        return str(source.meta.get("name", "table")), [source]
    models = {name.lower(): model for name, model in available_grids().items()}
    if model := models.get(str(source).lower()):
        return model.name, model().grids()
    if isinstance(source, str | PathLike) and Path(source).expanduser().is_file():
        return Path(source).name, [source]
    raise ValueError(f"grid={source!r} is no table, no file and none of: {', '.join(models)}")


def _ages(table: QTable) -> np.ndarray:
    if label := find_column(table, "age"):
        return numbers(table, label, units.Myr)
    if label := find_column(table, *LOG_AGES):
        return 10 ** (numbers(table, label, units.one, units.one) - 6)
    raise ValueError(
        f"grid has the columns {table.colnames}; it needs 'age', or 'log_age' in years"
    )


def _masses(table: QTable) -> np.ndarray:
    if label := find_column(table, "mass"):
        return numbers(table, label, units.M_jup)
    raise ValueError(f"grid has the columns {table.colnames}; it needs 'mass'")


def _fault(table: QTable, label: str) -> str | None:
    """Tell by its values whether a column is one of those that were published wrong."""

    def gap(first: str, second: str) -> float:
        if not {first, second} <= set(table.colnames):
            return math.nan
        one, other = (numbers(table, name, units.mag, units.mag) for name in (first, second))
        return float(np.nanmedian(np.abs(one - other)))

    if label == "M'" and gap("M'", "L'") > 15:
        return "it is some 30 magnitudes from L'. The BEX grids have M'"
    if label in ("F1065C", "F1140C", "F1550C", "F2300C") and gap("F1140C", "F2300C") < 0.01:
        return "it is the same from 10 to 23 µm. Use a wide filter near it, such as F1130W"
    return None
