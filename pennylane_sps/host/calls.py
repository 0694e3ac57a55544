"""The one hook on a QNode's call, and the two ways for the stages above to take part in it.

A handler is called as ``handler(proceed, qnode, args, kwargs)`` and returns the call's result.
``proceed(qnode, args, kwargs)`` goes on with the call, also for a changed QNode or arguments.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import pennylane as qml

from .capture import refuse_compilation
from .patching import patch
from .scope import is_ours, owned_by

Proceed = Callable[[qml.QNode, tuple, dict], Any]
Handler = Callable[[Proceed, qml.QNode, tuple, dict], Any]

_handlers: list[Handler] = []
_interceptor: ContextVar[Handler | None] = ContextVar("interceptor", default=None)


def handle_our_calls(handler: Handler) -> None:
    """From now on, pass every call of a QNode with our ``diff_method`` through the handler.

    A handler that is added later sees the call earlier.
    """
    _handlers.append(handler)


@contextmanager
def intercepting(handler: Handler | None) -> Iterator[None]:
    """Within the block, pass this thread's calls of every QNode, ours or not, to the handler.

    It sees a call before any other handler. Calls that it makes itself are not intercepted.
    """
    token = _interceptor.set(handler)
    try:
        yield
    finally:
        _interceptor.reset(token)


def install() -> None:
    patch("pennylane.workflow.qnode:QNode.__call__", "gradients can be wrong")(_call)


def _call(original: Callable, qnode: qml.QNode, /, *args: Any, **kwargs: Any) -> Any:
    if (interceptor := _interceptor.get()) is None:
        return _run(original, qnode, args, kwargs)
    with intercepting(None):
        return interceptor(partial(_run, original), qnode, args, kwargs)


def _run(original: Callable, qnode: qml.QNode, args: tuple, kwargs: dict) -> Any:
    def stock(qnode: qml.QNode, args: tuple, kwargs: dict) -> Any:
        return original(qnode, *args, **kwargs)

    if not is_ours(qnode.diff_method):
        with owned_by("other"):
            return stock(qnode, args, kwargs)
    refuse_compilation()
    proceed: Proceed = stock
    for handler in _handlers:
        proceed = partial(handler, proceed)
    with owned_by("ours"):
        return proceed(qnode, args, kwargs)
