"""Angles from text and CSV files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np
from astropy import units

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_ANGLE_NAME = re.compile(r"ang|derot|(?<![a-z])(pa|rot)(?![a-z])", re.IGNORECASE)
_MISSING = re.compile(r"[+-]?(nan|inf)|n/?a|null|none|-+|#\w+[/!?].*", re.IGNORECASE)
_NOT_AN_ANGLE = re.compile(r"frames?|index|id|number|time|m?jd", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?(deg(rees?)?|rad(ians?)?|°)[\])]?", re.IGNORECASE)
Row = tuple[int, list[str]]


def read_text_angles(path: Path, column: str | None, n_frames: int) -> np.ndarray:
    """Return the angles in one row or one column, in degrees unless its name says "rad"."""
    lines = _lines(path)
    readings, errors = [], []
    for separator in _separators(lines):
        try:
            readings.append(_read(path, lines, separator, column))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    # "10,5" is one number or two: only the number of frames can tell.
    return next((angles for angles in readings if len(angles) == n_frames), readings[0])


def choose_column(source: object, names: list[str], count: int, column: str | None) -> int:
    """Return the column that is named or numbered, or else the only one that can hold angles."""
    lowered = [name.lower() for name in names]
    if column is not None and column.lower() in lowered:
        return lowered.index(column.lower())
    if column is not None and column.isdigit() and int(column) < count:
        return int(column)
    likely = [index for index, name in enumerate(names) if _ANGLE_NAME.search(name)]
    if column is None and (count == 1 or len(likely) == 1):
        return likely[0] if likely else 0
    problem = "is ambiguous" if column is None else f"has no column {column!r}"
    raise ValueError(
        f"{source} {problem}: it has {count} columns {names or ''}. Name the one with the angles, "
        f"or number it from 0, as in '{Path(str(source)).name}[{count - 1}]'"
    )


def _lines(path: Path) -> list[tuple[int, str]]:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:64]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"  # a legacy code page can differ only in words, which are not used
    text = unicodedata.normalize("NFKC", raw.decode(encoding, "replace"))
    text = text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-", 0x2013: "-"})
    lines = [(number, line.strip(" []")) for number, line in enumerate(text.splitlines(), 1)]
    return [(number, line) for number, line in lines if line.strip(',;\t" ')]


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


def _number(cell: str) -> float | None:
    cell = re.sub(r"\s*(°|\ufffd|deg)$", "", cell).replace(",", ".")
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def _read(
    path: Path, lines: list[tuple[int, str]], separator: str, column: str | None
) -> np.ndarray:
    header, rows = _header_and_rows(lines, separator)
    if not rows:
        raise ValueError(f"{path} holds no angles: no line has a number")
    if len(rows) == 1 and column is None:
        number, cells = rows[0]
        labelled = cells[0][:1].isalpha() and not re.search(r"\d", cells[0]) and _is_word(cells[0])
        name = cells.pop(0) if labelled else " ".join(header)
        values = [(number, cell) for cell in cells]
    else:
        name, values = _column(path, header, rows, column)

    for number, cell in values:
        if _number(cell) is None:
            raise ValueError(f"{path}, line {number}: {cell!r} is not an angle; give a number")
    angles = np.array([_number(cell) for _, cell in values])
    in_radians = re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", name, re.IGNORECASE)
    return angles * units.rad if in_radians else angles


def _header_and_rows(lines: list[tuple[int, str]], separator: str) -> tuple[list[str], list[Row]]:
    table = [(n, line, _cells(_without_comment(line), separator)) for n, line in lines]
    last = next((cells for _, _, cells in reversed(table) if cells), [])
    header: list[str] = []
    for index, (_, line, cells) in enumerate(table):
        words = sum(map(_is_word, cells))
        has_number = any(_number(cell) is not None for cell in cells) or (cells and not words)
        # A title such as "night of 31 January" has a number, but more words than the data.
        is_title = words > sum(map(_is_word, last)) and len(cells) != len(header)
        if has_number and not is_title:
            return header, [(number, cells) for number, _, cells in table[index:] if cells]
        names = _cells(line.lstrip("#%/ "), separator)
        is_units = len(names) == len(header) and any(map(_UNIT.fullmatch, names))
        header = list(map(" ".join, zip(header, names, strict=True))) if is_units else names
    return header, []


def _column(
    path: Path, header: list[str], rows: list[Row], column: str | None
) -> tuple[str, list[tuple[int, str]]]:
    """Return the name of the column of angles, and its cells with their line numbers."""
    count = max(len(cells) for _, cells in rows)
    filled = {index for _, cells in rows for index, cell in enumerate(cells) if cell}
    if column is None and len(filled) == 1:
        index, name = filled.pop(), " ".join(header)
        if index < len(header) and _NOT_AN_ANGLE.fullmatch(header[index]):
            raise ValueError(f"{path} holds no angles: its only values are {header[index]!r}")
    else:
        names = header if len(header) == count else []
        index = choose_column(path, names, count, column)
        name = names[index] if names else ""
    for number, cells in rows:
        if index < len(cells) < count:
            raise ValueError(
                f"{path}, line {number} has {len(cells)} values where others have {count}; "
                "is the file truncated?"
            )
    return name, [(number, "".join(cells[index : index + 1])) for number, cells in rows]


def _is_word(cell: str) -> bool:
    return bool(cell) and _number(cell) is None and not _MISSING.fullmatch(cell)
