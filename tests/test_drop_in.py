"""PennyLane's and the frameworks' own tools, on our QNodes."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import (
    CROSS_RESONANCE,
    X,
    Y,
    Z,
    cross_resonance,
    differences,
    gradient_circuits,
    jacobian,
    metric_truth,
    ours,
    spent,
    stock,
    truth,
)
from pennylane import numpy as pnp

import pennylane_sps as sps

H = 0.3 * X(0) + 0.5 * Z(0) @ Z(1) + 0.7 * Y(1)
GATES = {
    "TrotterProduct": lambda p: qml.TrotterProduct(H, p[0], n=2),
    "ApproxTimeEvolution": lambda p: qml.ApproxTimeEvolution(H + p[1] * Y(0), p[0], 2),
    "evolve": lambda p: qml.evolve(H + p[1] * Y(0), p[0]),
    "projectors": lambda p: (qml.CRY(p[0], [0, 1]), qml.PhaseShift(p[1], 1), qml.RX(p[0], 1)),
    "rotations": lambda p: (qml.RX(p[0], 0), qml.IsingXX(p[1], [0, 1])),
}


def after_rotation(gate):
    def circuit(p):
        qml.RY(0.4, 0)
        gate(p)
        return qml.expval(Z(0) @ Z(1))

    return circuit


@pytest.mark.slow
@pytest.mark.parametrize("name", GATES)
@pytest.mark.parametrize("convert", [pnp.array, jax.numpy.array])
def test_pennylanes_metric_tensor(name, convert):
    circuit, point = after_rotation(GATES[name]), np.array([0.9, 0.3])
    expected = metric_truth(circuit, point)
    assert np.array(qml.metric_tensor(ours(circuit))(convert(point))) == pytest.approx(expected)
    fisher = qml.gradients.quantum_fisher(ours(circuit))(convert(point))
    assert np.array(fisher) == pytest.approx(4 * expected)


@pytest.mark.parametrize("name", ["TrotterProduct", "evolve", "projectors"])
def test_a_changed_metric_qnode_stays_right(name):
    circuit, point = after_rotation(GATES[name]), np.array([0.9, 0.3])
    changed = qml.set_shots(qml.metric_tensor(ours(circuit, shots=5)), None).update(max_diff=2)
    assert changed(pnp.array(point)) == pytest.approx(metric_truth(circuit, point))


def test_the_metric_of_ordinary_gates_can_be_differentiated():
    circuit = after_rotation(lambda p: (qml.RY(p[0], 0), qml.PhaseShift(p[1], 0)))
    metric = qml.metric_tensor(ours(circuit))
    slope = qml.grad(lambda p: metric(p)[1, 1])(pnp.array([0.3, 0.5]))
    assert slope == pytest.approx([np.sin(2 * 0.7) / 4, 0])  # of sin²(0.4 + p₀)/4


def test_argnum_counts_the_numbers_as_they_were_written():
    def circuit(p, share=False):
        a, b = (p[0],) * 2 if share else p[:2]
        qml.evolve(a * X(0) + b * Z(0), 0.8)
        return qml.expval(p[2] * Z(0))

    found = jacobian(ours(lambda p: circuit(p, share=True), argnum=[1]), [0.7, 0.0, 0.5])
    assert found == pytest.approx([truth(circuit, [0.7, 0.7, 0.5])[1], 0, 0])


def test_a_plain_natural_gradient_step():
    circuit, point = after_rotation(GATES["evolve"]), np.array([0.9, 0.3])
    step = np.linalg.solve(metric_truth(circuit, point), truth(circuit, point))
    found = qml.QNGOptimizer(0.1).step(ours(circuit), pnp.array(point))
    assert found == pytest.approx(point - 0.1 * step)


def eight_rotations(p):
    for layer, gate in enumerate((qml.RX, qml.RY)):
        for wire in range(4):
            gate(p[4 * layer + wire], wire)
        for wire in range(3):
            qml.CNOT([wire, wire + 1])
    return qml.expval(Z(0))


@pytest.mark.parametrize("shots", [None, 50])
@pytest.mark.parametrize("approx, most", [("diag", 2), ("block-diag", 2), (None, 6)])
def test_the_metric_of_rotations_is_as_cheap_as_pennylanes(approx, most, shots):
    qnode = ours(eight_rotations, shots=shots)
    cost = spent(qnode, lambda: sps.metric_tensor(qnode, approx)(pnp.linspace(0.2, 1.5, 8)))
    assert (cost["executions"], cost["shots"]) == (most, most * (shots or 0))


def timed(t):
    qml.evolve(0.5 * X(0) + 0.7 * Z(0), t)
    return qml.expval(Z(0))


@pytest.mark.parametrize("framework", ["autograd", "jax", "jit", "torch"])
def test_batch_params(framework):
    def circuit(p):
        qml.RX(p[0], 0)
        qml.evolve(0.5 * X(0) + p[1] * Z(0), p[0])
        return qml.expval(Z(0))

    batch = np.array([[0.1, 0.2, 0.3], [0.9, 0.8, 0.7]])
    found = jacobian(lambda p: qml.batch_params(ours(circuit))(p).sum(), batch, framework)
    assert pytest.approx(np.array([truth(circuit, p) for p in batch.T])) == found.T
    values = qml.batch_params(ours(timed), all_operations=True)(batch[0])
    assert values == pytest.approx([stock(timed)(t) for t in batch[0]])


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
def test_qnspsa(device):
    cost, t = ours(lambda p: timed(p[0]), device, wires=1), pnp.array([0.6])
    optimiser = qml.QNSPSAOptimizer(stepsize=0.1, seed=0)
    for _ in range(30):
        t, _ = optimiser.step_and_cost(cost, t)
    assert t[0] == pytest.approx(np.pi / 2 / np.hypot(0.5, 0.7), abs=0.02)


def test_an_exponential_in_the_pool_of_the_adaptive_optimiser():
    def circuit():
        qml.RY(0.3, 0)
        return qml.expval(Z(0))

    pool = [qml.RZ(0.0, 0), qml.exp(Y(0), 0j)]
    grown, _, slope = qml.AdaptiveOptimizer(40, 0.1).step_and_cost(ours(circuit), pool)
    assert slope == pytest.approx(2 * np.sin(0.3))
    assert grown() == pytest.approx(-1)


def test_torch_func_is_refused_by_name():
    with pytest.raises(ValueError, match=r"torch\.func.*torch\.autograd"):
        torch.func.grad(ours(timed))(torch.tensor(0.3))


@pytest.mark.parametrize("number", [pnp.int64(1), pnp.int32(1), pnp.float32(1), pnp.array(1)])
def test_pennylanes_own_scalars(number):
    def circuit(x, one=number):
        qml.RX(one, 0)
        qml.evolve(X(0) * one + x * Z(0), one)
        return qml.expval(Z(0) * one)

    assert jacobian(ours(circuit), 0.3) == pytest.approx(truth(lambda x: circuit(x, 1.0), 0.3))


def hermitian(num_wires):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 2**num_wires, 2**num_wires))
    return (real + real.T + 1j * (imaginary - imaginary.T)) / 2**num_wires


def measuring(statistic, num_wires):
    def circuit(matrix, x):
        qml.evolve(X(0) + x * Y(0) @ X(1))
        return statistic(qml.Hermitian(matrix, range(num_wires)))

    return circuit


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [qml.expval, qml.var])
@pytest.mark.parametrize("num_wires", [2, 5])
def test_a_matrix_argument_under_jit(statistic, num_wires):
    circuit, matrix = measuring(statistic, num_wires), hermitian(num_wires)
    assert jax.jit(ours(circuit))(matrix, 0.4) == pytest.approx(stock(circuit)(matrix, 0.4))
    slope = jax.jit(jax.grad(ours(circuit), 1))(matrix, 0.4)
    assert slope == pytest.approx(truth(lambda x: circuit(matrix, x), 0.4))
    sampled = ours(circuit, shots=10)
    assert spent(sampled, lambda: jax.jit(sampled)(matrix, 0.4).item())["executions"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("order", [(jax.jit, jax.grad), (jax.grad, jax.jit)])
def test_a_trained_matrix_under_jit(order):
    def cost(qnode, wires=2):
        return lambda x: qnode(x**2 * hermitian(wires).real, x)

    circuit = measuring(qml.expval, 2)
    found = order[0](order[1](cost(ours(circuit))))(0.4)
    assert found == pytest.approx(differences(cost(stock(circuit)), 0.4))
    with pytest.raises(ValueError, match="Hermitian can be trained only"):
        order[0](order[1](cost(ours(measuring(qml.expval, 5)), 5)))(0.4)


@pytest.mark.parametrize("num_wires", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_a_matrix_argument_in_an_evolution_under_jit(num_wires):
    def circuit(matrix, x):
        qml.evolve(qml.Hermitian(matrix, range(num_wires)) + x * X(0))
        return qml.expval(Z(0))

    matrix = hermitian(num_wires)
    slope = jax.jit(jax.grad(ours(circuit), 1))(matrix, 0.4)
    assert slope == pytest.approx(truth(lambda x: circuit(matrix, x), 0.4))


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_a_term_that_is_hermitian_only_at_zero(framework):
    def circuit(x):
        qml.evolve(X(0) + 1j * x * Z(0))
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match="not unitary"):
        jacobian(ours(circuit), 0.0, framework)


def test_without_shots_the_default_is_exact():
    qnode = ours(cross_resonance)
    assert jacobian(qnode, 1.0) == pytest.approx(CROSS_RESONANCE, abs=1e-10)
    assert sps.grad(qnode)(pnp.array(1.0)) == pytest.approx(CROSS_RESONANCE, abs=1e-10)
    assert torch.autograd.gradcheck(qnode, torch.tensor(1.0, dtype=float, requires_grad=True))


@pytest.mark.parametrize("options", [{"sampler": "stratified"}, {"num_samples": 8}])
def test_a_sampling_option_keeps_it_random(options):
    values = {float(jacobian(ours(cross_resonance, seed=k, **options), 1.0)) for k in range(3)}
    assert len(values) == 3


def test_it_samples_where_exactness_would_pass_max_circuits():
    def circuit(x):
        qml.TrotterProduct(X(0) + x * Z(0), 1.0, n=100)
        return qml.expval(Z(0))

    assert gradient_circuits(ours(circuit), 0.4) == 200
    with pytest.warns(UserWarning, match="sampled at random split times.*200 circuits"):
        assert gradient_circuits(ours(circuit, max_circuits=150), 0.4) <= 128
