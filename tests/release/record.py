"""What a release promises, as plain data: its interface, its maps of β Pic and its checkpoints.

``python -m tests.release.record FOLDER`` writes them for the installed release.
"""

import dataclasses
import inspect
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

import vip_rsm
from vip_rsm.cli import build_parser

TECHNIQUES = "annular-pca pca median nmf llsg loci klip klip-fm loci-fm whitening".split()  # noqa: SIM905
RINGS = {"min_r": 10, "max_r": 22}


def interface():
    """Return every public callable's parameters, every class's members and every flag."""
    found = {}
    for module in (vip_rsm, vip_rsm.datasets):
        for name in module.__all__:
            found |= _described(f"{module.__name__}.{name}", getattr(module, name))
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, parser in commands.items():
        flags = [action for action in parser._actions if action.option_strings]
        words = [action for action in parser._actions if not action.option_strings]
        found[f"vip-rsm {command}"] = [
            *(_word(a.metavar, place, a.required, a.default) for place, a in enumerate(words)),
            *(
                _word(f"{flag} {a.nargs}", None, a.required, a.default)
                for a in flags
                for flag in a.option_strings
            ),
        ]
    return found


def _described(path, value):
    found = {path: _parameters(value)}
    if inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("vip_rsm")]
        names = {name for base in own for name in vars(base)}
        if dataclasses.is_dataclass(value):
            names |= {item.name for item in dataclasses.fields(value)}
        for name in sorted(name for name in names if not name.startswith("_")):
            member = inspect.getattr_static(value, name, None)
            found[f"{path}.{name}"] = _parameters(member) if inspect.isfunction(member) else []
    return found


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    found = []
    for place, item in enumerate(parameters):
        if not item.name.startswith("_"):
            named = item.kind in (item.KEYWORD_ONLY, item.VAR_KEYWORD)
            required = item.default is item.empty and "VAR" not in item.kind.name
            default = None if item.default is item.empty else item.default
            found.append(_word(item.name, None if named else place, required, default))
    return found


def _word(name, place, required, default):
    return [name, place, bool(required), repr(default)]


def _rsm(data, **options):
    return vip_rsm.rsm(*data.inputs, False, **options)


MAPS = {
    "default": _rsm,
    **{name: partial(_rsm, techniques=name, **RINGS) for name in TECHNIQUES},
    "annulus": partial(_rsm, techniques="klip-fm", flux="annulus", estimator="smoother", **RINGS),
    "fmmf": lambda data: np.array(vip_rsm.fmmf(*data.inputs, False, **RINGS)),
    "snr": lambda data: vip_rsm.snr_map(*data.inputs, False, **RINGS),
}


def _campaign(function, folder, **options):
    """Run a few trials on a cube made of whole numbers, the same on every machine."""
    y, x = np.indices((31, 31)) - 15
    noise = np.arange(8 * 31 * 31).reshape(8, 31, 31) ** 2 % 1009
    psf = np.exp(-(x**2 + y**2) / 4)
    plan = {"radii": [8], "azimuths": 2, "verbose": False, "nproc": 1, "checkpoint": folder}
    return function(noise + 5e4 // (4 + x**2 + y**2), np.arange(8) * 15, psf, 3, **plan, **options)


CAMPAIGNS = {
    "compare": partial(
        _campaign,
        vip_rsm.compare,
        detectors=[
            "rsm",
            "snr",
            "auto",
            partial(vip_rsm.rsm, verbose=False, techniques="klip"),
        ],
        fluxes=[9000],
        known=[(9, 90, 500)],
        reverse_angles=True,
    ),
    "contrast": partial(
        _campaign, vip_rsm.contrast_curve, detector="fmmf", transmission=[[4, 12], [0.4, 1]]
    ),
    "astrometry": partial(
        _campaign, vip_rsm.astrometry_study, methods=["forward-model", "rsm"], fluxes=[2e4]
    ),
}


if __name__ == "__main__":
    folder, data = Path(sys.argv[1]), vip_rsm.datasets.beta_pic()
    lines = [f"{json.dumps(name)}: {json.dumps(words)}" for name, words in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if not any(folder.parent.glob("*/beta_pic.npz")):  # the first release's maps hold for all
        maps = {name: draw(data).astype(np.float32) for name, draw in MAPS.items()}
        np.savez_compressed(folder / "beta_pic.npz", **maps)
    for name, run in CAMPAIGNS.items():
        run(folder / "checkpoints" / name)
