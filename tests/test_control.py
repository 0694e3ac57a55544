"""Piecewise-constant control."""

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, jacobian, ours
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
