"""Small shifts of the coefficients."""

import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import (
    CROSS_RESONANCE,
    X,
    Y,
    Z,
    cross_resonance,
    frechet,
    gate_circuit,
    jacobian,
    ours,
    random_gate,
    truth,
    weights_of,
)
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.kernels.overshift import stencils


@pytest.mark.parametrize("reach", [0.01, 1, 3.2, 6, 30, np.inf])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-10])
def test_the_stated_bias_holds_at_every_frequency(reach, tolerance):
    frequencies = np.linspace(0, 1, 400)
    for stencil in stencils(reach, tolerance):
        response = 2 * np.sin(np.outer(frequencies, stencil.shifts)) @ stencil.weights
        assert np.abs(response - frequencies).max() <= stencil.bias + 1e-14
        assert stencil.bias <= tolerance and stencil.shifts.max() <= reach * (1 + 1e-12)


@pytest.mark.parametrize("shots", [None, 10**6])
@pytest.mark.parametrize("max_shift, circuits, weight", [(3, 12, 1.5), (1.6, 10, 2)])
def test_its_cost(max_shift, circuits, weight, shots):
    rule = sps.Overshifted(max_shift, 1e-3)
    tapes, weights = weights_of(cross_resonance, 1.0, shots, rule=rule, lowering="native")
    assert len(tapes) <= circuits and np.abs(weights).sum() <= 2 * weight
    for (gate,) in (tape.operations for tape in tapes):
        coefficients = {str(word): c * gate.param for word, c in gate.base.pauli_rep.items()}
        assert abs(coefficients.pop("Z(0) @ X(1)") - 1) <= max_shift + 1e-12
        assert coefficients == pytest.approx({"X(0)": -1, "X(1)": -(2**0.5)})


@pytest.mark.slow
def test_the_bias_on_random_gates_is_within_its_bound_and_not_far_below():
    rng, shares = np.random.default_rng(0), []
    for _ in range(60):
        wires = list(range(rng.integers(1, 4)))
        drift, direction, observable = gate = random_gate(rng, len(wires))
        tolerance, max_shift = 10 ** rng.uniform(-9, -1), [None, 0.3, 2.0][rng.integers(3)]
        found = jacobian(ours(gate_circuit(*gate), rule=sps.Overshifted(max_shift, tolerance)), 0.3)
        width = np.ptp(np.linalg.eigvalsh(qml.matrix(direction, wire_order=wires)))
        shares.append(
            abs(found - frechet(drift, direction, 0.3, observable, wires)) / (tolerance * width)
        )
    assert 0.02 < max(shares) <= 1


@pytest.mark.parametrize("rule", [sps.Overshifted(), sps.Auto()])
@pytest.mark.parametrize("route", ["device", "jax", "torch", "transform"])
def test_single_precision(rule, route):
    if route == "device":
        device = qml.device("lightning.qubit", wires=2, c_dtype=np.complex64)
        found = jacobian(ours(cross_resonance, device, rule=rule), 1.0)
    elif route == "transform":
        gradient = sps.stochastic_shift(ours(cross_resonance), rule=rule)
        found = gradient(torch.tensor(1.0, requires_grad=True)).item()
    else:
        found = jacobian(ours(cross_resonance, rule=rule), 1.0, route, bits=32)
    assert found == pytest.approx(CROSS_RESONANCE, abs=5e-6)


def test_a_trotterised_gate_does_not_amplify_its_error():
    qnode = ours(cross_resonance, rule=sps.Overshifted(), lowering="trotter")
    assert jacobian(qnode, 1.0) == pytest.approx(CROSS_RESONANCE, abs=2 * 2 * 3e-3)


def fourier_circuit(num_slices):
    def circuit(amplitudes):
        qml.RY(amplitudes[0], 0)
        slices = sps.fourier_amplitudes(amplitudes, np.zeros(2), [0.7, 2.0], 2.0, num_slices)
        sps.piecewise_evolution(Z(0) @ Z(1) + Y(1), [X(0)], slices, 2.0)
        return qml.expval(Z(0))

    return circuit


@pytest.mark.parametrize("rule", [sps.Overshifted(), sps.Auto()])
def test_a_parameter_of_many_gates_is_shifted_in_all_at_once(rule):
    circuit, point = fourier_circuit(20), pnp.array([0.4, 0.9])
    expected = truth(circuit, point)
    exact = sps.estimate_gradient(ours(circuit, rule=rule))(point)
    assert exact.value == pytest.approx(expected, abs=1e-8) and exact.num_circuits <= 10
    sampled = sps.estimate_gradient(ours(circuit, rule=rule), total_shots=3000)
    found = sampled(point)
    assert found.num_circuits <= 30 and np.all(np.abs(found.value - expected) < 5 * found.std_error)
    assert sampled.cost(point).rules == ("Overshifted",) * 20


@pytest.mark.parametrize("rule", [sps.Overshifted(), sps.Auto()])
def test_noise_and_an_environment(rule):
    def noisy(x):
        sps.LindbladEvolution(0.5 * X(0) + x * Z(0), 0.8, [0.4 * Y(0)])
        return qml.expval(X(0))

    def coupled(x):
        qml.evolve(X(0) + x * Z(0) + 0.6 * X(0) @ Y("bath"), 0.8)
        return qml.expval(X(0))

    found = jacobian(ours(noisy, "default.mixed", rule=rule), 0.6)
    assert found == pytest.approx(truth(noisy, 0.6, "default.mixed"), abs=1e-8)
    found = jacobian(ours(coupled, rule=rule, environment="bath"), 0.6)
    assert found == pytest.approx(truth(coupled, 0.6), abs=1e-8)


def test_the_error_bar_includes_the_bias():
    estimate = sps.estimate_gradient(ours(cross_resonance), rule=sps.Overshifted(tolerance=0.01))
    found = estimate(pnp.array(1.0))
    assert 1e-6 < abs(found.value - CROSS_RESONANCE) <= found.std_error <= 0.02
    merged = found.merge(*(estimate(pnp.array(1.0)) for _ in range(3)))
    assert merged.std_error == pytest.approx(found.std_error)
    with pytest.raises(ValueError, match=r"precision=0\.001 cannot be reached.*tolerance"):
        sps.grad(ours(cross_resonance), precision=1e-3, rule=sps.Overshifted(tolerance=0.01))(
            pnp.array(1.0)
        )


def test_the_default_bias_is_under_a_tenth_of_the_error_of_every_entry():
    def circuit(p):
        qml.evolve(
            Y(0)
            + 100 * p[0] * X(0)
            + qml.sum(*(p[k] * (Z(0) + k * X(0)) / 10 for k in range(1, 9)))
        )
        return qml.expval(Z(0))

    estimate = sps.estimate_gradient(ours(circuit), total_shots=10**5, rule=sps.Overshifted())
    point = pnp.full(9, 0.01)
    found = estimate(point)
    assert np.all(found._bias < 0.1 * found.std_error) and found._bias.all()


@pytest.mark.parametrize("tolerance", [0, 1e-15, 2, "tight"])
def test_a_bad_tolerance(tolerance):
    with pytest.raises(ValueError, match="Overshifted: tolerance must be"):
        sps.Overshifted(tolerance=tolerance)
