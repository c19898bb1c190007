"""Evolutionary models in the layouts that their authors publish, or as any table."""

import gzip
import re
import zlib
from os import PathLike
from pathlib import Path

import numpy as np
from astropy import units
from astropy.table import QTable

from .named_tables import TableOrPath, read_table
from .text_tables import MOST_BYTES, decoded

_ISOCHRONE = re.compile(r"t\s*\(Gyr\)\s*=\s*(\S+)")
_BANDS = re.compile(r"^[!#\s]*(?:M/Ms|mass\b).*\b(?:Li\S*|radius|R/Rs)\s+(\S.*)$", re.MULTILINE)
_BEX_HEADER = re.compile(r"^#\s*1:log\(Age/yr\),\s*2:Mass/Mearth.*", re.MULTILINE)


def read_grid(source: TableOrPath) -> QTable:
    """Return a row for each age and mass, with a column for each band."""
    if isinstance(source, str | PathLike) and not re.search(r"\.fits?\b", str(source), re.I):
        text = _text(path := Path(source).expanduser())
        if _ISOCHRONE.search(text):
            return _isochrones(path, text)
        if header := _BEX_HEADER.search(text):
            return _bex(path, header[0], text)
    return read_table(source, "grid", ("mass",))


def _text(path: Path) -> str:
    if path.suffix != ".gz":
        return decoded(path)
    try:
        with gzip.open(path, "rt", errors="replace") as file:
            text = file.read(int(MOST_BYTES))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is not a whole gzip file: {error}") from None
    if len(text) == MOST_BYTES:
        raise ValueError(f"{path} unpacks to more than {MOST_BYTES / 1e6:.0f} MB")
    return text


def _isochrones(path: Path, text: str) -> QTable:
    """Read a block for each age. Its first labels run together, so bands count from the right."""
    _, *parts = _ISOCHRONE.split(text)
    headers = {tuple(match.split()) for match in _BANDS.findall(text)}
    if len(headers) != 1:
        raise ValueError(f"{path} must name the same bands above every isochrone")
    bands = headers.pop()
    lines = [
        f"{age} {line}"
        for age, block in zip(parts[::2], parts[1::2], strict=True)
        for line in _numeric_lines(block)
    ]
    values = _matrix(path, lines)
    table = QTable({"age": values[:, 0] * units.Gyr, "mass": values[:, 1] * units.M_sun})
    table.add_columns(list(values.T[-len(bands) :]), names=bands)
    return table


def _bex(path: Path, header: str, text: str) -> QTable:
    names, values = re.findall(r"\d+:([^,\s]+)", header), _matrix(path, _numeric_lines(text))
    if len(names) != values.shape[1]:
        raise ValueError(f"{path} names {len(names)} columns, and has {values.shape[1]}")
    table = QTable({"age": 10 ** values[:, 0] * units.yr, "mass": values[:, 1] * units.M_earth})
    for name, column in zip(names, values.T, strict=True):
        if "/" not in name:  # which has a unit, and so is no band
            table[name] = column
    return table


def _numeric_lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if re.match(r"\s*\.?\d", line)]


def _matrix(path: Path, lines: list[str]) -> np.ndarray:
    if not lines:
        raise ValueError(f"{path} has no rows of numbers")
    try:
        return np.loadtxt(lines, ndmin=2)
    except ValueError as error:
        raise ValueError(f"{path} is truncated or damaged: {str(error).split(';')[0]}") from None
