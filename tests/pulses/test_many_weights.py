"""Shapes with more weights than ways to change, whose arrays stay whole on the tape."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, is_unbiased, ours, spent
from pulse_oracles import evolved, matrices
from scipy.linalg import expm

import pennylane_sps as sps

x0, y0, z0 = matrices(1, X(0), Y(0), Z(0))
OTHERS = np.array([0.3, 0.8, 0.6, 1.2])  # an angle, the drift, the time of an edge, the duration


def network(weights, t, numpy=jnp):
    slopes, offsets, outputs = weights
    return outputs @ numpy.tanh(slopes * t + offsets)


def weights_of(width):
    return np.random.default_rng(0).normal(size=(3, width)) * [[1], [1], [width**-0.5]]


def circuit(weights, others):
    angle, drift, edge, duration = others
    qml.RY(angle, 0)
    hamiltonian = drift * Z(0) + (lambda p, t: network(p, t) * (t < edge)) * X(0)
    qml.evolve(hamiltonian)([weights], duration)
    return qml.expval(Y(0))


WEIGHTS = weights_of(40)
# Three directions among the weights, as the truth by each of them would take too long.
DIRECTIONS = np.random.default_rng(1).normal(size=(3, *WEIGHTS.shape)) / 10


@cache
def truth():
    def value(x):
        weights, (angle, drift, edge, duration) = WEIGHTS + x[:3] @ DIRECTIONS.swapaxes(0, 1), x[3:]
        state = evolved(
            lambda t: drift * z0 + network(weights, t, np) * (t < edge) * x0,
            [0, edge, duration],
            expm(-0.5j * angle * y0)[:, 0],
        )
        return np.real(state.conj() @ y0 @ state)

    return differences(value, np.append(np.zeros(3), OTHERS), 2e-3)


def projected(by_weights, by_others):
    return np.append(np.tensordot(DIRECTIONS, by_weights), by_others)


@pytest.mark.parametrize("rule", [sps.PauliInsertion(), sps.Overshifted(), sps.Auto()], ids=repr)
def test_the_weights_are_trained_beside_everything_else(rule):
    gradient = jax.jit(jax.grad(ours(circuit, rule=rule), argnums=(0, 1)))
    assert np.abs(truth()).min() > 1e-3
    assert projected(*gradient(WEIGHTS, OTHERS)) == pytest.approx(truth(), abs=1e-8)


def test_the_weights_may_stay_fixed():
    by_others = jax.grad(ours(circuit), argnums=1)(WEIGHTS, OTHERS)
    assert np.array(by_others) == pytest.approx(truth()[3:], abs=1e-8)


def test_weights_that_change_nothing_get_zeros():
    assert not jax.grad(ours(circuit))(0 * WEIGHTS, OTHERS).any()


def test_shots_are_unbiased():
    qnode = ours(circuit, shots=[1000] * 30, rule=sps.Reflection(), seed=0)
    found = jax.jacfwd(lambda w: jnp.array(qnode(w, OTHERS)))(WEIGHTS)
    samples = np.tensordot(found, DIRECTIONS, [(1, 2), (1, 2)])
    assert is_unbiased(samples, truth()[:3])
    assert not is_unbiased(samples / 2, truth()[:3])


def test_the_circuits_do_not_grow_with_the_weights():
    qnode = ours(circuit, rule=sps.Reflection())
    used = spent(qnode, lambda: jax.grad(qnode)(jnp.array(weights_of(300)), OTHERS))
    assert used["executions"] < 80  # two for each of the 900 weights would be 1,800


def test_arrays_of_two_pulses_with_a_batch_and_several_measurements():
    def areas(first, second):
        qml.RX(np.array([0.1, 0.2]), 0)
        qml.evolve(qml.pulse.pwc(1.0) * X(0))([first], 1.0)
        qml.evolve((lambda p, t: p.sum() * t) * X(0))([second], 1.0)
        return qml.expval(Z(0)), qml.probs(0)

    first, second = np.array([[0.2, 0.4], [0.0, 1.0]]), np.full((2, 2), 0.1)
    jacobian = jax.vmap(jax.jacobian(ours(areas), argnums=(0, 1)), (0, None))
    (by_first, by_second), (of_probabilities, _) = jacobian(first, second)
    slopes = -np.sin(first.sum(axis=1)[:, None] + 0.4 + [0.1, 0.2])
    assert np.array(by_first) == pytest.approx(slopes[..., None] * np.ones(2), abs=1e-9)
    assert np.array(by_second) == pytest.approx(slopes[..., None, None] * np.ones((2, 2)), abs=1e-9)
    assert np.array(of_probabilities[:, :, 0]) == pytest.approx(np.array(by_first) / 2, abs=1e-9)


def test_a_second_derivative_by_an_array_is_refused():
    qnode = ours(circuit).update(max_diff=2)
    with pytest.raises(ValueError, match="cannot be differentiated again"):
        jax.hessian(qnode)(WEIGHTS, OTHERS)
