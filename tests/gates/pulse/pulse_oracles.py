"""Pulse programs as SciPy integrates them. Nothing here uses our code or PennyLane's solver."""

from itertools import pairwise

import numpy as np
import pennylane as qml
from oracles import differences
from scipy.integrate import solve_ivp


def matrices(wires, *operators):
    return [qml.matrix(op, wire_order=range(wires)) for op in operators]


def evolved(hamiltonian, times, state):
    """Under a matrix that is smooth between consecutive times."""
    for low, high in pairwise(times):
        inside = sorted([low + 1e-13 * (high - low), high - 1e-13 * (high - low)])

        def motion(t, y, inside=inside):
            return (
                -1j
                * (hamiltonian(min(max(t, inside[0]), inside[1])) @ y.reshape(state.shape)).ravel()
            )

        run = solve_ivp(motion, (low, high), state.ravel() + 0j, "DOP853", rtol=1e-12, atol=1e-13)
        state = run.y[:, -1].reshape(state.shape)
    return state


def gradient(model, observable, x, step=2e-3):
    """From |0…0⟩. ``model(x)`` is a matrix as a function of time, and the times that it spans."""

    def value(own):
        state = evolved(*model(own), np.eye(len(observable))[0])
        return np.real(state.conj() @ observable @ state)

    return differences(value, x, step)
