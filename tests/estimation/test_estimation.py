"""Gradients on a shot budget."""

import pickle

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import (
    CROSS_RESONANCE,
    MIXED_AT,
    X,
    Y,
    Z,
    cross_resonance,
    is_unbiased,
    mixed_circuit,
    ours,
    spent,
    stock,
    truth,
)
from pennylane import numpy as pnp
from scipy.stats import binom

import pennylane_sps as sps
from pennylane_sps.running import progress

ESTIMATORS = ["full", "doubly-stochastic", "single-measurement"]
AT = pnp.array(MIXED_AT)
MIXED = truth(mixed_circuit, MIXED_AT)


def agrees(estimate, expected):
    value, error = (
        np.array(qml.math.to_numpy(part)) for part in (estimate.value, estimate.std_error)
    )
    return np.all(np.abs(value - expected) <= 5 * error) and np.all(error < 0.2)


def repeated(qnode, x, repeats, *settings, **options):
    estimate = sps.estimate_gradient(qnode, *settings, seed=np.random.default_rng(0), **options)
    runs = [estimate(pnp.array(x)) for _ in range(repeats)]
    return np.array([run.value for run in runs]), np.array([run.std_error for run in runs])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "device", ["default.qubit", "lightning.qubit", "default.mixed", "cirq.simulator", "qiskit.aer"]
)
def test_the_budget_is_what_the_tracker_counts(estimator, device):
    seed = {"seed_simulator": 1} if device == "qiskit.aer" else {}
    device = qml.device(device, wires=2, **seed) if device.startswith("qiskit") else device
    qnode = ours(mixed_circuit, device, wires=2)
    estimate = sps.estimate_gradient(qnode, estimator, 5001, seed=0, num_samples=4)
    with qml.Tracker(qnode.device) as tracker:
        planned = estimate.cost(AT)
        assert not tracker.totals
        found = estimate(AT)
    counted = tracker.totals["executions"], tracker.totals["shots"]
    assert (
        (found.num_circuits, found.total_shots)
        == counted
        == (planned.num_circuits, planned.total_shots)
    )
    assert 3000 < found.total_shots <= 5001
    assert np.all(np.abs(found.value - MIXED) <= 5 * found.std_error)


def several(a, data, b):
    qml.RX(data, 0)
    qml.evolve(X(0) + a[0, 0] * Z(0) + a[1, 0] * a[0, 1] * Y(0) @ Y(1), b)
    return qml.expval(b * X(0) + a[1, 1] * qml.I(0) + Z(1))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "convert", [pnp.array, jax.numpy.array, lambda x: torch.tensor(x, requires_grad=True), np.array]
)
def test_several_arguments_in_each_framework(estimator, convert):
    a, b = np.array([[0.3, 0.8], [-0.6, 0.2]]), 0.9
    estimate = sps.estimate_gradient(ours(several), estimator, 40_000, argnum=[0, 2], seed=0)
    found = estimate(convert(a), 0.5, convert(b))
    expected = truth(lambda a: several(a, 0.5, b), a), truth(lambda b: several(a, 0.5, b), b)
    for value, error, exact in zip(found.value, found.std_error, expected, strict=True):
        assert qml.math.shape(value) == qml.math.shape(error) == np.shape(exact)
        assert np.all(np.abs(np.asarray(value) - exact) <= 5 * np.asarray(error) + 1e-9)
    if convert not in (pnp.array, np.array):
        assert type(found.value[0]) is type(convert(a))


def test_by_default_the_trainable_arguments_are_differentiated():
    a = pnp.array([[0.3, 0.8], [-0.6, 0.2]])
    found = sps.grad(ours(several), sampler="gauss")(a, pnp.array(0.5, requires_grad=False), 0.9)
    assert found == pytest.approx(truth(lambda a: several(a, 0.5, 0.9), a), abs=1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "rule",
    [sps.DriftLimited(1e-4), sps.Nyquist(), sps.EffectiveGenerator(), sps.HadamardTest("aux")],
)
def test_every_rule(estimator, rule):
    assert agrees(
        sps.estimate_gradient(ours(mixed_circuit), estimator, 30_000, rule=rule, seed=0)(AT), MIXED
    )


