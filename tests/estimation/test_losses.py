"""Gradients, Jacobians and values of any cost on a budget."""

import math

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import X, Y, Z, differences, is_unbiased, ours, spent, stock
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.devices.capabilities import Capabilities
from pennylane_sps.estimation import forward, problem
from pennylane_sps.estimation.measuring.tallies import Tally

AT = np.array([0.4, -0.7, 0.3])
DATA = np.array([0.2, 1.1, -0.5])
CONVERT = {
    "autograd": pnp.array,
    "jax": jax.numpy.array,
    "torch": lambda x: torch.tensor(x, requires_grad=True),
}
ESTIMATORS = ["full", "doubly-stochastic", "single-measurement"]


def layer(p, x):
    qml.RY(x, 0)
    qml.evolve(X(0) + p[0] * Z(0) @ Y(1) + p[1] * X(1), 0.8)


def signal(p, x):
    layer(p, x)
    return qml.expval(Z(0) + 0.5 * X(1))


def everything(p, x):
    layer(p, x)
    return qml.probs([1, 0]), qml.var(p[2] * Y(0) + Z(1)), qml.expval(X(0) @ X(1))


def loss_from(make):
    """Two QNodes, one called twice and once on a batch, and a classical term."""
    first, second = make(signal), make(everything)

    def loss(p):
        probs, variance, parity = second(p, 0.3)
        fit = ((p[2] * first(p, DATA) - 0.2) ** 2).sum()
        return fit - qml.math.log(probs[0]) + variance * parity + first(2 * p, 0.1) + p[0] * p[1]

    return loss


GRADIENT = differences(loss_from(stock), AT)


def as_numpy(tree):
    return np.array(qml.math.to_numpy(tree))


def agrees(estimate, expected, largest_error=0.3):
    value, error = as_numpy(estimate.value), as_numpy(estimate.std_error)
    return np.all(np.abs(value - expected) <= 5 * error + 1e-8) and np.all(error < largest_error)


@pytest.mark.parametrize("framework", CONVERT)
@pytest.mark.parametrize("shots", [None, 200_000])
def test_a_loss_in_each_framework(framework, shots):
    loss, x = loss_from(ours), CONVERT[framework](AT)
    found = sps.estimate_gradient(loss, total_shots=shots, rule=sps.Auto(), seed=0)(x)
    assert agrees(found, GRADIENT, 0.1 if shots else 1e-7)
    value = sps.estimate_value(loss, shots, seed=0)(x)
    assert agrees(value, loss_from(stock)(AT), 0.03 if shots else 1e-12)
    assert found.total_shots == value.total_shots == (shots or 0)
    if framework != "autograd":
        assert type(found.value) is type(value.value) is type(x)


@pytest.mark.parametrize(
    "estimator, rule",
    [
        ("doubly-stochastic", sps.Reflection()),
        ("single-measurement", sps.Overshifted()),
        ("full", sps.HadamardTest("aux")),
        ("full", sps.PauliInsertion()),
    ],
)
def test_the_budget_covers_both_stages_whatever_shots_the_qnodes_have(estimator, rule):
    devices = iter(
        [
            first := qml.device("default.qubit", seed=1),
            second := qml.device("lightning.qubit", seed=2),
        ]
    )
    loss = loss_from(lambda circuit: ours(circuit, next(devices), shots=10**9))
    estimate = sps.estimate_gradient(loss, estimator, 40_000, rule=rule, seed=0)
    with qml.Tracker(first) as one, qml.Tracker(second) as other:
        planned = estimate.cost(pnp.array(AT))
        assert not one.totals and not other.totals
        found = estimate(pnp.array(AT))
    assert found.total_shots == one.totals["shots"] + other.totals["shots"]
    assert found.num_circuits == one.totals["executions"] + other.totals["executions"]
    assert 39_000 < found.total_shots <= 40_000 and 39_000 < planned.total_shots <= 40_000
    assert found.num_circuits == pytest.approx(planned.num_circuits, rel=0.5)
    assert agrees(found, GRADIENT, 0.6)


