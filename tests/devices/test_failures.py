"""Jobs that fail: what is sent again, what is not, and what `resume` pays for."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Z, metric_truth, ours, truth
from pennylane import numpy as pnp

import pennylane_sps as sps

pytestmark = pytest.mark.usefixtures("pauses")

AT = pnp.array(0.6)
SHOTS = 2000
QUEUES = ["braket_aws", "braket_tasks", "braket_parallel", "ionq", "qiskit_remote"]


def circuit(x):
    qml.evolve(0.4 * Z(0) + x * X(0), 0.9)
    return qml.expval(Z(0))


GRADIENT, METRIC = truth(circuit, AT), metric_truth(circuit, AT, wires=[0])
NODES = {"sampler": "gauss", "num_samples": 3}


@pytest.mark.parametrize("fault", ["failed", "partial", "busy"])
@pytest.mark.parametrize("name", QUEUES)
def test_only_what_failed_is_sent_again(name, fault, connect, pauses):
    service = connect(name, wires=1)
    service.faults = {0: fault, 2: fault}  # the forward circuit, and a job of the gradient
    found = qml.grad(ours(circuit, service.device, SHOTS, **NODES))(AT)
    assert abs(found - GRADIENT) < 5 * 0.9 * (2 / SHOTS) ** 0.5 < abs(GRADIENT) / 2
    assert len(service.circuits) == 7 and 3 * SHOTS - 6 <= service.shots <= 3 * SHOTS
    assert pauses == [0.5, 0.5]


@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize("name", ["braket_aws", "braket_tasks", "ionq", "qiskit_remote"])
def test_retries_back_off_and_end_with_the_cause(name, retries, connect, pauses):
    service = connect(name, wires=1)
    service.faults = dict.fromkeys(range(9), "failed")
    cause = "lost its calibration|QuantumComputerError|Internal error"
    with pytest.raises(sps.JobFailedError, match=f"retries={retries}.*({cause})"):
        ours(circuit, service.device, SHOTS, retries=retries)(0.6)
    assert service.submissions == retries + 1 and pauses == [0.5, 1.0][:retries]


@pytest.mark.parametrize("fault", ["invalid", "miscompiled", "cancelled", "lost", "unanswered"])
@pytest.mark.parametrize("name", QUEUES)
def test_a_job_that_is_invalid_or_of_unknown_fate_is_not_sent_again(name, fault, connect):
    service = connect(name, wires=1)
    service.faults = {0: fault}
    with pytest.raises(Exception, match=r"(?i)not be sent again|broke|time|answer") as caught:
        ours(circuit, service.device, SHOTS)(0.6)
    assert service.submissions == 1
    assert isinstance(caught.value, sps.JobFailedError) == (fault not in ("lost", "unanswered"))


def test_a_task_that_outlasts_the_wait_is_asked_for_again(connect, monkeypatch):
    from braket.aws import AwsQuantumTask

    service = connect("braket_parallel", wires=1)
    estimate = sps.estimate_gradient(ours(circuit, service.device, **NODES), total_shots=SHOTS)
    with monkeypatch.context() as patch, pytest.raises(TimeoutError, match="QUEUED") as caught:
        patch.setattr(AwsQuantumTask, "result", lambda _: None)  # as the SDK does on a timeout
        patch.setattr(AwsQuantumTask, "state", lambda _: "QUEUED")
        estimate(AT)
    assert service.submissions == 6  # they wait in the queue together
    assert caught.value.resume().total_shots == service.shots and service.submissions == 6


def estimate_on(device):
    qnode = ours(circuit, device, num_samples=2, seed=np.random.default_rng(3), retries=0)
    found = sps.estimate_gradient(qnode, total_shots=2 * SHOTS)
    return lambda: found(AT)


def metric_on(device):
    qnode = ours(circuit, device, SHOTS, sampler="gauss", num_samples=2, max_shots=400, retries=0)
    return lambda: sps.metric_tensor(qnode)(AT)


@pytest.mark.parametrize(
    "name, run_on, faults",
    [
        ("braket_aws", estimate_on, ["partial", "interrupt", "invalid"]),
        ("braket_tasks", estimate_on, ["failed", "lost"]),
        ("braket_parallel", estimate_on, ["interrupt"]),
        ("ionq", estimate_on, ["cancelled", "lost", "interrupt"]),
        ("qiskit_remote", estimate_on, ["failed", "interrupt"]),
        ("ionq", metric_on, ["failed", "interrupt"]),
    ],
)
def test_each_job_fails_in_turn_and_no_shot_is_paid_twice(name, run_on, faults, connect):
    service = connect(name, wires=1)
    run = run_on(service.device)
    run()
    num_jobs, shots = service.submissions, service.shots
    for number in range(num_jobs):
        for fault in faults:
            service.jobs, service.submissions, service.faults = [], 0, {number: fault}
            with pytest.raises((sps.JobFailedError, OSError, KeyboardInterrupt)) as caught:
                run_on(service.device)()
            found = caught.value.resume()
            assert service.shots == shots
            if run_on is metric_on:
                assert abs(found - METRIC) < 5 * SHOTS**-0.5
            else:
                assert found.total_shots == shots
                assert abs(found.value - GRADIENT) < max(0.3, 5 * found.std_error)


class Stopping(qml.devices.DefaultQubit):
    """Raises at one call, before it has drawn any shot."""

    calls, stops_at = 0, ()

    def execute(self, circuits, execution_config=None):
        self.calls += 1
        if self.calls in self.stops_at:
            raise KeyboardInterrupt
        return super().execute(circuits, execution_config)


@pytest.mark.parametrize("budget", [{"total_shots": 100_000}, {"precision": 0.02}])
def test_a_resumed_run_gives_the_very_result_of_an_undisturbed_one(budget):
    def started(stops_at):
        device = Stopping(seed=1)
        device.stops_at, x = stops_at, AT.copy()
        estimate = sps.estimate_gradient(ours(circuit, device, seed=2), **budget)
        return device, x, lambda: estimate(x)

    device, _, run = started(())
    whole = run()
    assert device.calls > 2
    for call in range(1, device.calls + 1):
        _, x, run = started((call, call + 1))
        with pytest.raises(KeyboardInterrupt) as first:
            run()
        assert (first.value.estimate is None) == (call == 1)
        x += 1  # an optimiser may have moved on
        with pytest.raises(KeyboardInterrupt) as second:
            first.value.resume()
        found = second.value.resume()
        assert (found.value, found.std_error) == (whole.value, whole.std_error)
        assert found.total_shots == whole.total_shots


def test_the_exception_can_leave_its_process(connect):
    service = connect("ionq", wires=1)
    service.faults = {1: "invalid"}
    with pytest.raises(sps.JobFailedError) as caught:
        estimate_on(service.device)()
    arrived = pickle.loads(pickle.dumps(caught.value))
    assert str(arrived) == str(caught.value)
    with pytest.raises(RuntimeError, match="only in the process"):
        arrived.resume()


@pytest.mark.parametrize("name", ["braket_aws", "braket_parallel", "ionq"])
def test_the_cost_tells_the_jobs_that_run_with_an_executor(name, connect):
    limits = {"maximumExecutables": 100, "maximumTotalShots": 2000, "minimumTotalShots": 100}
    service = connect(name, wires=1, **{"program_sets": limits} if name == "braket_aws" else {})
    with ThreadPoolExecutor(2) as pool:
        qnode = ours(circuit, service.device, num_samples=8, seed=1)
        estimate = sps.estimate_gradient(qnode, total_shots=10_000, executor=pool)
        cost = estimate.cost(AT)
        estimate(AT)
    assert (cost.num_jobs, cost.total_shots) == (len(service.jobs), service.shots)
