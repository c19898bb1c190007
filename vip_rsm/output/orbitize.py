"""Relative astrometry in the CSV form that orbitize! reads."""

from os import PathLike

import numpy as np
from astropy import units
from astropy.table import QTable, Table

from ..core import checks
from ..core.atomic import atomic_path
from ..core.docstrings import documented
from ..core.epoch import Epoch, as_time


@documented
def write_orbitize(
    table: QTable,
    path: str | PathLike,
    *,
    epoch: Epoch | None = None,
    position_err: float | units.Quantity | None = None,
    overwrite: bool = False,
) -> None:
    """Write positions as the CSV file that orbitize! reads.

    Its columns are epoch (MJD), object, sep and sep_err (mas), and pa and pa_err (degrees).

    Parameters
    ----------
    table : QTable
        From `RSMResult.candidates` or `Companion.table`, with a pixel scale. Its rows become
        the objects 1, 2, ..., unless it has the columns ``epoch`` (MJD) and ``object``.
    path : path
        The file to write.
    epoch : Time, str or float, optional
        An ISO date, a modified or full Julian date, or a year. By default that of the
        `Observation` on which a `Companion` was measured.
    position_err : float or Quantity, optional
        An error per axis, in mas, added in quadrature to the table's own. orbitize! needs
        errors, so it is required if the table has none.
    {overwrite}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> import tempfile
    >>> planet = vip_rsm.characterize(data.observation, xy=(20, 32))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     vip_rsm.write_orbitize(planet.table(), f"{folder}/b.csv", epoch="2013-01-31")
    """
    if not {"separation", "position_angle"} <= set(table.colnames):
        raise ValueError("table has no separation and position_angle; make it with a pixel_scale")
    measured = "separation_err" in table.colnames
    if position_err is None and not measured:
        raise ValueError(
            "position_err=None and table has no errors; give one in mas, or measure them with "
            "characterize()"
        )
    epoch = table.meta.get("epoch") if epoch is None else epoch
    if epoch is None and {"epoch", "object"} <= set(table.colnames):
        mjd, objects = np.array(table["epoch"], float), np.array(table["object"], int)
    else:
        mjd, objects = np.full(len(table), as_time(epoch).mjd), np.arange(1, len(table) + 1)
    extra = 0.0
    if position_err is not None:
        extra = checks.positive("position_err", units.Quantity(position_err, units.mas).value)
    separation = table["separation"].to_value(units.mas)
    radial = table["separation_err"].to_value(units.mas) if measured else 0 * separation
    angular = table["position_angle_err"].to_value(units.deg) if measured else 0
    columns = {
        "epoch": mjd,
        "object": objects,
        "sep": separation,
        "sep_err": np.hypot(radial, extra),
        "pa": table["position_angle"].to_value(units.deg),
        "pa_err": np.hypot(angular, np.degrees(extra / separation)),
    }
    with atomic_path(path, overwrite) as partial:
        Table(columns).write(partial, format="ascii.csv")
