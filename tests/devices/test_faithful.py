"""Settings of a provider's device under which its plugin would give a wrong number in silence."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, jacobian, metric_truth, ours, stock, truth
from pennylane import numpy as pnp
from scipy.stats import chi2

import pennylane_sps as sps
from pennylane_sps.devices.private import PRIVATE_NAMES
from pennylane_sps.devices.wrappers import bare, lineage

AT = pnp.array(0.6)
NODES = {"sampler": "gauss", "num_samples": 3}


def on_wires(a, b, measure=lambda a, b: qml.expval(Z(a) + 0.5 * Z(a) @ X(b))):
    def circuit(x):
        qml.RY(0.5, b)
        qml.evolve(x * X(a) + 0.6 * Z(a) @ Y(b) + 0.3 * Z(b), 0.9)
        return measure(a, b)

    return circuit


CIRCUIT = on_wires(0, 1)
GRADIENT = truth(CIRCUIT, AT)


def has_true_error_bars(estimates, expected):
    """A two-sided χ² test, at 1e-5."""
    score = sum(((found.value - expected) / found.std_error) ** 2 for found in estimates)
    low, high = chi2.ppf([5e-6, 1 - 5e-6], len(estimates))
    return low < score < high


@pytest.mark.filterwarnings("ignore:The 'num_steps' argument")
@pytest.mark.parametrize("wires", [[1, 0], ["b", "spare", "a"], [5, 2]], ids=str)
@pytest.mark.parametrize(
    "name, lowering",
    [("qiskit_remote", "auto"), ("ionq", "native"), ("ionq", "auto"), ("braket_aws", "auto")],
)
def test_any_wires_in_any_order(name, lowering, wires, connect):
    device, labels = connect(name, wires=wires).device, (wires[-1], wires[0])
    qnode = ours(on_wires(*labels), device, 4000, lowering=lowering, **NODES)
    found = sps.estimate_gradient(qnode)(AT)
    assert abs(found.value - GRADIENT) < 5 * found.std_error < abs(GRADIENT) / 4

    def several(a, b):
        return qml.probs([b, a]), qml.expval(Y(b)), qml.var(Z(a) @ X(b))

    found = ours(on_wires(*labels, several), device, 4000, lowering=lowering)(AT)
    expected = stock(on_wires(0, 1, several))(AT)
    assert np.hstack(found) == pytest.approx(np.hstack(expected), abs=0.08)


@pytest.mark.parametrize("wires", [None, [0]])
@pytest.mark.parametrize("shots", [4000, (4000, 4000)])
@pytest.mark.parametrize("name", ["ionq", "qiskit.aer"])
def test_probabilities_are_not_read_in_the_basis_of_an_observable(name, shots, wires, connect):
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(X(0)), qml.probs(wires)

    device = qml.device(name, 1, seed_simulator=1) if "." in name else connect(name, wires=1).device
    qnode = ours(circuit, device, shots)

    def outputs(x):
        return pnp.hstack(qnode(x) if shots == 4000 else qnode(x)[1])

    bound, cos, sin = 5 / np.sqrt(4000), np.cos(0.4), np.sin(0.4)
    assert outputs(0.4) == pytest.approx([sin, (1 + cos) / 2, (1 - cos) / 2], abs=bound)
    assert jacobian(outputs, 0.4) == pytest.approx([cos, -sin / 2, sin / 2], abs=bound)


def test_a_term_that_is_no_pauli_word_may_have_the_weight_0(connect):
    qnode = ours(
        lambda x: qml.expval(Z(0) + x * qml.H(0)), connect("braket_tasks", wires=1).device, 4000
    )
    assert qnode(0.0) == pytest.approx(1)
    assert jacobian(qnode, 0.0) == pytest.approx(0.5**0.5, abs=5 / np.sqrt(4000))


def test_a_batch_in_a_global_phase_keeps_its_axis(connect):
    def circuit(phases):
        qml.pow(qml.GlobalPhase(phases, wires=0), 2)
        return qml.expval(Z(0))

    qnode = ours(circuit, connect("braket_tasks", wires=1).device, 100)
    assert qnode(np.array([0.1, 0.2, 0.3])).tolist() == [1, 1, 1]


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit_remote"])
def test_qiskit_takes_the_adjoint_of_a_global_phase(name, connect):
    def circuit():
        qml.X(0)
        qml.adjoint(qml.GlobalPhase(0.3, wires=0))
        return qml.probs(0)

    device = qml.device(name, 1) if "." in name else connect(name, wires=1).device
    assert ours(circuit, device, 100)() == pytest.approx([0, 1])


@pytest.mark.parametrize("gate", [qml.CH, qml.ISWAP])
@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit_remote"])
def test_qiskit_translates_a_gate_beside_a_matrix(name, gate, connect):
    def circuit(x):
        qml.evolve(X(0) + x * Z(0) @ X(1), 1.0)
        qml.Toffoli([2, 1, 0])
        gate([0, 1])
        return qml.probs([0, 1])

    device = qml.device(name, 3, seed_simulator=1) if "." in name else connect(name, wires=3).device
    assert ours(circuit, device, 4000)(0.6) == pytest.approx(stock(circuit)(0.6), abs=0.04)


@qml.transform
def flipped(tape):
    return [tape.copy(operations=[*tape.operations, X(0)])], lambda results: results[0]


@pytest.mark.parametrize("through", ["seed", "executor"])
def test_a_copy_of_an_older_device_keeps_its_transforms(through):
    seed = {"seed_simulator": 1} if through == "seed" else {}
    circuit = on_wires(0, 1, lambda a, b: qml.expval(Z(a)))
    qnode = ours(circuit, flipped(qml.device("qiskit.aer", wires=2, **seed)), 2000, **NODES)
    with ThreadPoolExecutor(1) as pool:
        found = sps.estimate_gradient(qnode, executor=None if seed else pool)(AT)
    expected = -truth(circuit, AT)
    assert abs(found.value - expected) < 5 * found.std_error < abs(expected) / 2
    assert jacobian(qnode, AT) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("route", [sps.grad, sps.metric_tensor])
def test_a_transform_that_would_act_on_our_readout_is_refused(route):
    with pytest.raises(ValueError, match=r"flipped.*to the QNode instead"):
        route(ours(CIRCUIT, flipped(qml.device("default.qubit")), 1000))(AT)


@pytest.mark.parametrize(
    "compiled",
    [qml.transforms.merge_rotations, partial(qml.transforms.transpile, coupling_map=[(0, 1)])],
)
def test_a_transform_that_only_compiles_is_accepted(compiled):
    device = compiled(qml.device("default.qubit", wires=2, seed=1))
    found = sps.estimate_gradient(ours(CIRCUIT, device, 4000, lowering="trotter", **NODES))(AT)
    assert abs(found.value - GRADIENT) < 5 * found.std_error < abs(GRADIENT) / 2


@pytest.mark.filterwarnings("ignore:The analytic calculation")
@pytest.mark.parametrize("shots", [1000, None])
def test_each_shot_of_a_noisy_state_vector_has_its_own_trajectory(shots):
    from qiskit_aer.noise import NoiseModel, pauli_error

    def circuit(x):
        qml.RX(x, 0)
        qml.CNOT([0, 1])
        return qml.expval(Z(0))

    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("XX", 0.25), ("II", 0.75)]), "cx")
    device = qml.device(
        "qiskit.aer", wires=2, method="statevector", noise_model=model, seed_simulator=1
    )
    found = sps.estimate_gradient(ours(circuit, device, shots))(pnp.array(np.pi / 2))
    # One trajectory for each of the two circuits could only give 0 or ±1.
    assert abs(found.value + 0.5) < 5 * found.std_error < 0.15
    assert device.backend.options.method == "statevector"


@pytest.mark.slow
@pytest.mark.parametrize("field", [0.0, 0.4], ids=["commuting", "general"])
def test_a_noise_model_on_cnots_reaches_the_evolution(field):
    from braket.circuits import gates, noise_model, noises

    def circuit(x):
        qml.evolve(x * X(0) @ X(1) + field * Z(0), 0.9)
        return qml.expval(Z(0))

    model = noise_model.NoiseModel()
    model.add_noise(noises.TwoQubitDepolarizing(0.15), noise_model.GateCriteria(gates.CNot))
    device = qml.device("braket.local.qubit", wires=2, backend="braket_dm", noise_model=model)
    kept = (1 - 0.15 * 16 / 15) ** 2  # by two CNOTs
    assert ours(circuit, device)(0.6) == pytest.approx(kept * stock(circuit)(0.6), abs=1e-6)


@pytest.mark.parametrize("setting", ["sharpen", "dry_run"])
@pytest.mark.parametrize("route", [qml.grad, sps.grad, sps.metric_tensor])
def test_ionq_settings_without_a_gradient_are_refused(setting, route, connect):
    service = connect("ionq", **{setting: True})
    with pytest.raises(ValueError, match=f"{setting}=True"):
        route(ours(CIRCUIT, service.device, 1000))(AT)
    assert not service.submissions


@pytest.mark.parametrize("asked", [None, False, True])
def test_either_all_jobs_are_debiased_or_none(asked, connect):
    service = connect("ionq", error_mitigation=None if asked is None else {"debiasing": asked})
    qml.grad(ours(CIRCUIT, service.device, 2000))(AT)
    assert {request["debiased"] for request in service.requests} == {bool(asked)}
    assert service.device.error_mitigation == (None if asked is None else {"debiasing": asked})


@pytest.mark.parametrize("noise", [{}, {"noise_model": "aria-1", "noise_seed": 3}], ids=str)
def test_the_shots_of_ionqs_simulator_are_drawn_once(noise, connect):
    device = connect("ionq", wires=1, kind="ionq.simulator", **noise).device
    tapes = [qml.tape.QuantumScript([qml.H(0)], [qml.expval(Z(0))], shots=100)] * 600
    values = np.array(qml.execute(tapes, device, sps.stochastic_shift, cache=False))
    assert 100 * np.mean(values**2) == pytest.approx(1, abs=5 * (2 / 600) ** 0.5)


@pytest.mark.slow
def test_mitigation_is_applied_and_has_true_error_bars(connect):
    def circuit(x):
        qml.evolve(x * X(0) + 0.3 * Z(0), 0.9)
        qml.CNOT([0, 1])
        return qml.expval(Z(0) + 0.8 * Z(1) - 0.5 * Z(0) @ Z(1))

    service = connect("ibm_mitigating")
    estimate = sps.estimate_gradient(
        ours(circuit, service.device, rule=sps.Reflection()), total_shots=5000
    )
    found = [estimate(AT) for _ in range(40)]
    expected = truth(circuit, AT)
    assert has_true_error_bars(found, expected) and not has_true_error_bars(found, 0.8 * expected)
    assert service.shots == sum(run.total_shots for run in found) <= 40 * 5000
    assert all(job == {"primitive": "estimator", "resilience_level": 1} for job in service.requests)


@pytest.mark.filterwarnings("ignore:The observable measured")  # the plugin expects its Sampler
def test_mitigation_reaches_probabilities_and_the_metric(connect):
    def measure(a, b):
        return qml.probs([b, a]), qml.expval(qml.Projector([1], a))

    device, circuit = connect("ibm_mitigating").device, on_wires(0, 1, measure)
    dense = on_wires(0, 1, lambda a, b: qml.expval(qml.Hermitian([[1, 0.5j], [-0.5j, -2]], a)))
    assert ours(dense, device, 64_000)(AT) == pytest.approx(stock(dense)(AT), abs=0.04)
    found = ours(circuit, device, 64_000)(AT)
    assert np.hstack(found) == pytest.approx(np.hstack(stock(circuit)(AT)), abs=0.015)
    found = sps.metric_tensor(ours(CIRCUIT, device, 64_000, sampler="gauss", num_samples=2))(AT)
    assert found == pytest.approx(metric_truth(CIRCUIT, AT), abs=0.03)


def test_samples_cannot_be_mitigated_and_say_so(connect):
    qnode = ours(on_wires(0, 1, lambda a, b: qml.sample()), connect("ibm_mitigating").device, 10)
    with pytest.warns(UserWarning, match="without the mitigation"):
        assert qnode(0.6).shape == (10, 2)


def test_no_mitigation_is_no_reason_to_crash(connect):
    service = connect("ibm_mitigating", resilience_level=0)
    found = sps.estimate_gradient(ours(CIRCUIT, service.device, 1000, **NODES))(AT)
    assert found.total_shots == service.shots and service.requests[0]["primitive"] == "sampler"


DEVICES = {
    "pennylane.DefaultQubit": "default.qubit",
    "pennylane.DefaultMixed": "default.mixed",
    "pennylane_lightning.LightningBase": "lightning.qubit",
    "pennylane_cirq.SimulatorDevice": "cirq.simulator",
    "braket.BraketQubitDevice": "braket.local.qubit",
    "braket.BraketAhsDevice": "braket.local.ahs",
    "pennylane_qiskit.QiskitDeviceLegacy": "qiskit.aer",
}


@pytest.mark.parametrize("kind", PRIVATE_NAMES)
def test_each_private_name_exists_and_a_missing_one_warns(kind, connect, monkeypatch):
    from pennylane_sps.devices.providers.lookup import provider_of

    device = qml.device(DEVICES[kind], wires=1) if kind in DEVICES else None
    device = device or connect("qiskit_remote").device
    assert kind in lineage(type(bare(device)))
    provider_of(device)  # a warning would be an error
    for name in PRIVATE_NAMES[kind][0]:
        parent, _, last = name.rpartition(".")
        with monkeypatch.context() as patch, pytest.warns(UserWarning, match=f"attribute {name}"):
            patch.delattr(getattr(bare(device), parent) if parent else bare(device), last)
            provider_of(device)


def test_a_run_warns_of_a_missing_private_name():
    device = qml.device("default.mixed", wires=2)
    del device._prng_key
    with pytest.raises(UserWarning, match=r"_prng_key.*error bars too small"):
        sps.grad(ours(CIRCUIT, device, 100))(AT)
