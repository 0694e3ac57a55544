"""A tape with other values: one input of its batch, or plain numbers."""

from collections.abc import Mapping
from copy import copy

from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..host.rebinding import with_data
from .rows import row


def unbatched(tape: QuantumScript) -> list[QuantumScript]:
    """One tape for each input of a broadcast tape."""
    return [
        QuantumScript(
            [row(op, index) for op in tape.operations],
            tape.measurements,
            shots=tape.shots,
            trainable_params=tape.trainable_params,
        )
        for index in range(tape.batch_size)
    ]


def plain(op: Operator) -> Operator:
    """The operation cut off from every framework, in double precision."""
    one_of_each = {type(datum): datum for datum in op.data}.values()
    if all(arrays.framework(datum) in ("numpy", "scipy") for datum in one_of_each):
        return op
    return with_data(op, [arrays.to_numpy(datum) for datum in op.data])


def with_plain_values(tape: QuantumScript) -> QuantumScript:
    """The tape with `plain` operations and observables, and nothing marked as trainable."""
    measurements = [
        mp if mp.obs is None else with_observable(mp, plain(mp.obs)) for mp in tape.measurements
    ]
    return QuantumScript(list(map(plain, tape.operations)), measurements, tape.shots, [])


def with_values(tape: QuantumScript, values: Mapping[int, Tensor]) -> QuantumScript:
    """The tape with other values at some indices among all its parameters."""
    changed: dict[int, list[Tensor]] = {}
    for index, value in values.items():
        info = tape.par_info[index]
        if info["op_idx"] not in changed:
            changed[info["op_idx"]] = list(info["op"].data)
        changed[info["op_idx"]][info["p_idx"]] = value
    items, num_operations = list(tape), len(tape.operations)
    for place, data in changed.items():
        item = items[place]
        is_operation = place < num_operations
        rebound = with_data(item if is_operation else item.obs, data)
        items[place] = rebound if is_operation else with_observable(item, rebound)
    return QuantumScript(items[:num_operations], items[num_operations:], tape.shots)


def in_one_framework(tape: QuantumScript) -> QuantumScript:
    """The tape with plain numbers for the values of any framework but the one that traces it."""
    values = tape.get_parameters(trainable_only=False)
    kept = "numpy", "scipy", arrays.tracing_framework(values)
    others = {k: value for k, value in enumerate(values) if arrays.framework(value) not in kept}
    if kept[-1] is None or not others:
        return tape
    return with_values(tape, {index: arrays.to_numpy(value) for index, value in others.items()})


def with_observable(mp: MeasurementProcess, obs: Operator) -> MeasurementProcess:
    """The same kind of measurement, of another observable."""
    if obs is not mp.obs:
        mp = copy(mp)
        mp.obs = obs
    return mp


def with_operations(tape: QuantumScript, operations: list[Operator]) -> QuantumScript:
    """The tape with other operations, whose values say for themselves if they are trainable."""
    changed = QuantumScript(operations, tape.measurements, tape.shots)
    values = changed.get_parameters(trainable_only=False)
    changed.trainable_params = [k for k, value in enumerate(values) if arrays.requires_grad(value)]
    return changed
