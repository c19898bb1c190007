"""Tables with named columns, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy import units
from astropy.table import QTable, Table

from ..core.quantities import THOUSANDS, unit_named
from .text_tables import MISSING, as_number, decoded, is_rule, plain_signs, read_ecsv

TableOrPath: TypeAlias = Table | str | PathLike
Rows: TypeAlias = list[list[str]]


def read_table(source: TableOrPath, argument: str, key: Collection[str]) -> QTable:
    """Return a copy of a table, or that in a file, whose header has one of the names in `key`.

    A unit in a column's name, or in a row under it, becomes the column's own.
    """
    if isinstance(source, str | PathLike):
        table = _from_file(Path(source).expanduser(), key)
    elif isinstance(source, Table):
        table = QTable(source, copy=True)
    else:
        raise TypeError(f"{argument} is a {type(source).__name__}; it must be a table or its file")
    for given in table.colnames:
        unit = name_and_unit(given)[1]
        bare = getattr(table[given], "unit", 1) is None and table[given].dtype.kind in "iuf"
        if unit and bare:
            table[given] = np.ma.filled(table[given].data.astype(float), np.nan) * unit
    return table


def name_and_unit(label: str) -> tuple[str, units.UnitBase | None]:
    """Split a column's label.

    >>> [name_and_unit(label) for label in ("Sep (mas)", "age_Myr", "Mass/Mearth", "sep_err")]
    [('Sep', Unit("mas")), ('age', Unit("Myr")), ('Mass', Unit("earthMass")), ('sep_err', None)]
    """
    for form in (r"(.+?)\s*[(\[](.+)[)\]]", r"(?!delta.mag)(.+?)(?: in |[\s/_])(m_[a-z]+|[a-z]+)"):
        if (parts := re.fullmatch(form, label, re.I)) and (unit := unit_named(parts[2])):
            return parts[1], unit
    return label, None


def plain_name(label: str) -> str:
    """Return a label without its unit, in lower case, with its words joined by underscores."""
    return re.sub(r"[\s-]+", "_", name_and_unit(label.strip("#!' "))[0].lower())


def find_column(table: QTable, *names: str) -> str | None:
    """Return the column with the first of these names that the table has, however it is typed."""
    for name in names:
        found = [label for label in table.colnames if plain_name(label) == name]
        if len(found) > 1:
            raise ValueError(f"the table has more than one column for {name}: {found}")
        if found:
            return found[0]
    return None


def numbers(
    table: QTable, label: str, unit: units.UnitBase, default: units.UnitBase | None = None
) -> np.ndarray:
    """Return a column in `unit`, NaN where it is empty. Without a unit it is in `default`."""
    column = table[label]
    if column.dtype.kind not in "iuf":
        cells = [str(cell) for cell in column if cell and not MISSING.fullmatch(str(cell))]
        cell = next((c for c in cells if as_number(c) is None or "," in c), "".join(cells[:1]))
        raise ValueError(
            f"the column {label!r} has {cell!r}; it must hold plain numbers, with no separator "
            "of thousands"
        )
    own = getattr(column, "unit", None) or default
    if own is None or not own.is_equivalent(unit):
        found = "has no unit" if own is None else f"is in {own}"
        raise ValueError(f"the column {label!r} {found}; name it as in '{label} ({unit})'")
    values = np.asarray(getattr(column, "unmasked", column), float)
    return own.to(unit, np.where(getattr(column, "mask", False), np.nan, values))


def table_text(path: Path) -> str:
    if path.read_bytes()[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is a spreadsheet's own file; save it as CSV")
    return decoded(path, exact=True)


def readings(
    text: str, is_header: Callable[[list[str]], bool], delimiters: str
) -> Iterator[tuple[list[str], Rows]]:
    """Yield each header that the text may have, with the rows under it; " " is any white space."""
    for delimiter in delimiters:
        try:
            lines = _cells(text, delimiter)
        except csv.Error:
            continue
        rows = [[cell.strip() for cell in row] for row in lines if any(map(str.strip, row))]
        # Titles, or a spreadsheet's "sep=", may come before the header.
        for start, header in enumerate(rows[:100]):
            if is_header(header) and len(header) > (delimiter != delimiters[-1]):
                yield header, rows[start + 1 :]


def _cells(text: str, delimiter: str) -> Rows:
    if delimiter == " ":  # a unit in brackets stays with its name
        word = r'"([^"]*)"|(\S+(?: [(\[]\S+[)\]])?)'
        lines = (re.sub(r"^(\s*[#!])\s+", r"\1", line) for line in text.splitlines())
        return [["".join(each) for each in re.findall(word, line)] for line in lines]
    file = io.StringIO(text, newline=None)
    return list(csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=True))


def _from_file(path: Path, key: Collection[str]) -> QTable:
    if re.search(r"\.fits?(\.gz)?$", path.name, re.I):
        return QTable.read(path, character_as_bytes=False)
    if (text := table_text(path)).startswith("# %ECSV"):
        return QTable(read_ecsv(path, text))
    # A quotation mark in a comment would swallow the lines after it.
    text = re.sub(r"(?m)^\s*#.*", lambda line: line[0].replace('"', ""), text)
    text = plain_signs(text)
    found = [
        (header, _data(header, rows))
        for header, rows in readings(
            text, lambda row: any(plain_name(c) in key for c in row), ",;\t| "
        )
    ]
    if not found:
        raise ValueError(
            f"{path} has no header with a column {' or '.join(map(repr, key))}, or has a stray "
            "quotation mark"
        )

    def fit(reading: tuple[list[str], Rows]) -> tuple[int, int]:
        header, rows = reading
        whole = sum(len(row) == len(header) for row in rows)
        return whole, whole - len(rows)

    return _typed(path, *max(found, key=fit))


def _data(header: list[str], rows: Rows) -> Rows:
    """Leave out comments, rules and repeats of the header."""
    names = list(map(plain_name, header))
    return [
        row
        for row in rows
        if (not row[0].startswith(("#", "!", "```")) or MISSING.fullmatch(row[0]))
        and not is_rule(" ".join(row))
        and list(map(plain_name, row)) != names
    ]


def _typed(path: Path, header: list[str], rows: Rows) -> QTable:
    names = [name.strip("#! ") for name in header]
    if rows and any(map(unit_named, rows[0])) and all(as_number(c) is None for c in rows[0]):
        spelled = dict(enumerate(cell.strip("()[]") for cell in rows.pop(0)))
        names = [
            f"{name} ({spelled[k]})" if unit_named(spelled.get(k, "")) else name
            for k, name in enumerate(names)
        ]
    if not rows:
        raise ValueError(f"{path} has a header, but no rows")
    least = min(max(map(len, rows)), max(k + 1 for k, name in enumerate(names) if name))
    for row in rows:
        if len(row) < least or any(row[len(names) :]):
            raise ValueError(
                f"{path}: the row {row} has {len(row)} cells, and the header {len(names)}; is the "
                "file truncated, or is there a comma in a cell?"
            )
    cells = [cell for row in rows for cell in row if as_number(cell) is not None]
    # "2,479" is a decimal only beside a number that can be nothing else.
    commas = any("," in cell and not re.fullmatch(THOUSANDS, cell) for cell in cells)
    dotted = [
        cell for cell in cells if "." in cell and re.fullmatch(THOUSANDS, cell.replace(".", ","))
    ]
    if commas and dotted:
        raise ValueError(
            f"{path} has decimal commas, so {dotted[0]!r} is ambiguous; write it without '.'"
        )
    table = QTable()
    for k, name in enumerate(names):
        if name in table.colnames:
            raise ValueError(f"{path} has more than one column {name!r}")
        if name:
            table[name] = _column([row[k] if k < len(row) else "" for row in rows], commas)
    return table


def _column(cells: list[str], decimal_commas: bool) -> np.ndarray:
    values = [np.nan if not cell or MISSING.fullmatch(cell) else as_number(cell) for cell in cells]
    if None in values or (not decimal_commas and any("," in cell for cell in cells)):
        return np.array(cells)
    return np.array(values, float)
