"""What a device receives in place of our evolution."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from ... import arrays
from ...algebra.polynomial import sum_operator
from ...arrays import Tensor
from ...devices.capabilities import Capabilities
from ...kernels import pauli
from ...kernels.pauli import MAX_DENSE_WIRES, Words
from ..rotations import rotation
from ..static import StaticGate

Kind = Literal["auto", "unitary", "trotter", "native"]

DEFAULT_TROTTER_ERROR = 1e-3
MAX_ROTATIONS = 1_000_000


@dataclass(frozen=True)
class Lowering:
    """How to lower, and the error in operator norm that a Trotter product may have.

    A device decomposes before PennyLane converts parameters to NumPy. If our own rule supplies the
    gradient, the framework has no use for that decomposition, and it ``detaches`` from it.
    """

    kind: Kind = "auto"
    trotter_error: float = DEFAULT_TROTTER_ERROR
    detaches: bool = False
    device: Capabilities = field(default_factory=Capabilities)


def check_dense(origin: str, num_wires: int) -> None:
    if num_wires > MAX_DENSE_WIRES:
        raise ValueError(
            f"{origin} acts on {num_wires} wires, and a dense matrix is limited to "
            f'{MAX_DENSE_WIRES}. Use lowering="trotter", or default.qubit with lowering="auto", '
            "which needs no matrix."
        )


def lower(gate: StaticGate, lowering: Lowering, unitary: Callable[[], Tensor]) -> list[Operator]:
    kind, exponent = lowering.kind, gate.exponent
    commuting = [
        not pauli.anticommutation(exponent.words_of(group)).any()
        for group in range(len(exponent.members))
    ]
    is_narrow = len(gate.wires) <= MAX_DENSE_WIRES
    if kind == "unitary" or (kind == "auto" and is_narrow and not all(commuting)):
        return [qml.QubitUnitary(unitary(), wires=gate.wires)]
    if kind == "auto" and not all(commuting):
        warnings.warn(
            f"{gate.origin} on {len(gate.wires)} wires is too wide for a dense matrix on this "
            "device, so it is approximated by a Trotter product with an error of at most "
            f'{lowering.trotter_error:g}. Set lowering="trotter" to accept that, and '
            "trotter_error to change it; default.qubit runs the gate exactly.",
            stacklevel=2,
        )
    *values, start, stop = (arrays.unless_traced(datum) for datum in gate.data)
    coefficients = exponent.coefficients(values)
    stretches = exponent.stretches(start, stop)
    allowed = lowering.trotter_error / max(1, sum(not commuting[g] for _, g, _ in stretches))
    operations = []
    for _, group, amount in stretches:
        words, own = (
            exponent.words_of(group),
            [coefficients[..., k] for k in exponent.members[group]],
        )
        own = [arrays.unless_traced(coefficient) for coefficient in own]
        if kind == "native":
            operations.append(_native(words, own, amount, gate.wires))
            continue
        angles = [arrays.product(coefficient, amount) for coefficient in own]
        if commuting[group]:
            operations += [rotation(w, a, gate.wires) for w, a in zip(words, angles, strict=True)]
        else:
            operations += _trotter(gate, words, angles, allowed)
    return operations


def _native(words: Words, coefficients: list[Tensor], amount: Tensor, wires: Wires) -> Operator:
    if arrays.is_abstract(*coefficients):
        raise ValueError(
            'lowering="native" cannot pass values traced by jax.jit to the device. Give the '
            "device an integer seed, and differentiate once, through diff_method."
        )
    return qml.evolve(sum_operator(words, [-c for c in coefficients], wires), amount)


def trotter_steps(words: Words, sizes: np.ndarray, allowed: float) -> int:
    """Steps after which the symmetric product is within ``allowed`` of the exponential.

    With S the sum of the terms after H, one step is off by at most
    ``Σ_H ‖[S, [S, H]]‖/12 + ‖[H, [H, S]]‖/24`` (Childs et al., arXiv:1912.08854), and ``r``
    steps by ``1/r²`` of that.
    """
    later = np.cumsum(sizes[::-1])[::-1] - sizes
    later_clashes = np.triu(pauli.anticommutation(words)) @ sizes
    one_step = (sizes * later_clashes) @ (later / 3 + sizes / 6)
    return max(1, math.ceil(math.sqrt(one_step / allowed)))


def _trotter(
    gate: StaticGate, words: Words, angles: list[Tensor], allowed: float
) -> list[Operator]:
    if arrays.is_abstract(*angles):
        raise ValueError(
            f"The number of Trotter steps for {gate.origin} depends on values that jax.jit hides. "
            "Give the device an integer seed, and differentiate once, through diff_method."
        )
    sizes = np.array([np.abs(arrays.to_numpy(angle)).max() for angle in angles])
    steps = trotter_steps(words, sizes * [not pauli.is_identity(w) for w in words], allowed)
    if 2 * steps * len(words) > MAX_ROTATIONS:
        raise ValueError(
            f"{gate.origin} needs {steps} Trotter steps, past the limit of {MAX_ROTATIONS} "
            "rotations a gate. Raise trotter_error, or shorten the evolution (with sps.Nyquist, "
            "set max_shift)."
        )

    def turn(index: int, fraction: float) -> Operator:
        return rotation(words[index], angles[index] * (fraction / steps), gate.wires)

    # Each step runs out and back; the two halves of its first and last word are joined.
    outward = [turn(index, 0.5) for index in range(1, len(words) - 1)]
    body = [*outward, turn(-1, 1.0), *outward[::-1]]
    return [turn(0, 0.5), *([*body, turn(0, 1.0)] * (steps - 1)), *body, turn(0, 0.5)]
