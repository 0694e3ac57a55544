"""The metric tensor, against differences of the state."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import (
    MIXED_AT,
    X,
    Y,
    Z,
    is_unbiased,
    metric_truth,
    mixed_circuit,
    ours,
    spent,
)
from pennylane import numpy as pnp

import pennylane_sps as sps

METHODS = [None, "overlap", "swap", "hadamard"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "rule", [sps.PauliInsertion(), sps.EffectiveGenerator(), sps.HadamardTest(9)]
)
def test_evolutions_beside_ordinary_gates(method, rule):
    found = sps.metric_tensor(ours(mixed_circuit), method=method, rule=rule, sampler="gauss")(
        pnp.array(MIXED_AT)
    )
    assert found == pytest.approx(metric_truth(mixed_circuit, MIXED_AT), abs=1e-8)
    assert (found == found.T).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_product_formulas_and_prepared_states(method, device):
    def circuit(p):
        qml.StatePrep(np.array([0.6, 0.8j]), 1)
        qml.adjoint(qml.TrotterProduct(X(0) + p[0] * Z(0) @ Y(1), p[1], n=2, order=2))
        return qml.expval(Z(0))

    metric = sps.metric_tensor(ours(circuit, device, wires=4), method=method)
    assert metric(pnp.array([0.4, 0.9])) == pytest.approx(
        metric_truth(circuit, [0.4, 0.9]), abs=1e-8
    )


def ordinary(a, b):
    qml.RY(0.4, 0)
    qml.RX(a[0, 0], 0)
    qml.RY(a[0, 1] * a[0, 0], 1)
    qml.CNOT([0, 1])
    qml.Rot(b, a[1, 0], 0.3, 1)
    qml.RZ(a[1, 1], 0)
    qml.IsingXX(2 * b, [0, 1])
    qml.CRY(a[0, 1], [1, 0])
    return qml.expval(Z(0))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("approx", [None, "block-diag", "diag"])
def test_it_equals_pennylanes_on_ordinary_gates(method, approx):
    qnode = qml.QNode(ordinary, qml.device("default.qubit", wires=4))
    arguments = pnp.array([[0.3, 0.7], [-0.5, 1.1]]), pnp.array(0.6)
    found = sps.metric_tensor(qnode, approx, method)(*arguments)
    # With approx=None, qml.metric_tensor is wrong for CRY; the adjoint method is not.
    reference = (
        qml.metric_tensor(qnode, approx=approx) if approx else qml.adjoint_metric_tensor(qnode)
    )
    for block, expected in zip(found, reference(*arguments), strict=True):
        assert block.shape == expected.shape
        assert block == pytest.approx(np.array(expected), abs=1e-7)


def layered(p):
    qml.evolve(X(0) + p[0] * Z(0) @ Y(1) + p[1] * (Y(0) + X(1)), 0.7)
    qml.RX(p[2], 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize(
    "approx, kept", [("diag", np.eye(3)), ("block-diag", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
)
def test_approximations_of_evolution_gates(approx, kept):
    found = sps.metric_tensor(ours(layered, sampler="gauss"), approx)(pnp.array(MIXED_AT))
    assert found == pytest.approx(metric_truth(layered, MIXED_AT) * kept, abs=1e-8)


@pytest.mark.parametrize(
    "convert", [jax.numpy.array, lambda x: torch.tensor(x, requires_grad=True)]
)
def test_other_frameworks(convert):
    found = sps.metric_tensor(ours(layered, sampler="gauss"))(convert(MIXED_AT))
    assert isinstance(found, type(convert(MIXED_AT)))
    assert np.asarray(found) == pytest.approx(metric_truth(layered, MIXED_AT), abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_controlled_global_phase(method):
    def circuit(x):
        qml.Hadamard(0)
        qml.ctrl(qml.GlobalPhase(x), 0)
        return qml.expval(X(0))

    assert sps.metric_tensor(ours(circuit), "diag", method)(pnp.array(0.3)) == pytest.approx(0.25)


@pytest.mark.slow
def test_a_pulse_program():
    def circuit(x):
        hamiltonian = Z(0) + (lambda p, t: p * jax.numpy.sin(t)) * X(0)
        qml.evolve(hamiltonian, atol=1e-12, rtol=1e-12)([x[0]], 1.0)
        return qml.expval(Z(0))

    expected = metric_truth(circuit, [0.7], [0])
    for method in METHODS:
        metric = sps.metric_tensor(ours(circuit), method=method, sampler="gauss", num_samples=8)
        assert np.array(metric(jax.numpy.array([0.7]))) == pytest.approx(expected, abs=1e-6)


def test_overlap_drops_the_gates_that_cancel():
    def circuit(x):
        qml.evolve(X(0) / 2, x)
        qml.QFT([0, 1, 2])
        return qml.expval(Z(0))

    qnode = ours(circuit)
    with qml.Tracker(qnode.device) as tracker:
        assert sps.metric_tensor(qnode)(pnp.array(0.3)) == pytest.approx(0.25)
    assert all("QFT" not in str(used) for used in tracker.history["resources"])


def noisy(x):
    sps.LindbladEvolution(X(0) + x * Z(0), 0.8, [0.4 * Y(0)])
    qml.AmplitudeDamping(0.1, 0)
    return qml.expval(Z(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, tolerance",
    [
        ({"sampler": "gauss"}, 1e-8),
        ({"sampler": "gauss", "rule": sps.DriftLimited(1e-6)}, 1e-4),
        ({"sampler": "gauss", "rule": sps.Nyquist(max_shift=15)}, 2e-2),
    ],
)
def test_swap_on_a_noisy_circuit(options, tolerance):
    found = sps.metric_tensor(ours(noisy, "default.mixed", wires=2), method="swap", **options)(
        pnp.array(0.5)
    )
    assert found == pytest.approx(metric_truth(noisy, 0.5, [0], "default.mixed"), abs=tolerance)


def coupled(x):
    qml.evolve(0.6 * Z(0) @ X(1) + Y(0) + x * X(0), 0.9)
    return qml.expval(Z(0))


def test_swap_traces_out_the_environment():
    metric = sps.metric_tensor(ours(coupled), method="swap", environment=[1], sampler="gauss")
    assert metric(pnp.array(0.5)) == pytest.approx(metric_truth(coupled, 0.5, [0]), abs=1e-8)


@pytest.mark.parametrize(
    "qnode, options, match",
    [
        (ours(noisy, "default.mixed"), {}, 'holds LindbladEvolution. Use .*method="swap"'),
        (ours(noisy, "default.mixed"), {"method": "hadamard"}, '"swap"'),
        (ours(coupled), {"environment": [1]}, '"swap"'),
        (ours(coupled, wires=3), {"method": "swap"}, "needs 4 wires.*too few wires: 3"),
        (ours(coupled, wires=2), {"method": "hadamard"}, "needs 3 wires"),
        (ours(coupled), {"method": "hadamard", "rule": sps.Nyquist()}, "rules out"),
        (ours(coupled), {"approx": "full"}, "None, 'block-diag', 'diag'"),
        (ours(coupled), {"method": "best"}, "'overlap', 'swap', 'hadamard'"),
        (ours(coupled), {"num_samples": 1000}, "4,000,000 circuits"),
    ],
)
def test_refusals(qnode, options, match):
    with pytest.raises(ValueError, match=match):
        sps.metric_tensor(qnode, **options)(pnp.array(0.5))


def strong(x):
    qml.RY(0.6, 0)
    qml.evolve(2.5 * X(0) + x * Z(0), 1.0)
    return qml.expval(Z(0))


@pytest.mark.slow
@pytest.mark.parametrize("method, shots", [(None, 5), ("overlap", 1), ("swap", 5), ("hadamard", 1)])
def test_it_is_unbiased_with_sampled_times_and_few_shots(method, shots):
    qnode = ours(strong, shots=[shots] * 500)
    samples = sps.metric_tensor(qnode, method=method, seed=0)(pnp.array(0.3))
    assert is_unbiased(samples, metric_truth(strong, 0.3, [0]))


@pytest.mark.slow
def test_one_split_time_for_both_sides_would_be_biased():
    qnode = ours(strong, shots=[5] * 500)
    samples = sps.metric_tensor(qnode, sampler="gauss", num_samples=1)(pnp.array(0.3))
    assert not is_unbiased(samples, metric_truth(strong, 0.3, [0]))


@pytest.mark.slow
def test_the_natural_gradient_needs_fewer_steps():
    def circuit(p):
        qml.evolve(0.3 * Z(0) + p[0] * X(0) + 0.2 * p[1] * Y(0), 1.0)
        return qml.expval(X(0))

    def steps(optimiser, **extra):
        p = pnp.array([0.3, 0.2])
        return next(
            k for k in range(500) if ours(circuit)(p := optimiser.step(cost, p, **extra)) < -0.99
        )

    cost = ours(circuit, shots=2000, seed=0)
    metric = sps.metric_tensor(cost)
    assert (
        steps(qml.QNGOptimizer(0.2, lam=1e-3), metric_tensor_fn=metric)
        < steps(qml.GradientDescentOptimizer(0.2)) / 2
    )
    assert spent(cost, lambda: metric(pnp.array([0.3, 0.2])))["shots"] == 3 * 4 * 2000


@pytest.mark.parametrize("start", [qml.StatePrep(np.array([0.6, 0.8]), 0), qml.BasisState([1], 0)])
def test_the_swap_test_after_a_prepared_state_on_default_mixed(start):
    def circuit(x):
        qml.apply(start)
        qml.evolve(Z(0) + x * X(0), 1)
        return qml.expval(Z(0))

    found = sps.metric_tensor(ours(circuit, "default.mixed", wires=2), method="swap")
    assert found(pnp.array(0.7)) == pytest.approx(metric_truth(circuit, 0.7, wires=[0]))