@pytest.mark.parametrize("shots", [None, 100_000])
@pytest.mark.parametrize("x", [0.3, DATA, DATA[:1]], ids=["one input", "a batch", "a batch of one"])
def test_a_jacobian_has_pennylanes_structure(x, shots):
    found = sps.estimate_gradient(ours(everything), total_shots=shots, rule=sps.Auto(), seed=0)(
        pnp.array(AT), x
    )
    assert type(found.value) is tuple and len(found.value) == 3
    for index, (value, error) in enumerate(zip(found.value, found.std_error, strict=True)):
        rows = [
            differences(lambda p, x=one, k=index: stock(everything)(p, x)[k], AT)
            for one in np.ravel(x)
        ]
        expected = np.array(rows) if np.ndim(x) else rows[0]
        assert value.shape == error.shape == expected.shape
        assert np.all(np.abs(value - expected) <= 5 * error + 1e-8) and error.max() < 0.2


def test_outputs_nest_outside_arguments():
    def circuit(a, b):
        qml.evolve(a[0] * X(1) + a[1] * Y(1) @ Y(0) + Z(0), b)
        return {"probs": qml.probs(), "z": [qml.expval(Z(1))]}

    a, b = jax.numpy.array([0.3, 0.8]), jax.numpy.array(0.9)
    estimate = sps.estimate_gradient(ours(circuit), total_shots=50_000, argnum=[0, 1], seed=0)
    found = estimate(a, b)
    assert found.value.keys() == {"probs", "z"} and type(found.value["z"]) is list
    assert [part.shape for part in found.value["probs"]] == [(4, 2), (4,)]
    expected = differences(lambda b: stock(circuit)(np.array(a), b)["probs"], 0.9)
    assert np.all(np.abs(found.value["probs"][1] - expected) <= 5 * found.std_error["probs"][1])
    assert estimate.cost(a, b) == sps.Cost(found.num_circuits, 50_000)


def test_shots_go_where_the_loss_is():
    light, heavy, unused = (ours(signal) for _ in range(3))

    def loss(p):
        unused(p, 0.3)
        return (heavy(p, 0.3) - 2) ** 2 + 0.02 * (light(p, 0.3) - 2) ** 2

    with qml.Tracker(light.device) as few, qml.Tracker(unused.device) as none:
        many = spent(
            heavy, lambda: sps.grad(loss, total_shots=100_000, rule=sps.Auto())(pnp.array(AT))
        )
    assert none.totals["executions"] == 1 and none.totals["shots"] < 1500  # only the pilot
    assert 1000 < few.totals["shots"] < 0.05 * many["shots"]


def test_a_cost_that_is_linear_pays_little_for_its_values():
    qnode, options = ours(signal), {"total_shots": 100_000, "rule": sps.Reflection(), "seed": 0}
    plain = sps.estimate_gradient(qnode, **options)(pnp.array(AT), 0.3)
    wrapped = sps.estimate_gradient(lambda p: 1 - qnode(p, 0.3), **options)(pnp.array(AT))
    assert wrapped.std_error == pytest.approx(plain.std_error, rel=0.06)


def turned(x):
    qml.RX(x, 0)
    return qml.expval(Z(0))


def repeated(estimate, x, repeats):
    runs = [estimate(pnp.array(x)) for _ in range(repeats)]
    return np.array([run.value for run in runs]), np.array([run.std_error for run in runs])


def test_a_quadratic_loss_has_no_bias_with_very_few_shots():
    qnode, x = ours(turned), 1.2
    options = {"total_shots": 6, "seed": np.random.default_rng(0)}
    values, _ = repeated(sps.estimate_value(lambda x: qnode(x) ** 2, **options), x, 300)
    assert is_unbiased(values, np.cos(x) ** 2)
    assert not is_unbiased(values + np.sin(x) ** 2 / 6, np.cos(x) ** 2)  # the square of a mean
    slopes, _ = repeated(sps.estimate_gradient(lambda x: qnode(x) ** 2, **options), x, 150)
    assert is_unbiased(slopes, -np.sin(2 * x))


