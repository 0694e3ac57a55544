"""Real devices, every framework, both precisions, and the lowerings."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, jacobian, model_a, ours, spent, stock, truth
from pennylane import numpy as pnp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import pennylane_sps as sps

POINT = np.array([0.4, -0.8])


def circuit(p):
    qml.RY(p[0], 0)
    qml.evolve(0.7 * X(0) + p[1] * (Z(0) @ Z(1)) + 0.3 * Y(1), 0.9)
    return qml.expval(Z(0) @ X(1))


def make_device(name):
    if name == "qiskit.aer":
        return qml.device(name, wires=2, backend="aer_simulator_statevector")
    return qml.device(name, wires=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The analytic calculation")
@pytest.mark.parametrize(
    "name, framework, bits",
    [  # A device sees only plain numbers, so it need not meet every framework.
        *product(["default.qubit"], ["autograd", "jax", "jit", "torch"], [32, 64]),
        ("lightning.qubit", "jit", 64),
        ("lightning.qubit", "torch", 32),
        ("default.mixed", "jax", 32),
        ("default.mixed", "autograd", 64),
        ("qiskit.aer", "torch", 64),
        ("qiskit.aer", "jit", 32),
        ("cirq.simulator", "jax", 64),
        ("cirq.simulator", "autograd", 32),
    ],
)
def test_forward_and_gradient(name, framework, bits):
    qnode = ours(circuit, make_device(name), sampler="gauss", num_samples=6)
    tolerance = (
        1e-8 if bits == 64 and name != "cirq.simulator" else 1e-5
    )  # cirq is single precision
    assert qnode(POINT) == pytest.approx(stock(circuit)(POINT), abs=tolerance)
    found = jacobian(qnode, POINT, framework, bits)
    assert found == pytest.approx(truth(circuit, POINT), abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["lightning.qubit", "default.mixed", "qiskit.aer", "cirq.simulator"]
)
def test_with_shots(name):
    seed = {"qiskit.aer": {"seed_simulator": 1}, "cirq.simulator": {}}.get(name, {"seed": 1})
    if name == "cirq.simulator":
        seed = {"simulator": pytest.importorskip("cirq").Simulator(seed=1)}
    qnode = ours(circuit, qml.device(name, wires=2, **seed), shots=4001, num_samples=6, seed=1)
    found = []
    cost = spent(qnode, lambda: found.append(jacobian(qnode, POINT)))
    assert cost["shots"] == 5 * 4001
    # Aer gives separate jobs the same seed, so allow for shot noise that adds up coherently.
    assert found[0] == pytest.approx(truth(circuit, POINT), abs=5 * 2 * np.sqrt(6 / 4001))


def gates_run(qnode, x):
    with qml.Tracker(qnode.device) as tracker:
        found = jacobian(qnode, x)
    return found, {name for used in tracker.history["resources"] for name in used.gate_types}


@pytest.mark.parametrize(
    "lowering, gates, tolerance",
    [
        ("unitary", {"QubitUnitary"}, 1e-9),  # the rotation goes inside it
        ("native", {"Evolution", "PauliRot"}, 1e-9),
        ("trotter", {"PauliRot"}, 8 * 0.9 * 1e-3),
    ],
)
def test_a_chosen_lowering_is_what_runs(lowering, gates, tolerance):
    found, names = gates_run(ours(circuit, sampler="gauss", lowering=lowering), POINT)
    assert names == {"RY", *gates}
    assert found == pytest.approx(truth(circuit, POINT), abs=tolerance)


@pytest.mark.parametrize("framework", ["jax", "jit", "torch"])
@pytest.mark.parametrize("lowering", ["unitary", "native", "trotter"])
def test_lowerings_under_other_frameworks(lowering, framework):
    qnode = ours(circuit, sampler="gauss", lowering=lowering)
    assert jacobian(qnode, POINT, framework) == pytest.approx(truth(circuit, POINT), abs=1e-2)


@pytest.mark.parametrize("error", [1e-1, 1e-3, 1e-5])
def test_the_trotter_error_is_within_its_bound_and_not_far_below(error):
    hamiltonian = model_a(3)[0] + 0.8 * Y(0) @ Z(2) + 0.5 * qml.I(0)

    def evolution():
        qml.evolve(hamiltonian, 0.7)
        return qml.expval(Z(0))

    qnode = ours(evolution, lowering="trotter", trotter_error=error)
    tape = qml.workflow.construct_tape(qnode, level="device")()
    exact = expm(-0.7j * qml.matrix(hamiltonian, wire_order=range(3)))
    assert error / 30 < np.linalg.norm(qml.matrix(tape, wire_order=range(3)) - exact, 2) <= error


def chain(terms):
    def wide(x):
        qml.evolve(qml.sum(*terms) + x * X(0), 0.2)
        return qml.expval(Y(0))

    return wide


@pytest.mark.slow
def test_auto_warns_when_it_approximates():
    wide = chain([Z(j) @ Z(j + 1) + 0.1 * Y(j + 1) for j in range(10)])
    exact = expm_multiply(-0.2j * wide_generator(wide, 0.5), np.eye(1, 2**11)[0].astype(complex))
    with pytest.warns(UserWarning, match="Trotter product.*too wide for a dense matrix"):
        found = ours(wide, "cirq.simulator", wires=11)(0.5)
    assert found == pytest.approx(2 * np.imag(np.vdot(*exact.reshape(2, -1))), abs=2e-3)


def wide_generator(function, x):
    return qml.tape.make_qscript(function)(x)[0].base.sparse_matrix(wire_order=range(11))


def test_auto_is_exact_for_a_wide_gate_whose_clashes_are_local():
    wide = chain([Z(j) @ Z(j + 1) for j in range(11)])
    narrow = chain([Z(0) @ Z(1), 0 * Z(2)])  # the other couplings commute with everything
    qnode = ours(wide, "lightning.qubit", wires=12, sampler="gauss")
    assert jacobian(qnode, 0.5) == pytest.approx(truth(narrow, 0.5), abs=1e-8)


@pytest.mark.filterwarnings("error")
def test_auto_is_exact_for_wide_commuting_terms():
    qnode = ours(chain([X(j) @ X(j + 1) for j in range(1, 11)]), "lightning.qubit", wires=12)
    assert jacobian(qnode, 0.5) == pytest.approx(-0.4 * np.cos(0.2))


def test_broadcast_tapes_run_on_a_device_that_takes_them_apart():
    def two_terms(p):
        qml.evolve(p[0] * X(0) + p[1] * (Z(0) @ Z(1)) + 0.3 * Y(1), 0.9)
        return qml.expval(Z(0) @ X(1))

    for device in ("lightning.qubit", "default.mixed"):
        gradient = sps.stochastic_shift(
            ours(two_terms, device, wires=2, sampler="gauss", broadcast=True)
        )
        assert gradient(pnp.array(POINT)) == pytest.approx(truth(two_terms, POINT), abs=1e-9)
