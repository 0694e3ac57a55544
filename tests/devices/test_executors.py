"""Spreading circuits over processes and a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pennylane as qml
import pytest
from distributed import Client, LocalCluster
from oracles import MIXED_AT, Z, mixed_circuit, ours, truth
from pennylane import numpy as pnp

import pennylane_sps as sps

AT = pnp.array(MIXED_AT)
MIXED = truth(mixed_circuit, MIXED_AT)


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        yield executor


def check(device, executor, **options):
    qnode = ours(mixed_circuit, device, wires=2)
    with qml.Tracker(qnode.device) as tracker:
        found = sps.estimate_gradient(
            qnode, total_shots=20_000, executor=executor, seed=0, **options
        )(AT)
    assert (tracker.totals["shots"], tracker.totals["executions"]) == (20_000, found.num_circuits)
    assert np.all(np.abs(found.value - MIXED) <= 5 * found.std_error)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "device", ["default.qubit", "lightning.qubit", "default.mixed", "cirq.simulator"]
)
def test_a_process_pool(device, pool):
    check(device, pool)


@pytest.mark.slow
def test_seeded_runs_through_an_executor_repeat(pool):
    with ThreadPoolExecutor(2) as threads:
        assert (check("default.qubit", pool).value == check("default.qubit", threads).value).all()


def copies(p):
    for wire in range(len(p)):
        qml.RX(p[wire], wire)
    return qml.expval(qml.prod(*map(Z, range(len(p)))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "device, use_pool",
    [
        (lambda: qml.device("default.qubit", seed=1), True),
        (lambda: qml.device("lightning.qubit", wires=4, seed=1), True),
        (lambda: qml.device("default.qubit", seed=jax.random.PRNGKey(1)), False),
        (lambda: qml.device("qiskit.aer", wires=4, seed_simulator=1), False),
    ],
)
def test_equal_circuits_draw_independent_shots(device, use_pool, pool):
    """Four parameters with the same statistics would get the same value from shared shots."""
    estimate = sps.estimate_gradient(
        ours(copies, device()), total_shots=100_000, executor=pool if use_pool else None
    )
    first, second = (estimate(pnp.full(4, 0.5)).value for _ in range(2))
    assert len({*first.round(9), *second.round(9)}) >= 6


class Killing(Executor):
    """Kills one worker of the cluster once some tasks have been submitted."""

    def __init__(self, client, after):
        self.inner, self.left = client.get_executor(), after
        self.victim = next(iter(client.run(os.getpid).values()))

    def submit(self, *args, **kwargs):
        future = self.inner.submit(*args, **kwargs)
        self.left -= 1
        if self.left == 0:
            threading.Timer(0.05, os.kill, (self.victim, signal.SIGKILL)).start()
        return future


@pytest.mark.slow
def test_a_dask_cluster_survives_and_a_killed_worker_changes_nothing():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        undisturbed = check("default.qubit", client.get_executor())
        killing = Killing(client, after=4)
        disturbed = check("default.qubit", killing)
        assert (disturbed.value == undisturbed.value).all()
        client.wait_for_workers(2, timeout=60)
        assert killing.victim not in client.run(os.getpid, on_error="ignore").values()
        assert client.submit(abs, -1).result() == 1
