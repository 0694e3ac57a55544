"""The tapes of a gradient that is differentiated once more."""

import uuid
from functools import cached_property

from pennylane.measurements import VarianceMP
from pennylane.tape import QuantumScript

from .. import arrays
from ..gates.base import Gate
from ..plan.cones import core_of
from ..plan.options import Options, Target


class OnceDifferentiated(QuantumScript):
    """A gradient tape under ``max_diff=2``: its own gradient is the last that will be taken."""


class Unshared(OnceDifferentiated):
    """One that must not share its shots with an equal tape, through PennyLane's cache."""

    @cached_property
    def hash(self) -> int:
        return uuid.uuid4().int


def tape_class(tape: QuantumScript, target: Target, options: Options) -> type[QuantumScript]:
    if target.max_diff != 2:
        return QuantumScript
    # Shared shots would bias a variance's product of two results, and tie split times together.
    is_delicate = any(isinstance(item, Gate | VarianceMP) for item in map(core_of, tape))
    is_delicate = is_delicate or isinstance(tape, Unshared) or options.max_shots is not None
    return Unshared if tape.shots and is_delicate else OnceDifferentiated


def orders_left(tape: QuantumScript, max_diff: int) -> int:
    """How many more times the tape may be differentiated."""
    return 1 if isinstance(tape, OnceDifferentiated) else max_diff


def stays_differentiable(tape: QuantumScript, options: Options, target: Target) -> bool:
    """Whether the gradient tapes must keep the framework's values. Plain ones run much faster."""
    values = [
        value for value in tape.get_parameters(trainable_only=False) if arrays.is_traced(value)
    ]
    if not values or arrays.is_abstract(*values):
        return bool(values)
    if target.max_diff is None:
        # A Torch tensor looks the same whether or not a second derivative will be asked for.
        return options.rule.is_differentiable_twice or arrays.framework(*values) != "torch"
    return orders_left(tape, target.max_diff) > 1 and arrays.orders_wanted(values) > 1
