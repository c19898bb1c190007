"""The targets of a survey, from a table or a folder of folders."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from ...core import checks
from ...core.quantities import THOUSANDS
from ...io.named_tables import name_and_unit, plain_name, readings, table_text
from ...io.text_tables import as_number, read_ecsv
from ...science.star import Star

PATHS = ("path", "angle_list", "psf", "cube_ref", "wavelengths", "weights", "transmission")
NUMBERS = (
    "fwhm",
    "pixel_scale",
    "star_flux",
    "star_x",
    "star_y",
    "exposure_rotation",
    "min_r",
    "max_r",
    "n_nulls",
)
SWITCHES = ("negate_angles", "fit_psf")
SETTINGS = (*PATHS[1:], *NUMBERS, *SWITCHES, "instrument", "filter", "epoch", "spectrum", "ignore")
STAR = ("parallax", "age", "age_err", "magnitude", "band")
ALIASES = {
    "target": "name",
    "cube": "path",
    "folder": "path",
    "angles": "angle_list",
    "plx": "parallax",
}
FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
UNITS = {"pixel_scale": units.arcsec, "exposure_rotation": units.deg}


@dataclass(frozen=True)
class Target:
    """A `name` and the text of its `cells`, with paths made absolute.

    They are understood only by the worker, so that one bad cell stops one target.
    """

    name: str
    cells: dict[str, Any]

    def star(self) -> Star:
        known = {name: self.cells[name] for name in STAR if name in self.cells}
        if "magnitude" in known:
            known["magnitude"] = _number("magnitude", str(known["magnitude"]).removesuffix("mag"))
        return Star(**known)

    def settings(self) -> dict[str, Any]:
        """Return those of the search, which the star's data do not change."""
        settings = {name: cell for name, cell in self.cells.items() if name not in STAR}
        if "path" not in settings:
            raise ValueError("its path is empty")
        for name in settings.keys() & set(NUMBERS):
            settings[name] = _number(name, str(settings[name]))
        if settings.keys() & {"star_x", "star_y"}:
            settings["star_xy"] = [
                checks.number(n, settings.pop(n, None)) for n in ("star_x", "star_y")
            ]
        for name in settings.keys() & set(SWITCHES):
            settings[name] = FLAGS[checks.choice(name, str(settings[name]).lower(), FLAGS)]
        if "ignore" in settings:
            settings["ignore"] = _circles(settings["ignore"])
        return {"negate_angles": False} | settings


def _circles(cell: object) -> list[list[float]]:
    """Read them as in "40 62 8; 10 12 5", or as Python prints them."""
    numbers = [as_number(word) for word in re.findall(r"[^\s,;()\[\]]+", str(cell))]
    if None in numbers or len(numbers) % 3:
        raise ValueError(f"ignore={cell!r} must give the x, y and radius of each circle")
    return np.array(numbers, float).reshape(-1, 3).tolist()


def _number(name: str, text: str) -> float:
    if re.fullmatch(THOUSANDS, text.strip()) or (number := as_number(text.strip())) is None:
        raise ValueError(f"{name}={text!r} must be a plain number, with no separator of thousands")
    return number


def read_targets(
    source: str | PathLike | Table, defaults: Mapping[str, Any], output: Path
) -> list[Target]:
    for name in defaults:
        checks.choice("setting", name, SETTINGS + STAR)
    common = _cells(defaults, Path())
    if isinstance(source, Table):
        rows, base = _from_table(source), Path()
    elif (path := Path(source).expanduser()).is_dir():
        folders = (p for p in sorted(path.iterdir()) if p.is_dir() and not p.name.startswith("."))
        base, rows = (
            path,
            [{"name": p.name, "path": p.name} for p in folders if p.resolve() != output.resolve()],
        )
    else:
        rows, base = _from_file(path), path.parent
    if not rows:
        raise ValueError(f"targets={str(source)!r} holds no target: no row, or no folder")
    return [
        Target(
            row.get("name") or Path(row.get("path", "")).name or f"row {number}",
            common | _cells(row, base),
        )
        for number, row in enumerate(rows, 1)
    ]


