"""Braket's Rydberg devices. Nothing here leaves the process."""

import pickle
from concurrent.futures import Executor, Future

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from braket.analog_hamiltonian_simulator.rydberg import constants, rydberg_simulator
from braket.analog_hamiltonian_simulator.rydberg.validators.ir_validator import validate_program
from braket.pennylane_plugin import ahs_device
from oracles import Z, ours, spent
from stand_ins.amazon import aquila, broken_analog_limits, series, sliced_drive
from stand_ins.base import sampled_bits

import pennylane_sps as sps

pytestmark = pytest.mark.filterwarnings("ignore:Setting shots on device is deprecated")

constant, drive, pwc = qml.pulse.constant, qml.pulse.rydberg_drive, qml.pulse.pwc
ATOMS, T = qml.pulse.rydberg_interaction([[0, 0], [0, 9]]), 0.6
OBSERVABLE = Z(0) + 0.5 * Z(1)
MANY = 10**7  # shots, for which the default tolerance is tiny
EXCITED = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
RAISE = np.kron([[0, 0], [1, 0]], np.eye(2)) + np.kron(np.eye(2), [[0, 0], [1, 0]])


def exact_probabilities(program):
    """Of a program in SI units."""
    steps, middles, rabi, detuning = sliced_drive(program, 8)
    levels = np.outer(detuning, -EXCITED.sum(axis=0))
    for local in program.hamiltonian.localDetuning:
        pattern = np.array(local.magnitude.pattern, dtype=float) @ EXCITED
        levels -= np.outer(np.interp(middles, *series(local.magnitude)), pattern)
    levels[:, 3] += constants.RYDBERG_INTERACTION_COEF / 9e-6**6
    energies, vectors = np.linalg.eigh(rabi[:, None, None] * RAISE + levels[:, None] * np.eye(4))
    state = np.eye(4)[0]
    for step, levels, basis in zip(steps, energies, vectors, strict=True):
        state = basis @ (np.exp(-1j * step * levels) * (basis.conj().T @ state))
    return np.abs(state) ** 2


def answer_exactly(device, check):
    """Let the plugin translate each circuit, and give its expectation values without noise."""
    rng = np.random.default_rng(0)

    def measured(mp, probabilities, shots):
        if mp.obs is None:
            return mp.process_samples(sampled_bits(probabilities, shots, rng), device.wires)
        return np.diag(qml.matrix(mp.obs, wire_order=[0, 1])).real @ probabilities

    def execute(circuit):
        (evolution,) = circuit.operations
        program = device.create_ahs_program(evolution).to_ir()
        check(program)
        shots, probabilities = circuit.shots.total_shots, exact_probabilities(program)
        device.sent.append(shots)
        results = tuple(measured(mp, probabilities, shots) for mp in circuit.measurements)
        return results if len(results) > 1 else results[0]

    device.sent, device._execute_circuit = [], execute
    return device


def simulator(is_checked=True):
    """Braket's validator warns of any value out of range, and here a warning is an error."""
    limits = constants.capabilities_constants()
    check = (lambda program: validate_program(program, limits)) if is_checked else id
    return answer_exactly(qml.device("braket.local.ahs", wires=2), check)


@pytest.fixture
def machine(monkeypatch):
    """The plugin for the cloud, with Aquila's limits and no shot noise."""

    def check(program):
        assert not broken_analog_limits(program)

    return answer_exactly(aquila(monkeypatch, 2, 0).device, check)


def bell(p, t):
    return p[0] * jnp.exp(-((t - p[1]) ** 2) / 0.02)


def ramp(p, t):
    return p * t


def modes(p, t):
    return p[0] * jnp.sin(np.pi * t / T) + p[1] * jnp.sin(2 * np.pi * t / T)


def sagging(p, t):
    return p[0] * (1 - p[1] * t)


def circuit_of(drives, parameters, window=lambda x: T):
    def circuit(x):
        qml.evolve(ATOMS + drives)(parameters(x), window(x))
        return qml.expval(OBSERVABLE)

    return circuit


