"""The tables, the figure and the index of a whole survey."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable

from ...core.atomic import atomic_path
from ...core.tables import rounded_for_display
from ...noise.false_alarms import CHECKED
from ...output.curve_plots import plot_survey_limits
from ...output.html import address, write_page
from ...output.sections import Section
from ...report.examination import POSSIBLE
from ...results.candidates import Candidates
from .names import as_cell

FILES = CANDIDATES, LIMITS, FIGURE, TARGETS, INDEX = (
    "candidates.ecsv",
    "limits.ecsv",
    "limits.png",
    "targets.ecsv",
    "index.html",
)
IN_SURVEY = "survey_false_alarm_probability"
UNITS = {"separation": units.arcsec, "position_angle": units.deg, "delta_mag": units.mag}


def write_summary(outcomes: list[dict[str, Any]], output: Path, sections: list[Section]) -> QTable:
    """Write the files for the targets' outcomes, each with its name and folder; list them."""
    searched = [each for each in outcomes if each["status"] != "failed"]

    def in_survey(chance: float) -> float:
        return -math.expm1(len(searched) * math.log1p(-min(chance, 1 - 1e-16)))

    candidates, limits = [], []
    for each in searched:
        which = {"name": each["name"], "folder": each["folder"]}
        candidates += [
            which | {IN_SURVEY: in_survey(r["false_alarm_probability"])} | r
            for r in each["candidates"]
        ]
        rows = zip(*each["limits"].values(), strict=True)
        limits += [which | dict(zip(each["limits"], row, strict=True)) for row in rows]
        best: dict[str, Any] = next(iter(each["candidates"]), {})
        each |= {"chance": best.get("false_alarm_probability", 1.0), "r": best.get("r", math.nan)}
        each |= {"survey_chance": in_survey(each["chance"]), "score": best.get("score", 0)}
    candidates.sort(key=lambda row: (row[IN_SURVEY], -row["score"]))
    searched.sort(key=lambda each: (each["chance"], -each["score"]))
    statuses = [
        {name: each.get(name, "") for name in ("name", "folder", "status", "error")}
        | {IN_SURVEY: each.get("survey_chance", math.nan)}
        for each in outcomes
    ]
    _write(candidates, ("x", "y", "false_alarm_probability", IN_SURVEY), output / CANDIDATES)
    _write(limits, ("radius", "flux"), output / LIMITS)
    _write(statuses, (), output / TARGETS)
    with atomic_path(output / FIGURE, overwrite=True) as partial:
        plot_survey_limits([(each["name"], each["limits"]) for each in searched]).savefig(
            partial, dpi=110
        )
    write_page(
        "survey.html",
        output / INDEX,
        True,
        searched=searched,
        failed=[each for each in outcomes if each["status"] == "failed"],
        detected=sum(each["survey_chance"] < POSSIBLE for each in searched),
        sure=CHECKED,
        sections=[each.shown() for each in sections],
        limits=searched and address((output / FIGURE).read_bytes()),
    )
    return Candidates(rows=statuses)


def _write(rows: list[dict[str, Any]], least: tuple[str, ...], path: Path) -> None:
    """Write rows that need not have the same columns; without any, the `least` of them."""
    table = QTable(
        {name: np.array([], str if name == "name" else float) for name in ("name", *least)}
    )
    table = QTable() if rows else table
    for name in dict.fromkeys(name for row in rows for name in row):
        if any(isinstance(row.get(name), str) for row in rows):
            table[name] = [as_cell(row.get(name, "")) for row in rows]
        else:
            values = np.array([row.get(name, math.nan) for row in rows], float)
            table[name] = values * UNITS.get(name.removesuffix("_err"), 1)
    with atomic_path(path, overwrite=True) as partial:
        rounded_for_display(table).write(partial, format="ascii.ecsv", delimiter=",")
