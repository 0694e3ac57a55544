"""``qml.pulse`` programs."""

from functools import cache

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


def pulse_circuit(name, wrap=None):
    hamiltonian, parameters = PROGRAMS[name]

    def circuit(parameters):
        qml.RY(parameters[-1], 1)
        gate = qml.evolve(hamiltonian, atol=1e-11, rtol=1e-11)(parameters[:-1], [0.1, 2.0])
        if wrap:
            wrap(gate)
        qml.CNOT([0, 1])
        return qml.expval(Y(0) + Z(1))

    return circuit, [jnp.array(value) for value in (*parameters, 0.3)]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@cache
def ode_truth(name, wrap=None):
    """Differences of forward values from PennyLane's ODE solver."""
    circuit, parameters = pulse_circuit(name, wrap)
    _, unflatten = jax.flatten_util.ravel_pytree(parameters)
    forward = jax.jit(qml.QNode(circuit, qml.device("default.qubit"), interface="jax"))
    return differences(lambda x: forward(unflatten(x)), flat(parameters), step=5e-3)


ROUTES = [sps.grad, jax.grad, lambda f: jax.jit(jax.grad(f)), sps.stochastic_shift]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_pulse_programs_beside_other_gates(name):
    circuit, parameters = pulse_circuit(name)
    qnode, expected = ours(circuit), ode_truth(name)
    for route in ROUTES if name in ("smooth", "transmon") else ROUTES[:1]:
        assert flat(route(qnode)(parameters)) == pytest.approx(expected, abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings, wrap, tolerance",
    [
        ({"device": "lightning.qubit", "wires": 2}, qml.adjoint, 2e-6),
        ({"rule": sps.DriftLimited(1e-6)}, None, 1e-4),
    ],
)
def test_pulse_programs_with_other_settings(settings, wrap, tolerance):
    circuit, parameters = pulse_circuit("narrow", wrap)
    found = flat(jax.grad(ours(circuit, **settings))(parameters))
    assert found == pytest.approx(ode_truth("narrow", *[wrap] * bool(wrap)), abs=tolerance)


def test_a_native_device_gets_the_hamiltonian_as_it_was_written():
    hamiltonian, (size,) = PROGRAMS["narrow"]
    tape = qml.tape.QuantumScript([qml.evolve(hamiltonian)([size], 2.0)], [qml.expval(Z(0))])
    tapes, _ = sps.stochastic_shift(tape, lowering="native", num_samples=1)
    first, _, second = tapes[0].operations
    assert first.H is second.H is hamiltonian and first.data == second.data == (size,)
    assert 0 == first.t[0] < first.t[1] == second.t[0] < second.t[1] == 2


def test_pulse_programs_in_single_precision():
    circuit, parameters = pulse_circuit("smooth")
    _, unflatten = jax.flatten_util.ravel_pytree([array.astype("float32") for array in parameters])
    found = jacobian(
        ours(lambda x: circuit(unflatten(x)), sampler="gauss"), flat(parameters), "jit", 32
    )
    assert found == pytest.approx(ode_truth("smooth"), abs=1e-5)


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
    samples = np.array([flat(gradient) for gradient in sps.stochastic_shift(qnode)(parameters)])
    assert is_unbiased(samples, ode_truth("piecewise"))
    assert not is_unbiased(samples / 2, ode_truth("piecewise"))


def test_a_shape_is_compiled_again_when_what_it_reads_has_changed():
    settings = {}
    hamiltonian = (lambda p, t: settings["scale"] * p + settings["offsets"][1]) * X(0)

    def circuit(x):
        qml.evolve(hamiltonian)([x], 1.0)
        return qml.expval(Z(0))

    for scale, offset in [(1.0, 0.0), (2.0, 0.0), (2.0, 0.3)]:
        settings.update(scale=scale, offsets=jnp.array([0, offset]))
        expected = -2 * scale * np.sin(2 * (0.4 * scale + offset))
        assert jax.grad(ours(circuit))(0.4) == pytest.approx(expected, abs=1e-10)


@pytest.mark.slow
def test_parameters_from_a_matrix_product_under_jit():
    basis = np.cos(np.outer(np.linspace(0, 3, 40), np.arange(3)))

    def circuit(x):
        qml.evolve(qml.pulse.pwc(1.0) * X(0))([basis @ x], 1.0)
        return qml.expval(Z(0))

    x, areas = np.array([0.3, 0.5, -0.2]), basis.mean(axis=0)
    expected = -2 * np.sin(2 * areas @ x) * areas
    assert jacobian(ours(circuit), x, "jit") == pytest.approx(expected, abs=1e-9)
    assert float(jax.jit(ours(circuit))(x)) == pytest.approx(np.cos(2 * areas @ x))


def evolution(shape, operator=X(0)):  # noqa: B008
    return qml.evolve(Z(0) + shape * operator)


@pytest.mark.parametrize(
    "gate, options, match",
    [
        (lambda x: evolution(bump)([x], [0, 1, 2], return_intermediate=True), {}, "intermediate"),
        (lambda x: qml.ctrl(evolution(bump)([x], 1.0), 1), {}, "only qml.adjoint"),
        (lambda x: evolution(bump, X(0) + 1j * Y(0))([x], 1.0), {}, "not unitary"),
        (lambda x: evolution(bump)([x], 1.0), {"lowering": "trotter"}, "no Trotter"),
        (lambda x: evolution(bump)([x], 1.0), {"rule": sps.HadamardTest(0)}, "aux_wire"),
        (
            lambda x: evolution(bump, qml.prod(*map(X, range(6))))([x], 1.0),
            {"rule": sps.EffectiveGenerator()},
            "limit is 5 wires",
        ),
        (
            lambda x: evolution(bump)([x], 1.0),
            {"rule": sps.Reflection(), "lowering": "native"},
            "rules out",
        ),
    ],
)
def test_refusals_that_need_no_values_come_while_jit_traces(gate, options, match):
    def circuit(x):
        gate(x)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match=match):
        jax.jit(jax.grad(ours(circuit, **options))).lower(0.5)


@pytest.mark.parametrize(
    "gate, route, match",
    [
        (lambda x: evolution(bump)([x * np.nan], 1.0), jax.grad, "NaN"),
        (lambda x: evolution(lambda p, t: jnp.log(p - t))([x], 1.0), jax.grad, "NaN"),
        (lambda x: evolution(lambda p, t: p * jnp.exp(1j * t))([x], 1.0), jax.grad, "not unitary"),
        (lambda x: evolution(lambda p, t: p * x)([1.0], 1.0), sps.stochastic_shift, "closes over"),
    ],
)
def test_other_refusals(gate, route, match):
    def circuit(x):
        gate(x)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match=match):
        route(ours(circuit))(jnp.array(0.5))
