"""Names for the examples in docstrings, and settings that every test shares."""

import gc
import importlib.util
import os
import random

# The tests run in several processes at once, and small matrices gain nothing from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # compiling takes longer than running
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pennylane as qml
import pytest
from cachetools import LRUCache, cached

import pennylane_sps as sps


def pytest_collection_finish():
    gc.freeze()  # or every collection walks through all that JAX, Torch and Qiskit have loaded


def cache_aer_targets():
    """Aer lists its gates anew at every look, 150 times a circuit: nine tenths of its time here."""
    if importlib.util.find_spec("qiskit_aer"):
        from qiskit_aer import AerSimulator

        def key(simulator):
            return simulator, *simulator.configuration().basis_gates  # a noise model changes them

        AerSimulator.target = property(cached(LRUCache(8), key)(AerSimulator.target.fget))


@pytest.fixture(autouse=True, scope="session")
def _one_target_for_each_simulator():
    cache_aer_targets()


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
