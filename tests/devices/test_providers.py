"""The providers' own plugins, with no network: values, jobs, shots and two-qubit gates."""

import warnings

import numpy as np
import pennylane as qml
import pytest
from oracles import CROSS_RESONANCE, X, Y, Z, cross_resonance, metric_truth, ours, stock, truth
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.devices.capabilities import capabilities_of
from pennylane_sps.devices.seeds import fixed_seed, reseeded

SHOTS = 5000
POINT = pnp.array([0.4, -0.8])
BATCHING = ["braket_aws", "ionq", "qiskit_aer", "qiskit_remote", "fake_ibm"]
NOISE = 0.15  # the share of a result that the fake back end may lose, mostly at readout


EVERY = ["braket_local", "braket_aws", "ionq", "qiskit_aer", "qiskit_remote", "fake_ibm"]


def circuit(p):
    qml.RY(p[0], 0)
    qml.evolve(0.7 * X(0) + p[1] * (Z(0) @ Z(1)) + 0.3 * Y(1) + 0.4 * X(0) @ X(1), 0.9)
    return qml.expval(Z(0) @ X(1))


def is_near(found, expected, std_error, name):
    allowed = 5 * std_error + (name == "fake_ibm") * NOISE * np.abs(expected)
    return np.all(np.abs(found - expected) <= allowed)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_forward_and_gradient(name, connect):
    provider = connect(name)
    gradient = qml.grad(ours(circuit, provider.device, SHOTS, sampler="gauss", num_samples=3))
    found = gradient(POINT)
    assert is_near(gradient.forward, stock(circuit)(POINT), SHOTS**-0.5, name)
    assert is_near(found, truth(circuit, POINT), np.array([0.5, 0.9]) * (2 / SHOTS) ** 0.5, name)
    assert len(provider.jobs) <= 3 if name in BATCHING else set(map(len, provider.jobs)) == {1}
    assert provider.deepest <= 3
    assert 5 * SHOTS - 20 <= provider.shots <= 5 * SHOTS  # two levels of shots may leave a few


@pytest.mark.parametrize("name", ["braket_aws", "ionq", "qiskit_remote"])
def test_with_no_option_set_a_gradient_takes_three_jobs(name, connect):
    provider = connect(name)
    qml.grad(ours(circuit, provider.device, 1000))(POINT)
    assert len(provider.jobs) <= 3 and len(provider.circuits) > 10


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_estimate_gradient(name, connect):
    provider = connect(name)
    qnode = ours(circuit, provider.device, sampler="gauss", num_samples=4, seed=1)
    estimator = sps.estimate_gradient(qnode, total_shots=2 * SHOTS)
    cost = estimator.cost(POINT)
    assert not provider.jobs
    found = estimator(POINT)
    assert is_near(found.value, truth(circuit, POINT), found.std_error, name)
    assert np.all(found.std_error < 0.04)
    assert (found.num_circuits, found.total_shots) == (len(provider.circuits), provider.shots)
    assert (cost.num_jobs, cost.total_shots) == (len(provider.jobs), provider.shots)
    assert cost.num_jobs <= 2 or name not in BATCHING  # one round
    assert provider.deepest <= cost.two_qubit_gates == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["braket_aws", "ionq"])
def test_a_sampled_estimate_of_a_sum_takes_two_jobs_a_round(name, connect):
    def energy(p):
        qml.RY(p[0], "b")
        qml.evolve(0.7 * X("b") + p[1] * (Z("b") @ Y("a")), 0.9)
        return qml.expval(Z("b") + 0.5 * Z("b") @ X("a") - 0.3 * Y("b"))

    provider = connect(name, wires=["a", "unused", "b"])
    qnode = ours(energy, provider.device, num_samples=4, seed=1)
    found = sps.estimate_gradient(qnode, total_shots=2 * SHOTS)(POINT)
    assert is_near(found.value, truth(energy, POINT), found.std_error, name)
    assert len(provider.jobs) <= 4


@pytest.mark.parametrize("options", [{"rule": sps.HadamardTest(2)}, {"broadcast": True}])
def test_braket_reads_ancillas_and_batches_from_counts(options, connect):
    qnode = ours(cross_resonance, connect("braket_aws", wires=3).device, num_samples=6, seed=1)
    found = sps.estimate_gradient(qnode, total_shots=2 * SHOTS, **options)(pnp.array(1.0))
    assert abs(found.value - CROSS_RESONANCE) <= 5 * found.std_error


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_metric_tensor(name, connect):
    def state(x):
        qml.evolve(0.3 * X(0) + x * (Y(0) @ X(1)) + 0.2 * Z(1), 0.8)
        return qml.expval(Z(0))

    provider = connect(name)
    qnode = ours(state, provider.device, SHOTS, sampler="gauss", num_samples=2)
    found = sps.metric_tensor(qnode)(pnp.array(0.4))
    assert is_near(found, metric_truth(state, 0.4), SHOTS**-0.5, name)
    assert len(provider.jobs) <= 2 or name not in BATCHING
    assert provider.deepest <= 6  # the gate, and its inverse


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qiskit_aer", "qiskit_remote"])
def test_a_device_that_samples_unasked_gets_true_error_bars_and_counts(name, connect):
    provider = connect(name)
    qnode = ours(cross_resonance, provider.device, num_samples=4, seed=1)
    found = sps.estimate_gradient(qnode)(pnp.array(1.0))
    assert found.total_shots == provider.shots > 0
    assert found.std_error > 0.02 and abs(found.value - CROSS_RESONANCE) <= 5 * found.std_error


