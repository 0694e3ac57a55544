"""The import among lazy modules, for a second time, and in a worker process."""

import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.slow

CIRCUIT = """
import pennylane as qml

def circuit(p):
    qml.evolve(qml.spin.transverse_ising("chain", [2], coupling=0.0, h=p), 0.5)
    return qml.expval(qml.Z(0))

def make(diff_method="stochastic-shift"):
    options = {"sampler": "gauss"}
    device = qml.device("default.qubit")
    return qml.QNode(circuit, device, diff_method=diff_method, gradient_kwargs=options)

def slope(qnode):
    return float(qml.grad(qnode)(qml.numpy.array(-1.0)))
"""


def slopes(folder, code):
    (script := folder / "script.py").write_text(CIRCUIT + code)
    command = [sys.executable, "-W", "error::UserWarning", script]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert finished.returncode == 0, finished.stderr
    return list(map(float, finished.stdout.split()))


def test_lazy_modules_stay_unloaded_and_a_purged_package_imports_again(tmp_path):
    (tmp_path / "unloadable.py").write_text("raise RuntimeError('loaded')")
    code = """
import importlib.util, os, sys
spec = importlib.util.find_spec("unloadable")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["unloadable"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["unloadable"])

import pennylane_sps as first
early = make()
for name in [name for name in sys.modules if name.startswith("pennylane_sps")]:
    del sys.modules[name]
import pennylane_sps as second
assert first is not second
print(slope(early), slope(make()), slope(make(second.stochastic_shift)))
"""
    assert slopes(tmp_path, code) == pytest.approx([np.sin(1.0)] * 3)


def test_a_qnode_goes_to_a_spawned_worker(tmp_path):
    code = """
if __name__ == "__main__":
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor
    import pennylane_sps as sps

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(*pool.map(slope, [make(), make(sps.stochastic_shift)]))
"""
    assert slopes(tmp_path, code) == pytest.approx([np.sin(1.0)] * 2)
