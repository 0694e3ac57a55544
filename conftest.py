"""Names for the examples in docstrings, and settings that every test shares."""

import gc
import os
import random

# The tests run in several processes at once, and small matrices gain nothing from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # compiling takes longer than running
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pennylane as qml
import pytest

import pennylane_sps as sps


def pytest_collection_finish():
    gc.freeze()  # or every collection walks through all that JAX, Torch and Qiskit have loaded


@pytest.fixture(autouse=True)
def _repeatable_chance(request, monkeypatch):
    """What a test leaves unseeded follows from its name and SPS_SEED, so that every run repeats."""
    chance = random.Random(f"{os.environ.get('SPS_SEED', '0')} {request.node.nodeid}")
    monkeypatch.setattr(np.random.bit_generator, "randbits", chance.getrandbits)  # NumPy's entropy
    np.random.seed(chance.getrandbits(32))  # noqa: NPY002
    random.seed(chance.getrandbits(32))


@pytest.fixture(autouse=True)
def _names_for_doctests(doctest_namespace):
    doctest_namespace.update(np=np, qml=qml, sps=sps)
