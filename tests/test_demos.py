"""The demos run, and the stored notebooks are fit to read."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

DEMOS = Path(__file__).parents[1] / "demos"
NOTEBOOKS = sorted(DEMOS.glob("*.ipynb"))
TIMEOUT = 300  # seconds, for a cell or a script

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def num_plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 5


@each_notebook
def test_the_stored_notebook_was_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert num_plots(notebook) > 0
    assert path.stat().st_size < 600_000


@each_notebook
def test_the_stored_notebook_has_no_errors_warnings_or_local_paths(path):
    notebook = nbformat.read(path, as_version=4)
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        output.get("data", {}).pop("image/png", None)  # base64 can spell anything
    assert not re.search(r"/(home|Users|tmp|usr|work)/|site-packages", nbformat.writes(notebook))


@pytest.mark.slow
@each_notebook
def test_the_notebook_runs(path, tmp_path):
    """The notebooks assert their own agreement with independent values."""
    notebook = nbformat.read(path, as_version=4)
    stored_plots = num_plots(notebook)
    # With no directories to search, the only kernel is that of the running Python.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    environment = os.environ | {
        "SPS_DEMO_QUICK": "1",
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        "IPYTHONDIR": str(tmp_path),
    }
    client = NotebookClient(notebook, km=manager, timeout=TIMEOUT)
    client.execute(cwd=tmp_path, env=environment, cleanup_kc=True)
    assert num_plots(notebook) == stored_plots


@pytest.mark.slow
def test_the_quickstart_reaches_chemical_accuracy(tmp_path):
    result = subprocess.run(
        [sys.executable, DEMOS / "quickstart.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )
    assert result.returncode == 0, result.stderr
    printed = re.search(r"(-?\d+\.\d+) mHa above the ground", result.stdout)
    assert printed, result.stdout
    assert 0 <= float(printed[1]) < 1.6
