"""`sps.minimize` on QNodes: its result, its bill, its bounds and its refusals."""

import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import stand_ins
import torch
from oracles import X, Y, Z, ours
from scipy.linalg import expm
from scipy.optimize import Bounds

import pennylane_sps as sps

START = np.array([0.3, -0.2])
PAULIS = np.array([qml.matrix(letter(0)) for letter in (X, Y, Z)])


def tilted(x):
    qml.evolve(Z(0) + x[0] * X(0) + x[1] * Y(0), 1.0)
    return qml.expval(X(0))


def true_tilted(x):
    """Its minimum is −1."""
    state = expm(-1j * np.tensordot([*np.array(x, float), 1.0], PAULIS, 1))[:, 0]
    return (state.conj() @ PAULIS[0] @ state).real


def rotated(x):
    """The cost is Σ cos x."""
    for wire in range(len(x)):
        qml.RX(x[wire], wire)
    return qml.expval(qml.sum(*map(Z, range(len(x)))))


def train(cost, start, budget, **options):
    """With dear circuits, a run has many shots and few circuits, and so takes little time."""
    return sps.minimize(cost, start, budget, **{"circuit_cost": 1000, "seed": 1} | options)


def test_the_result_is_trained_and_tells_what_the_device_saw():
    cost, states = ours(tilted), []
    with qml.Tracker(cost.device) as tracker:
        result = train(cost, START, 150_000, callback=states.append)
    assert true_tilted(result.x) < -0.99
    assert abs(result.fun - true_tilted(result.x)) < 5 * result.std_error < 0.02
    assert result.total_shots == tracker.totals["shots"]
    assert result.num_circuits == tracker.totals["executions"]
    assert (
        0.98 * 150_000 < result.bill == result.total_shots + 1000 * result.num_circuits <= 150_000
    )
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    history = result.history
    assert len(history) == result.nit + 1 and history.bill[-1] == result.bill
    assert np.all(history.x[0] == START) and np.all(history.x[-1] == result.x)
    assert np.all(np.abs(history.fun - [*map(true_tilted, history.x)]) < 0.7)
    assert [state.bill for state in states] == history.bill[:-1].tolist()


def test_the_reported_value_is_unbiased_with_a_true_error_bar():
    cost = ours(rotated)
    results = [train(cost, [1.2], 6000, seed=seed) for seed in range(40)]
    scores = np.array([(one.fun - np.cos(one.x[0])) / one.std_error for one in results])
    assert abs(scores.mean()) < 4.5 / 40**0.5 and 0.5 < scores.std() < 1.8


@pytest.mark.parametrize(
    "start",
    [
        qml.numpy.array([START]),
        jnp.array([START], dtype="float32"),
        torch.tensor(START[None], dtype=torch.float32, requires_grad=True),
    ],
    ids=["autograd", "jax", "torch"],
)
def test_each_framework_gets_its_own_arrays_back(start):
    qnode = ours(lambda x: rotated(x[0]))
    result = train(lambda x: 2 * qnode(x) + 1, start, 80_000, bounds=(-2.2, 2.2))
    assert type(result.x) is type(start) and result.x.shape == (1, 2)
    found = np.array(result.x, float)
    assert np.abs(found).max() <= 2.2 and np.cos(found).sum() < 2 * np.cos(2.1)
    assert np.all(np.array(qml.math.detach(start)) == pytest.approx(START[None]))


