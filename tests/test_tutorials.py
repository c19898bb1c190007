"""The manual: its guides run, and it explains every warning and flag."""

import ast
import os
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from vip_rsm.inference.sources import FLAGS

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))
TROUBLES = (ROOT / "docs" / "troubleshooting.md").read_text()


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """The others are busy, so workers of a guide's own would only cost their start."""
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")


def outputs(notebook, folder):
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": folder}}
    ).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def printed(shown):
    return "".join(output.get("text", "") for output in shown)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_guide_runs(path, real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("VIP_RSM_DATA", str(real_data.absolute()))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    assert "image/png" in (text := path.read_text())  # for those who only browse
    shown = outputs(nbformat.read(path, 4), tmp_path)
    assert ("β Pic (VLT/NACO)" if "beta_pic()" in text else "simulated") in printed(shown)
    assert any("image/png" in output.get("data", {}) for output in shown)
    assert "!vip-rsm" not in text or (tmp_path / "out" / "report.html").is_file()


def test_guide_says_when_it_falls_back_on_the_simulation(tmp_path, monkeypatch):
    monkeypatch.setenv("VIP_RSM_DATA", str(tmp_path))
    assert "SIMULATION" in printed(outputs(nbformat.read(NOTEBOOKS[-1], 4), tmp_path))


def test_every_warning_and_flag_is_explained():
    quoted = [each.removesuffix(" …") for each in re.findall("“(.+?)”", TROUBLES)]
    unexplained = []
    for path in (ROOT / "vip_rsm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "checks.warn":
                parts = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant)]
                text = " ".join(part for part in parts if isinstance(part, str))
                if re.search("[a-z]{3}", text) and not any(each in text for each in quoted):
                    unexplained.append(text)
    assert unexplained == [] and all(f"| `{flag}` |" in TROUBLES for flag in FLAGS)
