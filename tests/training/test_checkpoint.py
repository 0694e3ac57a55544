"""A run that stops: what its checkpoint and its exception keep, and which files are refused."""

import json
import shutil
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import stand_ins
from oracles import X, Z, ours

import pennylane_sps as sps

pytestmark = pytest.mark.filterwarnings("ignore:Setting shots on device is deprecated")

# Written by release 0.3.0 for `train(cost_on())`, after its sixth step. Never write it again.
VERSION_1 = Path(__file__).with_name("checkpoint_1.json")
BUDGET = 60_000


def cost_on(device="default.qubit", letter=X, time=0.5, target=-0.5):
    def circuit(x):
        qml.evolve(x[0] * letter(0), time)
        qml.RY(x[1], 0)
        return qml.expval(Z(0))

    qnode = ours(circuit, device)
    return lambda x: (qnode(x) - target) ** 2


def true_cost(x):
    return (np.cos(x[0]) * np.cos(x[1]) + 0.5) ** 2


def train(cost, **changes):
    arguments = {"x0": [1.0, 0.3], "budget": BUDGET, "circuit_cost": 1000, "seed": 1}
    return sps.minimize(cost, **arguments | changes)


def interrupt_at(step):
    def callback(state):
        if state.nit == step:
            raise KeyboardInterrupt

    return callback


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def test_an_interrupted_run_ends_as_an_undisturbed_one_and_then_returns_at_once(path):
    expected, cost = train(cost_on()), cost_on(device := qml.device("default.qubit", seed=7))
    with pytest.raises(KeyboardInterrupt) as caught:
        train(cost, checkpoint=path, callback=interrupt_at(5))
    assert caught.value.result.nit == 5
    result = train(cost, checkpoint=path)
    assert np.array_equal(result.history.x, expected.history.x)
    assert (result.fun, result.bill) == (expected.fun, expected.bill)

    written = path.read_bytes()
    with qml.Tracker(device) as tracker:
        again = train(cost, checkpoint=str(path))
    assert not tracker.totals and path.read_bytes() == written
    assert repr(again) == repr(result) and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("by_file", [True, False])
@pytest.mark.parametrize("fault", ["lost", "interrupt", "failed"])
def test_outages_never_take_the_bill_past_the_budget(fault, by_file, path, monkeypatch):
    service = stand_ins.braket_tasks(monkeypatch, 1, 3)
    service.faults = dict.fromkeys([1, 7, 8, 17], fault)
    cost, stops = cost_on(service.device), 0

    def call():
        return train(cost, budget=30_000, checkpoint=path if by_file else None, retries=0)

    carry_on = call
    while True:
        try:
            result = carry_on()
            break
        except (ConnectionError, KeyboardInterrupt, sps.JobFailedError) as error:
            carry_on, stops = call if by_file else error.resume, stops + 1
    assert stops >= 4 and np.isfinite(result.fun)
    assert service.shots + 1000 * len(service.circuits) == result.bill <= 30_000


def test_a_kill_in_the_middle_of_a_step_is_charged_for_that_step(path):
    """The copy is the file that a kill would leave, when the device has run a step's circuits."""
    device, left_behind, paid = qml.device("default.qubit", seed=7), path.with_name("left.json"), []

    def after_each_circuit(totals, **_):
        if totals.get("executions") == 12:
            paid.append(totals["shots"] + 1000 * 12)
            shutil.copy(path, left_behind)

    with qml.Tracker(device, callback=after_each_circuit):
        train(cost_on(device), checkpoint=path)
    with qml.Tracker(device) as tracker:
        result = train(cost_on(device), checkpoint=left_behind)
    later = tracker.totals["shots"] + 1000 * tracker.totals["executions"]
    assert paid[0] + later <= result.bill <= BUDGET


def test_a_file_of_version_1_carries_on(path):
    shutil.copy(VERSION_1, path)
    saved = json.loads(path.read_text())["content"]["progress"]["history"]
    result = train(cost_on(), checkpoint=path)
    assert len(saved) == 6 < result.nit and result.history.bill[5] == saved[5][0]
    assert true_cost(result.x) < 0.02 and result.bill <= BUDGET


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_has_saved_again_is_still_read(encoding, path):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=2)
    path.write_text(text, encoding=encoding, newline="\r\n")
    with pytest.raises(KeyboardInterrupt):
        train(cost_on(), checkpoint=path, callback=interrupt_at(7))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: text.replace('"steps": 6', '"steps": 5'), "does not match its checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "has version 2"),
        (lambda text: "[1, 2]", "is no checkpoint"),
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(damage, words, path):
    path.write_text(text := damage(VERSION_1.read_text()))
    with pytest.raises(ValueError, match=f"{words}.*left as it is"):
        train(cost_on(), checkpoint=path)
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("cost", "changes", "words"),
    [
        ({}, {"x0": [1.0, 0.4]}, "x0"),
        ({}, {"budget": 2 * BUDGET}, "budget"),
        ({}, {"circuit_cost": 10}, "circuit_cost"),
        ({}, {"bounds": (-5, 5)}, "bounds"),
        ({"letter": qml.Y}, {}, "circuit"),
        ({"time": 0.5001}, {}, "number in a circuit"),
        ({"target": -0.4}, {}, "loss or data"),
        ({"device": "default.mixed"}, {}, "device"),
    ],
)
def test_a_file_of_another_problem_is_refused_and_left_alone(cost, changes, words, path):
    shutil.copy(VERSION_1, path)
    with pytest.raises(ValueError, match=f"another problem.*different {words}"):
        train(cost_on(**cost), checkpoint=path, **changes)
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_a_pulse_of_another_shape_is_another_problem(path):
    def pulse(power):
        def circuit(x):
            qml.evolve((lambda p, t: p * t**power) * X(0))([x[0]], 1.0)
            return qml.expval(Z(0))

        return ours(circuit)

    train(pulse(1), x0=[0.5], budget=4100, checkpoint=path)
    with pytest.raises(ValueError, match="different number in a circuit"):
        train(pulse(2), x0=[0.5], budget=4100, checkpoint=path)


def test_a_path_that_cannot_be_written_costs_no_shot(path):
    device = qml.device("default.qubit")
    with qml.Tracker(device) as tracker, pytest.raises(OSError, match="could not write"):
        train(cost_on(device), checkpoint=path / "missing" / "run.json")
    assert not tracker.totals


def test_a_second_run_on_the_same_file_stops_the_first(path):
    def second_run(state):
        train(cost_on(), budget=10_000, checkpoint=path)

    with pytest.raises(RuntimeError, match="changed by someone else"):
        train(cost_on(), budget=10_000, checkpoint=path, callback=second_run)
