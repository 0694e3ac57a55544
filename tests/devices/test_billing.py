"""Few jobs, and limits on the shots of a circuit."""

import numpy as np
import pennylane as qml
import pytest
from oracles import (
    CROSS_RESONANCE,
    MIXED_AT,
    X,
    Y,
    Z,
    cross_resonance,
    is_unbiased,
    jacobian,
    metric_truth,
    ours,
    truth,
)
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.devices.billing import Billing


def mixed_circuit(p):
    """One measurement setting, since the tracker adds up the shots of several."""
    qml.RY(p[0], 0)
    qml.evolve(0.7 * X(0) + p[1] * (Z(0) @ Z(1)) + p[0] * Y(1), p[2])
    return qml.expval(Z(0) @ X(1))


AT = pnp.array(MIXED_AT)
EXACT = truth(mixed_circuit, MIXED_AT)


@pytest.mark.parametrize("seed", range(40))
def test_dealt_shots_keep_the_limits_and_waste_little(seed):
    rng = np.random.default_rng(seed)
    least = int(rng.choice([1, 2, 50]))
    most = [None, least, 3 * least, 1000][seed % 4]
    wanted = least + rng.lognormal(4, rng.uniform(0.1, 2), rng.integers(1, 200)).astype(int)
    shots, repeats = Billing(least, most, jobs_by_shots=True).deal(wanted)
    assert len(set(shots)) <= 2 and repeats.min() >= 1
    assert least <= shots.min() and shots.max() <= (most or np.inf)
    assert shots @ repeats <= wanted.sum()
    assert (wanted**2 / (shots * repeats)).sum() <= 1.6 * wanted.sum()


def shots_sent(qnode, action):
    with qml.Tracker(qnode.device) as tracker:
        result = action()
    return result, np.array(tracker.history["shots"]), tracker.totals["batches"]


ROUTES = {
    "autograd": lambda qnode: jacobian(qnode, MIXED_AT),
    "jit": lambda qnode: jacobian(qnode, MIXED_AT, "jit"),
    "transform": lambda qnode: sps.stochastic_shift(qnode)(AT),
    "full": lambda qnode: sps.grad(qnode)(AT),
    "drawn": lambda qnode: sps.grad(qnode, "doubly-stochastic", 10**5)(AT),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("least, most", [(2500, None), (None, 1000), (900, 1000)])
def test_every_circuit_keeps_the_limits(route, least, most):
    limits = {"min_shots": least, "max_shots": most, "broadcast": False, "seed": 0}
    qnode = ours(mixed_circuit, shots=5000, **limits)
    found, shots, _ = shots_sent(qnode, lambda: ROUTES[route](qnode))
    assert (least or 1) <= shots.min() and shots.max() <= (most or np.inf)
    assert found == pytest.approx(EXACT, abs=0.3 if route != "drawn" else 2.5)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"min_shots": 10}, {"max_shots": 3}])
def test_the_limits_add_no_bias_and_error_bars_hold(limits):
    estimate = sps.estimate_gradient(
        ours(cross_resonance), total_shots=80, seed=np.random.default_rng(0), **limits
    )
    runs = [estimate(pnp.array(1.0)) for _ in range(150)]
    values = [run.value for run in runs]
    assert is_unbiased(values, CROSS_RESONANCE) and not is_unbiased(values, CROSS_RESONANCE + 0.2)
    assert np.mean([abs(run.value - CROSS_RESONANCE) < 1.96 * run.std_error for run in runs]) > 0.86


class Recording(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        self.sent = [tape.shots.total_shots for tape in circuits]
        return super().execute(circuits, execution_config)


def test_a_forward_circuit_is_pooled_from_its_parts():
    def circuit():
        qml.RX(1.0, 0)
        return (
            qml.var(Z(0)),
            qml.probs(op=Z(0)),
            qml.sample(Z(0)),
            qml.counts(Z(0)),
            qml.expval(Z(0)),
        )

    qnode = ours(circuit, device := Recording(seed=0), shots=(101, 20), max_shots=7)
    results = qnode()
    assert max(device.sent) <= 7 and sum(device.sent) == 121
    for total, (variance, probabilities, samples, counts, mean) in zip(
        (101, 20), results, strict=True
    ):
        assert samples.shape == (total,) and counts[-1] == np.sum(samples == -1)
        assert [mean, variance] == pytest.approx([samples.mean(), samples.var()])
        assert probabilities[1] == pytest.approx(counts[-1] / total)


def separate_gates(p):
    """`mixed_circuit`, with a parameter for each number of each gate."""
    qml.RY(p[0], 0)
    qml.evolve(0.7 * X(0) + p[1] * (Z(0) @ Z(1)) + p[2] * Y(1), p[3])
    qml.CRX(p[4], [1, 0])


@pytest.mark.parametrize("approx", [None, "diag"])
def test_the_metric_keeps_the_limits(approx):
    qnode = ours(mixed_circuit, shots=2000, min_shots=400, max_shots=500, broadcast=False, seed=0)
    found, shots, _ = shots_sent(qnode, lambda: sps.metric_tensor(qnode, approx)(AT))
    assert shots.min() >= 400 and shots.max() <= 500
    expected = metric_truth(mixed_circuit, MIXED_AT)
    if approx:  # each gate counts alone, and the first two parameters stand in two gates each
        a, b, time = MIXED_AT
        alone = np.diag(metric_truth(separate_gates, [a, b, a, time, b**2]))
        expected = np.diag([alone[0] + alone[2], alone[1] + 4 * b**2 * alone[4], alone[3]])
    assert found == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(
    "action, match",
    [
        (lambda q: jacobian(q, 1.0), "shots=100 is too small.*at least 500"),
        (lambda q: sps.metric_tensor(q)(pnp.array(1.0)), "at least 500"),
        (lambda q: sps.grad(q, total_shots=900)(pnp.array(1.0)), "at least 1000 shots"),
        (lambda q: sps.grad(q, max_shots=5)(pnp.array(1.0)), "min_shots=500 is more than the 5"),
        (lambda q: sps.grad(q, max_shots=0.5), "max_shots=0.5"),
    ],
)
def test_a_budget_below_the_limits(action, match):
    qnode = ours(cross_resonance, shots=100, min_shots=500)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=match):
        action(qnode)
    assert not tracker.totals


@pytest.mark.slow
@pytest.mark.parametrize("route", ["autograd", "jit", "transform"])
def test_a_gradient_takes_three_jobs(route, connect):
    qnode = ours(mixed_circuit, connect("ionq").device, shots=1000, seed=0)
    found, _, jobs = shots_sent(qnode, lambda: ROUTES[route](qnode))
    assert jobs <= 3 and found == pytest.approx(EXACT, abs=0.4)


@pytest.mark.slow
def test_the_cost_tells_the_jobs_and_the_depth(connect):
    estimate = sps.estimate_gradient(
        qnode := ours(mixed_circuit, connect("ionq").device), total_shots=3000, seed=0
    )
    cost = estimate.cost(AT)
    _, shots, jobs = shots_sent(qnode, lambda: estimate(AT))
    assert (cost.num_circuits, cost.total_shots, cost.num_jobs) == (len(shots), shots.sum(), jobs)
    assert jobs <= 4 and cost.two_qubit_gates <= 3 + 2 and cost.two_qubit_gates > 0
