"""Shapes that jump: every way to write a switch, in every unit of time."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import X, Z, ours

import pennylane_sps as sps

START, WIDTH = 0.7, 1e-4  # of a box far shorter than the step at which a shape is first sampled
BOX = jnp.array([0.0, 1.0, 0.0])


def margins(p, t):
    return jnp.array([t - p[0], p[1] - t])


def looked_up(method):
    return lambda p, t: BOX[jnp.searchsorted(p, t, method=method)]


def counted_backwards(p, t):
    return BOX[jax.lax.scan(lambda n, edge: (n + (t > edge), None), 0, p, reverse=True)[0]]


# Each is 1 between p[0] and p[1], and 0 elsewhere.
BOXES = {
    "searchsorted": looked_up("scan"),
    "searchsorted by sorting": looked_up("sort"),
    "min": lambda p, t: 1.0 * (jnp.min(margins(p, t)) > 0),
    "argmax": lambda p, t: BOX[jnp.argmax(jnp.array([p[0] - t, 0, t - p[1]]))],
    "running minimum": lambda p, t: 1.0 * (jax.lax.cummin(margins(p, t))[1] > 0),
    "sign of a parabola": lambda p, t: (1 + jnp.sign(jnp.prod(margins(p, t)))) / 2,
    "floor of a parabola": lambda p, t: 1 + jnp.floor(jnp.prod(margins(p, t)) / 3),
    "copysign": lambda p, t: jnp.sum(jnp.copysign(0.5, margins(p, t))),
    "relu != 0": lambda p, t: jnp.prod(1.0 * (jax.nn.relu(margins(p, t)) != 0)),
    "angle": lambda p, t: jnp.prod(jnp.arctan2(1e-12 * margins(p, t), -1.0) / (2 * np.pi) + 0.5),
    "remainder": lambda p, t: 1.0 * ((t - p[0]) % 5 < p[1] - p[0]),
    "piecewise": lambda p, t: jnp.piecewise(t, [t > p[0], t > p[1]], [jnp.ones_like, 0.0, 0.0]),
    "loop": counted_backwards,
}


def driven(shape, duration=2.0, drift=1.0, **options):
    def circuit(p):
        qml.evolve(drift * Z(0) + shape * X(0))([p], duration)
        return qml.expval(Z(0))

    return ours(circuit, **options)


def after_box(height, width):
    """⟨Z⟩ after a box on X under the drift Z, and its derivative by the width: Rabi's formula."""
    rate = np.hypot(height, 1)
    contrast = (height / rate) ** 2
    return 1 - 2 * contrast * np.sin(rate * width) ** 2, -2 * contrast * rate * np.sin(
        2 * rate * width
    )


@pytest.mark.parametrize("name", BOXES)
def test_a_short_box_is_seen_and_its_edges_move(name):
    qnode = driven(lambda p, t: 5e3 * BOXES[name](p, t))
    value, gradient = jax.value_and_grad(qnode)(jnp.array([START, START + WIDTH]))
    expected, slope = after_box(5e3, WIDTH)
    assert (expected, slope) == pytest.approx((0.540302, -8414.71), rel=1e-6)
    assert value == pytest.approx(expected, abs=1e-8)
    assert np.array(gradient) == pytest.approx([-slope, slope], rel=1e-8)


@pytest.mark.parametrize(
    "triangle",
    [
        lambda p, t: jnp.interp(t, p, BOX),
        lambda p, t: jnp.max(jnp.array([0, jnp.min(margins(p[::2], t) / jnp.diff(p))])),
    ],
    ids=["interp", "min"],
)
def test_a_short_triangle_is_seen_and_its_corners_move(triangle):
    qnode = driven(lambda p, t: 5e3 * triangle(p, t), drift=0.0)
    value, gradient = jax.value_and_grad(qnode)(START + WIDTH * jnp.array([0, 0.6, 2]))
    assert value == pytest.approx(np.cos(1), abs=1e-8)
    assert np.array(gradient) / 5e3 == pytest.approx(np.sin(1) * np.array([1, 0, -1]), abs=1e-7)