def test_the_units_of_the_parameters_and_of_the_cost_change_nothing():
    def run(units, size):
        qnode = ours(lambda x: tilted(x / units))
        result = train(
            lambda x: size * (qnode(x) + 0.3 * (x[0] / units[0]) ** 2), START * units, 6e4
        )
        return np.r_[result.x / units, result.fun / size, result.std_error / size]

    assert run(np.array([1e-9, 1e7]), 1e-8) == pytest.approx(run(np.ones(2), 1.0), rel=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_phase_is_trained_though_its_amplitude_starts_at_zero(unit):
    def circuit(x):
        phase = x[1] / unit
        qml.evolve(x[0] * qml.math.cos(phase) * X(0) + x[0] * qml.math.sin(phase) * Y(0), 0.5)
        return qml.expval(0.8 * X(0) + 0.6 * Y(0))

    amplitude, phase = train(ours(circuit), np.zeros(2), 150_000).x / [1, unit]
    assert np.sin(amplitude) * (0.8 * np.sin(phase) - 0.6 * np.cos(phase)) < -0.97


def test_a_fit_finds_a_parameter_of_the_circuit_and_one_of_the_loss():
    times = np.array([0.5, 1.0, 2.0])

    def circuit(frequency):
        qml.RX(frequency * times, 0)
        return qml.expval(Z(0))

    def loss(x):
        return qml.math.sum((qnode(x[0]) + 1e-5 * x[1] - np.cos(1.1 * times) - 0.2) ** 2)

    qnode = ours(circuit)
    result = train(loss, np.array([0.7, 0.0]), 400_000)
    assert result.x * [1, 1e-5] == pytest.approx([1.1, 0.2], abs=0.05)


def test_a_penalty_that_is_not_quadratic_moves_the_minimum_as_it_should():
    """The slope of cos x + exp(3x − 6)/3 vanishes at 1.9725."""
    qnode = ours(rotated)
    result = train(lambda x: qnode(x) + qml.math.exp(3 * x[0] - 6) / 3, [1.0], 200_000)
    assert result.x[0] == pytest.approx(1.9725, abs=0.03)


@pytest.mark.parametrize(
    "bounds",
    [[(0.3, 2), (None, 0), (1, 1)], Bounds([0.3, -np.inf, 1], [2, 0, 1])],
    ids=["pairs", "scipy"],
)
def test_bounds_hold_for_every_circuit_and_the_result(bounds):
    cost, angles = ours(rotated, "reference.qubit"), []
    run = cost.device.execute

    def execute(tapes, config):
        angles.extend([op.data[0] for op in tape.operations[:3]] for tape in tapes)
        return run(tapes, config)

    cost.device.execute = execute
    result = train(cost, [0.3, -0.8, 1.0], 120_000, bounds=bounds)
    seen = np.array(angles)
    assert seen.shape == (result.num_circuits, 3)
    assert np.all((seen >= [0.3, -np.inf, 1]) & (seen <= [2, 0, 1]))
    assert result.x == pytest.approx([2, -np.pi, 1], abs=0.15)
    assert "1 of the 3 parameters stayed" in result.message


def test_the_least_budget_that_a_refusal_names_is_enough():
    cost = ours(tilted)
    with qml.Tracker(cost.device) as tracker, pytest.raises(ValueError, match="would do is 440"):
        sps.minimize(cost, START, 439, min_shots=10)
    assert not tracker.totals
    result = sps.minimize(cost, START, 440, min_shots=10)
    assert (result.nit, result.bill) == (1, 440)


def test_a_start_at_zero_is_not_priced_by_its_empty_circuit():
    """With no gate to compare with, grouping="auto" would read XX, YY and ZZ apart."""

    def circuit(x):
        for angle in x:
            qml.evolve(qml.dot([angle, angle / 2], [X(0) @ Y(1), Z(0) @ X(1)]), 1.0)
        return qml.expval(X(0) @ X(1) + Y(0) @ Y(1) + Z(0) @ Z(1))

    assert train(ours(circuit), np.zeros(4), 4100).num_circuits == 4


@pytest.mark.filterwarnings("ignore:Setting shots on device is deprecated")
@pytest.mark.parametrize("name", ["braket_aws", "ionq"])
def test_the_budget_holds_when_a_provider_splits_circuits(name, monkeypatch):
    service = getattr(stand_ins, name)(monkeypatch, 1, 3)
    result = train(ours(rotated, service.device), [1.0], 60_000, max_shots=150, min_shots=100)
    assert not service.violations and np.cos(result.x[0]) < 0
    assert result.bill == service.shots + 1000 * len(service.circuits) <= 60_000


@pytest.mark.filterwarnings("ignore:Setting shots on device is deprecated")
def test_an_analog_machine_is_never_asked_for_more_than_it_can_do(monkeypatch):
    """The best amplitude is past the machine's 2.51 MHz, and no bound tells of that limit."""
    service = stand_ins.aquila(monkeypatch, 1, 3)
    drive = qml.pulse.rydberg_drive(lambda p, t: p * jnp.sin(np.pi * t / 0.2), 0.0, 0.0, wires=0)

    def circuit(x):
        qml.evolve(qml.pulse.rydberg_interaction([[0, 0]]) + drive)([x[0]], 0.2)
        return qml.expval(Z(0))

    result = train(ours(circuit, service.device), np.array([1.0]), 60_000)
    assert not service.violations and 2.3 < result.x[0] < 2.52
    assert result.bill == service.shots + 1000 * len(service.circuits) <= 60_000


def test_a_callback_can_stop_the_run_which_still_reports_a_fresh_value():
    def stop(state):
        if state.nit == 3:
            raise StopIteration

    result = train(ours(tilted), START, 10**6, callback=stop)
    assert result.nit == 3 and result.bill < 200_000 and "callback" in result.message
    assert abs(result.fun - true_tilted(result.x)) < 5 * result.std_error < 0.05


def test_the_bar_shows_the_bill_and_the_cost(monkeypatch, capsys):
    monkeypatch.setattr("pennylane_sps.running.progress._QUIET_SECONDS", 1e-9)
    monkeypatch.setattr("tqdm.std.time", iter(range(10**6)).__next__)
    result = train(ours(rotated), [1.0], 20_000, progress=True)
    shown = capsys.readouterr().err
    assert f"{result.history.bill[0]:.0f}/20000" in shown
    assert f"cost {result.history.fun[0]:.6g} ±" in shown


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"cost": 0.5}, TypeError, "without calling the cost"),
        ({"cost": lambda x: x[0] ** 2}, ValueError, "calls no QNode"),
        ({"cost": ours(lambda x: qml.probs(0))}, ValueError, "returns one number"),
        ({"cost": ours(lambda x: rotated([0.1]))}, ValueError, "No parameter can change"),
        ({"cost": ours(lambda x: rotated(np.sin(x)))}, TypeError, "in place of those of plain"),
        ({"x0": [0.1, np.nan]}, ValueError, "NaN or infinite"),
        ({"x0": []}, ValueError, "one or more numbers"),
        ({"x0": "start"}, ValueError, "not an array of real numbers"),
        ({"x0": START * 1j}, ValueError, "must be real"),
        ({"budget": np.inf}, ValueError, "budget=inf"),
        ({"circuit_cost": -1}, ValueError, "circuit_cost=-1"),
        ({"bounds": (1, -1)}, ValueError, r"\(lower, upper\)"),
        ({"bounds": (0, 1)}, ValueError, "parameter 1 is -0.2"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "does not fit the 2 parameters"),
        ({"bounds": (0, 1, 2, 3)}, ValueError, "does not fit the 2 parameters"),
        ({"callback": 3}, TypeError, "not a function"),
        ({"checkpoint": True}, TypeError, "not a path"),
        ({"stepsize": 0.1}, ValueError, "Unknown option 'stepsize'"),
        ({"max_circuits": 2}, ValueError, "One step needs 3 circuits"),
    ],
)
def test_bad_input_is_refused_before_any_shot(changes, error, words):
    cost = ours(tilted)
    with qml.Tracker(cost.device) as tracker, pytest.raises(error, match=words):
        sps.minimize(**{"cost": cost, "x0": START, "budget": 10_000} | changes)
    assert not tracker.totals


