"""Piecewise-constant pulses, the gate fidelity, and qml.pulse programs."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, is_unbiased, jacobian, ours
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_sps as sps

DRIFT, CONTROLS = Z(0) @ Z(1), [X(0), Y(0), X(1), Y(1)]


def fidelity(amplitudes):
    def pulse():
        sps.piecewise_evolution(DRIFT, CONTROLS, amplitudes, 2.0)

    return sps.gate_fidelity(pulse, qml.CNOT([0, 1]), [0, 1], [2, 3])


def exact_fidelity(amplitudes):
    matrices = np.array([qml.matrix(op, wire_order=[0, 1]) for op in (DRIFT, *CONTROLS)])
    unitary = np.eye(4)
    for row in np.array(amplitudes):
        unitary = expm(-2j / len(amplitudes) * np.tensordot([1, *row], matrices, 1)) @ unitary
    return abs(np.trace(qml.matrix(qml.CNOT([0, 1])) @ unitary)) ** 2 / 16


def test_a_cnot_is_learned_against_the_drift():
    cost = ours(fidelity, num_samples=4, seed=0)
    amplitudes = pnp.array(np.random.default_rng(0).normal(size=(5, 4)))
    assert cost(amplitudes) == pytest.approx(exact_fidelity(amplitudes))
    optimiser = qml.AdamOptimizer(0.15)
    for _ in range(200):
        amplitudes = optimiser.step(lambda a: -cost(a), amplitudes)
        if exact_fidelity(amplitudes) >= 0.999:
            break
    assert exact_fidelity(amplitudes) >= 0.999


@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
def test_fourier_amplitudes_and_phases(framework):
    frequencies, times = np.array([1.0, 2.5]), np.array([1, 3, 5]) / 3
    point = np.random.default_rng(1).normal(size=(2, 2, 4))

    def exact(p):
        return exact_fidelity(
            (p[0] * np.cos(np.outer(times, frequencies)[..., None] + p[1])).sum(1)
        )

    qnode = ours(
        lambda p: fidelity(sps.fourier_amplitudes(p[0], p[1], frequencies, 2.0, 3)), sampler="gauss"
    )
    assert jacobian(qnode, point, framework) == pytest.approx(differences(exact, point), abs=1e-8)


@pytest.mark.parametrize(
    "call, match",
    [
        (
            lambda: sps.piecewise_evolution(DRIFT, CONTROLS, np.ones((4, 3)), 1.0),
            "each of the 4 controls",
        ),
        (
            lambda: sps.fourier_amplitudes([1.0], [1.0, 2.0], [1.0], 1.0, 3),
            "a row for each frequency",
        ),
        (lambda: sps.gate_fidelity(list, X(0), [0], [0]), "one ancilla for each"),
        (lambda: sps.gate_fidelity(lambda: X(1), X(0), [0], [1]), r"acts on the ancillas \[1\]"),
        (lambda: sps.gate_fidelity(X(0), X(0), [0], [1]), "function of no arguments"),
        (lambda: sps.gate_fidelity(list, X(5), [0], [1]), r"target acts on \[5\]"),
    ],
)
def test_bad_control_input(call, match):
    with pytest.raises((ValueError, TypeError), match=match):
        call()


def wave(p, t):
    return p[0] * jnp.sin(p[1] * t)


def bump(p, t):
    return p * jnp.exp(-((t - 1) ** 2) / 0.02)


PROGRAMS = {
    "smooth": (
        0.5 * Z(0) @ Z(1) + wave * X(0) + qml.pulse.constant * (Y(1) + Z(0)),
        [[0.8, 1.7], 0.4],
    ),
    "narrow": (0.5 * Z(0) + bump * (X(0) @ Y(1)), [2.0]),
    "piecewise": (0.5 * Z(0) @ Z(1) + qml.pulse.pwc((0.2, 1.9)) * X(0), [[0.5, 0.5, -1.0]]),
    "corner": (0.5 * Z(0) + (lambda p, t: jnp.abs(t - p)) * X(0), [0.7]),
    "transmon": (
        qml.pulse.transmon_interaction([0.5, 0.55], [(0, 1)], 0.05, wires=[0, 1])
        + qml.pulse.transmon_drive(wave, qml.pulse.constant, qml.pulse.constant, wires=[0]),
        [[0.2, 1.3], 0.4, 0.5],
    ),
    "rydberg": (
        qml.pulse.rydberg_interaction([[0, 0], [0, 9]], wires=[0, 1])
        + qml.pulse.rydberg_drive(wave, qml.pulse.constant, qml.pulse.constant, wires=[0, 1]),
        [[0.3, 1.3], 0.4, 0.2],
    ),
}


def pulse_circuit(name, wrap=lambda op: op):
    hamiltonian, parameters = PROGRAMS[name]

    def circuit(parameters):
        qml.RY(parameters[-1], 1)
        wrap(qml.evolve(hamiltonian, atol=1e-11, rtol=1e-11)(parameters[:-1], [0.1, 2.0]))
        qml.CNOT([0, 1])
        return qml.expval(Y(0) + Z(1))

    return circuit, [jnp.array(own) for own in (*parameters, 0.3)]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def ode_truth(circuit, parameters):
    """Differences of forward values from PennyLane's ODE solver."""
    _, unflatten = jax.flatten_util.ravel_pytree(parameters)
    forward = jax.jit(qml.QNode(circuit, qml.device("default.qubit"), interface="jax"))
    return differences(lambda x: forward(unflatten(x)), flat(parameters), step=5e-3)


