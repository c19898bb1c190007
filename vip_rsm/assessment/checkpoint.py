"""A folder that keeps each finished trial of one campaign."""

import functools
import hashlib
import json
import re
import types
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..core import checks
from ..core.atomic import atomic_path
from ..model.source import Source
from ..paper.techniques.base import Technique

FORMAT = 1
ALGORITHMS = 2  # rises with each release whose trials may come out otherwise
OURS = "<vip_rsm>"  # stands for the code of our own functions, which changes with each release
OF_FRAMES = {"data", "mask", "cropped"}  # what depends on how a release repairs and crops them


class MissingTrialError(ValueError):
    """A checkpoint of an earlier release lacks a trial."""


class Checkpoint:
    """One that other algorithms have begun is `earlier`: it is read, and never added to."""

    def __init__(self, folder: str | PathLike, identity: dict[str, object], repaired: bool) -> None:
        """Frames that were `repaired` or cropped may have had another hash in another release."""
        self._name = f"checkpoint={str(folder)!r}"
        self._folder = Path(folder).expanduser()
        self._folder.mkdir(parents=True, exist_ok=True)
        manifest = self._folder / "campaign.json"
        identity = json.loads(json.dumps({"format": FORMAT, **identity}))
        if not manifest.exists() and not any(self._folder.glob("trial-*.json")):
            _write(manifest, identity | {"algorithms": ALGORITHMS})
        stored = _read(manifest) or {}
        self.earlier = is_earlier(stored)
        stored = _migrated(stored, identity) if self.earlier else stored
        differing = [key for key in identity if not _same(stored.get(key), identity[key])]
        if differing and self.earlier and repaired and OF_FRAMES.issuperset(differing):
            checks.warn(
                "checkpoint was made by an earlier release, which prepared these frames in "
                "another way, so it cannot be checked against cube"
            )
        elif differing:
            raise ValueError(
                f"{self._name} was made from other data or settings (it differs in "
                f"{', '.join(differing)}); use another folder"
            )

    def require_open(self) -> None:
        if self.earlier:
            raise MissingTrialError(
                f"{self._name} was begun by an earlier release and lacks some trials. This "
                "release's algorithms differ, so its trials cannot join them: finish it with that "
                "release, or start afresh in a new folder"
            )

    def get(self, source: Source) -> Any:
        """Return a trial's outcome, or None if it has to be run."""
        return (_read(self._path(source)) or {}).get("outcome")

    def put(self, source: Source, outcome: object) -> None:
        _write(self._path(source), {"source": source._asdict(), "outcome": outcome})

    def _path(self, source: Source) -> Path:
        return self._folder / ("trial-" + "_".join(f"{value:.9g}" for value in source) + ".json")


def stored_identity(folder: str | PathLike | None) -> dict[str, Any]:
    """Return the settings that a checkpoint was made with; none if there is no checkpoint."""
    return (folder and _read(Path(folder).expanduser() / "campaign.json")) or {}


def is_earlier(stored: dict[str, Any]) -> bool:
    return bool(stored) and stored.get("algorithms") != ALGORITHMS


def stored_fluxes(folder: str | PathLike, radius: float) -> list[float]:
    """Return those of a checkpoint's trials at one radius."""
    paths = Path(folder).expanduser().glob(f"trial-{radius:.9g}_*.json")
    return sorted({float(path.stem.rpartition("_")[2]) for path in paths})


def describe(value: object, depth: int = 4) -> str:
    """Return text that changes with a callable's code and the plain values that it carries.

    Of a list that it closes over, only text and techniques count: it may be a log.
    """
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, str | bytes | int | float | np.number | None):
        return repr(value)
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if isinstance(value, types.FunctionType) and value.__module__.startswith("vip_rsm."):
        return f"{name}({OURS})"
    if not depth or isinstance(value, type | types.ModuleType):
        return name
    if isinstance(value, tuple):
        parts: Any = value
        depth += 1
    elif isinstance(value, list):
        parts = [item for item in value if isinstance(item, str | Technique)]
    elif isinstance(value, dict):
        parts = _frozen(value)
    elif isinstance(value, types.CodeType):
        name, parts = (
            hashlib.sha256(value.co_code).hexdigest()[:16],
            (*value.co_names, *value.co_consts),
        )
        depth += 1
    elif isinstance(value, functools.partial):
        parts = (value.func, *map(_frozen, (value.args, value.keywords)))
    elif isinstance(value, types.MethodType):
        parts = (value.__func__, value.__self__)
    elif isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = (value.__code__, *map(_frozen, (value.__defaults__, value.__kwdefaults__)), *cells)
    else:
        parts = getattr(value, "__dict__", {}).values()
    return f"{name}({', '.join(describe(part, depth - 1) for part in parts)})"


def _migrated(stored: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """Return an earlier identity in today's words."""
    stored = json.loads(re.sub(r'"auto \[[^"]*\] (\d+)', r'"auto \1', json.dumps(stored)))
    if "wings" in wanted and "wings" not in stored:  # as in 0.1.0, whose fit had another default
        default = "ModelFit(technique='space-time')"
        former = wanted["methods"].replace(default, "ModelFit(technique='whitening')")
        same = stored.get("methods") == former
        stored |= {"wings": True} | ({"methods": wanted["methods"]} if same else {})
    return stored


def _same(stored: object, wanted: object) -> bool:
    """Compare identities; release 0.1.0 wrote the code of our own functions in place of OURS."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        return stored.keys() == wanted.keys() and all(_same(stored[k], wanted[k]) for k in wanted)
    if isinstance(stored, str) and isinstance(wanted, str):
        pattern = re.escape(wanted).replace(re.escape(f"({OURS})"), r"(\(.*\))?")
        return re.fullmatch(pattern, stored) is not None
    return stored == wanted


def _frozen(arguments: object) -> object:
    """Turn lists and dicts of arguments into tuples, which `describe` looks into."""
    if isinstance(arguments, dict):
        arguments = list(arguments.items())
    return tuple(map(_frozen, arguments)) if isinstance(arguments, list | tuple) else arguments


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return None


def _write(path: Path, content: object) -> None:
    with atomic_path(path, overwrite=True) as partial:
        partial.write_text(json.dumps(content, indent=1))