@pytest.mark.parametrize(
    "measure",
    [
        lambda: qml.expval(qml.Projector([0, 1], [1, 0])),
        lambda: qml.expval(qml.Hermitian(np.array([[1, 2j], [-2j, 0]]), 1)),
        lambda: qml.expval(qml.Hadamard(0) @ Y(1) + qml.Projector([1], 0)),
        lambda: qml.expval(qml.measure(0) + qml.measure(1)),
    ],
)
@pytest.mark.parametrize("shots", [None, 4000])
def test_other_observables(measure, shots):
    def circuit(x):
        qml.TrotterProduct(X(0) + x * Z(0) @ Y(1), 0.9, n=3)
        return measure()

    qnode = ours(circuit).update(mcm_method="deferred")
    found = sps.estimate_gradient(qnode, total_shots=shots, seed=0)(pnp.array(0.4))
    assert abs(found.value - truth(circuit, 0.4)) <= 5 * found.std_error + 1e-10


def small(p):
    qml.evolve(0.9 * X(0) + p[0] * Z(0) + 2 * p[0] * Y(0), 0.7)
    qml.RX(p[1], 0)
    return qml.expval(Z(0) + 0.5 * X(0))


@pytest.mark.slow
@pytest.mark.parametrize("estimator, least", list(zip(ESTIMATORS, (12, 4, 2), strict=True)))
def test_the_smallest_budget_is_unbiased_and_a_smaller_one_is_refused(estimator, least):
    values, errors = repeated(ours(small), [0.3, 0.5], 600, estimator, least)
    assert is_unbiased(values, truth(small, [0.3, 0.5]))
    assert not is_unbiased(-values, truth(small, [0.3, 0.5]))
    assert np.isnan(errors).all()
    hint = "No estimator needs fewer" if least == 2 else '"single-measurement" needs 2'
    with pytest.raises(ValueError, match=f"at least {least} shots.*{hint}"):
        sps.grad(ours(small), estimator, least - 1)(pnp.array([0.3, 0.5]))


def covers(values, errors, exact):
    """Whether the 95% intervals cover as often as a true rate of 92–98% could explain."""
    hits = np.sum(np.abs(values - exact) <= 1.96 * errors, axis=0)
    low, high = binom.ppf(1e-3, len(values), 0.93), binom.ppf(1 - 1e-3, len(values), 0.97)
    return bool(np.all((low <= hits) & (hits <= high)))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("options", [{}, {"sampler": "uniform", "num_samples": 16}])
def test_the_intervals_cover_the_truth(estimator, options):
    values, errors = repeated(ours(cross_resonance), 1.0, 500, estimator, 2000, **options)
    assert covers(values, errors, CROSS_RESONANCE)
    assert not covers(values, errors / 1.5, CROSS_RESONANCE)


@pytest.mark.slow
def test_without_shots_the_error_is_that_of_the_split_times():
    values, errors = repeated(ours(cross_resonance), 1.0, 400, num_samples=32)
    assert covers(values, errors, CROSS_RESONANCE)
    exact = sps.estimate_gradient(ours(cross_resonance), sampler="gauss")(pnp.array(1.0))
    assert abs(exact.value - CROSS_RESONANCE) < exact.std_error < 1e-10
    rough = sps.estimate_gradient(ours(cross_resonance), sampler="gauss", num_samples=2)
    assert np.isnan(rough(pnp.array(1.0)).std_error)


def rotation(x):
    qml.RX(x, 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_shots_that_all_agree_do_not_give_an_error_of_zero(estimator):
    found = sps.estimate_gradient(ours(rotation), estimator, 100, seed=0)(pnp.array(np.pi / 2))
    assert found.value == pytest.approx(-1) and 0 < found.std_error < 0.1


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "options, most",
    [({}, 400), ({"max_circuits": 20}, 20), ({"max_circuits": 9, "sampler": "gauss"}, 9)],
)
def test_many_shots_are_few_circuits(estimator, options, most):
    found = sps.estimate_gradient(ours(cross_resonance), estimator, 100_000, seed=0, **options)(
        pnp.array(1.0)
    )
    assert found.total_shots == 100_000 and found.num_circuits <= most
    assert abs(found.value - CROSS_RESONANCE) <= 5 * found.std_error


def test_full_spends_in_proportion_to_the_weights_and_shares_circuits():
    def circuit(p):
        qml.RX(10 * (p[0] + p[1]), 0)
        qml.RY(p[0] + p[1], 0)
        return qml.expval(4 * Z(0) + X(0))

    qnode = ours(circuit)
    with qml.Tracker(qnode.device) as tracker:
        found = sps.estimate_gradient(qnode, total_shots=11_000, broadcast=False)(pnp.ones(2))
    assert sorted(tracker.history["shots"]) == [100, 100, 400, 400, 1000, 1000, 4000, 4000]
    assert found.value[0] == found.value[1]


