"""Trained plain numbers in PennyLane's Rydberg Hamiltonians.

``qml.pulse.drive`` and the transmon Hamiltonians need no patch: they never look at a value.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pulse import HardwareHamiltonian, HardwarePulse
from pennylane.wires import WiresLike

from .. import arrays
from ..arrays import Tensor
from . import marks
from .arithmetic import stacked
from .patching import patch
from .recording import quietly
from .scope import LOST, is_trained, trained_in


def install() -> None:
    patch("pennylane.pulse:rydberg_drive", LOST, in_place=True)(_drive)
    harm = "the positions of atoms cannot be trained"
    patch("pennylane.pulse:rydberg_interaction", harm, in_place=True)(_interaction)


def _drive(
    original: Callable, amplitude: Any, phase: Any, detuning: Any, wires: WiresLike
) -> HardwareHamiltonian:
    """PennyLane leaves out an amplitude or a detuning near 0, and under jit it cannot tell."""
    if not (trained := list(filter(is_trained, (amplitude, detuning)))):
        return original(amplitude, phase, detuning, wires)
    if arrays.is_abstract(*trained) or not (
        _is_kept(amplitude, False) or _is_kept(detuning, False)
    ):
        marks.unsupported(trained)
    coefficients, terms = [], []
    with quietly():
        if _is_kept(amplitude):
            driving = qml.pulse.drive(amplitude, phase, wires)
            coefficients, terms = driving.coeffs, driving.ops
        if _is_kept(detuning):
            coefficients, terms = [*coefficients, detuning], terms + original(0, 0, 1, wires).ops
    pulses = [HardwarePulse(amplitude, phase, detuning, wires)]
    return HardwareHamiltonian(coefficients, terms, pulses=pulses)


def _is_kept(field: Any, by_us: bool = True) -> bool:
    """Whether a field of a drive gets its terms, from us or else from PennyLane alone."""
    if callable(field) or (by_us and is_trained(field)):
        return True
    return not np.isclose(arrays.to_numpy(field), 0)


def _interaction(
    original: Callable,
    register: Any,
    wires: WiresLike = None,
    interaction_coeff: Tensor = 862690,
    max_distance: float = np.inf,
) -> HardwareHamiltonian:
    """PennyLane measures the distances of the atoms with NumPy, which no framework can follow."""
    # The transform matches a traced JAX circuit with an untraced one, so both must be built alike.
    trained = [
        x for x in trained_in(register) if arrays.is_traced(x) or arrays.framework(x) == "jax"
    ]
    if not trained:
        return original(register, wires, interaction_coeff, max_distance)
    marks.unsupported(trained)
    with quietly():  # any positions give the operators, one for each pair
        layout = original([[float(place)] for place in range(len(register))], wires)
    strengths = []
    for first, second in combinations(stacked(register), 2):
        squared = qml.math.sum((first - second) ** 2) * 1.0
        strength = arrays.product(2 * np.pi * interaction_coeff, 1 / squared**3)
        strengths.append(strength * (squared <= max_distance**2))
    settings = type(layout.settings)(register, interaction_coeff)
    return HardwareHamiltonian(strengths, layout.ops, settings=settings)
