"""The table of candidates."""

from collections.abc import Iterable

import numpy as np
from astropy.table import QTable, TableFormatter

from ..noise.false_alarms import CHECKED


def chance_as_text(chance: float) -> str:
    """Return a false-alarm probability, or a bound where it has not been checked.

    >>> chance_as_text(0.0123), chance_as_text(1e-40)
    ('0.012', '< 0.003')
    """
    if chance is np.ma.masked:
        return "--"
    return f"< {CHECKED}" if chance < CHECKED else f"{chance:.2g}"


class _Formatter(TableFormatter):
    """A function as the column's own format would keep the table from being written to a file."""

    def _pformat_table(self, table: QTable, *args: object, **options: object) -> Iterable:
        shown = QTable(table)
        for name in shown.colnames:
            if name.endswith("false_alarm_probability"):
                shown[name].info.format = chance_as_text
        return super()._pformat_table(shown, *args, **options)


class Candidates(QTable):
    """A `QTable` that prints an extrapolated false-alarm probability as a bound."""

    TableFormatter = _Formatter