def test_circuits_that_are_sent_again_do_not_end_a_run_to_a_precision():
    options = {"rule": sps.Reflection(), "max_shots": 100, "max_circuits": 30, "seed": 0}
    found = sps.estimate_gradient(ours(cross_resonance), precision=0.02, **options)(pnp.array(1.0))
    assert found.num_circuits > 30 and found.std_error <= 0.02
    assert abs(found.value - CROSS_RESONANCE) < 5 * found.std_error


def test_the_qnodes_shots_and_options_are_the_default():
    qnode = ours(cross_resonance, shots=500, num_samples=4)
    assert sps.grad(qnode).cost(pnp.array(1.0)) == sps.Cost(8, 1000)
    assert sps.grad(qnode, num_samples=6).cost(pnp.array(1.0)) == sps.Cost(12, 1000)
    with pytest.warns(qml.exceptions.PennyLaneDeprecationWarning):
        found = sps.estimate_gradient(qml.QNode(rotation, qnode.device))(pnp.array(1.0), shots=7)
    assert found.total_shots == 14


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("options", [{}, {"num_samples": 8, "sampler": "uniform"}])
def test_precision_is_reached(estimator, options):
    qnode, found = ours(mixed_circuit), []
    estimate = sps.estimate_gradient(qnode, estimator, precision=0.03, seed=0, **options)
    cost = spent(qnode, lambda: found.append(estimate(AT)))
    assert 0.01 < found[0].std_error.max() <= 0.03 and agrees(found[0], MIXED)
    assert (cost["shots"], cost["executions"]) == (found[0].total_shots, found[0].num_circuits)


def test_precision_warns_when_the_budget_ends_first():
    with pytest.warns(UserWarning, match="budget ended before precision=0.001"):
        found = sps.estimate_gradient(
            ours(mixed_circuit), precision=1e-3, total_shots=20_000, seed=0
        )(AT)
    assert found.total_shots == 20_000 and agrees(found, MIXED)
    plain = sps.estimate_gradient(ours(mixed_circuit), total_shots=20_000, seed=0)(AT)
    assert found.std_error == pytest.approx(plain.std_error, rel=0.4)


@pytest.mark.filterwarnings("ignore:The budget ended")
@pytest.mark.parametrize("max_circuits", [4, 60, 200])
def test_few_circuits_do_not_make_precision_burn_shots(max_circuits):
    estimate = sps.estimate_gradient(
        ours(cross_resonance), precision=0.01, max_circuits=max_circuits, seed=0
    )
    found = estimate(pnp.array(1.0))
    assert found.num_circuits <= max_circuits and found.total_shots <= 2 * 4 / 0.01**2
    assert abs(found.value - CROSS_RESONANCE) <= 5 * found.std_error


@pytest.mark.slow
def test_the_stopping_rule_does_not_bias_a_skewed_outcome():
    x, precision = 1.35, 0.012  # one shot in eighty disagrees with the rest
    values, errors = repeated(ours(rotation), x, 400, precision=precision)
    assert is_unbiased(values, -np.sin(x)) and errors.max() <= precision

    def naive(rng):
        shots = np.empty(0)
        while len(shots) < 20 or shots.std() / np.sqrt(len(shots)) > precision:
            shots = np.append(
                shots, rng.choice([-1, 1], 20, p=(1 + np.array([1, -1]) * np.sin(x)) / 2)
            )
        return shots.mean()

    assert not is_unbiased([naive(np.random.default_rng(seed)) for seed in range(400)], -np.sin(x))


class Failing(qml.devices.DefaultQubit):
    def __init__(self, error, calls):
        super().__init__(seed=0)
        self.error, self.calls = error, calls

    def execute(self, circuits, execution_config=None):
        self.calls -= 1
        if self.calls < 0:
            raise self.error
        return super().execute(circuits, execution_config)


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt])
@pytest.mark.parametrize("budget", [{"total_shots": 100_000}, {"precision": 0.01}])
@pytest.mark.parametrize("calls", [0, 1, 3])
def test_a_failure_carries_the_estimate_so_far(error, budget, calls):
    qnode = ours(cross_resonance, Failing(error, calls))
    with qml.Tracker(qnode.device) as tracker, pytest.raises(error) as caught:
        sps.estimate_gradient(qnode, seed=0, **budget)(pnp.array(1.0))
    if calls == 0:
        assert caught.value.estimate is None
    else:
        assert agrees(caught.value.estimate, CROSS_RESONANCE)
        assert caught.value.estimate.total_shots == tracker.totals["shots"]


