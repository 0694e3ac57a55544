"""Keeping a Hamiltonian that is built inside our QNode from being run as a gate.

PennyLane records every operator that is made in a QNode, until another takes it as an operand.
Its builders leave some behind.
"""

import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from .patching import patch
from .recording import quietly
from .scope import owner

STRAY = "a Hamiltonian built inside a QNode can be run as a gate"

# No operator that these modules make is meant as a gate, except by qml.taper_operation.
_MODEL_MODULES = (
    "pennylane.spin.",
    "pennylane.qchem.",
    "pennylane.qaoa.cost",
    "pennylane.qaoa.mixers",
    "pennylane.qaoa.cycle",
)
_APPLY_GATES = ("_tapered_op", "_taper_operation")


def install() -> None:
    patch("pennylane.queuing:AnnotatedQueue.append", STRAY)(_append)
    for path in ("pennylane:commutator", "pennylane.pauli:pauli_sentence"):
        patch(path, STRAY, in_place=True)(consuming)


def consuming(build: Callable, /, *args: Any, **kwargs: Any) -> Any:
    """Call a builder whose operands and result are no gates, and leave none in our circuit."""
    if not _is_recording_ours():
        return build(*args, **kwargs)
    with quietly():
        result = build(*args, **kwargs)
    _take_out([*args, *kwargs.values()])
    return result


def replacing(rewrite: Callable, /, *args: Any, **kwargs: Any) -> Any:
    """Call a function whose result takes the place of its operands in our circuit."""
    if not _is_recording_ours():
        return rewrite(*args, **kwargs)
    with qml.queuing.AnnotatedQueue() as scratch:
        result = rewrite(*args, **kwargs)
    if isinstance(result, Operator) and (_take_out(args) or result in scratch):
        return qml.apply(result)
    return result


def _append(original: Callable, queue: Any, item: Any, /, **info: Any) -> None:
    """Record the item, unless a builder of models is making it inside our QNode."""
    if owner() != "ours" or not _is_building_model(sys._getframe()):
        original(queue, item, **info)


def _is_building_model(frame: FrameType | None) -> bool:
    """Whether one of the library calls since the user's own code is in a module of models."""
    while frame is not None and frame.f_code.co_name not in _APPLY_GATES:
        module = frame.f_globals.get("__name__", "")
        if module.startswith(_MODEL_MODULES):
            return True
        if not module.startswith("pennylane"):
            return False
        frame = frame.f_back
    return False


def _is_recording_ours() -> bool:
    return owner() == "ours" and qml.QueuingManager.recording()


def _take_out(arguments: Any) -> bool:
    """Remove the operators from the circuit, and say whether any was in it."""
    queue = qml.QueuingManager.active_context()
    length = len(queue)
    for op in _operators(arguments):
        queue.remove(op)
    return len(queue) < length


def _operators(item: Any) -> Iterator[Operator]:
    if isinstance(item, Operator):
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _operators(part)
