"""Building operations without adding them to a circuit that is being recorded."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import pennylane as qml
from pennylane.operation import Operator

_C = TypeVar("_C", bound=type)


@contextmanager
def quietly() -> Iterator[None]:
    """Within the block, no operator is added to a circuit.

    All threads share PennyLane's stack of queues. Entering a queue first takes the lock on it, so
    that another thread's circuit is still recorded.
    """
    with qml.queuing.AnnotatedQueue(), qml.QueuingManager.stop_recording():
        yield


def _kind(op: Operator) -> Any:
    """The operation's key in the decomposition graph. PennyLane 0.46 has a new way to get it."""
    if hasattr(op, "resource_params"):
        return qml.resource_rep(type(op), **op.resource_params)
    return qml.core.operator.abstractify(op)


def decomposes_in_graph(cls: _C) -> _C:
    """Tell the graph-based system to use the class's own ``decomposition``."""

    def parts(op: Operator) -> dict[str, tuple]:
        with quietly():
            kinds = map(_kind, op.decomposition())
            return {"parts": tuple(dict.fromkeys(kinds))}

    @qml.register_resources(lambda parts: dict.fromkeys(parts, 1), exact=False)
    def rule(*data: Any, **settings: Any) -> None:
        with quietly():
            op = cls(*data, **settings)
        op.decomposition()

    cls.resource_keys, cls.resource_params = {"parts"}, property(parts)  # type: ignore[attr-defined]
    rule.name = f"parts_{id(cls)}"  # unique, also if the package is imported twice
    qml.add_decomps(cls, rule)
    return cls


def queued(make: Callable[[], list[Operator]]) -> list[Operator]:
    """Build a decomposition quietly, then queue it in order if a circuit is being recorded."""
    with quietly():
        operations = make()
    if qml.QueuingManager.recording():
        for operation in operations:
            qml.apply(operation)
    return operations