def test_merging():
    qnode = ours(mixed_circuit)
    first, second = (sps.estimate_gradient(qnode, total_shots=n, seed=n)(AT) for n in (2000, 6000))
    merged = first.merge(pickle.loads(pickle.dumps(second)))
    assert merged.value == pytest.approx(0.25 * first.value + 0.75 * second.value)
    assert merged.std_error == pytest.approx(
        np.hypot(0.25 * first.std_error, 0.75 * second.std_error)
    )
    assert (merged.total_shots, merged.num_circuits) == (
        8000,
        first.num_circuits + second.num_circuits,
    )
    for other, match in [
        (first, "not independent"),
        (sps.estimate_gradient(qnode, total_shots=500, seed=2000)(AT), "same integer seed"),
        (sps.estimate_gradient(qnode, total_shots=500)(AT + 0.1), "different circuits, arguments"),
        (sps.estimate_gradient(qnode, total_shots=500, rule=sps.DriftLimited())(AT), "or rules"),
    ]:
        with pytest.raises(ValueError, match=match):
            merged.merge(other)


def test_the_repr_reads_well():
    estimate = sps.GradientEstimate(np.array([0.123456, 1.0]), np.array([0.01, 0.02]), 4, 100)
    assert repr(estimate) == (
        "GradientEstimate(value=[0.1235, 1.    ], std_error=[0.01, 0.02], "
        "num_circuits=4, total_shots=100)"
    )


@pytest.mark.parametrize("option, shown", [(None, False), (True, True)])
def test_the_progress_bar(option, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.delitem(progress.sys.modules, "ipykernel", raising=False)
    sps.grad(ours(cross_resonance), total_shots=1000, progress=option)(pnp.array(1.0))
    assert ("shot" in capsys.readouterr().err) == shown


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", [qml.AdamOptimizer(0.1), qml.GradientDescentOptimizer(0.2)])
def test_grad_as_grad_fn(optimiser):
    qnode = ours(lambda a, b: small([a, b]))
    arguments, gradient = (
        (pnp.array(0.3), pnp.array(0.5)),
        sps.grad(qnode, total_shots=1000, seed=0),
    )
    for _ in range(40):
        arguments, _ = optimiser.step_and_cost(qnode, *arguments, grad_fn=gradient)
    assert stock(small)([0.3, 0.5]) > 0 and stock(small)(np.array(arguments)) < -0.9


def test_a_qnode_that_splits_its_own_measurements():
    qnode = qml.transforms.split_non_commuting(ours(mixed_circuit))
    assert sps.grad(qnode, sampler="gauss")(AT) == pytest.approx(MIXED, abs=1e-9)


@pytest.mark.parametrize(
    "call, match",
    [
        (lambda q: sps.grad(q, "best"), "'full', 'doubly-stochastic', 'single-measurement'"),
        (lambda q: sps.grad(q, total_shots=0), "total_shots=0"),
        (lambda q: sps.grad(q, precision=-1), "precision=-1"),
        (lambda q: sps.grad(q, shots=10), "Unknown option 'shots'.*total_shots"),
        (lambda q: sps.grad(q, "single-measurement"), "Set total_shots or precision"),
        (lambda q: sps.grad(q, executor=4), "get_executor"),
        (lambda q: sps.grad(None), "needs a QNode"),
        (lambda q: sps.grad(q, AT), "in a second call"),
        (lambda q: sps.estimate_gradient(q).value, "Call it first"),
        (
            lambda q: qml.AdamOptimizer().step(q, AT, grad_fn=sps.estimate_gradient(q)),
            "Use its .value",
        ),
        (
            lambda q: qml.AdamOptimizer().step(q, AT, grad_fn=sps.grad),
            r"optimiser takes sps.grad\(qnode\)",
        ),
        (lambda q: sps.grad(q)(p=AT), "by position"),
        (lambda q: sps.grad(q)(MIXED_AT), "No argument is trainable"),
        (lambda q: sps.grad(q, argnum=1)(AT), "argnum=1"),
        (lambda q: sps.grad(q)(AT * np.nan), "NaN"),
        (
            lambda q: sps.grad(q, total_shots=1000, max_circuits=3)(AT),
            "max_circuits=3 is too small",
        ),
        (lambda q: jax.jit(sps.grad(q))(MIXED_AT), "nor traced by jax.jit"),
        (lambda q: qml.jacobian(sps.grad(q))(AT), "neither differentiated"),
        (lambda q: jax.jacobian(sps.metric_tensor(q))(MIXED_AT), "neither differentiated"),
        (
            lambda q: qml.grad(lambda y: sps.grad(ours(lambda x: rotation(x * y)))(AT[0]))(AT[1]),
            "neither differentiated",
        ),
    ],
)
def test_refusals(call, match):
    with pytest.raises((ValueError, TypeError, AttributeError), match=match):
        call(ours(mixed_circuit))