@pytest.mark.parametrize("name", PROGRAMS)
def test_pulse_programs_by_every_route(name):
    circuit, parameters = pulse_circuit(name)
    qnode, expected = ours(circuit, sampler="gauss"), ode_truth(circuit, parameters)
    for route in (jax.grad, lambda f: jax.jit(jax.grad(f)), sps.stochastic_shift, sps.grad):
        assert flat(route(qnode)(parameters)) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(
    "settings, wrap, tolerance",
    [
        ({"device": "lightning.qubit", "wires": 2}, qml.adjoint, 2e-6),
        ({"rule": sps.DriftLimited(1e-6)}, lambda op: op, 1e-4),
        ({"lowering": "native", "num_samples": 1}, lambda op: op, None),
    ],
)
def test_pulse_programs_with_other_settings(settings, wrap, tolerance):
    circuit, parameters = pulse_circuit("narrow", wrap)
    found = flat(jax.grad(ours(circuit, sampler="gauss", **settings))(parameters))
    if tolerance is None:  # one split time through PennyLane's solver, and through ours
        expected = flat(jax.grad(ours(circuit, sampler="gauss", num_samples=1))(parameters))
    else:
        expected = ode_truth(circuit, parameters)
    assert found == pytest.approx(expected, abs=tolerance or 1e-5)


def test_pulse_programs_in_single_precision():
    circuit, parameters = pulse_circuit("smooth")
    _, unflatten = jax.flatten_util.ravel_pytree([own.astype("float32") for own in parameters])
    found = jacobian(
        ours(lambda x: circuit(unflatten(x)), sampler="gauss"), flat(parameters), "jit", 32
    )
    assert found == pytest.approx(ode_truth(circuit, parameters), abs=1e-5)


def test_a_slice_that_no_split_time_reached_has_no_error_bar():
    def circuit(p):
        qml.evolve(Z(0) + qml.pulse.pwc(1.0) * X(0))([p], 1.0)
        return qml.expval(Y(0))

    found = sps.estimate_gradient(ours(circuit), total_shots=1000, num_samples=4, seed=0)(
        jnp.ones(8)
    )
    assert np.isnan(found.std_error).sum() >= 4 and not (found.std_error == 0).any()


def test_sampled_pulse_gradients_are_unbiased():
    circuit, parameters = pulse_circuit("piecewise")
    qnode = ours(circuit, shots=[20] * 200, num_samples=2, seed=0)
    samples = np.array([flat(own) for own in sps.stochastic_shift(qnode)(parameters)])
    assert is_unbiased(samples, ode_truth(circuit, parameters))
    assert not is_unbiased(samples / 2, ode_truth(circuit, parameters))


@pytest.mark.parametrize(
    "gate, match",
    [
        (lambda x: qml.evolve(Z(0) + bump * X(0))([1.0], x), "time window cannot be trained"),
        (
            lambda x: qml.evolve(x * Z(0) + bump * X(0))([1.0], 1.0),
            "other than through its parameters",
        ),
        (
            lambda x: qml.evolve(Z(0) + (lambda p, t: p * x) * X(0))([1.0], 1.0),
            "other than through",
        ),
        (
            lambda x: qml.evolve(bump * X(0))([x], [0, 1, 2], return_intermediate=True),
            "intermediate",
        ),
        (lambda x: qml.ctrl(qml.evolve(bump * X(0))([x], 1.0), 1), "only qml.adjoint"),
        (lambda x: qml.evolve((lambda p, t: (t < p) * 1.0) * X(0))([x], 1.0), "moves a jump"),
        (lambda x: qml.evolve(bump * X(0))([x * np.nan], 1.0), "NaN"),
    ],
)
def test_pulse_refusals(gate, match):
    def circuit(x):
        gate(x)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match=match):
        jax.grad(ours(circuit))(0.5)
