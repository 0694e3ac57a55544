"""Quantum control with a drift: piecewise-constant pulses, and the fidelity of a gate."""

from collections.abc import Callable, Sequence

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from . import arrays
from .arrays import Tensor
from .checks import check_count


def piecewise_evolution(
    drift: Operator, controls: Sequence[Operator], amplitudes: Tensor, duration: Tensor
) -> list[Operator]:
    """Evolve under ``drift + Σ_j amplitudes[k, j] * controls[j]`` in equal slices of time.

    Args:
        drift: the Hamiltonian that is always on.
        controls: the operators that the pulses drive.
        amplitudes: a row per slice and a column per control; for one control, a vector will do.
        duration: of the whole pulse.

    Returns:
        The evolution of each slice, in time order. Inside a QNode they are also applied.

    >>> slices = sps.piecewise_evolution(qml.Z(0), [qml.X(0)], np.array([0.5, -0.5]), 3.0)
    >>> slices[1]
    Evolution(-1.5j Z(0) + -0.5 * X(0))
    """
    controls = [controls] if isinstance(controls, Operator) else controls
    if isinstance(amplitudes, list | tuple):
        amplitudes = qml.math.stack(amplitudes)
    shape = tuple(qml.math.shape(amplitudes))
    if len(shape) == 1 and len(controls) == 1:
        amplitudes = amplitudes[:, None]
    elif len(shape) != 2 or shape[1] != len(controls):
        raise ValueError(
            f"piecewise_evolution: the amplitudes have the shape {shape}. They need a row for each "
            f"slice and a column for each of the {len(controls)} controls."
        )
    return [
        qml.evolve(
            qml.sum(drift, *(qml.s_prod(amplitudes[k, j], op) for j, op in enumerate(controls))),
            duration / shape[0],
        )
        for k in range(shape[0])
    ]


def fourier_amplitudes(
    amplitudes: Tensor, phases: Tensor, frequencies: Tensor, duration: Tensor, num_slices: int
) -> Tensor:
    """``Σ_m amplitudes[m] · cos(frequencies[m] · t + phases[m])`` in the middle of each slice.

    Args:
        amplitudes: of the shape ``(frequency,)``, or ``(frequency, control)`` for several controls.
        phases: of the same shape, in radians.
        frequencies: a vector of angular frequencies.
        duration: of the whole pulse.
        num_slices: how many slices of equal length it has.

    Returns:
        An array of the shape ``(slice,)`` or ``(slice, control)``, for `piecewise_evolution`.

    >>> sps.fourier_amplitudes(np.array([2.0]), np.array([0.0]), [np.pi], 1.0, 2).round(3)
    array([ 1.414, -1.414])
    """
    check_count("num_slices", num_slices)
    amplitudes, phases, frequencies = (
        qml.math.stack(values) if isinstance(values, list | tuple) else values
        for values in (amplitudes, phases, frequencies)
    )
    shapes = [tuple(qml.math.shape(values)) for values in (amplitudes, phases, frequencies)]
    if shapes[0] != shapes[1] or not shapes[0] or shapes[2] != shapes[0][:1]:
        raise ValueError(
            f"fourier_amplitudes: the amplitudes, phases and frequencies have the shapes {shapes}. "
            "The first two must be equal, with a row for each frequency."
        )
    times = arrays.product(duration, (np.arange(num_slices) + 0.5) / num_slices)
    angles = arrays.product(times[:, None], frequencies)
    angles = arrays.add(angles[..., None] if len(shapes[0]) > 1 else angles, phases)
    return qml.math.sum(arrays.product(amplitudes, qml.math.cos(angles)), axis=1)


def gate_fidelity(
    evolution: Callable[[], object],
    target: Operator | Tensor,
    wires: WiresLike,
    ancillas: WiresLike,
) -> ExpectationMP:
    """Measure ``|Tr G†U|²/d²`` for the gates ``U`` of ``evolution`` and a target ``G``.

    Call it inside a QNode and return the result. It prepares a Bell pair between each wire and its
    ancilla, applies ``U`` and ``G†``, and measures whether the pairs are intact.

    Args:
        evolution: a function of no arguments that applies gates to ``wires``.
        target: an operator on those wires, or a matrix in their order.
        wires: the wires of the gate.
        ancillas: as many other wires.

    Returns:
        The measurement, whose value is one number between 0 and 1.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def fidelity(angle):
    ...     return sps.gate_fidelity(lambda: qml.RX(angle, 0), qml.X(0), wires=[0], ancillas=[1])
    >>> print(f"{fidelity(np.pi / 2):.2f} {fidelity(np.pi):.2f}")
    0.50 1.00
    """
    wires, ancillas = Wires(wires), Wires(ancillas)
    target = target if isinstance(target, Operator) else qml.QubitUnitary(target, wires=wires)
    qml.QueuingManager.remove(target)
    if len(wires + ancillas) != 2 * len(wires) or len(ancillas) != len(wires):
        raise ValueError(
            f"gate_fidelity needs one ancilla for each of the wires {wires.tolist()}, all distinct "
            f"from them, and got {ancillas.tolist()}."
        )
    if not wires.contains_wires(target.wires):
        raise ValueError(
            f"gate_fidelity: the target acts on {target.wires.tolist()}, which is not within the "
            f"wires {wires.tolist()}."
        )

    if not callable(evolution):
        raise TypeError(
            "gate_fidelity: evolution must be a function of no arguments that applies the gates, "
            "as in lambda: qml.evolve(H, t)."
        )
    gates = qml.tape.make_qscript(evolution)()
    if touched := [wire for wire in gates.wires if wire in ancillas]:
        raise ValueError(
            f"gate_fidelity: the evolution acts on the ancillas {touched}. Choose ancillas that "
            "it leaves alone."
        )

    def entangle() -> None:
        for wire, ancilla in zip(wires, ancillas, strict=True):
            qml.Hadamard([ancilla])
            qml.CNOT([ancilla, wire])

    entangle()
    for gate in gates.operations:
        qml.apply(gate)
    qml.adjoint(target, lazy=False)
    qml.adjoint(entangle, lazy=False)()
    return qml.expval(qml.Projector([0] * 2 * len(wires), wires=wires + ancillas))
