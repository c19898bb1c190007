"""A value per frame from text and CSV files, as people and spreadsheets save them."""

import csv
import json
import re
import unicodedata
from itertools import zip_longest
from pathlib import Path

import numpy as np
from astropy.table import Table

from .columns import ANGLES, Wanted, choose_column, rules_out_angles, with_unit

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_SEXAGESIMAL = re.compile(
    r"([+-]?)(\d+)\s*[:d°\ufffd ]\s*([0-5]?\d(?:\.\d*)?)"
    r"(?:\s*[:m'′ ]\s*([0-5]?\d(?:\.\d*)?)\s*(?:s|\"|''|′′)?|\s*[m'′]?)"
)
MISSING = re.compile(r"[+-]?(nan|inf)|n/?a|null|none|-+|#\w+[/!?].*", re.IGNORECASE)
_COUNTER = re.compile(r"frames?|index|id|number|time|m?jd", re.IGNORECASE)
_ANGLE_UNIT = r"deg(s|rees?)?|rad(ians?)?|°|arc(min|sec)|mas|d+:m+:s+|dms"
_UNIT = re.compile(
    rf"[\[(]?({_ANGLE_UNIT}|s|sec(onds?)?|min|h|hours?|hourangle|d|days?|%)[\])]?", re.IGNORECASE
)
MOST_BYTES = 50e6  # reading takes some fifty times as much memory
Row = tuple[int, list[str]]


def read_text_series(
    path: Path, column: str | None, n_frames: int, wanted: Wanted = ANGLES
) -> np.ndarray:
    """Return the numbers in one row or one column, with the unit that its name gives, if any."""
    lines = _lines(path)
    readings, errors = [], []
    for separator in _separators(lines):
        try:
            readings.append(_read(path, lines, separator, column, wanted))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    # "10,5" is one number or two: only the number of frames can tell.
    return next((values for values in readings if len(values) == n_frames), readings[0])


