"""The report of one result."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable, Row

from ..core.atomic import require_free
from ..core.tables import add_physical_columns
from ..data.night.several import Nights, nights_of
from ..noise.false_alarms import CHECKED
from ..output.charts import Chart, chart
from ..output.figure import scale_bar
from ..output.html import address, number, picture, readable, with_error, write_page
from ..output.sections import Section
from ..results.auto_result import AutoResult
from ..results.candidates import chance_as_text
from ..results.limits import Threshold
from ..results.rsm_result import RSMResult
from ..results.search import wrong_sign
from .examination import POSSIBLE, examine

MOST_ROWS = 100
QUESTIONS = {
    "halves": "Is it there in both halves of the night?",
    "build_up": "Does its signal build up steadily?",
    "reversed": "Is it gone with the angles reversed?",
    "wavelength": "Does it stay put with wavelength?",
    "left": "Is nothing left after subtracting it?",
}
MEASURES = {
    "separation": "separation (″)",
    "position_angle": "position angle (°)",
    "r": "r (px)",
    "theta": "θ (°)",
    "contrast": "contrast",
    "flux": "flux",
}


def write_report(
    result: RSMResult,
    path: str | PathLike,
    observation: Nights | None,
    overwrite: bool,
    title: str = "",
    sections: Sequence[Section] = (),
) -> None:
    require_free(Path(path).expanduser(), overwrite)
    kept = result._provenance
    if "candidates" not in kept.notes:
        nights = kept.nights() if observation is None else nights_of(observation, None, None)
        if nights:
            examine(result, nights)
    table, notes = result.candidates(), kept.notes
    entries = {entry["rank"]: entry for entry in notes.get("candidates", ())}
    ranks = np.argsort(table["false_alarm_probability"], kind="stable")[:MOST_ROWS]
    rows = [
        _candidate(n, table[rank], entries.get(rank, {}), result) for n, rank in enumerate(ranks, 1)
    ]
    write_page(
        "report.html",
        path,
        overwrite,
        title=title,
        verdict=verdict(result),
        negated=negated_angles(result),
        sky=_sky(result),
        disk=_disk(result),
        candidates=rows,
        columns=[MEASURES[name] for name in MEASURES if name in table.colnames],
        unlisted=len(table) - len(rows),
        omitted=notes.get("omitted", []),
        examined="candidates" in notes,
        sequences=notes.get("sequences", 1),
        limits=_limits(result),
        sections=[each.shown() for each in sections],
        quality=_quality(notes.get("quality", {})),
        observation=notes.get("observation"),
        rejected=result.rejected_pixels,
        warnings=notes.get("warnings"),
        settings={name: _setting(value) for name, value in result.settings.items()},
        versions=result.versions,
    )


def verdict(result: RSMResult) -> str:
    table = result.candidates()
    chances = np.asarray(table["false_alarm_probability"])
    if np.isnan(result.false_alarm_probability).all():
        return f"The map has {len(table)} peak(s), saved without their significance: run it again."
    if not (chances < POSSIBLE).any():
        return "No companion is detected: noise explains every peak."
    rank, count = chances.argmin(), np.count_nonzero(chances < CHECKED)
    entries = [e for e in result._provenance.notes.get("candidates", []) if e["rank"] == rank]
    best = {name: np.asarray(table[name])[rank] for name in table.colnames}
    best |= entries[0].get("fit", {}) if entries else {}
    place = f"r = {best['r']:.1f} px and θ = {best['theta']:.0f}°"
    if "separation" in table.colnames:
        place = f"{best['separation']:.2f}″ and position angle {best['position_angle']:.0f}°"
    if not count:
        return (
            f"There is a possible source at {place}; noise alone gives one as strong in 1 of "
            f"{1 / chances.min():.0f} such sequences."
        )
    failed = sum(entry[name]["passed"] is False for entry in entries for name in QUESTIONS)
    checked = (
        f", but it fails {failed} of the checks below"
        if failed
        else ", and it fails no check" * len(entries)
    )
    found = (
        "A source is detected at"
        if count == 1
        else f"{count} sources are detected, the strongest at"
    )
    return f"{found} {place}, with a false-alarm probability under {CHECKED}{checked}."


def negated_angles(result: RSMResult) -> str | None:
    if not (found := result._provenance.notes.get("negated")):
        return None
    text = wrong_sign(found)
    return f"{text[0].upper()}{text[1:]}."


def _sky(result: RSMResult) -> dict[str, object]:
    rows, columns = (np.flatnonzero(result.searched.any(axis=axis)) for axis in (1, 0))
    x, y = max(columns[0] - 2, 0), max(rows[0] - 2, 0)
    box = np.s_[y : rows[-1] + 3, x : columns[-1] + 3]
    snr = result._provenance.images.get("VIPSNR")
    maps = {
        "RSM map": (
            getattr(result, "probability", result.map),
            "probability of the planet regime",
            1,
            0.5,
        ),
        "Calibrated map": (result._calibrated, "1 / (1 + false peaks expected)", 1, 1),
        "VIP’s S/N map": (snr, "of annular PCA", None if snr is None else max(5, snr.max()), 1),
    }
    panels = []
    for name, (image, meaning, top, power) in maps.items():
        panel: dict[str, object] = {"name": name, "meaning": meaning, "picture": None}
        if image is not None and top is not None:
            shown = np.where(result.searched, image, np.nan)[box]
            panel |= {"picture": picture(shown.clip(0) ** power, 0, top**power), "top": float(top)}
            panel |= {"values": readable(shown), "middle": float(top * 0.5 ** (1 / power))}
        panels.append(panel)
    height, width = result.searched[box].shape
    scale = result.settings["pixel_scale"]
    bar = dict(zip(("pixels", "label"), scale_bar(width, scale), strict=True))
    geometry = {"x": int(x), "y": int(y), "width": width, "height": height, "scale": scale}
    geometry["star"] = list(map(float, result.star_xy))
    colours = picture(np.linspace(0, 1, 128)[None], 0, 1)
    return {
        "panels": panels,
        "geometry": geometry,
        "bar": bar,
        "fwhm": result._fwhm,
        "colours": colours,
    }


def _disk(result: RSMResult) -> dict[str, object] | None:
    if not isinstance(result, AutoResult) or (disk := result.disk) is None:
        return None
    picture = address(disk.plot()._repr_png_())
    return {"picture": picture, "flux": float(disk.image.sum()), "unseen": disk.unseen}


def _candidate(place: int, row: Row, entry: dict[str, Any], result: RSMResult) -> dict[str, object]:
    found = {name: getattr(row[name], "value", row[name]) for name in row.colnames}
    found |= entry.get("fit", {})
    cells = [
        (float(found[n]), with_error(found[n], found.get(n + "_err")))
        for n in MEASURES
        if n in row.colnames
    ]
    chance = float(row["false_alarm_probability"])
    card = {
        "number": place,
        "x": int(row["x"]),
        "y": int(row["y"]),
        "cells": cells,
        "chance": chance,
        "noise": chance >= POSSIBLE,
        "outwards": np.exp(1j * np.radians(float(row["theta"]))),
    }
    card |= {
        "snr": float(row["snr"]),
        "template": found.get("spectrum"),
        "flags": str(found.get("flags", "")),
        "checks": [],
        "fitted": "fit" in entry,
    }
    card["chance_text"] = chance_as_text(chance)
    if entry:
        top = max(5.0, float(np.max(entry["image"])))
        card |= {
            "picture": _cut_out(entry["image"], top),
            "top": top,
            "notes": entry.get("notes", []),
        }
        card["checks"] = [_check(name, entry[name], top) for name in QUESTIONS]
        card["spectrum"] = _spectrum(entry["spectrum"]) if "spectrum" in entry else None
    return card


def _cut_out(values: list, top: float) -> str:
    return picture(np.array(values), -top, top, "RdBu_r")


def _check(name: str, check: dict[str, Any], top: float) -> dict[str, object]:
    shown = {"question": QUESTIONS[name], "passed": check["passed"], "answer": check.get("why")}
    shown |= {"picture": None, "chart": None}
    if "scores" in check:
        shown["answer"] = "Scores of {:.1f} and {:.1f}.".format(*check["scores"])
        shown["chart"] = chart(
            [0, 0.5, 0.5, 1],
            [np.repeat(check["scores"], 2), [0] * 4],
            ("share of the frames", "score"),
        )
    elif "curve" in check:
        shown["answer"] = f"The best tenth of the frames gives {check['most']:.0%} of it."
        shares = np.linspace(0, 1, len(check["curve"]))
        shown["chart"] = chart(
            shares, [check["curve"], shares], ("share of the frames", "share of signal")
        )
    elif "profiles" in check:
        if "moved" in check:
            shown["answer"] = (
                f"From blue (solid) to red it moves {check['moved']:+.1f} px; a speckle would "
                f"move {check['speckle']:+.1f}."
            )
        shown["chart"] = chart(check["radii"], check["profiles"], ("r (px)", "score"))
    elif "image" in check:
        shown["answer"] = f"The highest score within one FWHM is {check['score']:.1f}."
        shown["picture"] = _cut_out(check["image"], top if name == "reversed" else 5)
    return shown


def _spectrum(columns: dict[str, list]) -> Chart | None:
    name = "contrast" if "contrast" in columns else "flux"
    places, label = np.array(columns["wavelength"], float), "wavelength (µm)"
    if np.isnan(places).any():
        places, label = np.arange(len(places)), "channel"
    order = np.argsort(places)
    values, errors = (np.array(columns[each], float)[order] for each in (name, name + "_err"))
    return chart(places[order], [values], (label, name), errors=errors)


def _limits(result: RSMResult) -> Chart | None:
    if result._noise is not None:
        table = result._limits(Threshold(5, None))
    elif stored := result._provenance.notes.get("limits"):
        table = add_physical_columns(QTable(stored), "radius", **result._scales(None, None))
    else:
        return None
    x = "separation" if "separation" in table.colnames else "radius"
    y = "contrast" if "contrast" in table.colnames else "flux"
    labels = MEASURES.get(x, "r (px)"), f"5σ {y}"
    curves, contrast = [np.asarray(table[y])], y == "contrast"
    return chart(np.asarray(table[x]), curves, labels, log=True, contrast=contrast, size=(480, 260))


def _quality(curves: dict[str, list]) -> list[Chart]:
    labels = {
        "angle": "angle (°)",
        "noise": "noise",
        "halo": "halo",
        "transparency": "transparency",
    }
    charts = (chart(curves["frame"], [curves[n]], ("frame", labels[n])) for n in labels if curves)
    return [each for each in charts if each]


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_setting(each)}" for name, each in value.items())
    return ", ".join(map(_setting, value)) if isinstance(value, list) else number(value, 6)
