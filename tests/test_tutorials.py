from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def outputs(notebook, folder):
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": folder}}
    ).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def printed(shown):
    return "".join(output.get("text", "") for output in shown)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_on_the_real_data(path, real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("VIP_RSM_DATA", str(real_data.absolute()))
    assert "image/png" in path.read_text()  # for those who only browse
    shown = outputs(nbformat.read(path, 4), tmp_path)
    assert ("β Pic (VLT/NACO)" if path.name < "6" else "simulated") in printed(shown)
    assert any("image/png" in output.get("data", {}) for output in shown)


def test_notebook_says_when_it_falls_back_on_the_simulation(tmp_path, monkeypatch):
    monkeypatch.setenv("VIP_RSM_DATA", str(tmp_path))
    assert "SIMULATION" in printed(outputs(nbformat.read(NOTEBOOKS[4], 4), tmp_path))
