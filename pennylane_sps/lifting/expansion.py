"""Rewriting a user's tape so that every trainable parameter is a real number with a rule."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..algebra.reader import DECLARED, Flag, Marks
from ..arrays import Tensor
from ..evolutions.shortening import shortened
from ..gates.base import Gate
from ..host.rebinding import reassembled, with_data
from ..host.recording import quietly
from ..kernels.pauli import MAX_DENSE_WIRES
from ..lowering.choice import Lowering
from ..rules.ordinary import shift_table
from ..tapes.parameters import unbatched, with_observable, with_operations
from ..tapes.postprocessing import Postprocess, only, stacked
from . import recognise, templates
from .observables import linear_in_parameters, without_sparse
from .pulses import hidden_in_shapes
from .recognise import Lifted


def _settings(op: Operator) -> Iterator[Any]:
    """The hyperparameters of an operator, with nested lists opened."""
    pending = list(op.hyperparameters.values())
    while pending:
        if isinstance(value := pending.pop(), list | tuple):
            pending += value
        else:
            yield value


def all_values(op: Operator) -> Iterator[Tensor]:
    """The parameters of an operator, including those that ``op.data`` does not show."""
    yield from map(arrays.reassembled, op.data)
    if isinstance(op, qml.ops.Sum) and op.pauli_rep is not None:
        return  # a sum of Pauli words shows all that it has
    if isinstance(op, qml.pulse.ParametrizedEvolution):
        yield from (op.t, *op.H.coeffs_fixed, *hidden_in_shapes(op))
        yield from (value for term in op.H.ops for value in all_values(term))
    for value in _settings(op):
        if isinstance(value, Operator):
            yield from all_values(value)
        elif hasattr(value, "dtype"):
            yield value


def _hides_values(op: Operator, marks: Marks) -> bool:
    """Whether the operation holds a value that may be trained and is not in ``op.data``."""
    shown = {id(datum) for datum in op.data}
    return any(id(value) not in shown and marks.keeps(value) for value in all_values(op))


def holds_evolution(op: Operator) -> bool:
    """Whether the operation is an evolution, or has one somewhere in its decomposition."""
    if recognise.is_evolution(op):
        return True
    if any(isinstance(value, Operator) and holds_evolution(value) for value in _settings(op)):
        return True
    # A user's own template, or one that wraps a function, may build anything.
    is_open = not type(op).__module__.startswith("pennylane") or isinstance(op, _OPEN_TEMPLATES)
    return is_open and op.has_decomposition and any(map(holds_evolution, op.decomposition()))


_OPEN_TEMPLATES = (qml.TrotterizedQfunc, qml.QDrift, qml.templates.SubroutineOp)


def _is_pennylane_scalar(value: Tensor) -> bool:
    return isinstance(value, np.generic) and arrays.framework(value) != "numpy"


class Expander:
    """Lifts evolutions and opens templates, and follows which parameters are trainable.

    Args:
        marks: tells which values are trained.
        lowering: what the device is to receive for each evolution.
    """

    def __init__(self, marks: Marks, lowering: Lowering) -> None:
        self.marks = marks
        self.lowering = lowering

    def __call__(self, tape: QuantumScript) -> tuple[list[QuantumScript], Postprocess]:
        """The lifted tape, or one for each input of a batch, and what joins their results."""
        if not tape.shots and self.lowering.device.default_shots:  # it would sample all the same
            shots = self.lowering.device.default_shots
            tape = QuantumScript(tape.operations, tape.measurements, shots, tape.trainable_params)
        with quietly():
            expanded = self._expand(tape)
            # One tape for each input, if the batch runs through something to differentiate.
            if any(self._splits_batch(op, tape) for op in expanded.operations):
                return unbatched(expanded), stacked
        return [expanded], only

    def _expand(self, tape: QuantumScript) -> QuantumScript:
        flags = self._flags(tape)
        # With no wires named, a measurement orders them by first use; lowering must not change it.
        pins_order = any(not mp.wires for mp in tape.measurements)
        pins_order &= self.lowering.device.analog is None  # it has its own, and takes no gate
        parts: list[tuple[Any, list[bool]]] = []
        used: set = set()
        for op, declared in zip(tape.operations, flags, strict=False):
            op, is_first = reassembled(op), used.isdisjoint(op.wires)
            used.update(op.wires)
            gates = templates.from_zero_state(op, self.marks) if is_first else [op]
            parts_of_op = [self.operation(gate, declared if gate is op else []) for gate in gates]
            for lifted in chain.from_iterable(parts_of_op):
                if pins_order and lifted.op is not op:
                    parts += [(qml.Identity(wire), []) for wire in op.wires]
                parts.append(lifted)
        num_operations = len(parts)
        pairs = zip(tape.measurements, flags[len(tape.operations) :], strict=True)
        parts += [self._measurement(mp, marked, tape) for mp, marked in pairs]
        items = [item for item, _ in parts]
        if len(items) == len(tape) and all(a is b for a, b in zip(items, tape, strict=True)):
            return tape.copy()
        marked = [flag for _, part_flags in parts for flag in part_flags]
        return QuantumScript(
            items[:num_operations],
            items[num_operations:],
            shots=tape.shots,
            trainable_params=[index for index, flag in enumerate(marked) if flag],
        )

    def _flags(self, tape: QuantumScript) -> list[list[Flag]]:
        """What the tape says about each datum of each operation and measurement."""
        if self.marks is not DECLARED:
            return [[] for _ in tape]
        marked = set(tape.trainable_params)
        if len(marked) == len(tape.par_info):  # the default, which only plain numbers rely on
            values = [v for op in tape.operations for v in all_values(op)] + tape.get_parameters()
            if any(map(arrays.requires_grad, values)):
                return [[] for _ in tape]
        flags: list[list[Flag]] = [[] for _ in tape]
        for index, info in enumerate(tape.par_info):
            flags[info["op_idx"]].append(index in marked)
        return flags

    def _resolved(self, op: Operator, flags: Sequence[Flag]) -> list[bool]:
        return [bool(flag) for flag in flags] or [self.marks.trains(datum) for datum in op.data]

    def operation(self, op: Operator, flags: Sequence[Flag]) -> list[Lifted]:
        """The operations that stand for one of the user's. ``flags`` may be empty."""
        if isinstance(op, qml.ops.Conditional):
            parts = self.operation(op.base, flags)
            if len(parts) == 1 and parts[0].op is op.base:
                return [Lifted(op, parts[0].flags)]
            return [Lifted(qml.ops.Conditional(op.meas_val, p.op), p.flags) for p in parts]
        if isinstance(op, qml.ops.Sum | qml.ops.SProd | qml.Hermitian):
            self._check_unitary(op)
        if recognise.is_evolution(op):
            return self._shortened(recognise.lift(op, flags, self.marks, self.lowering))
        op = templates.with_positive_powers(op)
        if isinstance(op, Gate) or not self.must_open(op):
            return [Lifted(self._without_constants(op), self._resolved(op, flags))]
        plain = [flag and arrays.framework(d) == "numpy" for flag, d in zip(flags, op.data)]  # noqa: B905
        if any(plain) or not op.has_decomposition:
            raise ValueError(
                f"{op.name} holds an evolution or a trainable value that can only be reached by "
                "decomposing it, and that would lose track of its parameters. Apply the gates "
                "inside it directly, or mark what is trainable with requires_grad."
            )
        return [
            lifted
            for part in templates.opened(op, self.marks)
            for lifted in self.operation(part, [])
        ]

    def _shortened(self, lifted: Lifted) -> list[Lifted]:
        """The gate, or the product of narrower gates that a noisy machine runs better."""
        if (pieces := shortened(lifted.op)) is None:
            return [lifted]
        return [Lifted(gate, [lifted.flags[k] for k in origins]) for gate, origins in pieces]

    def _check_unitary(self, op: Operator) -> None:
        if not any(map(arrays.is_traced, op.data)) and len(op.wires) <= MAX_DENSE_WIRES:
            matrix = arrays.to_numpy(qml.matrix(op))
            if matrix.ndim == 2 and np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix))):
                return
        raise ValueError(
            f"A {op.name} on the wires {op.wires.tolist()} is applied as a gate, and is not a "
            "fixed unitary. PennyLane records every operator that is built inside a QNode and left "
            "over, as by .terms() or .pauli_rep. Build the Hamiltonian outside the QNode."
        )

    def must_open(self, op: Operator) -> bool:
        """Whether the operation must be decomposed to reach a trained value or an evolution."""
        if templates.is_sealed(op, self.marks):
            return False
        if op.hyperparameters and _hides_values(op, self.marks):
            return True
        varying = [index for index, datum in enumerate(op.data) if self.marks.keeps(datum)]
        if any(shift_table(op, index) is None for index in varying) and op.has_decomposition:
            return True
        return holds_evolution(op) or templates.hides_batch(op)

    def _without_constants(self, op: Operator) -> Operator:
        """The operation with plain numbers for the PennyLane tensors that are not trained.

        Such a tensor counts as trainable even if autograd is not differentiating it. Its scalar
        types, such as ``qml.numpy.int64``, also crash PennyLane's conversion to NumPy.
        """
        idle = [
            (arrays.requires_grad(d) or _is_pennylane_scalar(d)) and not self.marks.keeps(d)
            for d in op.data
        ]
        if not any(idle):
            return op
        data = [arrays.to_numpy(d) if cut else d for d, cut in zip(op.data, idle, strict=True)]
        return with_data(op, data)

    def _measurement(
        self, mp: MeasurementProcess, flags: Sequence[Flag], tape: QuantumScript
    ) -> tuple[MeasurementProcess, list[bool]]:
        if mp.obs is None:
            return mp, []
        obs = reassembled(mp.obs)
        obs, marked = self._without_constants(obs), self._resolved(obs, flags)
        mp, marked = without_sparse(with_observable(mp, obs), marked, tape)
        return linear_in_parameters(mp, marked, self.marks)

    def _splits_batch(self, op: Operator, tape: QuantumScript) -> bool:
        """Whether the operation's batch makes each input need a tape of its own."""
        if not any(getattr(datum, "ndim", 0) for datum in op.data) or op.batch_size is None:
            return False
        is_new = isinstance(getattr(op, "base", op), Gate) and all(op is not old for old in tape)
        # Devices may lose a batch axis of length one, or drop a global phase with its batch.
        may_vanish = op.batch_size == 1 or "GlobalPhase" in op.name
        return is_new or may_vanish or any(map(self.marks.keeps, op.data))


def evolutions_lifted(tape: QuantumScript, lowering: Lowering) -> QuantumScript:
    """The tape with its evolutions lifted, and its other gates as they are."""
    expander = Expander(DECLARED, lowering.as_written())
    with quietly():
        parts = [
            [lifted.op for lifted in expander.operation(op, [])] if holds_evolution(op) else [op]
            for op in tape.operations
        ]
    return with_operations(tape, [op for part in parts for op in part])