def test_only_sampling_back_ends_have_default_shots():
    exact = qml.device("qiskit.aer", wires=1, backend="aer_simulator_statevector")
    assert capabilities_of(exact).default_shots is None
    assert capabilities_of(qml.device("qiskit.basicsim", wires=1)).default_shots == 1024


def test_aer_with_a_noise_model_compiles_to_gates():
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel

    def takes_matrices(name, **options):
        device = qml.device(name, wires=2, backend=AerSimulator(), **options)
        return capabilities_of(device).takes_matrices

    for name in ("qiskit.aer", "qiskit.remote"):
        assert takes_matrices(name)
        assert not takes_matrices(name, noise_model=NoiseModel(["cx", "rz", "sx"]))
        assert not takes_matrices(name, basis_gates=["cx", "u"])


SEEDED = {
    "qiskit_aer": {},
    "qiskit_remote": {},
    "fake_ibm": {},
    "ionq": {"kind": "ionq.simulator", "noise_model": "aria-1", "noise_seed": 3},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ionq", "qiskit_aer", "qiskit_remote", "fake_ibm"])
def test_a_fixed_seed_does_not_replay_shots(name, connect):
    device = connect(name, **SEEDED[name]).device
    tape = qml.tape.QuantumScript([qml.H(0), qml.H(1)], [qml.probs([0, 1])], shots=SHOTS)

    def run(runner, copies=1):
        settings = {"diff_method": sps.stochastic_shift, "cache": False}
        return [tuple(found) for found in qml.execute([tape] * copies, runner, **settings)]

    before = run(device)
    assert fixed_seed(device) is not None
    first, second = run(reseeded(device, 10), copies=2), run(reseeded(device, 20))
    assert len({*before, *first, *second}) == 4
    assert run(reseeded(device, 20)) == second
    assert run(device) == before  # the user's device is as it was


def chain(n, time=1.0):
    def evolution(x):
        couplings = qml.sum(*(Z(j) @ Z(j + 1) for j in range(n - 1)))
        qml.evolve(couplings + qml.sum(*(0.7 * X(j) for j in range(1, n))) + x * X(0), time)
        return qml.expval(Z(0))

    return evolution


@pytest.mark.parametrize(
    "name, n, most",
    [
        ("ionq", 4, 30),
        ("ionq", 7, 72),
        ("braket_aws", 4, 60),
    ],
)
def test_a_chain_goes_as_a_short_product(name, n, most, connect):
    provider = connect(name, wires=n)
    with pytest.warns(UserWarning, match=f"product of {most} two-qubit gates.*at most 0.001"):
        found = ours(chain(n), provider.device, SHOTS)(0.7)
    assert provider.deepest <= most
    assert is_near(found, stock(chain(n))(0.7), SHOTS**-0.5, name)


@pytest.mark.parametrize("call", [qml.grad, sps.estimate_gradient, sps.metric_tensor])
def test_one_warning_for_each_call(call, connect):
    provider = connect("ionq", wires=4)
    function = call(ours(chain(4, 0.2), provider.device, SHOTS, sampler="gauss", num_samples=2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(pnp.array(0.7))
        function(pnp.array(0.6))
    assert ["Trotter product" in str(warning.message) for warning in caught] == [True, True]


@pytest.mark.slow
def test_the_gradient_of_a_product_and_its_deepest_circuit(connect):
    provider = connect("ionq", wires=5)
    qnode = ours(chain(5), provider.device, lowering="trotter", sampler="gauss", num_samples=5)
    estimator = sps.estimate_gradient(qnode, total_shots=4 * SHOTS)
    found = estimator(pnp.array(0.7))
    assert abs(found.value - truth(chain(5), 0.7)) <= 5 * SHOTS**-0.5 + 8e-3
    assert provider.deepest == estimator.cost(pnp.array(0.7)).two_qubit_gates


@pytest.mark.parametrize("n, lowering, gates", [(3, "auto", 19), (5, "unitary", 423)])
def test_ionq_runs_a_matrix(n, lowering, gates, connect):
    provider = connect("ionq", wires=n)
    found = ours(chain(n, 3.0), provider.device, SHOTS, lowering=lowering)(0.7)
    assert is_near(found, stock(chain(n, 3.0))(0.7), SHOTS**-0.5, "ionq")
    assert provider.deepest <= gates


@pytest.mark.parametrize("name", ["braket_local", "qiskit_aer"])
def test_a_simulator_gets_the_matrix(name, connect):
    provider = connect(name, wires=5)
    found = ours(chain(5), provider.device, SHOTS)(0.7)
    assert is_near(found, stock(chain(5))(0.7), SHOTS**-0.5, name)
    assert "unitary" in map(str.lower, provider.circuits[0].names)
