"""Recording a QNode's tape. PennyLane has two ways, and users can take both without a call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from .other_qnodes import with_marks_read
from .patching import patch
from .scope import LOST, Owner, is_ours, owned_by, owner

CheckTape = Callable[[qml.QNode, QuantumScript], None]


def install(check_tape: CheckTape) -> None:
    """``check_tape(qnode, tape)`` may refuse the tape that one of our QNodes has recorded."""
    patch("pennylane.workflow.qnode:QNode.construct", LOST)(partial(_construct, check_tape))
    # Drawing a QNode, or finding its classical Jacobian, goes this way instead.
    module = "pennylane.workflow.construct_batch"
    patch(f"{module}:construct_batch", LOST, in_place=True)(_construct_batch)
    patch(f"{module}:make_qscript", "the import can change other QNodes")(_make_qscript)


def _owner_of(qnode: Any) -> Owner:
    """Our estimators take any QNode, and record its tape as if it were ours."""
    return "ours" if is_ours(getattr(qnode, "diff_method", None)) or owner() == "ours" else "other"


def _as_recorded(tape: QuantumScript) -> QuantumScript:
    return with_marks_read(tape) if owner() == "other" else tape


def _construct(
    check_tape: CheckTape, original: Callable, qnode: qml.QNode, *args: Any, **kwargs: Any
) -> QuantumScript:
    with owned_by(_owner_of(qnode)):
        qnode._tape = tape = _as_recorded(original(qnode, *args, **kwargs))
        if is_ours(qnode.diff_method):
            check_tape(qnode, tape)
    return tape


def _construct_batch(original: Callable, qnode: Any, *args: Any, **kwargs: Any) -> Callable:
    constructor = original(qnode, *args, **kwargs)
    return lambda *args, **kwargs: owned_by(_owner_of(qnode))(constructor)(*args, **kwargs)


def _make_qscript(original: Callable, *args: Any, **kwargs: Any) -> Callable:
    make_tape = original(*args, **kwargs)
    return lambda *args, **kwargs: _as_recorded(make_tape(*args, **kwargs))
