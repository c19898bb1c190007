"""Programs written for a release, and what they stored, keep working."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from . import record

RELEASES = sorted((Path(__file__).parents[1] / "data").glob("release-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
# Each has its upgrade step in the changelog.
WITHDRAWN = {
    "vip_rsm.AutoResult.recipe",
    *(f"vip_rsm.auto_rsm: {name}" for name in ("budget", "seed", "recipe", "executor")),
    *(f"vip-rsm detect: --{name} None" for name in ("budget", "seed")),
    *(f"vip_rsm.Detector.prepare: {name}" for name in ("executor", "nproc")),
}


def broken_promises(released, present):
    """Yield each name or argument that was lost, moved, given a new default or made required."""
    for path, arguments in released.items():
        if path not in present:
            yield path
            continue
        now = {name: rest for name, *rest in present[path]}
        for name, place, required, default in arguments:
            new_place, new_required, new_default = now.pop(name, (-1, True, ""))
            moved = new_place == -1 or place not in (None, new_place)
            if moved or (not required and (new_required or new_default != default)):
                yield f"{path}: {name}"
        yield from (f"{path}: {name}" for name, (_, required, _) in now.items() if required)


@each_release
def test_names_signatures_and_flags_are_kept(release):
    released = json.loads((release / "interface.json").read_text())
    assert set(broken_promises(released, record.interface())) <= WITHDRAWN


@pytest.mark.parametrize(
    "present",
    [
        {},
        {"f": []},
        {"f": [["a", 1, False, "1"]]},
        {"f": [["a", None, False, "1"]]},
        {"f": [["a", 0, False, "2"]]},
        {"f": [["a", 0, True, "None"]]},
        {"f": [["a", 0, False, "1"], ["b", None, True, "None"]]},
    ],
)
def test_each_kind_of_break_is_noticed(present):
    assert list(broken_promises({"f": [["a", 0, False, "1"]]}, present))


@pytest.mark.parametrize("name", record.MAPS)
def test_maps_of_beta_pic_have_not_moved(beta_pic, name):
    with np.load(RELEASES[0] / "beta_pic.npz") as maps:
        released = maps[name]
    found = record.MAPS[name](beta_pic)
    np.testing.assert_array_equal(found != 0, released != 0)
    np.testing.assert_allclose(found, released, rtol=1e-3, atol=1e-4 * released.max())


@each_release
@pytest.mark.parametrize("name", record.CAMPAIGNS)
def test_checkpoints_resume_with_nothing_left_to_run(tmp_path, release, name):
    folder = shutil.copytree(release / "checkpoints" / name, tmp_path / name)

    def stamps():
        return {path.name: path.stat().st_mtime_ns for path in folder.iterdir()}

    before = stamps()
    record.CAMPAIGNS[name](folder)
    assert stamps() == before