def decoded(path: Path, exact: bool = False) -> str:
    """Return a file's text, with its signs made plain unless its words must be `exact`."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"{path} has {size / 1e6:,.0f} MB, and a text file may have at most "
            f"{MOST_BYTES / 1e6:.0f} MB; save a longer list as FITS or .npy"
        )
    raw = path.read_bytes()
    # Another code page differs only in words, which matter if they must be exact.
    text = raw.decode(json.detect_encoding(raw), "replace")
    if exact and "\ufffd" in text:
        raise ValueError(f"{path} has letters in an unknown encoding; save it as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a") if exact else plain_signs(text)


def plain_signs(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)
    return text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-", 0x2013: "-"})


def _lines(path: Path) -> list[tuple[int, str]]:
    lines = [(n, line.strip(" []")) for n, line in enumerate(decoded(path).splitlines(), 1)]
    return [(number, line) for number, line in lines if line.strip(',;\t" ') and not is_rule(line)]


def is_rule(line: str) -> bool:
    return re.fullmatch(r"[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*", line) is not None


def _separators(lines: list[tuple[int, str]]) -> list[str]:
    """Return the separators that the file may use; " " stands for any white space."""
    data = [_without_comment(line) for _, line in lines]
    # The end of a file has no titles, but its very last line may be cut short.
    sample = max([line for line in data if re.search(r"\d", line)][-2:], key=_digits, default="")
    for separator in ";\t|":
        if separator in sample.strip():
            return [separator]
    with_comma = r'"?[+-]?\d+(,\d+)?([eE][+-]?\d+)?°?"?'
    if all(re.fullmatch(with_comma, word) for word in sample.split()):
        return [" ", ","]
    return [","] if "," in sample else [" "]


def _digits(line: str) -> tuple[bool, int]:
    """Rank lines as samples of the data: those that start with a word last."""
    return not line.lstrip("\"' ")[0].isalpha(), sum(map(str.isdigit, line))


def _without_comment(line: str) -> str:
    return re.sub(r"(^|\s)(#(?!\w+[/!?])|%|//).*|(?<=\d)#.*", "", line)


def _cells(line: str, separator: str) -> list[str]:
    cells = (
        line.split()
        if separator == " "
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    )
    cells = [cell.strip("\"'; \t") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def as_number(cell: str) -> float | None:
    """Read a decimal or sexagesimal number.

    >>> [as_number(cell) for cell in ("-1,5°", "-0:30:00", "20d15m", "1h30m")]
    [-1.5, -0.5, 20.25, None]
    """
    cell = re.sub(r"\s*(°|\ufffd|deg)$", "", cell).replace(",", ".")
    # "1d3" is Fortran's thousand.
    if not _NUMBER.fullmatch(cell) and (parts := _SEXAGESIMAL.fullmatch(cell)):
        sign, degrees, minutes, seconds = parts.groups("0")
        return float(sign + "1") * (int(degrees) + float(minutes) / 60 + float(seconds) / 3600)
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def _read(
    path: Path, lines: list[tuple[int, str]], separator: str, column: str | None, wanted: Wanted
) -> np.ndarray:
    header, rows = _header_and_rows(lines, separator)
    if not rows:
        raise ValueError(f"{path} holds no {wanted.noun}: no line has a number")
    if len(rows) == 1 and column is None:
        number, cells = rows[0]
        labelled = cells[0][:1].isalpha() and not re.search(r"\d", cells[0]) and _is_word(cells[0])
        name = cells.pop(0) if labelled else " ".join(header)
        choose_column(path, [name], 1, None, wanted)
        values = [(number, cell) for cell in cells]
    else:
        name, values = _column(path, header, rows, column, wanted)

    for number, cell in values:
        if as_number(cell) is None:
            raise ValueError(f"{path}, line {number}: {cell!r} is not a number")
    return with_unit(np.array([as_number(cell) for _, cell in values]), name)


def _header_and_rows(lines: list[tuple[int, str]], separator: str) -> tuple[list[str], list[Row]]:
    table = [(n, line, _cells(_without_comment(line), separator)) for n, line in lines]
    last = next((cells for _, _, cells in reversed(table) if cells), [])
    header: list[str] = []
    for index, (_, line, cells) in enumerate(table):
        words = sum(map(_is_word, cells))
        has_number = any(as_number(cell) is not None for cell in cells) or (cells and not words)
        # A title such as "night of 31 January" has a number, but more words than the data.
        is_title = words > sum(map(_is_word, last)) and len(cells) != len(header)
        # pandas leaves its index unnamed, and may name the other columns by numbers.
        is_title |= cells[:2] == ["", "0"] and [
            row[:1] for _, _, row in table[index + 1 : index + 3]
        ] == [["0"], ["1"]]
        no_units = bool(header) and len(cells) == len(header) > 1 and not "".join(cells).strip("-")
        if no_units:
            continue
        if has_number and not is_title:
            return header, [(number, cells) for number, _, cells in table[index:] if cells]
        names = _cells(line.lstrip("#%/ "), separator)
        header = _with_units(header, names, separator) or names
    return header, []


def _with_units(header: list[str], row: list[str], separator: str) -> list[str]:
    """Return the names with the units of this row added, or nothing if it is no row of units."""
    if len(row) > len(header) or not any(map(_UNIT.fullmatch, row)):
        return []
    if separator == " " and len(row) < len(header):  # blank cells are lost, and so their places
        row = [" ".join(unit for unit in row if re.search(_ANGLE_UNIT, unit))] * len(header)
    return [f"{name} {unit}".strip() for name, unit in zip_longest(header, row, fillvalue="")]


def _column(
    path: Path, header: list[str], rows: list[Row], column: str | None, wanted: Wanted
) -> tuple[str, list[tuple[int, str]]]:
    """Return the name of the wanted column, and its cells with their line numbers."""
    count = max(len(cells) for _, cells in rows)
    filled = {index for _, cells in rows for index, cell in enumerate(cells) if cell}
    if len(header) == count and not header[0] and len(filled) > 1:  # the index that pandas writes
        filled.discard(0)
    if column is None and len(filled) == 1:
        index = filled.pop()
        own = header[index] if index < len(header) else ""
        name = own if count > 1 else " ".join(header)  # white space splits a name of several words
        other = wanted is ANGLES and len(header) <= max(count, 3) and rules_out_angles(name)
        if other or _COUNTER.fullmatch(own):
            raise ValueError(
                f"{path} holds no {wanted.noun}: its only values are {own!r}, of {header}"
            )
    else:
        names = header if len(header) == count else []
        index = choose_column(path, names, count, column, wanted)
        name = names[index] if names else ""
    for number, cells in rows:
        if index < len(cells) < count:
            raise ValueError(
                f"{path}, line {number} has {len(cells)} values where others have {count}; "
                "is the file truncated?"
            )
    return name, [(number, "".join(cells[index : index + 1])) for number, cells in rows]


def _is_word(cell: str) -> bool:
    return bool(cell) and as_number(cell) is None and not MISSING.fullmatch(cell)


def read_ecsv(path: Path, text: str) -> Table:
    try:
        return Table.read(text.splitlines(), format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a whole ECSV table: {error}") from None