def test_at_a_perfect_fit_the_error_bar_is_the_noise_of_the_values():
    qnode, rates = ours(lambda x, rate: turned(x * rate)), np.array([0.8, 1.3, 2.0])

    def loss(x):
        return ((qnode(x, rates) - np.cos(rates)) ** 2).sum()

    estimate = sps.estimate_gradient(loss, total_shots=3000, seed=np.random.default_rng(0))
    values, errors = repeated(estimate, 1.0, 120)
    assert is_unbiased(values, 0)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.28)  # 4.3 σ
    # With half the shots on the values, the error would be 2 Σ rate·sin²(rate) / √1500.
    assert errors.mean() < 2 * rates @ np.sin(rates) ** 2 / np.sqrt(1500)


def test_many_values_are_probed_in_groups():
    """The gradient of Σ cos²(x_k)/2 by an overall factor is a sum of the values' squares."""
    angles, qnode = np.linspace(0.5, 2.5, 100), ours(turned)
    found = sps.estimate_gradient(lambda a: a * (qnode(angles) ** 2).sum(), total_shots=10**5)(
        pnp.array(1.0)
    )
    least = np.abs(np.sin(2 * angles)).sum() / np.sqrt(10**5)
    assert 0.6 * least < found.std_error < 1.7 * least
    assert agrees(found, (np.cos(angles) ** 2).sum(), 1)


def test_many_probabilities():
    def circuit(x):
        for wire in range(9):
            qml.RX(x + wire / 9, wire)
        return qml.probs(range(9))

    qnode, chances = ours(circuit), stock(circuit)(0.9)
    found = sps.estimate_value(lambda x: (qnode(x) ** 2).sum(), 4000, seed=0)(0.9)
    expected = 2 * np.sqrt(((chances**3).sum() - (chances**2).sum() ** 2) / 4000)
    assert found.std_error == pytest.approx(expected, rel=0.3)
    assert agrees(found, (chances**2).sum())


def test_a_hinge_is_not_taken_for_flat():
    qnode = ours(turned)
    found = sps.estimate_gradient(lambda x: pnp.maximum(qnode(x) - 0.8, 0), total_shots=5000)(
        pnp.array(0.3)
    )
    assert agrees(found, -np.sin(0.3), 0.03)


def test_the_logarithm_of_an_outcome_that_never_came():
    qnode = ours(lambda x: [qml.RX(x, 0), qml.probs(0)][1])

    def entropy(x):
        return -pnp.sum(np.array([1.0, 0.0]) * pnp.log(qnode(x)))

    assert agrees(sps.estimate_gradient(entropy, total_shots=2000)(pnp.array(1e-3)), 5e-4, 0.05)
    assert agrees(sps.estimate_value(entropy, 2000)(1e-3), 0, 0.01)


def test_precision_of_a_loss():
    qnode = ours(signal, rule=sps.Reflection())

    def loss(p, qnode=qnode):
        return (qnode(p, 0.3) - 1) ** 2

    found = sps.estimate_gradient(loss, precision=0.02, seed=0)(pnp.array(AT))
    assert agrees(found, differences(lambda p: loss(p, stock(signal)), AT), 0.02)
    value = sps.estimate_value(loss, precision=0.01, seed=0)(AT)
    assert agrees(value, loss(AT, stock(signal)), 0.01) and value.std_error > 0.004


@pytest.mark.parametrize("x", [0.7, torch.tensor(0.7)], ids=["numpy", "torch"])
def test_a_value_needs_no_derivative(x):
    qnode = ours(turned, shots=10_000)
    found = sps.estimate_value(lambda x: math.exp(qnode(x).item()))(x)
    assert agrees(found, np.exp(np.cos(0.7))) and found.total_shots == 10_000
    assert found.std_error == pytest.approx(np.exp(np.cos(0.7)) * np.sin(0.7) / 100, rel=0.1)


def test_jit_and_vmap_inside_the_cost():
    qnode = ours(signal)

    @jax.jit
    def loss(p):
        return (jax.vmap(qnode, (None, 0))(p, DATA) ** 2).sum()

    found = sps.estimate_gradient(loss, rule=sps.Auto())(jax.numpy.array(AT))
    assert agrees(found, differences(lambda p: (stock(signal)(p, DATA) ** 2).sum(), AT), 1e-7)


