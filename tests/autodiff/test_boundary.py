"""What the frameworks get of an execution: the nesting of its results, and their derivatives."""

from copy import deepcopy
from functools import partial
from pickle import dumps, loads

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import X, Y, Z, differences, jacobian, metric_truth, ours, spent, stock, truth
from pennylane import numpy as pnp

import pennylane_sps as sps

TIMES = np.array([0.5, 1, 1.5])


def batch_in_a_gate(x, extra=()):
    qml.evolve(Z(0) + x * X(0), TIMES)
    return qml.expval(Z(0)), qml.expval(X(0)), *(make() for make in extra)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax", "jit"])
@pytest.mark.parametrize("extra", [(), (lambda: qml.probs(0),)])
def test_a_batch_in_a_trained_gate_beside_several_measurements(framework, extra):
    def first_sum(x):
        results = ours(batch_in_a_gate)(x, extra)
        assert [result.shape for result in results] == [(3,), (3,), (3, 2)][: 2 + len(extra)]
        return results[0].sum()

    assert jacobian(first_sum, 0.7, framework) == pytest.approx(-2.843729, abs=1e-6)


def turned(x, time=1.0):
    qml.evolve(Z(0) + x * X(0), time)
    return qml.expval(Z(0)), qml.probs(0)


def test_vmap_needs_no_jit_and_makes_one_batch():
    qnode, points = ours(turned), jnp.array([0.0, 0.7, 1.0])
    expected = [stock(turned)(x) for x in np.array(points)]
    with qml.Tracker(qnode.device) as tracker:
        values, probabilities = jax.vmap(qnode)(points)
    assert tracker.totals["batches"] == 1
    assert np.array(values) == pytest.approx([value for value, _ in expected])
    assert np.array(probabilities) == pytest.approx(np.array([row for _, row in expected]))


def grad_of_vmap(function):
    return jax.grad(lambda x, time: jax.vmap(function, (0, None))(x, time).sum())


def vmap_of_grad(function):
    return jax.vmap(jax.grad(function), (0, None))


@pytest.mark.parametrize("slopes", [vmap_of_grad, grad_of_vmap])
def test_vmap_of_gradients(slopes):
    points, times = [0.0, 0.7, 1.0], [0.5, 1.2]
    found = jax.vmap(slopes(lambda x, t: ours(turned)(x, t)[0]), (None, 0))(
        jnp.array(points), jnp.array(times)
    )
    expected = [[differences(lambda x: stock(turned)(x, t)[0], x) for x in points] for t in times]  # noqa: B023
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-8)


def test_vmap_of_a_mixed_state():
    def circuit(x):
        qml.evolve(Z(0) + x * X(0), 1.0)
        return qml.state()

    found = jax.vmap(ours(circuit, "default.mixed"))(jnp.array([0.0, 0.7]))
    states = [stock(circuit)(x) for x in (0.0, 0.7)]
    assert np.array(found) == pytest.approx(np.array([np.outer(s, s.conj()) for s in states]))


@pytest.mark.parametrize(
    "slope",
    [
        lambda f, x: jax.jvp(f, (x,), (1.0,))[1],
        lambda f, x: jax.grad(jax.checkpoint(f))(x),
        lambda f, x: jax.grad(lambda x: jax.lax.map(f, x[None])[0])(x),
    ],
    ids=["jvp", "checkpoint", "map"],
)
def test_other_transformations_of_jax(slope):
    assert slope(ours(energy), 0.7) == pytest.approx(truth(energy, 0.7))


def test_each_key_under_vmap_seeds_its_own_shots():
    def measured(key):
        return ours(turned, qml.device("default.qubit", seed=key), shots=1000)(jnp.array(0.7))[0]

    keys = jax.random.split(jax.random.key(0), 3)
    found = np.array(jax.vmap(measured)(keys))
    assert found.tolist() == [measured(key) for key in keys]
    assert len(set(found)) > 1


