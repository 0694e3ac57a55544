"""What surrounds the gate: ordinary gates, channels, mid-circuit measurements, batches, readout."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import X, Y, Z, differences, in_turn, is_unbiased, jacobian, ours, spent, stock, truth
from pennylane import numpy as pnp

import pennylane_sps as sps

POINT = np.array([0.4, -0.8, 0.9])
FRAMEWORKS = ["autograd", "jax", "jit", "torch"]
A = np.array([[0.3, 0.2 - 0.5j], [0.2 + 0.5j, -0.8]])


def gate(p):
    qml.evolve(0.7 * X(0) + p[0] * (Z(0) @ Z(1)) + p[1] * Y(1), 0.9)


def check(circuit, framework):
    found = jacobian(ours(circuit, sampler="gauss"), POINT, framework)
    assert found == pytest.approx(truth(circuit, POINT), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_ordinary_gates_and_templates(framework):
    def circuit(p):
        qml.StronglyEntanglingLayers(qml.math.stack([p, 2 * p])[None], [0, 1])
        gate(p)
        qml.CRot(p[0], 0.2, p[2], [0, 1])
        qml.ctrl(qml.Rot(p[2], p[1], 0.1, 0), [1, 2], control_values=[1, 0])
        qml.SingleExcitation(p[2], [0, 1])
        qml.GlobalPhase(p[1])
        qml.ctrl(qml.PCPhase(p[0], 1, [1]), 0)
        return qml.expval(Z(0) @ X(1))

    check(circuit, framework)


def test_ordinary_gates_cost_what_they_do_under_parameter_shift_in_one_batch():
    def circuit(p):
        qml.RX(p[0], 0)
        qml.evolve(X(0) + p[1] * Z(0))
        qml.CRY(p[2], [0, 1])
        return qml.expval(Z(1))

    qnode = ours(circuit, num_samples=4)
    cost = spent(qnode, lambda: jacobian(qnode, POINT))
    assert (cost["executions"], cost["batches"]) == (1 + 2 + 8 + 4, 2)


MEASUREMENTS = {
    "probs": lambda p: qml.probs(wires=[1, 0]),
    "probs of all": lambda p: qml.probs(),
    "probs in a basis": lambda p: qml.probs(op=X(0) @ Y(1)),
    "Hermitian": lambda p: qml.expval(qml.Hermitian(A, 1)),
    "var of a word": lambda p: qml.var(X(0) @ Y(1)),
    "var of a scaled word": lambda p: qml.var(3 * Z(0)),
    "var of a sum": lambda p: qml.var(Z(0) + 0.5 * X(0) @ Y(1) + 2 * Z(1) + qml.I(0)),
    "var of Hermitian": lambda p: qml.var(qml.Hermitian(A, 1)),
    "var of Projector": lambda p: qml.var(qml.Projector([0, 1], [0, 1])),
    "var of a mixed product": lambda p: qml.var(qml.Hermitian(A, 1) @ X(0)),
    "trainable sum": lambda p: qml.expval(p[2] * Z(0) + p[0] ** 2 * X(1) + p[1] * qml.I(0)),
    "trainable Hamiltonian": lambda p: qml.expval(qml.Hamiltonian(p, [Z(0), X(1), Y(0) @ Y(1)])),
    "trainable Hermitian": lambda p: qml.expval(
        qml.Hermitian(p[2] * qml.math.convert_like(A, p[2]), 0)
    ),
    "multiple of the identity": lambda p: qml.expval(p[1] * qml.I()),
    "trainable var": lambda p: qml.var(p[2] * Z(0) + p[0] * X(0) + Y(1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name, framework", in_turn(MEASUREMENTS))
def test_measurement(name, framework):
    def circuit(p):
        gate(p)
        return MEASUREMENTS[name](p)

    check(circuit, framework)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_several_measurements_at_once(framework):
    def circuit(p):
        gate(p)
        return qml.expval(p[2] * Z(0)), qml.var(X(1) + Z(0)), qml.probs(wires=[0, 1])

    def joined(qnode):
        return lambda p: qml.math.hstack(qnode(p))

    found = jacobian(joined(ours(circuit, sampler="gauss")), POINT, framework)
    assert found == pytest.approx(differences(joined(stock(circuit)), POINT), abs=1e-8)


def test_the_gradient_of_a_variance_is_unbiased_at_one_shot():
    def circuit(x):
        qml.evolve(0.5 * X(0) + x * Y(0), 0.6)
        return qml.var(Z(0) + X(0) @ Z(1) + Z(1))

    samples = sps.stochastic_shift(ours(circuit, shots=[1] * 400, seed=0))(pnp.array(0.3))
    assert is_unbiased(samples, truth(circuit, 0.3))


def test_channels_pass_through():
    def circuit(p):
        qml.AmplitudeDamping(0.2, 0)
        gate(p)
        qml.DepolarizingChannel(p[2] / 3, 1)
        return qml.expval(Z(0) @ X(1))

    def by_matrix(p):
        qml.AmplitudeDamping(0.2, 0)
        qml.QubitUnitary(qml.matrix(qml.tape.make_qscript(gate)(p), wire_order=[0, 1]), [0, 1])
        qml.DepolarizingChannel(p[2] / 3, 1)
        return qml.expval(Z(0) @ X(1))

    found = jacobian(ours(circuit, "default.mixed", sampler="gauss"), POINT)
    assert found == pytest.approx(truth(by_matrix, POINT, "default.mixed"), abs=1e-8)


def measured_midway(p):
    gate(p)
    outcome = qml.measure(0, reset=True)
    qml.cond(outcome, lambda: qml.evolve(X(1) + p[2] * Z(1) @ Y(0), 0.7))()
    qml.cond(outcome == 0, qml.RY)(p[2], 1)
    return qml.expval(X(1) + Z(0))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_mid_circuit_measurements(framework):
    check(measured_midway, framework)


@pytest.mark.parametrize("device", ["lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("rule", [sps.PauliInsertion(), sps.HadamardTest(2)])
def test_mid_circuit_measurements_on_other_devices(device, rule):
    qnode = ours(measured_midway, device, wires=4, sampler="gauss", rule=rule)
    assert jacobian(qnode, POINT) == pytest.approx(truth(measured_midway, POINT), abs=1e-8)


@pytest.mark.parametrize("statistic", [qml.expval, qml.var])
@pytest.mark.parametrize("method", ["deferred", "tree-traversal"])
def test_statistics_of_mid_circuit_results(statistic, method):
    def circuit(p):
        gate(p)
        return statistic(qml.measure(0) + 2 * qml.measure(1))

    qnode = ours(circuit, sampler="gauss").update(mcm_method=method)
    assert jacobian(qnode, POINT).ravel() == pytest.approx(truth(circuit, POINT), abs=1e-8)


INPUTS = np.array([0.1, 0.7, -1.2])
BATCHED = {
    "embedding": lambda p, x: (qml.AngleEmbedding(np.array([x, 2 * x]).T, [0, 1]), gate(p)),
    "product": lambda p, x: (qml.RY(x, 0) @ qml.RX(0.3, 1), gate(p)),
    "coefficient": lambda p, x: qml.evolve(X(0) * x + p[0] * Z(0) + Y(1), p[1]),
    "time": lambda p, x: qml.evolve(X(0) + p[0] * Z(0) @ Y(1), x),
    "trainable": lambda p, x: (qml.RX(p[2] * qml.math.convert_like(x, p[2]), 0), gate(p)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name, framework", in_turn(BATCHED))
@pytest.mark.parametrize("measure", [lambda: qml.var(Z(0) + X(1)), lambda: qml.probs(wires=[0])])
def test_batches_of_inputs(name, framework, measure):
    def circuit(p, x):
        BATCHED[name](p, x)
        return measure()

    qnode = ours(circuit, sampler="gauss")
    expected = differences(lambda p: [stock(circuit)(p, x) for x in INPUTS], POINT)
    found = jacobian(lambda p: qnode(p, INPUTS), POINT, framework)
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_batch_of_one_with_shots(framework):
    def circuit(p):
        qml.RX(np.array([0.3]), 0)
        gate(p)
        return qml.expval(Z(0))

    found = jacobian(ours(circuit, shots=20_000, seed=0), POINT, framework)
    assert found == pytest.approx(truth(circuit, POINT), abs=5 * np.sqrt(2 / 20_000))


@pytest.mark.parametrize("dtype, tolerance", [(torch.float32, 1e-5), (torch.float64, 1e-8)])
def test_torch_layer(dtype, tolerance):
    def circuit(inputs, p):
        qml.AngleEmbedding(inputs, [0, 1])
        gate(p)
        return [qml.expval(Z(0)), qml.expval(X(1))]

    layer = qml.qnn.TorchLayer(ours(circuit, sampler="gauss"), {"p": 3}, {"p": torch.tensor(POINT)})
    data = np.array([[0.1, 0.5], [0.9, -0.3], [1.4, 0.2]])
    inputs = torch.tensor(data, dtype=dtype, requires_grad=True)
    layer.to(dtype)(inputs).sum().backward()
    by_weights = differences(lambda p: np.sum(stock(circuit)(data, p)), POINT)
    by_inputs = differences(lambda x: np.sum(stock(circuit)(x, POINT)), data)
    assert layer.p.grad.numpy() == pytest.approx(by_weights, abs=tolerance)
    assert inputs.grad.numpy() == pytest.approx(by_inputs, abs=tolerance)


def test_jit_with_traced_data_and_vmap():
    def circuit(p, x):
        qml.RX(x, 0)
        qml.evolve(x * Y(0) + p[0] * Z(0) + p[1] * X(0) @ X(1), p[2])
        return qml.expval(X(0))

    gradient = jax.jit(jax.vmap(jax.grad(ours(circuit, sampler="gauss")), (None, 0)))
    expected = differences(lambda p: [stock(circuit)(p, x) for x in INPUTS], POINT)
    assert np.array(gradient(POINT, INPUTS)) == pytest.approx(expected, abs=1e-8)