def test_a_torch_layer():
    def circuit(inputs, weights):
        return signal(weights, inputs[..., 0])

    model = qml.qnn.TorchLayer(ours(circuit), {"weights": 2})
    inputs = torch.tensor(DATA[:, None], dtype=torch.float32)

    def loss(_weights):  # the model reads its weights itself
        return (model(inputs) ** 2).sum() + model.weights[0]

    found = sps.grad(loss, rule=sps.Auto())(dict(model.named_parameters()))
    expected = differences(
        lambda p: (stock(signal)(p, DATA) ** 2).sum() + p[0], as_numpy(model.weights)
    )
    assert found["weights"].numpy() == pytest.approx(expected, abs=1e-4)
    assert model.weights.grad is None


def test_other_qnodes_and_their_transforms_are_on_the_budget_too():
    plain = qml.QNode(signal, qml.device("default.qubit", seed=0), shots=(5, 7))
    mitigated = qml.noise.mitigate_with_zne(
        ours(turned), [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    )

    def loss(p):
        return plain(p, 0.3)[1] * mitigated(p[0])

    found = sps.estimate_gradient(loss, total_shots=50_000, rule=sps.Auto(), seed=0)(pnp.array(AT))
    assert agrees(found, differences(lambda p: stock(signal)(p, 0.3) * np.cos(p[0]), AT), 0.1)


@pytest.mark.parametrize("method", ["deferred", "one-shot", "tree-traversal"])
def test_statistics_of_mid_circuit_results(method):
    def circuit(x):
        qml.RX(x, 0)
        first = qml.measure(0)
        qml.Hadamard(1)
        second = qml.measure(1)
        return qml.probs(op=[first, second]), qml.var(2 * first + second), qml.expval(first)

    found = sps.estimate_value(ours(circuit).update(mcm_method=method), 300, seed=0)(1.0)
    chance = np.sin(0.5) ** 2
    expected = np.repeat([1 - chance, chance], 2) / 2, 4 * chance * (1 - chance) + 0.25, chance
    for value, error, exact in zip(found.value, found.std_error, expected, strict=True):
        assert np.all(np.abs(value - exact) <= 5 * error)


@pytest.mark.parametrize("rule", [sps.Auto(), sps.Overshifted(), sps.PauliInsertion()])
@pytest.mark.parametrize("budget", [{"total_shots": 1000}, {"precision": 0.1}, {}])
def test_a_constant_observable_needs_no_circuit(rule, budget):
    qnode = ours(lambda p: [layer(p, 0.3), qml.expval(p[2] * qml.I(0))][1], shots=100)
    found = sps.estimate_gradient(qnode, rule=rule, **budget)(pnp.array(AT))
    assert found.value.tolist() == [0, 0, 1] and not found.std_error.any()
    value = sps.estimate_value(qnode, **budget)(AT)
    assert (value.value, value.std_error, value.num_circuits, found.num_circuits) == (0.3, 0, 0, 0)
    squared = sps.grad(lambda p: qnode(p) ** 2, rule=rule, **budget)(pnp.array(AT))
    assert squared == pytest.approx([0, 0, 0.6])


class Failing(qml.devices.DefaultQubit):
    def __init__(self, calls):
        super().__init__(seed=0)
        self.calls_left = [calls]  # shared with the copies that get other seeds

    def execute(self, circuits, execution_config=None):
        self.calls_left[0] -= 1
        if self.calls_left[0] == -1:
            raise ConnectionError
        return super().execute(circuits, execution_config)


@pytest.mark.parametrize("function, num_jobs", [(sps.grad, 4), (sps.estimate_value, 1)])
def test_a_run_resumes_after_a_failure_in_any_stage(function, num_jobs):
    def run(qnode):
        return function(lambda p: qnode(p, 0.3) ** 2, total_shots=4000, seed=0)(pnp.array(AT))

    undisturbed = run(ours(signal, Failing(100)))
    for calls in range(num_jobs):
        qnode = ours(signal, Failing(calls))
        with qml.Tracker(qnode.device) as tracker:
            with pytest.raises(ConnectionError) as caught:
                run(qnode)
            resumed = caught.value.resume()
        assert tracker.totals["shots"] == 4000 and type(resumed) is type(undisturbed)
        assert repr(resumed) == repr(undisturbed)


def minibatch(qnode, p, rng=np.random.default_rng(0)):  # noqa: B008
    return qnode(p, rng.random(2)).sum()


def inner_torch(qnode, p):
    x = torch.tensor(0.3, requires_grad=True)
    return torch.autograd.grad(x * qnode(p, x), x, create_graph=True)[0]


@pytest.mark.parametrize(
    "framework, cost, match",
    [
        ("autograd", minibatch, "circuits of the QNode 'signal' changed.*mini-batch"),
        ("autograd", lambda q, p: q(p, 0.3) * np.random.default_rng().random(), "result changed"),
        *(
            (name, lambda q, p: q(p, q(p, 0.3)), "'signal' change with the values")
            for name in CONVERT
        ),
        ("autograd", lambda q, p: q(p, 0.1) if q(p, 0.3) > 0.5 else p[0], "change with the values"),
        ("autograd", lambda q, p: qml.grad(q, 1)(p, pnp.array(0.3)), "differentiates or traces"),
        ("jax", lambda q, p: jax.grad(q, 1)(p, 0.3), "differentiates or traces the QNode 'signal'"),
        ("torch", inner_torch, "differentiates or traces"),
        ("autograd", lambda q, p: sps.stochastic_shift(q)(p, 0.3)[0], "ends in a transform"),
        (
            "autograd",
            lambda q, p: ours(lambda: qml.sample(wires=0), shots=5)().sum(),
            "sample.*budget",
        ),
        ("autograd", lambda q, p: p[0], "calls no QNode"),
        ("autograd", lambda q, p: (q(p, 0.3), "label"), "must return a real number"),
        ("autograd", lambda q, p: 1j * q(p, 0.3), "must return a real number"),
    ],
)
def test_what_cannot_be_followed_is_refused_before_any_shot(framework, cost, match):
    qnode = ours(signal)
    with qml.Tracker(qnode.device) as tracker, pytest.raises((ValueError, TypeError), match=match):
        sps.grad(lambda p: cost(qnode, p), total_shots=1000)(CONVERT[framework](AT))
    assert not tracker.totals


def test_a_branch_that_only_the_measured_values_take_is_refused_after_the_pilot():
    qnode = ours(turned)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match="change with the"):
        sps.grad(lambda x: qnode(x * (2 if qnode(x) < 0 else 1)), total_shots=10_000)(
            pnp.array(3.0)
        )
    assert tracker.totals["shots"] < 1000


