"""The notebooks run at their reduced size, and are stored with their results."""

import runpy
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem
)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@each_notebook
def test_results_are_stored(path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert {output.output_type for output in outputs(notebook)} & {"display_data", "execute_result"}


@pytest.mark.examples
@each_notebook
def test_notebook_runs(path, real_data, monkeypatch):
    if "data_file(" in path.read_text():
        real_data("modis_par_baja.nc")
    monkeypatch.setenv("JAXCE_SIZE", "small")
    assert outputs(runpy.run_path(str(FOLDER / "run.py"))["executed"](path))