def _cells(row: Mapping[str, Any], base: Path) -> dict[str, Any]:
    def absolute(name: str | PathLike) -> str:
        return str((base / Path(name).expanduser()).absolute())

    cells = {
        name: value for name, value in row.items() if name != "name" and value not in (None, "")
    }
    cells |= {name: absolute(cells[name]) for name in cells.keys() & set(PATHS)}
    if "spectrum" in cells:
        listed = cells["spectrum"]
        words = (
            map(str, listed)
            if isinstance(listed, list | tuple)
            else re.split(r"\s*[,;]\s*", str(listed))
        )
        cells["spectrum"] = [absolute(word) if (base / word).is_file() else word for word in words]
    return cells


def _from_file(path: Path) -> list[dict[str, str]]:
    if (text := table_text(path)).startswith("# %ECSV"):
        return _from_table(read_ecsv(path, text))
    for header, rows in readings(text, lambda row: "path" in map(_column, row), ",;\t|"):
        return _named(str(path), header, rows)
    raise ValueError(
        f"{path} has no header with a column 'path', or has a stray quotation mark; the columns "
        f"may be name, path, {', '.join(SETTINGS)}"
    )


def _from_table(table: Table) -> list[dict[str, str]]:
    columns = []
    for name in table.colnames:
        column, unit = table[name], UNITS.get(_column(name))
        if unit is not None and getattr(column, "unit", None) is not None:
            column = np.ma.array(
                column.unit.to(unit, np.asarray(column)), mask=getattr(column, "mask", False)
            )
        columns.append(
            [
                "" if np.ma.is_masked(c) or str(c) == "nan" else str(getattr(c, "value", c))
                for c in column
            ]
        )
    if "path" not in map(_column, table.colnames):
        raise ValueError(f"targets has the columns {table.colnames}; it needs 'path'")
    header = [
        f"{name} ({unit})"
        if _column(name) in STAR and (unit := getattr(table[name], "unit", None))
        else name
        for name in table.colnames
    ]
    return _named("targets", header, [list(row) for row in zip(*columns, strict=True)])


def _named(source: str, header: list[str], rows: list[list[str]]) -> list[dict[str, str]]:
    names, known = list(map(_column, header)), ("name", "path", *SETTINGS, *STAR)
    if twice := {name for name in known if names.count(name) > 1}:
        raise ValueError(f"{source} has more than one column for {', '.join(sorted(twice))}")
    if unknown := [
        given for given, name in zip(header, names, strict=True) if given and name not in known
    ]:
        checks.warn(
            f"{source}: the column(s) {unknown} are not used; settings are {', '.join(known[2:])}"
        )
    rows = [row for row in rows if list(map(_column, row)) != names]
    for row in rows:
        if any(row[len(names) :]):
            raise ValueError(
                f"{source}: the row {row} has more cells than the header; quote any with a comma"
            )
    cells = [dict(zip(names, map(_with_unit, header, row), strict=False)) for row in rows]
    # A line that starts with # is a comment, unless it is a whole row.
    whole = (
        c for c, row in zip(cells, rows, strict=True) if c.get("path") or not row[0].startswith("#")
    )
    return [{name: cell for name, cell in row.items() if name in known} for row in whole]


def _with_unit(label: str, cell: str) -> str:
    """Give a bare number of the star's the unit of its column."""
    unit = name_and_unit(label)[1]
    return f"{cell} {unit}" if unit and _column(label) in STAR and cell[-1:].isdigit() else cell


def _column(label: str) -> str:
    name = plain_name(label)
    # The other settings have fixed units, which a label must not seem to change.
    if ALIASES.get(name, name) not in STAR and name_and_unit(label)[1]:
        return label
    return ALIASES.get(name, name)
