"""Peaks and boxes far shorter than the step at which a shape is first sampled."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import X, Z, differences, ours
from scipy.integrate import quad
from scipy.special import beta, erf, i0e

import pennylane_sps as sps

CENTRE, ROOT_PI = 0.41027, np.sqrt(np.pi)


def gaussian(x):
    return jnp.exp(-(x**2))


def in_a_loop(x):
    return jax.lax.fori_loop(0, 3, lambda k, total: total + gaussian(x - 5e3 * k), 0.0)


# Each is a function of (t − centre) / width, with its area.
PEAKS = {
    "Gaussian": (gaussian, ROOT_PI),
    "power of two": (lambda x: 2.0 ** (-x * x), np.sqrt(np.pi / np.log(2))),
    "normal density": (jax.scipy.stats.norm.pdf, 1),
    "complex exponent": (lambda x: jnp.exp(1j * x - x**2).real, ROOT_PI * np.exp(-0.25)),
    "zero at its centre": (lambda x: x**2 * gaussian(x), ROOT_PI / 2),
    "windowed sinc": (lambda x: jnp.sinc(x / np.pi) * gaussian(x), np.pi * erf(0.5)),
    "sech": (lambda x: 1 - jnp.tanh(x) ** 2, 2),
    "rational": (lambda x: 1 / (1 + x**8), np.pi / 4 / np.sin(np.pi / 8)),
    "negative power": (lambda x: (1 + x**2) ** -4, 5 * np.pi / 16),
    "sigmoid box": (lambda x: jax.nn.sigmoid(x + 1) - jax.nn.sigmoid(x - 2), 3),
    "erf box": (lambda x: jax.scipy.special.erf(x + 1) - jax.scipy.special.erf(x), 2),
    "parabola": (lambda x: jnp.maximum(1 - x**2, 0), 4 / 3),
    "relu": (lambda x: jax.nn.relu(1 - x**2), 4 / 3),
    "trapezoid": (lambda x: jnp.clip(x, 0, 1) - jnp.clip(x - 2, 0, 1), 2),
    "interpolated": (lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([0, 1.0, 0])), 1),
    "box by a square": (lambda x: 1.0 * (x**2 < 1), 2),
    "in a branch": (lambda x: jax.lax.cond(x > -1e4, gaussian, jnp.zeros_like, x), ROOT_PI),
    "in a loop": (in_a_loop, 3 * ROOT_PI),
}


def rotation(shape):
    """A pulse along X alone turns by its area, so ⟨Z⟩ is the cosine of twice that."""

    def circuit(p):
        qml.evolve(shape * X(0))([p], 1.0)
        return qml.expval(Z(0))

    return circuit


@pytest.mark.parametrize("name", PEAKS)
def test_a_narrow_peak_is_seen(name):
    peak, area = PEAKS[name]
    circuit = rotation(lambda p, t: 0.2 + p * peak((t - CENTRE) / 1e-5) / (1e-5 * area))
    value, slope = jax.value_and_grad(ours(circuit))(0.3)
    assert (value, slope) == pytest.approx((np.cos(1), -2 * np.sin(1)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [sps.PauliInsertion(), sps.Overshifted(), sps.Auto()], ids=repr)
@pytest.mark.parametrize("width", [1e-3, 1e-4, 1e-6])
def test_the_height_width_and_place_of_a_peak_are_trained(width, rule):
    circuit = rotation(lambda p, t: p[0] * gaussian((t / width - p[2]) / p[1]) / width + p[3] * t)
    gradient = sps.grad(ours(circuit, rule=rule))
    for centre in np.random.default_rng(0).uniform(0.1, 0.9, 4):
        slopes = np.array([1.5 * ROOT_PI, 0.3 * ROOT_PI, 0, 0.5])
        expected = -2 * np.sin(0.9 * ROOT_PI + 0.4) * slopes
        found = gradient(jnp.array([0.3, 1.5, centre / width, 0.4]))
        assert np.array(found) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("centre", [1e-4, 0.5, 1 - 1e-4])
def test_a_peak_is_seen_next_to_an_end_and_between_two_samples(centre):
    circuit = rotation(lambda p, t: p * gaussian((t - centre) / 1e-6) / (1e-6 * ROOT_PI))
    assert ours(circuit)(0.3) == pytest.approx(np.cos(0.6), abs=1e-7)


@pytest.mark.parametrize(
    "comb, area",
    [
        (lambda angle: gaussian(1e3 * jnp.sin(angle)), i0e(5e5)),
        (lambda angle: jnp.cos(angle) ** 100_000, beta(0.5, 50_000.5) / np.pi),
    ],
    ids=["exponent", "power"],
)
def test_every_peak_of_a_comb_is_seen(comb, area):
    circuit = rotation(lambda p, t: p * comb(73 * np.pi * t + 0.7) / area)
    assert ours(circuit)(0.3) == pytest.approx(np.cos(0.6), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gaussian", "sigmoid box", "parabola", "box by a square"])
def test_a_peak_is_seen_at_any_place_and_width(name):
    (peak, area), rng = PEAKS[name], np.random.default_rng(0)
    qnode = ours(rotation(lambda p, t: 0.3 * peak((t - p[0]) / p[1]) / (p[1] * area)))
    for place_and_width in zip(
        rng.uniform(0.1, 0.9, 40), 10 ** rng.uniform(-6, -2.5, 40), strict=True
    ):
        assert qnode(jnp.array(place_and_width)) == pytest.approx(np.cos(0.6), abs=1e-6)


@pytest.mark.parametrize("width", [0.1, 1e-3])
def test_the_width_of_a_box_of_fixed_area_is_trained(width):
    """Under a drift Z, a box of area ``a`` and width ``w`` is a turn about (a, 0, w)."""

    def box(p, t):
        return 0.7 / p * (t > CENTRE - p / 2) * (t < CENTRE + p / 2)

    def circuit(w):
        qml.evolve(Z(0) + box * X(0))([w], 1.0)
        return qml.expval(Z(0))

    expected = differences(lambda w: 1 - 2 * (0.7 * np.sinc(np.hypot(0.7, w) / np.pi)) ** 2, width)
    assert jax.grad(ours(circuit))(width) == pytest.approx(expected, abs=1e-8 / width)


@pytest.mark.parametrize(
    "wave",
    [
        jnp.sinc,
        lambda x: jnp.sin(x) / x,
        lambda x: jnp.sin(x) ** 2 / x**2 * gaussian(x / 3),
        lambda x: jnp.sin(x) * x**-1,
    ],
    ids=["sinc", "by hand", "squared and windowed", "negative power"],
)
def test_a_zero_of_a_denominator_is_no_peak(wave):
    circuit = rotation(lambda p, t: wave(9 * (t - p)))
    area = quad(lambda t: wave(9 * (t - CENTRE)), 0, 1)[0]
    expected = -2 * np.sin(2 * area) * (wave(-9 * CENTRE) - wave(9 - 9 * CENTRE))
    assert jax.grad(ours(circuit))(CENTRE) == pytest.approx(float(expected), abs=1e-8)
