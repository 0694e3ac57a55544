"""``qml.pulse`` programs."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, is_unbiased, jacobian, ours

import pennylane_sps as sps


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
