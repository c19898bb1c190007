"""One target: read, searched, measured and written, unless that is done already."""

import gc
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from ...core import checks
from ...core.atomic import atomic_path
from ...data.night.observation import Observation
from ...io.instruments.reading import files_of, read_observation
from ...io.spectrum_file import named_templates
from ...report import products
from ...report.page import negated_angles, verdict
from ..auto import auto_rsm
from .science import TARGET_FILES
from .targets import PATHS, Target

FORMAT = 1
RECORD = "target.json"  # written last, so it vouches for the other files
SEARCH_SETTINGS = ("min_r", "max_r", "n_nulls", "fit_psf", "ignore")
Outcome = dict[str, Any]


def run_target(job: tuple[Target, Path]) -> Outcome:
    target, folder = job
    try:
        inputs = _inputs(target, folder.parent)
        if (record := _record(folder)) and record["inputs"] == inputs:
            return record | {"status": "kept"}
        _clear(folder)
        record = {"format": FORMAT, "inputs": inputs, **_search(target, folder)}
        with atomic_path(folder / RECORD, overwrite=True) as partial:
            partial.write_text(json.dumps(record, indent=1))
        return record | {"status": "done"}
    except Exception as error:
        return failed(job, error)
    finally:
        gc.collect()  # or a target's garbage would outlive the next few


def failed(job: tuple[Target, Path], error: BaseException | None) -> Outcome:
    with suppress(OSError):  # an earlier run's files would pass for this one's
        _clear(job[1])
    plain = isinstance(error, ValueError | OSError | MemoryError)
    return {
        "status": "failed",
        "error": str(error) if plain else f"{type(error).__name__}: {error}",
    }


def _search(target: Target, folder: Path) -> Outcome:
    fields = target.settings()
    options: dict[str, Any] = {name: fields.pop(name) for name in SEARCH_SETTINGS if name in fields}
    if "spectrum" in fields:
        options["spectrum"] = named_templates(fields.pop("spectrum"))
    sign, path = -1 if fields.pop("negate_angles") else 1, fields.pop("path")
    with checks.unheard() as heard:
        night = read_observation(path, verbose=False, **fields)
        night = Observation(night, sign * night.angle_list * units.deg)
        result = auto_rsm(night, verbose=False, nproc=1, **options)
    notes, table = result._provenance.notes, result.candidates()
    notes["warnings"] = heard
    products.write_products(result, table, folder, overwrite=True, title=target.name, nproc=1)
    rows = [
        {n: np.asarray(table[n])[rank].item() for n in table.colnames} for rank in range(len(table))
    ]
    limits = result.limits()
    return {
        "verdict": verdict(result),
        "negated": negated_angles(result),
        "warnings": heard,
        "candidates": rows,
        "limits": {name: np.asarray(limits[name]).tolist() for name in limits.colnames},
    }


def _inputs(target: Target, output: Path) -> dict[str, Any]:
    """Return the settings, and the size and date of every file that they may be read from."""
    names = [target.cells[name] for name in PATHS if name in target.cells]
    names += [word for word in target.cells.get("spectrum", ()) if Path(word).is_file()]
    files = [path for path in files_of(names, deeper=True) if not path.is_relative_to(output)]
    stamps = {str(path): [path.stat().st_size, path.stat().st_mtime_ns] for path in files}
    return {
        "name": target.name,
        "settings": json.dumps(target.settings(), sort_keys=True, default=str),
        "files": stamps,
    }


def _record(folder: Path) -> Outcome | None:
    try:
        record = json.loads((folder / RECORD).read_text())
    except (OSError, ValueError):
        return None
    whole = all((folder / name).is_file() for name in products.AUTO_FILES)
    return record if whole and record.get("format") == FORMAT else None


def _clear(folder: Path) -> None:
    for path in (
        *(folder / name for name in (RECORD, *products.AUTO_FILES, *TARGET_FILES)),
        *folder.glob(".partial-*"),
    ):
        path.unlink(missing_ok=True)
