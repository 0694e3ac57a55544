"""Names for the examples in docstrings, and settings that every test shares."""

import gc
import os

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
def _names_for_doctests(doctest_namespace):
    doctest_namespace.update(np=np, qml=qml, sps=sps)