TIMES = (0.5, 1.0, 1.5)


def with_plain_numpy(qnode, unit):
    """Its minimum is 0, where the angle is 0.8 and the offset 0.3."""

    def loss(x):
        angle, offset = np.sinh(x[0] * unit), float(x[1])
        predictions = np.array([qnode({"angle": angle}, time=time) for time in TIMES])
        return float(np.mean((predictions + offset - np.cos(0.8 * np.array(TIMES)) - 0.3) ** 2))

    return loss


def swinging(parameters, time):
    qml.evolve(parameters["angle"] * X(0) / 2, time)
    return qml.expval(Z(0))


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_cost_may_use_plain_numpy_around_its_qnodes(unit):
    result = train(with_plain_numpy(ours(swinging), unit), np.array([0.4 / unit, 0.0]), 400_000)
    assert [np.sinh(result.x[0] * unit), result.x[1]] == pytest.approx([0.8, 0.3], abs=0.05)


def test_plain_numpy_is_refused_where_it_hides_the_gates():
    def closed_over(x):
        return float(ours(lambda: tilted(x))())

    for cost, match in (
        (closed_over, "as arguments"),
        (ours(lambda x: tilted(np.sin(x))), "qml.math"),
    ):
        with pytest.raises(TypeError, match=match):
            train(cost, START, 100_000)
