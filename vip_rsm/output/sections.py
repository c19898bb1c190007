"""A part of a page that is also a table and a figure of its own."""

from typing import NamedTuple

import numpy as np
from astropy.table import QTable

from .figure import Figure
from .html import address, number

MOST_ROWS = 100


class Section(NamedTuple):
    """Its files are called `name`. The page shows these `columns` of the `table`."""

    name: str
    title: str
    text: str
    table: QTable
    figure: Figure
    columns: tuple[str, ...] = ()

    @property
    def brief(self) -> QTable:
        listed = [name for name in self.columns if name in self.table.colnames]
        return self.table[listed] if listed else QTable()

    def shown(self) -> dict[str, object]:
        brief = self.brief[:MOST_ROWS]
        units = (getattr(column, "unit", None) for column in brief.itercols())
        names = [
            n + f" ({unit})" * bool(unit) for n, unit in zip(brief.colnames, units, strict=True)
        ]
        cells = [
            [", ".join(map(number, np.ravel(cell))) for cell in np.asarray(column)]
            for column in brief.itercols()
        ]
        picture = address(self.figure._repr_png_())
        content = {"names": names, "rows": list(zip(*cells, strict=True)), "picture": picture}
        return {"title": self.title, "text": self.text, **content}
