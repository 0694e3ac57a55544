"""The batched, matrix-free and plain paths, and the cache."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, frechet, jacobian, model_a, ours, spent
from pennylane import numpy as pnp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import pennylane_sps as sps
from pennylane_sps.kernels import cache, chebyshev, propagate, spectral
from pennylane_sps.kernels.pauli import PauliSum
from pennylane_sps.plan import batches


def random_problem(seed, letters="IXYZ"):
    rng = np.random.default_rng(seed)
    words = tuple({"".join(rng.choice(list(letters), 4)) for _ in range(9)})
    generator = PauliSum(words, rng.normal(size=len(words)))
    matrices = [qml.matrix(qml.pauli.string_to_pauli_word(w), wire_order=range(4)) for w in words]
    states = rng.normal(size=(16, 40, 3)) + 1j * rng.normal(size=(16, 40, 3))
    return generator, np.tensordot(generator.coefficients, matrices, 1), states


@pytest.mark.parametrize("kernel", [spectral, chebyshev])
@pytest.mark.parametrize("letters", ["IXZ", "IXYZ"])
@pytest.mark.parametrize("longest", [0.0, 1e-9, 1.0, 200.0])
@pytest.mark.parametrize("num_states, num_times", [(1, 1), (1, 40), (40, 1), (40, 40)])
def test_kernels_against_expm(kernel, letters, longest, num_states, num_times):
    generator, matrix, states = random_problem(0, letters)
    times = np.linspace(longest, -longest / 2, num_times)
    found = kernel.evolve(generator, times, states[:, :num_states])
    for b in range(max(num_states, num_times)):
        expected = expm(1j * times[b % num_times] * matrix) @ states[:, b % num_states]
        assert np.abs(found[:, b] - expected).max() < 1e-10


DRIFT, TOTAL_Z = model_a(4)


def fields(p):
    qml.Hadamard("spectator")
    qml.exp(DRIFT + p[0] * Z(2) + p[1] * Y(0), 1j)
    return qml.expval(TOTAL_Z)


POINT = np.array([0.5, -0.3])
EXACT = [
    frechet(DRIFT + POINT[1] * Y(0), Z(2), POINT[0], TOTAL_Z, range(4)),
    frechet(DRIFT + POINT[0] * Z(2), Y(0), POINT[1], TOTAL_Z, range(4)),
]


@pytest.fixture(params=["batched", "chunked", "matrix-free", "plain"])
def path(request, monkeypatch):
    if request.param == "matrix-free":
        monkeypatch.setattr(propagate, "prefers_dense", lambda *_: False)
    if request.param == "chunked":
        monkeypatch.setattr(batches, "CHUNK_BYTES", 4000)
    return {"broadcast": False} if request.param == "plain" else {}


def test_the_paths_agree_without_shots(path):
    assert jacobian(ours(fields, sampler="gauss", **path), POINT) == pytest.approx(EXACT, abs=1e-10)


def test_the_paths_agree_with_shots(path):
    qnode, found = ours(fields, shots=20_001, seed=0, **path), []
    cost = spent(qnode, lambda: found.append(jacobian(qnode, POINT)))
    assert cost["shots"] == 5 * 20_001
    assert found[0] == pytest.approx(EXACT, abs=5 * 4 * np.sqrt(2 / 20_001))


@pytest.mark.parametrize("broadcast, tapes", [(None, 1), (False, 64)])
def test_one_tape_holds_all_terms_and_the_tracker_counts_each_circuit(broadcast, tapes):
    qnode = ours(fields, num_samples=16, broadcast=broadcast)
    cost = spent(qnode, lambda: jacobian(qnode, POINT))
    assert (cost["executions"], cost["simulations"]) == (1 + 64, 1 + tapes)


def count_eigensystems(monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(len(matrix)) or eigh(matrix))
    cache.CACHE.clear()
    return calls


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_one_eigendecomposition_serves_every_tape(device, monkeypatch):
    calls = count_eigensystems(monkeypatch)
    jacobian(ours(fields, device, wires=[0, 1, 2, 3, "spectator"]), POINT)
    assert calls == [16]


@pytest.mark.slow
def test_a_wide_gate_needs_no_matrix(monkeypatch):
    drift, total_z = model_a(12)
    calls = count_eigensystems(monkeypatch)

    def circuit(x):
        qml.exp(drift + x * Z(0), 0.3j)
        return qml.expval(total_z)

    def forward(x):
        start = np.eye(1, 2**12, dtype=complex)[0]
        state = expm_multiply(0.3j * (drift + float(x) * Z(0)).sparse_matrix(range(12)), start)
        return np.real(state.conj() @ total_z.sparse_matrix(range(12)) @ state)

    found = jacobian(ours(circuit, sampler="gauss"), 0.5)
    assert not calls and found == pytest.approx(differences(forward, 0.5), abs=1e-9)


def test_building_tapes_simulates_nothing(monkeypatch):
    monkeypatch.setattr(propagate, "evolve", None)
    words = [word for j in range(100) for word in (X(j) @ X((j + 1) % 100), X(j), Z(j))]

    def circuit(p):
        qml.evolve(qml.dot(p, words), 0.5)
        return qml.expval(Z(0))

    qnode = ours(circuit, qml.device("null.qubit", wires=100), num_samples=2)
    tape = qml.workflow.construct_tape(qnode)(pnp.linspace(0.1, 0.9, 300))
    tapes, recombine = sps.stochastic_shift(tape, num_samples=2)
    assert len(tapes) == 1200 and len(recombine(qml.execute(tapes, qnode.device))) == 300


def test_the_cache_is_bounded_in_bytes():
    @cache.remembered
    def block(index):
        return (np.empty(cache.MAX_BYTES // 5, dtype=np.uint8),)

    first = block(0)
    assert block(0) is first
    for index in range(1, 9):
        block(index)
        assert cache.CACHE.currsize <= cache.MAX_BYTES
    assert block(0) is not first
    cache.CACHE.clear()


def test_the_cache_is_safe_across_threads(monkeypatch):
    problems = [random_problem(seed) for seed in range(6)]
    calls = count_eigensystems(monkeypatch)

    def error(index):
        generator, matrix, states = problems[index % 6]
        found = spectral.evolve(generator, np.array([0.1 * index]), states[:, :1])[:, 0]
        return np.abs(found - expm(0.1j * index * matrix) @ states[:, 0]).max()

    with ThreadPoolExecutor(12) as threads:
        assert max(threads.map(error, range(300))) < 1e-10
        assert len(calls) == 6
        gradients = threads.map(
            lambda _: jacobian(ours(fields, sampler="gauss"), POINT, "torch"), range(12)
        )
        assert np.array(list(gradients)) == pytest.approx(np.array([EXACT] * 12), abs=1e-10)
