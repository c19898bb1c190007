"""Each target's masses and completeness, from its saved search, and the survey's mean map."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core import checks
from ...io.named_tables import TableOrPath
from ...output.sections import Section
from ...report import products
from ...report.page import write_report
from ...report.science import completeness_section, masses_of
from ...science.completeness import Completeness, completeness
from ...science.epochs import Search
from .targets import Target

FILES = "completeness.ecsv", "completeness.png"
TARGET_FILES = *FILES, "masses.ecsv", "masses.png", "mass_limits.ecsv", "mass_limits.png"


def run_science(grid: TableOrPath, job: tuple[Target, Path]) -> Completeness | str:
    """Add the science to a target's folder and report. Return its map, or why it has none."""
    target, folder = job
    for name in TARGET_FILES:
        (folder / name).unlink(missing_ok=True)
    try:
        with checks.unheard() as heard:
            star, search = target.star(), Search.of(folder / products.MAP, "")._replace(label="it")
            found = completeness(search.result, star, grid)
            sections = [*masses_of(search, star, grid), completeness_section(found)]
    except (ValueError, OSError) as error:
        return str(error)
    for section in sections:
        products.write_section(section, folder, overwrite=True)
    search.result._provenance.notes["warnings"] += heard
    write_report(search.result, folder / products.REPORT, None, True, target.name, sections)
    return found


def mean_map(names: list[str], maps: list[Completeness | str], output: Path) -> list[Section]:
    """Write the mean of the targets' maps, and warn of those that have none."""
    for name in FILES:
        (output / name).unlink(missing_ok=True)
    for name, reason in zip(names, maps, strict=True):
        if isinstance(reason, str):
            checks.warn(f"target {name!r} is left out of the completeness map: {reason}")
    if not (found := [each for each in maps if isinstance(each, Completeness)]):
        return []
    mean = replace(
        found[0],
        fraction=np.mean([each.fraction for each in found], axis=0),
        in_grid=np.all([each.in_grid for each in found], axis=0),
    )
    section = completeness_section(mean, f"For {len(found)} of {len(maps)} stars, the mean share")
    section.table["n_stars"] = section.table["fraction"] * len(found)  # the "depth of search"
    products.write_section(section, output, overwrite=True)
    return [section]
