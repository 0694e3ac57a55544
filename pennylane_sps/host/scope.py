"""Whose QNode is running, and so which values PennyLane's shortcuts must spare."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import pennylane as qml

from .. import arrays

LOST = "a trainable coefficient of exactly 0 or 1 can lose its gradient"

Owner = Literal["ours", "other", "nobody"]

# Kept on PennyLane, so that functions from an earlier import of the package share it.
_owner: ContextVar[Owner] = vars(qml).setdefault(
    "_sps_owner", ContextVar("owner", default="nobody")
)
_exits: ContextVar[ExitStack] = ContextVar("exits")


def owner() -> Owner:
    """Whether the running QNode has our ``diff_method`` or another, or none is running."""
    return _owner.get()


@contextmanager
def owned_by(whose: Owner) -> Iterator[None]:
    """Within the block, or the function that this decorates, act as in such a QNode."""
    with ExitStack() as exits:
        if _exits.get(None) is None:
            exits.callback(_exits.reset, _exits.set(exits))
        exits.callback(_owner.reset, _owner.set(whose))
        yield


def afterwards(undo: Callable[[], None]) -> None:
    """Call the function when the outermost block of `owned_by` ends. The last is called first."""
    if (exits := _exits.get(None)) is not None:
        exits.callback(undo)


def keeping_coefficients(function: Callable) -> Callable:
    """While ``function`` runs, PennyLane keeps every value that could be trained."""
    return owned_by("ours")(function)


def is_ours(diff_method: Any) -> bool:
    """Whether a ``diff_method`` is our transform or its name."""
    if isinstance(diff_method, str):
        return diff_method == "stochastic-shift"
    if hasattr(diff_method, "kwargs"):  # a transform with options bound to it, which would be lost
        return False
    module = getattr(getattr(diff_method, "tape_transform", None), "__module__", None) or ""
    return module.partition(".")[0] == "pennylane_sps"


def is_trained(value: Any) -> bool:
    """Whether the patches protect this value from shortcuts that look at its present number.

    In our QNodes they protect whatever could be trained, outside any QNode what a framework is
    differentiating, and in other QNodes nothing.
    """
    if not hasattr(value, "dtype") or (whose := owner()) == "other":
        return False
    return arrays.may_vary(value) if whose == "ours" else arrays.is_traced(value)


def is_differentiated(value: Any) -> bool:
    """Whether a framework is differentiating the value now. It may be any object."""
    return hasattr(value, "dtype") and arrays.is_traced(value)


def trained_in(tree: Any) -> list:
    """The trained values in operators or nested lists, with those that ``op.data`` hides."""
    if owner() == "other":
        return []
    return list(filter(is_trained, qml.pytrees.flatten(tree)[0]))
