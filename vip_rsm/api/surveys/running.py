"""A survey: every target on some worker, and then the summary."""

import json
from concurrent.futures import Executor
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from astropy.table import QTable, Table

from ...core import checks
from ...core.atomic import atomic_path, require_free
from ...core.docstrings import documented
from ...core.execution import Runner
from ...core.parallel import progress
from ...io.named_tables import TableOrPath
from ...report.products import AUTO_FILES
from ...science.grids import DEFAULT_GRID
from . import science
from .names import folder_names
from .summary import FILES, write_summary
from .targets import STAR, read_targets
from .worker import FORMAT, failed, run_target

MARKER = "survey.json"


@documented
def survey(
    targets: str | PathLike | Table,
    output: str | PathLike,
    *,
    executor: Executor | None = None,
    nproc: int | None = None,
    overwrite: bool = False,
    verbose: bool = True,
    grid: TableOrPath = DEFAULT_GRID,
    **settings: Any,
) -> QTable:
    """Search many targets, measure their candidates and set their limits.

    A target that fails gets a warning, and the others go on. The same call resumes a survey, and
    redoes only the targets whose files or settings have changed.

    Parameters
    ----------
    targets : path or Table
        A folder with a folder for each; or a CSV or ECSV table with the columns ``name`` and
        ``path``, for `read_observation`, and any of the `settings`.
    output : path
        Gets a folder for each target, as ``vip-rsm detect --auto`` writes it, and the files
        candidates.ecsv, limits.ecsv, limits.png, targets.ecsv and index.html.
    executor : concurrent.futures.Executor
        Runs the targets elsewhere, such as a Dask client's ``get_executor()``. Its workers read and
        write their own files, so they need the same paths. By default local processes are used.
    {nproc}
    overwrite : bool
        Replace files in `output` that no survey wrote.
    {verbose}
    grid : str, path or Table
        An evolutionary model's name, file or table. Targets with a ``parallax`` and an ``age``
        (each with its unit), a ``magnitude``, and perhaps ``age_err`` and ``band``, get their
        masses and their completeness; the mean map is written to completeness.ecsv and
        completeness.png.
    **settings
        For targets whose cell is empty: the files ``angle_list``, ``psf``, ``cube_ref``,
        ``wavelengths``, ``weights`` and ``transmission``; and ``instrument``, ``filter``, ``fwhm``,
        ``pixel_scale``, ``star_flux``, ``star_x``, ``star_y``, ``exposure_rotation``, ``epoch``,
        ``negate_angles``, ``min_r``, ``max_r``, ``n_nulls``, ``spectrum``, and the star's data.

    Returns
    -------
    QTable
        Each target's ``name``, ``folder``, ``status`` ("done", "kept" or "failed"), ``error``, and
        its best candidate's ``survey_false_alarm_probability``.

    Examples
    --------
    >>> import pathlib, tempfile, vip_rsm
    >>> from astropy.io import fits
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> (star := folder / "targets" / "HD 1234").mkdir(parents=True)
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=8)
    >>> for name, values in zip(("cube", "angles", "psf"), data.inputs):
    ...     fits.writeto(star / f"{name}.fits", values)
    >>> targets = vip_rsm.survey(folder / "targets", folder / "survey", verbose=False)
    >>> print(targets["name"][0], targets["status"][0])
    HD 1234 done
    """
    output, runner = Path(output).expanduser().absolute(), Runner(executor, nproc, 1000)
    listed = read_targets(targets, settings, output)
    folders = folder_names((target.name for target in listed), (*FILES, *science.FILES, MARKER))
    if not (output / MARKER).exists():
        for name in (
            *FILES,
            *science.FILES,
            *(f"{folder}/{file}" for folder in folders for file in AUTO_FILES),
        ):
            require_free(output / name, overwrite)
        output.mkdir(parents=True, exist_ok=True)
        with atomic_path(output / MARKER, overwrite=True) as marker:
            marker.write_text(json.dumps({"format": FORMAT}))

    jobs = [(target, output / folder) for target, folder in zip(listed, folders, strict=True)]
    outcomes = [{"name": target.name, "folder": folder.name} for target, folder in jobs]
    with runner, progress("survey", len(jobs), verbose, "target") as bar:
        for index, outcome in runner.completed(run_target, jobs, lost=failed):
            outcomes[index] |= outcome
            bar.update()
        searched = [job for job, each in zip(jobs, outcomes, strict=True) if "error" not in each]
        searched = searched if any(each.cells.keys() & set(STAR) for each in listed) else []
        bar.close()
        task = partial(science.run_science, grid)
        maps = runner.map(
            task, searched, progress("masses", len(searched), verbose and bool(searched), "target")
        )
    sections = science.mean_map([target.name for target, _ in searched], maps, output)
    table = write_summary(outcomes, output, sections)
    for each in outcomes:
        if problem := each.get("error") or each.get("negated"):
            checks.warn(f"target {each['name']!r}{' failed' * ('error' in each)}: {problem}")
    return table
