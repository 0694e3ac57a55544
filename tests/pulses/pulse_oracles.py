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
    shape = state.shape

    def motion(t, y, earliest, latest):
        return -1j * (hamiltonian(min(max(t, earliest), latest)) @ y.reshape(shape)).ravel()

    for span in pairwise(times):
        inside = min(span) + 1e-13, max(span) - 1e-13
        run = solve_ivp(
            motion, span, state.ravel() + 0j, "DOP853", args=inside, rtol=1e-12, atol=1e-13
        )
        state = run.y[:, -1].reshape(shape)
    return state


def gradient(model, observable, x, step=2e-3):
    """From |0…0⟩. ``model(x)`` is a matrix as a function of time, and the times that it spans."""

    def value(point):
        state = evolved(*model(point), np.eye(len(observable))[0])
        return np.real(state.conj() @ observable @ state)

    return differences(value, x, step)