def local(wire, shape=ramp):
    return drive(0.0, 0.0, shape, [wire])


def values_of(circuit, diff_method=None):
    """Forward values; without a method, as the plugin alone runs the circuit."""
    qnode = qml.QNode(circuit, simulator(is_checked=False), shots=1, diff_method=diff_method)
    return lambda x: float(qnode(jnp.array(x)))


def differences(function, x):
    """Of second order, as the plugin is slow to translate a circuit."""
    x = np.array(x, dtype=float)
    return (
        np.array([function(x + step) - function(x - step) for step in 1e-5 * np.eye(len(x))]) / 2e-5
    )


CASES = {
    "all global fields": (
        circuit_of(drive(bell, ramp, ramp, [0, 1]), lambda x: [x[:2], x[2], x[3]]),
        [1.5, 0.28, 2.0, 1.5],
    ),
    "shifts through zero": (circuit_of(drive(constant, 0.0, 0.4, [0, 1]), list), [0.05]),
    "negative amplitude": (circuit_of(drive(sagging, 0.3, 0.4, [0, 1]), lambda x: [x]), [-0.7, 1]),
    "at the largest amplitude": (circuit_of(drive(constant, 0.0, 0.4, [0, 1]), list), [3.97]),
    "an empty bin": (circuit_of(drive(pwc(T), 0.0, 0.4, [0, 1]), lambda x: [x]), [0.9, 0.0, 0.5]),
    "local detunings": (
        circuit_of(local(1) + drive(1.0, 0.0, 0.4, [0, 1]) + local(0), list),
        [9.0, 4.0],
    ),
    "a local detuning of zero": (
        circuit_of(drive(1.0, 0.0, 0.4, [0, 1]) + local(0, constant), list),
        [0.0],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_the_sampled_program(name):
    circuit, x = CASES[name]
    device, forward = simulator(), values_of(circuit)
    if name == "a local detuning of zero":  # the plugin takes no negative one
        expected = (4 * forward([1e-3]) - forward([2e-3]) - 3 * forward([0.0])) / 2e-3
    else:
        expected = differences(forward, x)
    qnode = ours(circuit, device, MANY, rule=sps.Auto())
    value, found = jax.value_and_grad(qnode)(jnp.array(x))
    assert float(value) == pytest.approx(forward(x), abs=1e-9)
    assert np.array(found) == pytest.approx(expected, abs=1e-3) and np.abs(expected).min() > 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("rule", [sps.Overshifted(), sps.Nyquist()], ids=repr)
def test_every_shift_rule_by_every_route(rule):
    circuit, x = CASES["negative amplitude"]
    qnode, expected = (
        ours(circuit, simulator(), MANY, rule=rule),
        differences(values_of(circuit), x),
    )
    for route in (lambda f: jax.jit(jax.grad(f)), sps.stochastic_shift):
        assert np.array(route(qnode)(jnp.array(x))) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("x", [[0.5, 1.0], [0.0, 1.0]])
def test_a_change_of_sign_moves_to_a_point_of_the_grid(x):
    circuit = circuit_of(drive(modes, 0.0, 0.4, [0, 1]), lambda x: [x])
    found = np.array(jax.grad(ours(circuit, simulator(), MANY, rule=sps.Auto()))(jnp.array(x)))
    assert found == pytest.approx(differences(values_of(circuit, "stochastic-shift"), x), abs=1e-3)
    assert found == pytest.approx(differences(values_of(circuit), x), abs=0.03)


@pytest.mark.slow
def test_a_parameter_that_local_detunings_share():
    drives = drive(1.0, 0.0, 0.4, [0, 1]) + local(0, sagging) + local(1, sagging)
    circuit, x = circuit_of(drives, lambda x: [x, x * jnp.array([0.5, 1])]), jnp.array([9.0, 1.0])
    qnode, expected = (
        ours(circuit, simulator(), 100, rule=sps.Auto()),
        differences(values_of(circuit), x),
    )
    with pytest.raises(ValueError, match=r"in sps\.estimate_gradient"):
        jax.grad(qnode)(x)  # it would move the shape of one alone
    found = sps.estimate_gradient(qnode, total_shots=400_000)(x)
    assert (abs(found.value - expected) < 5 * found.std_error).all()
    assert not (abs(found.value / 2 - expected) < 5 * found.std_error).all()


def test_a_constant_phase_costs_no_circuit():
    circuit, device = circuit_of(drive(1.0, constant, 0.4, [0, 1]), list), simulator()
    assert jax.grad(ours(circuit, device, 100, rule=sps.Auto()))(jnp.ones(1)) == 0
    assert len(device.sent) == 1


def test_a_machine_gets_programs_within_its_limits(machine):
    circuit = circuit_of(drive(modes, sagging, ramp, [0, 1]), lambda x: [x[:2], x[2:4], x[4]])
    x = jnp.array([2.3, 0.3, 120.0, 0.01, 2.0])
    qnode = ours(circuit, machine, 1000, rule=sps.Overshifted(tolerance=1e-4))
    assert np.array(jax.grad(qnode)(x)) == pytest.approx(
        differences(values_of(circuit), x), abs=5e-3
    )
    assert max(machine.sent) <= 1000


def pinched(p, t):
    return p[0] * jnp.sin(np.pi * t / T) + p[1]


@pytest.mark.parametrize(
    "shape, x, duration, match",
    [
        (modes, [2.6, 0.0], T, "amplitude reaches 2.6"),
        (lambda p, t: p[0] * (t > 0.1) * (t < 0.5), [2.2], T, "rate of change"),
        (pinched, [1.0, 0.1], T, "starts and ends at 0"),
        (pinched, [1.0, 0.0], T, "no room"),
        (modes, [1.0, 0.0], 7 * T, "to 4 µs"),
    ],
)
def test_a_machine_is_sent_nothing_past_its_limits(machine, shape, x, duration, match):
    circuit = circuit_of(drive(shape, 0.0, 0.4, [0, 1]), lambda x: [x], lambda _: duration)
    with pytest.raises(ValueError, match=match):
        jax.grad(ours(circuit, machine, 100, rule=sps.Auto()))(jnp.array(x))
    assert not machine.sent


def atoms_at(positions, extra=None):
    def circuit(x):
        atoms = qml.pulse.rydberg_interaction(positions)
        hamiltonian = atoms + drive(modes, 0.0, 0.4, [0, 1])
        qml.evolve(hamiltonian if extra is None else hamiltonian + extra(x))([x], T)
        return qml.expval(OBSERVABLE)

    return circuit


@pytest.mark.parametrize(
    "second, match",
    [([9, 1], "rows of atoms"), ([9, -2.49], "rows of atoms"), ([3, 0], "4 µm or more apart")],
)
def test_atoms_too_close_are_refused_before_the_first_shot(machine, second, match):
    with pytest.raises(ValueError, match=match):
        ours(atoms_at([[0, 0], second]), machine, 100)(jnp.array([1.0, 0.0]))
    assert not machine.sent


@pytest.mark.parametrize("second", [[9, 0], [9, 1e-15], [9, 0.004], [9, 2.5], [9, 2.496]])
def test_rows_count_as_the_machine_rounds_them(machine, second):
    ours(atoms_at([[0, 0], second]), machine, 100)(jnp.array([1.0, 0.0]))
    assert machine.sent == [100]


@pytest.mark.parametrize("extra", [lambda x: x[0] * Z(0), lambda x: 0.3 * Z(0) @ Z(1)])
def test_a_term_that_the_device_would_ignore_is_refused(extra):
    with pytest.raises(ValueError, match="no other term"):
        ours(atoms_at([[0, 0], [0, 9]], extra), simulator(), 100)(jnp.array([1.0, 0.0]))


class Pickling(Executor):
    """Passes every task through pickle, as a process pool does."""

    def submit(self, *task):
        function, *arguments = pickle.loads(pickle.dumps(task))
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_analog_tapes_pickle(monkeypatch):
    """The trained observable adds the unshifted pulse to the shifted ones."""

    def circuit(x):
        qml.evolve(ATOMS + drive(constant, 0.0, 0.4, [0, 1]) + local(0))([x[0], 2.0], T)
        return qml.expval(x[1] * Z(0))

    x, answering = jnp.array([0.3, 0.8]), simulator()
    expected = differences(values_of(circuit), x)

    def execute(device, tape):
        answering._global_pulse_idx = device._global_pulse_idx
        return answering._execute_circuit(tape)

    monkeypatch.setattr(ahs_device.BraketLocalAhsDevice, "_execute_circuit", execute)
    qnode = ours(circuit, "braket.local.ahs", wires=2, rule=sps.Auto())
    found = sps.estimate_gradient(qnode, total_shots=40_000, executor=Pickling())(x)
    assert (abs(found.value - expected) < 5 * found.std_error).all()
    assert (5 * found.std_error < abs(expected) / 2).all()


PLAIN = drive(constant, 0.0, 0.4, [0, 1])


@pytest.mark.parametrize(
    "circuit, rule, match",
    [
        (circuit_of(PLAIN, list), None, r"PauliInsertion cannot.*sps.Overshifted\(\)"),
        (circuit_of(PLAIN, list), sps.Reflection(), "sps.Overshifted"),
        (circuit_of(PLAIN, list), sps.DriftLimited(), "sps.Overshifted"),
        (circuit_of(PLAIN, list, lambda x: x[0]), sps.Auto(), "duration a plain number"),
        (circuit_of(PLAIN + drive(1.0, 0.0, 0.0, [0]), list), sps.Auto(), "amplitude of 0"),
    ],
)
@pytest.mark.parametrize("is_jitted", [False, True])
def test_refusals_come_before_the_forward_shots(circuit, rule, match, is_jitted):
    device = simulator()
    gradient = jax.grad(ours(circuit, device, 100, rule=rule))
    with pytest.raises(ValueError, match=match):
        (jax.jit(gradient).lower if is_jitted else gradient)(jnp.array([0.5]))
    assert not device.sent


def test_a_jump_cannot_move_on_a_grid():
    circuit = circuit_of(drive(lambda p, t: 1.0 * (t < p), 0.0, 0.4, [0, 1]), list)
    with pytest.raises(ValueError, match="moves a jump"):
        jax.grad(ours(circuit, simulator(), 100, rule=sps.Auto()))(jnp.array([0.33]))


@pytest.mark.slow
def test_the_real_simulator_with_shots(monkeypatch):
    rng = np.random.default_rng(0)

    def sample(state, shots):  # Braket's own draws from the global random state
        return rng.multinomial(shots, np.abs(state) ** 2 / np.linalg.norm(state) ** 2)

    monkeypatch.setattr(rydberg_simulator, "sample_state", sample)
    circuit, x = circuit_of(PLAIN, list), jnp.array([0.3])
    qnode = ours(circuit, "braket.local.ahs", wires=2, rule=sps.Auto())
    found, expected = (
        sps.estimate_gradient(qnode, total_shots=2000)(x),
        differences(values_of(circuit), x),
    )
    assert abs(found.value - expected) < 5 * found.std_error < abs(found.value / 2 - expected)

    def probabilities(x):
        qml.evolve(ATOMS + PLAIN)(list(x), T)
        return qml.probs()

    qnode = ours(probabilities, "braket.local.ahs", 10, wires=2)
    assert spent(qnode, lambda: qnode(x))["shots"] == 10


def test_a_plain_detuning_is_trained_on_resonance():
    def circuit(x):
        qml.evolve(ATOMS + drive(modes, 0.0, x[0], [0, 1]))([jnp.array([1.0, 0.2])], T)
        return qml.expval(OBSERVABLE)

    qnode = ours(circuit, simulator(), shots=MANY, rule=sps.Overshifted())
    expected = differences(values_of(circuit), [0.0])
    assert abs(expected) > 0.1
    assert np.array(jax.grad(qnode)(jnp.zeros(1))) == pytest.approx(expected, abs=1e-3)