def test_budgets_that_are_too_small():
    qnode, x = ours(turned), pnp.array(1.0)
    with pytest.raises(ValueError, match=r'at least 4 shots.*"single-measurement" needs 3'):
        sps.grad(lambda x: qnode(x) ** 2, total_shots=3)(x)
    with pytest.raises(ValueError, match="max_circuits=2 is too small"):
        sps.grad(lambda x: qnode(x) ** 2, total_shots=100, max_circuits=2)(x)
    with pytest.raises(ValueError, match="at least 2 shots"):
        sps.estimate_value(qnode, 1)(x)
    for most in (3, 4):
        estimate = sps.estimate_gradient(
            lambda x: qnode(x) ** 2, total_shots=5000, max_circuits=most
        )
        assert estimate(x).num_circuits == most


def test_estimates_of_different_losses_do_not_merge():
    qnode, x = ours(turned), pnp.array(1.0)
    first, second, other = (
        sps.estimate_gradient(lambda x, y: (qnode(x) - y) ** 2, total_shots=500)(x, y)
        for y in (0, 0, 1)
    )
    assert first.merge(second).total_shots == 1000
    with pytest.raises(ValueError, match="different circuits"):
        first.merge(other)


@pytest.mark.parametrize("rule", [sps.Reflection(), sps.HadamardTest("aux")])
def test_a_device_that_works_out_the_means_itself(rule, monkeypatch):
    """As an analog machine with missing atoms does, and IBM's with error mitigation."""
    estimate = sps.estimate_gradient(loss_from(ours), total_shots=50_000, rule=rule, seed=0)
    from_bits = estimate(pnp.array(AT))
    for module in (forward, problem):
        monkeypatch.setattr(module, "capabilities_of", lambda _: Capabilities(needs_moments=True))
    monkeypatch.delattr(Tally, "of")
    found = estimate(pnp.array(AT))
    assert agrees(found, GRADIENT)
    assert found.std_error == pytest.approx(from_bits.std_error, rel=0.4)
