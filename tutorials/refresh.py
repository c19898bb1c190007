"""Run the notebooks and store their tables and figures, for those who only read them."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbclient
import nbformat

for path in (
    map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(Path(__file__).parent.glob("*.ipynb"))
):
    notebook = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        where = {"metadata": {"path": folder}}
        nbclient.NotebookClient(
            notebook, timeout=600, record_timing=False, resources=where
        ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress bars are of no use on a page
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    nbformat.write(notebook, path)
