"""The package as users get it, in processes of its own."""

import math
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import vip_rsm

from .helpers import write_inputs

ROOT = Path(__file__).parents[1]


def python(*words, cwd=None, **variables):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=os.environ | variables
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def pip(action, *words):
    python("-m", "pip", action, "--no-deps", "--no-build-isolation", "--no-index", *words)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo_runs_when_installed_outside_the_checkout(tmp_path, source):
    if source == "wheel":
        pip("wheel", "-w", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site"
    pip("install", "--target", site, package)

    variables, lent = {"PYTHONPATH": str(site)}, set()
    if source == "wheel":  # lend it the forward models' kernels, which take long to compile
        for path in ROOT.glob("vip_rsm/paper/**/__pycache__/*.nb[ic]"):
            lent.add(copy := site / path.relative_to(ROOT))
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(path, copy)
    else:  # leave numba nowhere to cache: a plain file blocks even a superuser
        for folder in [path.parent for path in site.glob("vip_rsm/**/__init__.py")]:
            shutil.rmtree(folder / "__pycache__", ignore_errors=True)
            (folder / "__pycache__").touch()
        variables |= {"XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
    assert str(site) in python(
        "-c", "import vip_rsm; print(vip_rsm.__file__)", cwd=tmp_path, **variables
    )
    job = ["demo"]
    if source == "git":  # the search shows that as well, and compiles far less
        data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
        job = ["detect", *write_inputs(data, tmp_path), "--auto", "-o", "demo"]
    python(site / "bin" / "vip-rsm", *job, cwd=tmp_path, **variables)
    assert vip_rsm.load(tmp_path / "demo" / "rsm_map.fits").map.max() > 0.5
    assert bool(set(site.rglob("*.nbi")) - lent) == (source == "wheel")


def test_example_plugin_installs_and_is_found_by_name(tmp_path):
    pip("install", "--target", tmp_path, ROOT / "tutorials" / "example_plugin")
    script = """
import vip_rsm
data = vip_rsm.datasets.simulate(size=51, n_frames=24, companions=[(15, 90, 5000)])
for name in ("difference:lag=4", "ridge"):
    result = vip_rsm.rsm(*data.inputs, False, techniques=name, min_r=10, full_output=True)
    print(*result.candidates()["x", "y"][0])
print(result.flux["ridge"][40, 25])
"""
    *places, flux = map(float, python("-c", script, PYTHONPATH=str(tmp_path)).split())
    assert math.dist(places[:2], (25, 40)) < 2 and math.dist(places[2:], (25, 40)) < 2
    assert flux == pytest.approx(5000, rel=0.05)  # the forward model that the plugin did not write


def test_import_and_help_load_nothing_heavy():
    script = (
        "import sys, vip_rsm.cli; vip_rsm.cli.build_parser().format_help(); print(*sys.modules)"
    )
    assert not {"numpy", "numba", "astropy", "vip_hci"} & set(python("-c", script).split())


def test_the_main_job_does_not_import_vip(tmp_path):
    script = """
import sys, vip_rsm
night = vip_rsm.datasets.simulate(size=41, n_frames=8).observation
vip_rsm.auto_rsm(night, verbose=False).report("report.html")
print(*sys.modules)
"""
    assert not {"vip_hci", "photutils"} & set(python("-c", script, cwd=tmp_path).split())
    assert "lacks the S/N map" not in (tmp_path / "report.html").read_text()


def test_every_public_name_imports_and_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in vip_rsm.__all__:
        assert getattr(vip_rsm, name) is not None and re.search(rf"\b{name}\b", reference), name


def test_ctrl_c_does_not_wait_for_running_rings():
    script = """
import dataclasses, threading, vip_rsm
@dataclasses.dataclass(frozen=True)
class Endless(vip_rsm.BandTechnique):
    name = "endless"
    def fit(self, *arguments):
        print("started", flush=True)
        threading.Event().wait()
vip_rsm.rsm(*vip_rsm.datasets.simulate(size=41, n_frames=6).inputs, techniques=Endless(), nproc=2)
"""
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", restore + script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_kernels_run_without_the_compiler():
    script = """
import vip_rsm
data = vip_rsm.datasets.simulate(size=21, n_frames=6, fwhm=3)
print(vip_rsm.fmmf(*data.inputs, False, min_r=5, max_r=5)[1][10, 15])
"""
    values = [
        float(
            subprocess.check_output(
                [sys.executable, "-c", script], env=os.environ | {"NUMBA_DISABLE_JIT": flag}
            )
        )
        for flag in "01"
    ]
    assert values[1] == pytest.approx(values[0], rel=1e-3)