def energy(x):
    qml.evolve(Z(0) + x * X(0), 1.0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
def test_a_loss_in_tiny_units_keeps_its_gradient(framework):
    found = jacobian(lambda x: 1e-12 * ours(energy)(1e-12 * x + 0.7), 0.0, framework)
    assert 1e24 * found == pytest.approx(truth(energy, 0.7))


def test_a_device_computes_in_double_precision_under_32_bit_jax():
    def circuit(p, cubed=lambda gate: qml.pow(gate(0.9), 3)):
        cubed(lambda time: qml.evolve(Z(0) + p[0] * X(0) @ X(1), time))
        qml.ctrl(qml.SpecialUnitary(p[1] * np.array([0.3, 0.5, 0.9]), 1), 0)
        qml.AmplitudeDamping(0.2, 1)
        return qml.expval(Z(0) @ Y(1) + X(1))

    def as_matrix(gate):
        qml.QubitUnitary(qml.matrix(gate(2.7)), [0, 1])

    qnode = ours(circuit, "default.mixed", wires=2, rule=sps.Auto(), lowering="unitary")
    expected = truth(lambda p: circuit(p, as_matrix), [0.7, 0.4], "default.mixed", 2)
    assert jacobian(qnode, [0.7, 0.4], "jax", bits=32) == pytest.approx(expected, abs=2e-6)


def test_torch_pays_once_for_the_jacobian_of_many_outputs():
    def circuit(x):
        qml.evolve(Z(0) + x * X(0), 1.0)
        return qml.probs(0)

    qnode = ours(circuit, sampler="gauss", num_samples=5)
    cost = spent(qnode, lambda: jacobian(qnode, 0.7, "torch"))
    assert cost["executions"] == 1 + 2 * 5


def test_torch_with_vectorised_cotangents():
    point = torch.tensor(0.7, dtype=torch.float64)
    found = torch.autograd.functional.jacobian(lambda x: ours(turned)(x)[1], point, vectorize=True)
    assert found.numpy() == pytest.approx(differences(lambda x: stock(turned)(x)[1], 0.7))


def test_an_unsupported_rule_for_a_hessian_spends_no_shot():
    qnode = ours(energy, shots=10, max_diff=2, rule=sps.Reflection())

    def refused():
        with pytest.raises(ValueError, match="Reflection cannot be differentiated"):
            qml.grad(qml.grad(qnode))(pnp.array(0.7))

    assert spent(qnode, refused)["shots"] == 0


MEASURED = [qml.metric_tensor, qml.gradients.quantum_fisher, sps.metric_tensor, sps.grad]


@pytest.mark.parametrize("measure", MEASURED)
def test_a_torch_loss_cannot_take_a_metric_or_a_gradient_for_a_constant(measure):
    qnode, x = ours(energy), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    measured = measure(qnode)(x)
    with pytest.raises(ValueError, match=r"The loss holds a (metric|gradient).*detach"):
        (qnode(x) + measured).backward()
    x.grad = None
    (qnode(x) + measured.detach()).backward()
    assert x.grad == pytest.approx(truth(energy, 0.7))


def test_a_natural_gradient_step_under_torch_needs_no_detaching():
    qnode, x = ours(energy), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    step = sps.grad(qnode)(x) / sps.metric_tensor(qnode)(x)
    expected = truth(energy, 0.7) / metric_truth(energy, 0.7, wires=[0])
    readings = step.numpy(), np.array(step), float(step), deepcopy(step), loads(dumps(step))
    assert [float(reading) for reading in readings] == pytest.approx([expected] * 5)
    assert qnode(x - 0.1 * step).item() == pytest.approx(stock(energy)(0.7 - 0.1 * expected))
    x.grad = step
    torch.optim.SGD([x], lr=0.1).step()
    assert x.item() == pytest.approx(0.7 - 0.1 * expected)


@pytest.mark.parametrize("framework", ["autograd", "jit"])
@pytest.mark.parametrize("wrapped", [lambda template: template, qml.adjoint])
def test_a_batch_of_constant_weights_in_a_template(wrapped, framework):
    def circuit(x, weights):
        qml.evolve(Z(0) + x * X(0) @ X(1), 1)
        wrapped(qml.StronglyEntanglingLayers)(weights, [0, 1])
        return qml.expval(Z(0))

    batch = np.random.default_rng(0).normal(size=(3, 1, 2, 3))
    found = jacobian(lambda x: ours(circuit)(x, batch), 0.7, framework)
    assert found == pytest.approx([truth(partial(circuit, weights=row), 0.7) for row in batch])
