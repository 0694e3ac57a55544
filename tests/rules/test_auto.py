"""The choice of a rule for each gate."""

import numpy as np
import pennylane as qml
import pytest
from oracles import (
    X,
    Y,
    Z,
    gradient_circuits,
    jacobian,
    model_a,
    ours,
    truth,
)
from pennylane import numpy as pnp
from qiskit.providers.fake_provider import GenericBackendV2
from scipy.stats import chi2

import pennylane_sps as sps


def ring(n):
    def circuit(p):
        coupling = qml.sum(*(Z(j) @ Z((j + 1) % n) for j in range(n)))
        for x, z in p:
            qml.evolve(qml.sum(coupling, *(x * X(j) + z * Z(j) for j in range(n))), 0.5)
        return qml.expval(qml.sum(*map(Z, range(n))))

    return circuit


def test_each_gate_gets_its_own_rule():
    drift, _ = model_a(6)

    def circuit(p):
        qml.evolve(X(0) + p[0] * Z(0) @ Y(1))
        qml.evolve(drift + p[1] * qml.sum(*map(Y, range(6))), 0.4)
        return qml.expval(Z(0))

    point = pnp.array([0.4, 0.7])
    estimate = sps.estimate_gradient(ours(circuit), total_shots=10**5, rule=sps.Auto())
    cost, found = estimate.cost(point), estimate(point)
    assert cost.rules == ("Reflection", "Overshifted")
    assert cost == sps.Cost(found.num_circuits, 10**5)
    assert np.all(np.abs(found.value - truth(circuit, point)) < 5 * found.std_error)


def test_the_price_of_a_circuit_decides():
    drift, _ = model_a(4)

    def circuit(x):
        qml.evolve(drift + x * Y(0), 0.5)
        return qml.expval(Z(0))

    def cost(price):
        return sps.grad(ours(circuit), total_shots=10**4, rule=sps.Auto(price)).cost(pnp.array(0.3))

    assert cost(0).rules == ("Reflection",)
    assert cost(10**5).num_circuits <= 4 < cost(0).num_circuits


def test_without_shots_it_takes_few_circuits():
    point = np.array([[0.4, 0.7], [0.9, -0.3]])
    qnode = ours(ring(6), rule=sps.Auto())
    assert gradient_circuits(qnode, point) <= 16
    assert jacobian(qnode, point) == pytest.approx(truth(ring(6), point), abs=1e-8)


@pytest.mark.parametrize("options", [{"lowering": "native"}, {"environment": [1]}])
def test_it_keeps_to_what_is_allowed(options):
    def circuit(x):
        qml.evolve(X(0) @ X(1) + x * Z(0))
        return qml.expval(Z(0))

    estimate = sps.grad(ours(circuit), total_shots=10**4, rule=sps.Auto(), **options)
    assert "Reflection" not in estimate.cost(pnp.array(0.3)).rules


@pytest.mark.slow
def test_it_makes_no_circuit_much_deeper_than_the_forward_one():
    def circuit(p):
        qml.TrotterProduct(qml.sum(*(Z(j) @ Z(j + 1) + p * X(j) for j in range(4))), 1.0)
        return qml.expval(Z(0) @ Z(2) @ Z(4))

    qnode = ours(circuit, qml.device("qiskit.remote", wires=5, backend=GenericBackendV2(5, seed=0)))
    cost = sps.grad(qnode, total_shots=10**6, rule=sps.Auto()).cost(pnp.array(0.3))
    assert "Reflection" not in cost.rules and cost.two_qubit_gates <= 1.5 * 8 + 6


@pytest.mark.parametrize("budget", [{"total_shots": 4000}, {"precision": 0.2}], ids=str)
def test_its_error_bars_are_neither_too_small_nor_too_large(budget):
    circuit, point = ring(6), pnp.array([[0.4, 0.7]])
    estimate = sps.estimate_gradient(
        ours(circuit), rule=sps.Auto(), seed=np.random.default_rng(0), **budget
    )
    runs, exact = [estimate(point) for _ in range(40)], truth(circuit, point)
    scores = np.array([(run.value - exact) / run.std_error for run in runs])
    # With 80 scores, this holds the error bars within a factor of about 1.5 of the errors.
    assert chi2.ppf(1e-5, scores.size) < np.sum(scores**2) < chi2.isf(1e-5, scores.size)
    assert all(run.std_error.max() <= budget.get("precision", np.inf) for run in runs)
