"""The fit of pulse shapes, and the integrator."""

import numpy as np
import pytest
from pulse_oracles import evolved

from pennylane_sps.kernels import driven, envelope
from pennylane_sps.kernels.pauli import PauliSum

JUMP = 0.6180339887


def functions(t):
    """Two coefficients, then the direction in which each is shifted."""
    return np.stack([1 + 0 * t, 3 * np.sin(9 * t) + (t > JUMP), 0 * t, np.exp(-4 * t**2)], axis=-1)


def system(wires):
    rng = np.random.default_rng(wires)
    words = [
        tuple("".join(rng.choice(list(letters), wires)) for _ in range(4))
        for letters in ("IZX", "IXYZ")
    ]
    sums = [PauliSum(group, rng.normal(size=4)) for group in words]
    first, second = (operator.dense() for operator in sums)

    def hamiltonian(shift):
        return lambda t: first + functions(t) @ [0, 1, 0, shift] * second

    return driven.Driven(sums, envelope.fit(functions, 0.0, 1.0)), hamiltonian


def test_a_fit_finds_jumps_and_corners():
    fitted = envelope.fit(lambda t: np.stack([t > JUMP, abs(t - 0.3)], axis=1) * 1.0, 0.0, 1.0)
    assert fitted.breaks == pytest.approx([0, 0.3, JUMP, 1], abs=1e-6)
    beside = np.array([JUMP - 1e-12, JUMP + 1e-12])
    assert fitted(beside) == pytest.approx(np.column_stack([[0, 1], beside - 0.3]), abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "starts, stops, shifts, shared",
    [
        ([0.0], [1.0], [0.0], True),
        ([0.0], [1.0], [0.1, -2.0, 30.0], True),
        ([1.0], [0.0], [0.5, 0.0], False),
        ([0.0], [0.0, 0.3, 0.8], [0.0], True),
        ([0.7, 0.2, 1.0], [1.0], [0.0], False),
        ([0.9, 0.1], [0.2, 0.5], [0.0], False),
    ],
)
@pytest.mark.parametrize("wires, limit", [(2, None), (3, "TERM"), (3, "STORED"), (7, "STORED")])
def test_every_path_through_the_integrator(
    wires, limit, starts, stops, shifts, shared, monkeypatch
):
    if limit:
        monkeypatch.setattr(driven, f"_MAX_{limit}_BYTES", 0)
    kernel, hamiltonian = system(wires)
    settings = np.broadcast_arrays(starts, stops, shifts)
    count = len(settings[0])
    states = np.random.default_rng(0).normal(size=(2**wires, 1 if shared else count, 2)) + 0j
    found = kernel.evolve(*settings, states)
    for index, (start, stop, shift) in enumerate(zip(*settings, strict=True)):
        times = [start, *[JUMP] * bool(min(start, stop) < JUMP < max(start, stop)), stop]
        expected = evolved(hamiltonian(shift), times, states[:, 0 if shared else index])
        assert found[:, index] == pytest.approx(expected, abs=1e-9)
