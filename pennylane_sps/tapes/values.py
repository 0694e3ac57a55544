"""A tape with other values: one input of its batch, or plain numbers."""

from collections.abc import Sequence
from copy import copy

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from .rows import row


def unbatched(tape: QuantumScript) -> list[QuantumScript]:
    return [
        QuantumScript(
            [row(op, index) for op in tape.operations],
            tape.measurements,
            shots=tape.shots,
            trainable_params=tape.trainable_params,
        )
        for index in range(tape.batch_size)
    ]


def plain(op: Operator, keep: str = "numpy") -> Operator:
    """The operation cut off from every framework but one, in double precision."""
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(op.meas_val, plain(op.base, keep))
    if not _has_others(op.data, keep):
        return op
    kept = {keep} - {"numpy"}  # NumPy's own values are still widened
    data = [d if arrays.framework(d) in kept else arrays.to_numpy(d) for d in op.data]
    return qml.ops.functions.bind_new_parameters(op, data)


def with_plain_values(tape: QuantumScript, keep: str = "numpy") -> QuantumScript:
    """The tape with `plain` operations and observables."""
    measurements = [copy(mp) for mp in tape.measurements]
    for mp in measurements:
        mp.obs = None if mp.obs is None else plain(mp.obs, keep)
    return QuantumScript([plain(op, keep) for op in tape.operations], measurements, tape.shots)


def in_one_framework(tape: QuantumScript) -> QuantumScript:
    """PennyLane would take another framework's constant as a sign that nothing is trained."""
    values = tape.get_parameters(trainable_only=False)
    if (kind := arrays.tracing_framework(values)) is None or not _has_others(values, kind):
        return tape
    changed = with_plain_values(tape, kind)
    changed.trainable_params = arrays.traced_indices(changed.get_parameters(trainable_only=False))
    return changed


def _has_others(values: Sequence[Tensor], keep: str) -> bool:
    one_of_each = {type(value): value for value in values}.values()
    return any(arrays.framework(value) not in ("numpy", "scipy", keep) for value in one_of_each)


def with_operations(tape: QuantumScript, operations: list[Operator]) -> QuantumScript:
    """The tape with other operations, whose values say for themselves if they are trainable."""
    changed = QuantumScript(operations, tape.measurements, tape.shots)
    values = changed.get_parameters(trainable_only=False)
    changed.trainable_params = [k for k, value in enumerate(values) if arrays.requires_grad(value)]
    return changed
