"""What a device receives in place of our evolution."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..algebra.polynomial import sum_operator
from ..arrays import Tensor
from ..devices.capabilities import Capabilities
from ..gates.static import StaticGate
from ..kernels.pauli import MAX_DENSE_WIRES, anticommutation
from ..kernels.synthesis import unitary_cost
from .elementary import matrix_gate
from .parts import Part, Planner, Stretch, stretches

Kind = Literal["auto", "unitary", "trotter", "native"]

DEFAULT_TROTTER_ERROR = 1e-3


@dataclass(frozen=True)
class Lowering:
    """How to lower, and the error in operator norm that a Trotter product may have.

    One of these is made for each call of the user's, and all its circuits share it.
    """

    kind: Kind = "auto"
    trotter_error: float = DEFAULT_TROTTER_ERROR
    device: Capabilities = field(default_factory=Capabilities)
    minds_noise: bool = False  # a gate may become a short product, if that has less error in all
    _warned: list[str] = field(default_factory=list, compare=False, repr=False)

    def as_written(self) -> "Lowering":
        """The same, but no gate is replaced by several when it is lifted."""
        return replace(self, minds_noise=False)

    def warn_once(self, message: str) -> None:
        if not self._warned:
            warnings.warn(message, stacklevel=2)
            self._warned.append(message)


def check_dense(origin: str, num_wires: int) -> None:
    if num_wires > MAX_DENSE_WIRES:
        raise ValueError(
            f"{origin} acts on {num_wires} wires, and a dense matrix is limited to "
            f'{MAX_DENSE_WIRES}. Use lowering="trotter", or default.qubit with lowering="auto", '
            "which needs no matrix."
        )


def lower(gate: StaticGate, lowering: Lowering, unitary: Callable[[], Tensor]) -> list[Operator]:
    if lowering.kind == "native":
        return [_native(stretch) for stretch in stretches(gate, gate.start, gate.stop)]
    parts = chosen_parts(gate, lowering)
    if parts is None:
        return [matrix_gate(unitary(), gate.wires, lowering.device)]
    if lowering.kind == "auto" and not all(part.is_exact for part in parts):
        lowering.warn_once(_approximation(gate, lowering))
    return [op for part in parts for op in part.make()]


def chosen_parts(gate: StaticGate, lowering: Lowering) -> list[Part] | None:
    """The parts that the gate is sent in, or None if it goes as one unitary."""
    whole = _parts(gate, lowering, *gate.span, lowering.trotter_error)
    if whole is None:
        return None
    # A short piece of a gate might save CNOTs by a product, but is as exact as the gate itself.
    allowed = 0.0 if all(part.is_exact for part in whole) else lowering.trotter_error
    return _parts(gate, lowering, gate.start, gate.stop, allowed)


def is_approximated(gate: StaticGate, lowering: Lowering) -> bool:
    """Whether the device gets a product formula of ours for the gate."""
    if lowering.kind == "native" or (lowering.kind == "auto" and lowering.device.evolves):
        return False
    if lowering.kind != "auto" or arrays.is_abstract(*gate.data):
        is_dense = lowering.kind != "trotter" and len(gate.wires) <= MAX_DENSE_WIRES
        return not (is_dense or terms_commute(gate))
    whole = _parts(gate, lowering, *gate.span, lowering.trotter_error)
    return not all(part.is_exact for part in whole or ())


def terms_commute(gate: StaticGate) -> bool:
    """Whether the words that act at the same time commute."""
    groups = range(len(gate.exponent.members))
    return not any(anticommutation(gate.exponent.words_of(group)).any() for group in groups)


def _parts(
    gate: StaticGate, lowering: Lowering, start: Tensor, stop: Tensor, allowed: float
) -> list[Part] | None:
    if lowering.kind == "unitary":
        return None
    is_auto, to_beat = lowering.kind == "auto", math.inf
    if is_auto and len(gate.wires) <= MAX_DENSE_WIRES:
        if not (lowering.device.takes_matrices or gate.is_live):
            to_beat = unitary_cost(len(gate.wires))
        elif not terms_commute(gate):
            return None
    planner = Planner(gate.origin, lowering.device, allowed, is_auto and not gate.is_live)
    return planner.parts(stretches(gate, start, stop), to_beat)


def _approximation(gate: StaticGate, lowering: Lowering) -> str:
    whole = _parts(gate, lowering, *gate.span, lowering.trotter_error) or []
    width = len(gate.wires)
    exactly = (
        f'lowering="unitary" is exact, with {unitary_cost(width):,}'
        if width <= MAX_DENSE_WIRES
        else "It is too wide for a dense matrix; default.qubit runs it exactly"
    )
    return (
        f"{gate.origin} on {width} wires is approximated by a Trotter product of "
        f"{sum(part.cost for part in whole):,} two-qubit gates, with an error of at most "
        f'{lowering.trotter_error:g}. {exactly}. Set lowering="trotter" to accept the product, '
        "and trotter_error to change its error."
    )


def _native(stretch: Stretch) -> Operator:
    if arrays.is_abstract(*stretch.coefficients):
        raise ValueError(
            'lowering="native" cannot pass values traced by jax.jit to the device. Give the '
            "device an integer seed, and differentiate once, through diff_method."
        )
    negated = [-coefficient for coefficient in stretch.coefficients]
    return qml.evolve(sum_operator(stretch.words, negated, stretch.wires), stretch.amount)
