"""An analog machine that fails to load some of its atoms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import Z, differences, ours
from scipy.linalg import expm

import pennylane_sps as sps
from pennylane_sps.devices.moments import Moments

T, AT = 0.3, jnp.array(1.0)
WEIGHTS = np.array([[1.0, 1.0], [1.0, -1.0], [0.5, 0.0]])


def pulse(num_atoms, measure):
    def circuit(x):
        atoms = qml.pulse.rydberg_interaction([[k % 6 * 14, k // 6 * 14] for k in range(num_atoms)])
        drive = qml.pulse.rydberg_drive(bump, 0.0, 0.0, range(num_atoms))
        qml.evolve(atoms + drive)([x], T)
        return measure()

    return circuit


def bump(x, t):
    return x * jnp.sin(np.pi * t / T)


def lone_z(x):
    """⟨Z⟩ of one atom, after the pulse as the machine samples it."""
    times = np.linspace(0, T, 7)
    area = 2 * np.pi * np.trapezoid(x * np.sin(np.pi * times / T), times)
    return 1 - 2 * abs(expm(-0.5j * area * qml.X.compute_matrix())[1, 0]) ** 2


def dropped_share(caught):
    (warning,) = caught
    return float(re.search(r"\(([\d.]+)%\) were dropped", str(warning.message))[1]) / 100


def test_each_term_uses_every_shot_that_has_its_atoms(connect):
    service = connect("aquila", wires=36, missing=0.02)
    circuit = pulse(36, lambda: qml.expval(qml.sum(*map(Z, range(36))) / 36))
    qnode = ours(circuit, service.device, rule=sps.Overshifted(tolerance=1e-3))
    with pytest.warns(UserWarning, match="Atoms were missing") as caught:
        found = sps.estimate_gradient(qnode, total_shots=20_000)(jnp.array(0.6))
    assert dropped_share(caught) == pytest.approx(0.02, abs=0.003)  # whole shots would be 52%
    assert abs(found.value - differences(lone_z, 0.6)) < 5 * found.std_error < 0.4
    assert found.total_shots == service.shots and not service.violations


def test_products_and_probabilities_under_diff_method(connect):
    def expected(x):
        z = lone_z(x)
        return np.array([z**2, (1 + z) / 2, (1 - z) / 2, 1 - z**2])

    service = connect("aquila", wires=3, missing=0.1)
    circuit = pulse(3, lambda: (qml.expval(Z(0) @ Z(2)), qml.probs(1), qml.var(Z(0))))
    qnode = ours(circuit, service.device, 4000, rule=sps.Overshifted(tolerance=1e-2))
    with pytest.warns(UserWarning, match="Atoms were missing"):
        values, slopes = jax.jvp(lambda x: jnp.hstack(qnode(x)), (0.6 * AT,), (AT,))
    assert np.array(values) == pytest.approx(expected(0.6), abs=0.08)
    assert np.array(slopes) == pytest.approx(differences(expected, 0.6), abs=0.3)


def test_samples_keep_their_gaps_and_counts_leave_them_out(connect):
    device = connect("aquila", wires=2, missing=0.2).device
    qnode = ours(
        pulse(2, lambda: (qml.sample(), qml.sample(Z(0) @ Z(1)), qml.counts())), device, 200
    )
    with pytest.warns(UserWarning, match="Atoms were missing"):
        bits, parities, counts = qnode(1.0)
    assert np.array_equal(parities, (1 - 2 * bits).prod(axis=1), equal_nan=True)
    assert sum(counts.values()) == np.isfinite(parities).sum() < 200


def test_a_term_with_no_shot_left_is_not_nan_in_silence(connect):
    device = connect("aquila", wires=1, missing=1.0).device
    with pytest.warns(UserWarning, match="none was left, which gives NaN"):
        assert np.isnan(ours(pulse(1, lambda: qml.expval(Z(0))), device, 10)(1.0))


@pytest.mark.filterwarnings("ignore:Atoms were missing")
def test_the_covariance_of_means_over_different_shots():
    rng = np.random.default_rng(0)
    shared = rng.random((4000, 60, 1)) < 0.3
    bits = (shared ^ (rng.random((4000, 60, 3)) < 0.1)).astype(float)
    bits[rng.random(bits.shape) < 0.3] = np.nan
    moments = Moments(["a", "b", "c"], [[1, 0, 0], [0, 1, 0], [0, 1, 1]], WEIGHTS)
    found = moments.process_samples(bits, qml.wires.Wires(["a", "b", "c"]))
    means, stated = found[:, 0], found[:, 1:].mean(axis=0)
    assert means.mean(axis=0) == pytest.approx([0.32, 0.32, 0.64] @ WEIGHTS, abs=0.02)
    assert stated == pytest.approx(np.cov(means.T), abs=0.1 * stated.max())
