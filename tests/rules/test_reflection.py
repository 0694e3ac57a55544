"""The rule of reflections."""

import numpy as np
import pennylane as qml
import pytest
from oracles import (
    MIXED_AT,
    X,
    Y,
    Z,
    frechet,
    gate_circuit,
    gradient_circuits,
    is_unbiased,
    jacobian,
    metric_truth,
    mixed_circuit,
    ours,
    random_gate,
    truth,
    weights_of,
)
from pennylane import numpy as pnp
from scipy.linalg import expm_frechet

import pennylane_sps as sps

RULE = sps.Reflection()


@pytest.mark.parametrize("seed", range(10))
def test_it_is_exact_at_the_least_weight(seed):
    wires = list(range(1 + seed % 5))
    drift, direction, observable = gate = random_gate(np.random.default_rng(seed), len(wires))
    exact = frechet(drift, direction, 0.3, observable, wires)
    assert jacobian(ours(gate_circuit(*gate), rule=RULE), 0.3) == pytest.approx(exact, abs=1e-10)
    h, v = (qml.matrix(op, wire_order=wires) for op in (drift, direction))
    unitary, slope = expm_frechet(1j * (h + 0.3 * v), 1j * v)
    spectrum = np.linalg.eigvalsh(-1j * unitary.conj().T @ slope)
    tapes, weights = weights_of(gate_circuit(*gate), 0.3, rule=RULE)
    assert np.abs(weights).sum() == pytest.approx(np.ptp(spectrum))
    assert len(tapes) == 2 * np.count_nonzero(np.diff(spectrum) > 1e-9)
    assert all(len(tape.operations) == 1 for tape in tapes)


@pytest.mark.parametrize("gap, circuits", [(0, 2), (1e-13, 2), (1e-6, 6)])
def test_equal_eigenvalues_cost_no_circuits(gap, circuits):
    def circuit(t):
        qml.evolve(X(0) @ Z(1) + Y(0) + gap * Z(1), t)
        return qml.expval(Z(0))

    assert gradient_circuits(ours(circuit, rule=RULE), 0.4) == circuits


def test_parallel_derivatives_share_their_circuits():
    def circuit(p):
        qml.evolve(X(0) + p[0] * Z(0) - 2 * p[1] * Z(0))
        return qml.expval(Z(0))

    qnode = ours(circuit, rule=RULE)
    assert gradient_circuits(qnode, [0.4, 0.5]) == 2
    assert jacobian(qnode, [0.4, 0.5]) == pytest.approx(truth(circuit, [0.4, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("rule", [RULE, sps.Overshifted(tolerance=1e-3)])
def test_fewer_shots_than_circuits_leave_no_bias(rule):
    gate = random_gate(np.random.default_rng(2), 2)
    tape = qml.workflow.construct_tape(ours(gate_circuit(*gate), shots=1))(pnp.array(0.3))
    rng, device, samples = np.random.default_rng(0), qml.device("default.qubit"), []
    for _ in range(200):
        tapes, recombine = sps.stochastic_shift(tape, rule=rule, seed=rng)
        samples.append(recombine([device.execute(sent.copy(shots=None)) for sent in tapes]))
    exact = frechet(*gate[:2], 0.3, gate[2], [0, 1])
    assert is_unbiased(samples, exact)
    assert not is_unbiased(samples, exact + 1)


@pytest.mark.parametrize("rule", [RULE, sps.Overshifted(), sps.Auto()])
@pytest.mark.parametrize("method", ["overlap", "swap"])
def test_the_metric_tensor(rule, method):
    found = sps.metric_tensor(ours(mixed_circuit, rule=rule), method=method)(pnp.array(MIXED_AT))
    assert found == pytest.approx(metric_truth(mixed_circuit, MIXED_AT), abs=1e-7)
