"""What a machine states is kept unasked, and what cannot be kept is refused before any shot."""

import numpy as np
import pennylane as qml
import pytest
import stand_ins.ionq_cloud
from oracles import X, Y, Z, jacobian, metric_truth, ours, stock, truth
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.devices.providers import ionq

AT = pnp.array([0.4, -0.8])


def circuit(p):
    qml.RY(p[0], 0)
    qml.evolve(0.7 * X(0) + p[1] * (Z(0) @ Z(1)) + 0.3 * Y(1), 0.9)
    return qml.expval(Z(0) @ X(1))


GRADIENT = truth(circuit, AT)
ROUTES = {
    "diff_method": qml.grad,
    "estimate": sps.grad,
    "drawn": lambda qnode: sps.grad(qnode, "single-measurement"),
    "metric": sps.metric_tensor,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["braket_aws", "braket_tasks"])
def test_no_task_has_fewer_shots_than_the_machine_takes(name, route, connect):
    service = connect(name)
    ROUTES[route](ours(circuit, service.device, 400))(AT)
    assert min(sent.shots for sent in service.circuits) >= 100 and not service.violations


def test_program_sets_keep_their_limits_on_circuits_and_shots(connect):
    limits = {"maximumExecutables": 3, "maximumTotalShots": 2500, "minimumTotalShots": 300}
    service = connect("braket_aws", program_sets=limits, shots_range=(1, 10**6))
    found = qml.grad(ours(circuit, service.device, 3000))(AT)
    assert found == pytest.approx(GRADIENT, abs=0.2) and not service.violations
    assert min(sent.shots for sent in service.circuits) >= 300


@pytest.mark.parametrize(
    "options, match",
    [
        ({"shots": 80}, "shots=80 is too small.*at least 100"),
        ({"shots": (200, 80)}, "shots=80 is too small"),
        ({"shots": 200, "max_shots": 50}, "max_shots=50 is less than the 100"),
    ],
)
def test_too_few_shots_are_refused(options, match, connect):
    service = connect("braket_tasks")
    with pytest.raises(ValueError, match=match):
        qml.grad(ours(circuit, service.device, **options))(AT)
    assert not service.submissions


@pytest.mark.parametrize("name", ["braket_aws", "ionq", "qiskit_remote"])
def test_a_shot_vector_is_sent_entry_by_entry(name, connect):
    service = connect(name)
    found = ours(circuit, service.device, (1000, 1000, 3000))(AT)
    assert np.array(found) == pytest.approx(np.full(3, stock(circuit)(AT)), abs=0.15)
    assert service.shots == 5000


@pytest.mark.parametrize(
    "limit, most", [("gates", 150), ("circuits", 3), ("shots", 1500), ("bytes", 9000)]
)
def test_ionq_jobs_are_cut_at_each_limit(limit, most, connect, monkeypatch):
    assert ionq._LIMITS == stand_ins.ionq_cloud.LIMITS
    for limits in (ionq._LIMITS, stand_ins.ionq_cloud.LIMITS):
        monkeypatch.setitem(limits, limit, most)
    service = connect("ionq")
    found = qml.grad(ours(circuit, service.device, 2000, sampler="gauss", num_samples=5))(AT)
    assert found == pytest.approx(GRADIENT, abs=0.15)
    assert len(service.jobs) > 3 and not service.violations


def test_a_circuit_that_no_job_could_hold_is_refused(connect, monkeypatch):
    monkeypatch.setitem(ionq._LIMITS, "gates", 5)
    service = connect("ionq")
    with pytest.raises(ValueError, match=r"gates, and a job on ionq\.qpu may have at most 5"):
        sps.grad(ours(circuit, service.device, 1000))(AT)
    assert not service.submissions


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
@pytest.mark.filterwarnings("ignore:The .num_steps. argument")  # the plugin, on any qml.evolve
def test_a_gradient_too_deep_is_refused_before_the_forward_job(framework, connect, monkeypatch):
    def one_gate(x):
        qml.evolve(X(0) + x * Z(0) @ Z(1), 0.9)
        return qml.expval(Z(0))

    monkeypatch.setitem(ionq._LIMITS, "gates", 2)
    service = connect("ionq")
    qnode = ours(one_gate, service.device, 1000, lowering="native")
    with pytest.raises(ValueError, match="may have at most 2"):
        jacobian(qnode, 0.4, framework)
    assert not service.submissions
    qnode(0.4)
    assert service.submissions


@pytest.mark.parametrize("name", ["braket_aws", "braket_tasks", "ionq", "qiskit_remote"])
def test_parameters_that_all_start_at_zero(name, connect):
    def idle(p):
        qml.evolve(p[0] * X(0) + p[1] * Z(0) @ Y(1), 1.0)
        return qml.expval(Y(0) + Z(1))

    def still(p):
        qml.evolve(p[0] * X(0) + p[1] * Z(0) @ Y(1), 1.0)
        return qml.probs([0, 1])

    service, zeros = connect(name), np.zeros(2)
    for function in (idle, still):
        found = jacobian(ours(function, service.device, 2000, rule=sps.Auto()), zeros)
        assert found == pytest.approx(truth(function, zeros), abs=0.25)
    found = sps.metric_tensor(ours(still, service.device, 2000))(pnp.array(zeros))
    assert found == pytest.approx(metric_truth(still, zeros), abs=0.15)
    assert not service.violations
