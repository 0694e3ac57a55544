"""The package as a new user installs it."""

import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest

import pennylane_sps as sps

ROOT = Path(__file__).parent.parent
HEAVY = "{'jax', 'torch', 'dask', 'distributed', 'matplotlib'}"


def run(*command, **settings):
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, **settings)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_there_is_one_version_number():
    assert version("pennylane-sps") == sps.__version__
    assert f"## {sps.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.slow
def test_the_import_loads_no_heavy_package_that_pennylane_has_not():
    code = f"""
import sys, pennylane
before = set(sys.modules)
import pennylane_sps
print({HEAVY} & set(sys.modules) - before)
"""
    assert run(sys.executable, "-c", code).strip() == "set()"


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_a_wheel_and_a_git_url_run_the_quickstart_with_no_extras(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert "pennylane_sps/py.typed" in zipfile.ZipFile(wheel).namelist()
    run(sys.executable, "-m", "venv", tmp_path / "clean")
    python = tmp_path / "clean" / "bin" / "python"
    run(python, "-m", "pip", "install", "pip>=25")  # it resolves much faster
    script = shutil.copy(ROOT / "demos" / "quickstart.py", tmp_path)
    for source in (wheel, f"git+{ROOT.as_uri()}"):
        run(python, "-m", "pip", "install", "--no-compile", source)
        assert "Spent:" in run(python, script, cwd=tmp_path)
        code = f"import sys, pennylane_sps as s; print({HEAVY} & set(sys.modules), s.__file__)"
        assert run(python, "-c", code, cwd=tmp_path).startswith(f"set() {tmp_path}")
        run(python, "-m", "pip", "uninstall", "--yes", "pennylane-sps")
