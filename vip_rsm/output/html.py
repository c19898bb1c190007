"""Pages and their parts. Everything that goes into a template is escaped."""

import base64
import io
import math
from functools import cache
from os import PathLike
from typing import Any

import jinja2
import numpy as np
from astropy.table import QTable
from matplotlib import image as images

from ..core.atomic import atomic_path

MOST_CELLS = 400  # along each axis of the values that the cursor reads


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("vip_rsm.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["number"] = number
    return templates


def write_page(template: str, path: str | PathLike, overwrite: bool, **content: Any) -> None:
    page = _templates().get_template(template).render(**content)
    with atomic_path(path, overwrite) as partial:
        partial.write_text(page, "utf-8", "replace")


def notebook_view(title: str, table: QTable, figure: Any = None) -> str:
    picture = figure and address(figure._repr_png_())
    rows = [[getattr(cell, "value", cell) for cell in row] for row in table]
    return (
        _templates()
        .get_template("notebook.html")
        .render(title=title, names=table.colnames, rows=rows, picture=picture)
    )


def number(value: Any, digits: int = 3) -> str:
    """Return text as it is, and a number with so many digits.

    >>> [number(each) for each in (1234.5, 0.01234, 2.5e-7, float("nan"), 17, "a")]
    ['1234', '0.0123', '2.5e-07', '–', '17', 'a']
    """
    if not isinstance(value, float | np.floating):
        return "–" if value is None else str(value)
    if not math.isfinite(value):
        return "–"
    return f"{value:.0f}" if 10**digits <= abs(float(value)) < 1e7 else f"{value:.{digits}g}"


def with_error(value: float, error: float | None) -> str:
    """Round a value to the second digit of its error.

    >>> with_error(16.6412, 0.0312), with_error(9.56e-4, 2.1e-5), with_error(731.2, 123)
    ('16.641 ± 0.031', '(9.56 ± 0.21)e-4', '731 ± 123')
    """
    if error is None or not (error > 0 and math.isfinite(value + error)):
        return number(float(value), 4)
    power = math.floor(math.log10(max(abs(value), error)))
    if not -3 < power < 7:
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def picture(values: np.ndarray, low: float, high: float, cmap: str = "inferno") -> str:
    """Return the address of an image with north up, and clear where it is NaN."""
    file = io.BytesIO()
    images.imsave(file, values, vmin=low, vmax=high, cmap=cmap, origin="lower")
    return address(file.getvalue())


def readable(values: np.ndarray) -> dict[str, Any]:
    """Return a map for the page's cursor; of a large one, the highest value of each block."""
    step = math.ceil(max(values.shape) / MOST_CELLS)
    padded = np.pad(values, [(0, -size % step) for size in values.shape], constant_values=np.nan)
    blocks = padded.reshape(len(padded) // step, step, -1, step)
    cells = np.fmax.reduce(blocks, axis=(1, 3)).astype("<f4")
    return {"step": step, "columns": cells.shape[1], "cells": base64.b64encode(cells).decode()}


def address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
