from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_its_own_assertions_hold(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert any("assert" in cell.source for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