@pytest.mark.parametrize("rule", [sps.PauliInsertion(), sps.Overshifted(), sps.Auto()], ids=repr)
@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1.0, 1e9])
def test_a_moving_edge_does_not_depend_on_the_unit_of_time(unit, rule):
    scale = jnp.array(unit)  # an array is no part of the compiled code, so all units share that

    def shape(p, t):
        return jnp.where(t < (0.6 + p) * scale, 0.9 / scale, 0)

    found = jax.grad(driven(shape, 2 * unit, 1 / unit, rule=rule))(0.0)
    assert after_box(0.9, 0.6)[1] == pytest.approx(-1.202990, abs=1e-6)
    assert found == pytest.approx(after_box(0.9, 0.6)[1], abs=1e-8)


def test_the_derivative_by_a_duration_of_zero_does_not_depend_on_the_unit():
    def circuit(duration):
        shape = lambda p, t: p * jnp.cos(t / 1e-9) / 1e-9  # noqa: E731
        qml.evolve(shape * X(0))([0.8], duration * 1e-9)
        return qml.expval(qml.Y(0))

    assert jax.grad(ours(circuit))(0.0) == pytest.approx(-1.6, abs=1e-8)


@pytest.mark.parametrize(
    "shape, area, slope",
    [
        # A sawtooth, which jumps by −π at t = π/2p with no switch in its code.
        (
            lambda p, t: jnp.arctan(jnp.tan(p * t)),
            2.2 - np.pi * (2 - np.pi / 2.2),
            2 - np.pi**2 / 2.42,
        ),
        (lambda p, t: 1.0 * (jnp.arctan(1 / (t - p)) > 0), 0.9, -1),
        (lambda p, t: jnp.where(t > p, 1 + (t - p) ** 4.5, 0), 0.9 + 0.9**5.5 / 5.5, -1 - 0.9**4.5),
        (lambda p, t: jnp.floor(p * t), 4 - 3 / 1.1, 3 / 1.21),
    ],
    ids=["pole", "switch behind a pole", "NaN before the edge", "staircase"],
)
def test_other_jumps_that_move(shape, area, slope):
    # With two variables for one function, the derivatives are pulled back where they can be.
    gradient = jax.grad(driven(lambda p, t: shape(p[0] + p[1], t), drift=0.0))(jnp.array([1, 0.1]))
    assert np.array(gradient) == pytest.approx([-2 * np.sin(2 * area) * slope] * 2, abs=1e-8)


def test_any_operation_may_act_on_the_parameters_alone():
    def shape(p, t):
        doubled = jax.lax.while_loop(lambda x: x < 1, lambda x: 2 * x, jax.lax.top_k(p, 1)[0][0])
        return doubled * t

    gradient = jax.grad(driven(shape, 1.0, drift=0.0))(jnp.array([0.1, 0.3]))
    assert np.array(gradient) == pytest.approx([0, -4 * np.sin(1.2)], abs=1e-9)


@pytest.mark.parametrize(
    "shape, name",
    [
        (lambda p, t: jax.lax.while_loop(lambda x: x > p, lambda x: x - p, t), "while"),
        (lambda p, t: p * jax.pure_callback(np.sin, t, t, vmap_method="expand_dims"), "callback"),
        (lambda p, t: jax.lax.top_k(jnp.array([p, t]), 1)[0], "top_k"),
    ],
)
def test_an_operation_on_the_time_that_cannot_be_opened_is_refused_by_name(shape, name):
    with pytest.raises(ValueError, match=f"JAX operation `.*{name}`"):
        jax.jit(driven(shape)).lower(0.5)


def test_a_moving_jump_with_a_declared_derivative_is_refused():
    def straight_through(p, t):
        return p * t + jax.lax.stop_gradient(jnp.round(p * t) - p * t)

    with pytest.raises(ValueError, match="inside stop_gradient"):
        sps.grad(driven(straight_through))(jnp.array(0.6))
