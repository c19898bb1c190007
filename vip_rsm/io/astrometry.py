"""Positions relative to a star, from our tables or in either of orbitize!'s layouts."""

from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.table import QTable

from ..core.epoch import as_time
from .named_tables import TableOrPath, find_column, numbers, read_table

DATES = ("epoch", "mjd", "date")
# A layout's two coordinates, its correlation, and whether it is polar.
LAYOUTS = {
    "radec": ("raoff", "decoff", "radec_corr"),
    "seppa": ("sep", "pa", "seppa_corr"),
    "ours": ("separation", "position_angle", "correlation"),
}


class Astrometry(NamedTuple):
    """One object's `places`, north + i east in mas, and their 2 × 2 `covariances`, by `mjd`."""

    mjd: np.ndarray
    places: np.ndarray
    covariances: np.ndarray

    @classmethod
    def polar(cls, mjd: np.ndarray, values: np.ndarray, correlation: np.ndarray) -> "Astrometry":
        """The `values` are the separation, its error, the angle in degrees, and its error."""
        separation, radial, angle, angular = values
        turn = np.exp(1j * np.radians(angle))
        axes = np.transpose([[turn.real, turn.imag], [-turn.imag, turn.real]])
        own = _covariances(radial, separation * np.radians(angular), correlation)
        return cls(mjd, separation * turn, axes @ own @ axes.swapaxes(1, 2))

    @classmethod
    def joined(cls, parts: "list[Astrometry]") -> "Astrometry":
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.rows(np.argsort(whole.mjd, kind="stable"))

    def rows(self, which: np.ndarray | list[int]) -> "Astrometry":
        return Astrometry(*(each[which] for each in self))

    def table(self) -> QTable:
        """Return the columns that `write_orbitize` takes."""
        turn = np.exp(1j * np.angle(self.places))
        radial, angular = (
            np.sqrt(np.einsum("in,nij,jn->n", axis, self.covariances, axis))
            for axis in ([turn.real, turn.imag], [-turn.imag, turn.real])
        )
        separation = np.abs(self.places)
        columns = {"separation": separation * units.mas, "separation_err": radial * units.mas}
        columns["position_angle"] = np.angle(turn, deg=True) % 360 * units.deg
        columns["position_angle_err"] = np.degrees(angular / separation) * units.deg
        return QTable({"epoch": self.mjd, **columns})


def read_astrometry(source: TableOrPath) -> dict[str, Astrometry]:
    """Return each object's positions. Rows of radial velocities are passed over."""
    table = read_table(source, "astrometry", DATES)
    if (dates := find_column(table, *DATES)) is None:
        raise ValueError(f"astrometry has the columns {table.colnames}; it needs 'epoch'")
    label = find_column(table, "object")
    objects: dict[str, list[Astrometry]] = {}
    for row, (layout, values) in _positions(table).items():
        if not (np.isfinite(values[:4]).all() and (values[[1, 3]] > 0).all()):
            raise ValueError(
                f"row {row + 1} of astrometry needs two coordinates, and errors above 0"
            )
        if abs(correlation := np.nan_to_num(values[4:])) >= 1:
            raise ValueError(f"row {row + 1} of astrometry has a correlation of {values[4]:g}")
        mjd = np.array([as_time(table[dates][row]).mjd])
        if layout == "radec":
            east, east_err, north, north_err = values[:4, None]
            found = Astrometry(
                mjd, north + 1j * east, _covariances(north_err, east_err, correlation)
            )
        else:
            found = Astrometry.polar(mjd, values[:4, None], correlation)
        name = "1" if label is None else str(table[label][row]).removesuffix(".0")
        objects.setdefault(name, []).append(found)
    if not objects:
        raise ValueError(
            f"astrometry has the columns {table.colnames}, and no positions; it needs separation "
            "and position_angle, sep and pa, raoff and decoff, or quant1, quant2 and quant_type"
        )
    return {name: Astrometry.joined(parts) for name, parts in objects.items()}


def _positions(table: QTable) -> dict[int, tuple[str, np.ndarray]]:
    """Return each row's layout and its two coordinates, each with its error, and correlation."""
    found = {}
    kinds = find_column(table, "quant_type")
    for layout, names in LAYOUTS.items():
        # orbitize!'s names come with its units, and ours need their own.
        length, angle = (None, None) if layout == "ours" else (units.mas, units.deg)
        second = (units.mas, length) if layout == "radec" else (units.deg, angle)
        chosen = np.ones(len(table), bool)
        if kinds is not None:
            names = "quant1", "quant2", "quant12_corr"
            chosen = np.char.lower(np.array(table[kinds], str)) == layout
        if not (chosen.any() and find_column(table, names[0])):
            continue
        values = [
            _column(table, name + suffix, *unit)
            for name, unit in zip(names, [(units.mas, length), second], strict=False)
            for suffix in ("", "_err")
        ]
        known = find_column(table, names[2])
        values.append(numbers(table, known, units.one, units.one) if known else 0 * values[0])
        for row in np.flatnonzero(chosen & (np.isfinite(values[0]) | np.isfinite(values[2]))):
            found[int(row)] = layout, np.array(values)[:, row]
    return found


def _column(
    table: QTable, name: str, unit: units.UnitBase, default: units.UnitBase | None
) -> np.ndarray:
    if (label := find_column(table, name)) is None:
        raise ValueError(f"astrometry has the columns {table.colnames}; it needs {name!r}")
    # An error without a unit of its own is in that of its value.
    value = table[find_column(table, name.removesuffix("_err"))]
    return numbers(table, label, unit, getattr(value, "unit", None) or default)


def _covariances(first: np.ndarray, second: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    shared = first * second * correlation
    return np.transpose([[first**2, shared], [shared, second**2]])
