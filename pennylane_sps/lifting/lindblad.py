"""Evolution with noise acting during the gate."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.wires import Wires

from .. import arrays
from ..algebra.exponent import Exponent
from ..algebra.polynomial import Expression, Polynomial
from ..algebra.reader import TRACED, Flag, Marks, Reader
from ..arrays import Tensor
from ..evolutions.noisy import NoisyEvolution, two_sided
from ..host.capture import capture_with_list
from ..host.recording import queued, quietly

MAX_WIRES = 5  # the superoperator has 16ⁿ entries, which then take 16 MiB


class LindbladEvolution(Operation):
    r"""Evolve for ``time`` under ``dρ/dt = −i[H, ρ] + Σ (LρL† − ½{L†L, ρ})``, on ``default.mixed``.

    The coefficients of the Hamiltonian can be trained; the time and the rates cannot.

    Args:
        hamiltonian: the Hermitian operator ``H``.
        time: the duration, not negative.
        jump_operators: the ``L``, each with the square root of its rate multiplied in. Give
            operators, or matrices on all the wires of ``hamiltonian``.

    >>> decay = 0.5 * (qml.X(0) + 1j * qml.Y(0))  # |0⟩⟨1|
    >>> @qml.qnode(qml.device("default.mixed", wires=1))
    ... def excited():
    ...     qml.X(0)
    ...     sps.LindbladEvolution(qml.Z(0), 2.0, [0.5**0.5 * decay])
    ...     return qml.probs(wires=0)
    >>> print(f"{excited()[1]:.4f}")  # exp(−0.5 × 2)
    0.3679
    """

    grad_method = None  # PennyLane's fallback, a finite difference, would be lost in shot noise

    def __init__(
        self, hamiltonian: Operator, time: Tensor, jump_operators: Sequence[Operator | Tensor]
    ) -> None:
        if not isinstance(hamiltonian, Operator) or not isinstance(jump_operators, list | tuple):
            raise TypeError(
                "LindbladEvolution takes an operator, a time and a list of jump operators, as in "
                "LindbladEvolution(qml.X(0), 1.0, [0.1 * qml.Z(0)])."
            )
        if qml.math.ndim(time) or not (arrays.is_abstract(time) or 0 <= time < np.inf):
            raise ValueError(f"LindbladEvolution needs one finite time of 0 or more, not {time}.")
        jumps = tuple(_as_operator(jump, hamiltonian.wires) for jump in jump_operators)
        wires = Wires.all_wires([op.wires for op in (hamiltonian, *jumps)])
        if len(wires) > MAX_WIRES:
            raise ValueError(
                f"LindbladEvolution acts on {len(wires)} wires, and its dense superoperator is "
                f"limited to {MAX_WIRES}. Split it into smaller gates."
            )
        self.hyperparameters.update(hamiltonian=hamiltonian, jump_operators=jumps)
        jump_data = [datum for jump in jumps for datum in jump.data]
        super().__init__(*hamiltonian.data, time, *jump_data, wires=wires)

    @property
    def hamiltonian(self) -> Operator:
        return self.hyperparameters["hamiltonian"]

    @property
    def jump_operators(self) -> tuple[Operator, ...]:
        return self.hyperparameters["jump_operators"]

    @property
    def time(self) -> Tensor:
        return self.data[len(self.hamiltonian.data)]

    @property
    def batch_size(self) -> int | None:
        return self.hamiltonian.batch_size

    def queue(self, context: Any = qml.QueuingManager) -> "LindbladEvolution":
        for op in (self.hamiltonian, *self.jump_operators):
            context.remove(op)
        context.append(self)
        return self

    def map_wires(self, wire_map: dict[Hashable, Hashable]) -> "LindbladEvolution":
        with quietly():
            jumps = [jump.map_wires(wire_map) for jump in self.jump_operators]
            return LindbladEvolution(self.hamiltonian.map_wires(wire_map), self.time, jumps)

    def decomposition(self) -> list[Operator]:
        return queued(lambda: [lift_lindblad(self, [], TRACED)[0]])

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        return base_label or "Lindblad"

    def _flatten(self) -> tuple[tuple, tuple]:
        return (self.hamiltonian, self.time, self.jump_operators), ()

    @classmethod
    def _unflatten(cls, data: tuple, metadata: tuple) -> "LindbladEvolution":
        return cls(*data)


capture_with_list(LindbladEvolution)


@qml.ops.functions.bind_new_parameters.register
def _rebind(op: LindbladEvolution, params: Sequence[Tensor]) -> LindbladEvolution:
    remaining = iter(params)

    def rebound(part: Operator) -> Operator:
        return qml.ops.functions.bind_new_parameters(part, [next(remaining) for _ in part.data])

    hamiltonian, time = rebound(op.hamiltonian), next(remaining)
    return LindbladEvolution(hamiltonian, time, [rebound(jump) for jump in op.jump_operators])


def _as_operator(jump: Operator | Tensor, wires: Wires) -> Operator:
    if isinstance(jump, qml.operation.Channel):
        raise ValueError(
            f"LindbladEvolution: {jump.name} is a channel, not a jump operator. For decay at the "
            "rate g, give g**0.5 * (qml.X(0) + 1j * qml.Y(0)) / 2."
        )
    if isinstance(jump, Operator):
        return jump
    if qml.math.shape(jump) != (2 ** len(wires),) * 2:
        raise ValueError(
            f"LindbladEvolution: a jump matrix of shape {qml.math.shape(jump)} does not fit the "
            f"{len(wires)} wires of the Hamiltonian. Give it as an operator, which names its wires."
        )
    matrix = qml.math.array(jump) if isinstance(jump, list) else jump
    dagger = qml.math.conj(qml.math.T(matrix))
    with quietly():
        real, imaginary = (matrix + dagger) / 2, (matrix - dagger) / 2j
        return qml.Hermitian(real, wires) + 1j * qml.Hermitian(imaginary, wires)


def _dissipator(op: LindbladEvolution) -> Tensor:
    """The noise's share of the generator, times the duration, on the flattened density matrix."""
    identity = np.eye(2 ** len(op.wires))
    total = np.zeros((identity.size,) * 2, dtype=complex)
    for jump in op.jump_operators:
        matrix = qml.matrix(jump, wire_order=op.wires)
        dagger = qml.math.conj(qml.math.T(matrix))
        loss = -arrays.contract(dagger, matrix) / 2
        for left, right in ((matrix, dagger), (loss, identity), (identity, loss)):
            total = arrays.add(total, two_sided(left, right))
    return arrays.product(op.time, total)


