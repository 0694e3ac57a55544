"""One call of a QNode: its circuits, and the result that it makes of their measured values."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ... import arrays
from ...arrays import Tensor
from ...lifting.expansion import all_values
from ...plan.linearise import constructed
from ..measuring.quantities import Quantities
from .interception import name_of


class Built:
    """What a QNode's function and its user's transforms make of some arguments.

    Attributes:
        tapes: the circuits as the user wrote them.
        postprocess: makes the QNode's result of theirs.
        nesting: how the function nests the measurements that it returns.
    """

    def __init__(self, qnode: qml.QNode, args: Sequence, kwargs: dict) -> None:
        if qnode.compile_pipeline.has_final_transform:
            raise ValueError(
                f"The QNode {name_of(qnode)} ends in a transform such as a gradient or a metric, "
                "and only the values of QNodes can be put on a budget. Remove the transform, or "
                'use diff_method="stochastic-shift".'
            )
        self.tapes, self.postprocess, returned = constructed(qnode, args, kwargs)
        if isinstance(returned, np.ndarray):
            returned = returned.tolist()
        leaves, self.nesting = qml.pytrees.flatten(returned, is_leaf=_is_measurement)
        if not (leaves and all(map(_is_measurement, leaves))):
            raise ValueError(f"The QNode {name_of(qnode)} must return one or more measurements.")
        self._num_leaves = len(leaves)
        self.has_shot_vector = self.tapes[0].shots.has_partitioned_shots

    def parameters(self) -> list[Tensor]:
        """Every number of the circuits, including those that ``op.data`` hides."""
        return [value for op in self._operators() for value in all_values(op)]

    def _operators(self) -> Iterator[Operator]:
        for tape in self.tapes:
            yield from tape.operations
            yield from (mp.obs for mp in tape.measurements if mp.obs is not None)

    def snapshot(self) -> "Snapshot":
        values = [value for value in self.parameters() if arrays.framework(value) != "scipy"]
        numbers = [np.ravel(arrays.to_numpy(value)) for value in values]
        kinds = [(type(mp), tuple(mp.wires)) for tape in self.tapes for mp in tape.measurements]
        layout = [*map(_described, self._operators()), *kinds]
        return Snapshot(layout, np.concatenate([np.zeros(0), *numbers]))

    def result(self, by_tape: list[Any]) -> Any:
        """What the QNode returns, from the result of each tape."""
        result = self.postprocess(tuple(by_tape))[0]
        return tuple(map(self._nested, result)) if self.has_shot_vector else self._nested(result)

    def _nested(self, result: Any) -> Any:
        leaves = result if isinstance(result, tuple | list) else [result]
        fits = len(leaves) == self._num_leaves
        return qml.pytrees.unflatten(leaves, self.nesting) if fits else result


class Snapshot(NamedTuple):
    """The gates and the numbers of some circuits, to tell whether they are built again alike."""

    layout: list[Hashable]
    numbers: np.ndarray

    def matches(self, other: "Snapshot") -> bool:
        return self.layout == other.layout and are_close(self.numbers, other.numbers)


def are_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two runs agree, up to the rounding of single precision."""
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 0, equal_nan=True)


def _is_measurement(item: Any) -> bool:
    return isinstance(item, MeasurementProcess)


def _described(item: Any) -> Hashable:
    """An operator without its numbers."""
    if isinstance(item, Operator):
        # A mid-circuit measurement gets a new random name whenever it is built.
        settings = [value for name, value in item.hyperparameters.items() if name != "meas_uid"]
        parts = [*getattr(item, "operands", ()), *settings]
        return item.name, tuple(item.wires), _described(parts)
    if isinstance(item, list | tuple):
        return tuple(map(_described, item))
    return item if isinstance(item, str | int) else None


@dataclass(frozen=True)
class Block:
    """Where one tape's quantities lie among all the values of a cost: a row for each input."""

    quantities: Quantities
    start: int
    batch_size: int | None
    num_copies: int | None  # the entries of a shot vector, which all get the same values

    @property
    def size(self) -> int:
        return self.quantities.size * (self.batch_size or 1)

    def stand_ins(self, offset: float) -> np.ndarray:
        """Made-up values that are all different, and further off centre the larger ``offset``."""
        golden = np.arange(self.start, self.start + self.size) * (np.sqrt(5) - 1) / 2 % 1
        fractions = offset + 0.2 * golden.reshape(-1, self.quantities.size)
        return self.quantities.stand_ins(fractions).ravel()

    def result(self, values: Tensor) -> Any:
        """What the device would return for the tape, from this block of values."""
        if self.batch_size is not None:
            values = arrays.reshape(values, (self.batch_size, -1))
        result = self.quantities.results(values)
        return result if self.num_copies is None else (result,) * self.num_copies


@dataclass(frozen=True)
class Invocation:
    """A recorded call. If it ``is_plain``, no transform of the user's touches its result."""

    qnode: qml.QNode
    built: Built
    blocks: list[Block]
    is_plain: bool
    snapshot: Snapshot | None


def device_wires(tape: QuantumScript, device: qml.devices.Device) -> qml.wires.Wires:
    """The wires of a measurement that names none, in the order that the device gives them."""
    if device.wires is not None or all(mp.wires for mp in tape.measurements):
        return device.wires
    numbers = tape.map_to_standard_wires().wires
    return qml.wires.Wires([tape.wires[index] for index in np.argsort(numbers.labels)])
