"""Which operations can influence which."""

from collections.abc import Iterator

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..gates.base import Gate


def core_of(op: Operator) -> Operator:
    """The gate itself, if ``qml.cond`` makes it depend on a measurement."""
    return op.base if isinstance(op, qml.ops.Conditional) else op


def postselects(op: Operator) -> bool:
    return isinstance(op, qml.Projector) or getattr(op, "postselect", None) is not None


def has_mid_measurement(tape: QuantumScript) -> bool:
    return any(isinstance(op, qml.ops.MidMeasure | qml.ops.PauliMeasure) for op in tape.operations)


def _conditions(op: Operator) -> set:
    """The wires whose measured values decide whether the operation runs."""
    return set(op.meas_val.wires) if isinstance(op, qml.ops.Conditional) else set()


def light_cone(tape: QuantumScript) -> dict[int, Operator]:
    """The operations that can change a measurement, by their index.

    Each of our gates is marked so that it leaves out the terms that cannot.
    """
    wires = {wire for mp in tape.measurements for wire in mp.wires or tape.wires}
    found = {}
    for index, op in reversed(list(enumerate(tape.operations))):
        if op.wires and wires.isdisjoint(op.wires) and not postselects(op):
            continue
        if isinstance(core := core_of(op), Gate):
            found[index], wires = core.seen_from(wires)
        else:
            found[index] = core
            wires.update(op.wires)
        wires.update(_conditions(op))
    return found


def reached_from(tape: QuantumScript, index: int) -> Iterator[Operator]:
    """The later operations that one operation can influence."""
    wires = set(tape[index].wires)
    for op in tape.operations[index + 1 :]:
        if not wires.isdisjoint({*op.wires, *_conditions(op)}):
            wires.update(op.wires)
            yield op