def lift_lindblad(
    op: LindbladEvolution, flags: Sequence[Flag], marks: Marks
) -> tuple[NoisyEvolution, list[bool]]:
    """Our channel for the operation, and for each of its parameters whether it is trained."""
    reader = Reader(op.name, flags, marks)
    hamiltonian = reader.operator(op.hamiltonian)
    generator = Expression.number(-1) * reader.scalar(op.time) * hamiltonian
    polynomial, groups = Polynomial.from_groups([generator], len(reader.values), op.wires)
    exponent = Exponent(polynomial, groups, origin=op.name)
    if not reader.settle(polynomial):
        raise exponent.not_unitary()
    first = len(op.hamiltonian.data)
    given = [*flags, *[None] * len(op.data)][first : len(op.data)]
    pairs = zip(op.data[first:], given, strict=True)
    trains_noise = any(marks.trains(datum) if flag is None else flag for datum, flag in pairs)
    dissipator = _dissipator(op)
    if not (arrays.is_abstract(dissipator) or np.isfinite(arrays.to_numpy(dissipator)).all()):
        raise ValueError("LindbladEvolution has a NaN or infinite jump operator. Check the rates.")
    if not marks.keeps(dissipator):
        dissipator = arrays.to_numpy(dissipator)
    gate = NoisyEvolution(*reader.values, dissipator, 0.0, 1.0, wires=op.wires, exponent=exponent)
    exponent.check(reader.values)
    return gate, [*reader.trainable, trains_noise, False, False]
