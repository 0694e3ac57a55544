"""Whose QNode is running, and so which values PennyLane's shortcuts must spare."""

import functools
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal

import pennylane as qml

from .. import arrays

LOST = "a trainable coefficient of exactly 0 or 1 can lose its gradient"


@dataclass
class Scope:
    owner: Literal["ours", "other", "nobody"]
    cautions: set[str] | None = None  # if a set, warnings wait in it
    departed: bool = False  # whether a patch may have changed what PennyLane would build
    # Sentences that lose trained terms to another QNode's simplifications, and get them back after.
    pruned: list[tuple[dict, dict]] = field(default_factory=list)

    def run(self, function: Callable, /, *args: Any, **kwargs: Any) -> Any:
        token = _current.set(self)
        try:
            return function(*args, **kwargs)
        finally:
            _current.reset(token)
            for sentence, terms in reversed(self.pruned):
                sentence.clear()
                sentence.update(terms)


# Kept on PennyLane, so that functions from an earlier import of the package share it.
_current: ContextVar[Scope | None] = vars(qml).setdefault(
    "_sps_scope", ContextVar("scope", default=None)
)
current = _current.get


def owner() -> str:
    scope = current()
    return "nobody" if scope is None else scope.owner


def is_trial() -> bool:
    """Whether PennyLane is running unpatched only to show what it would do."""
    scope = current()
    return scope is not None and scope.cautions is not None


def is_ours(diff_method: Any) -> bool:
    if isinstance(diff_method, str):
        return diff_method == "stochastic-shift"
    if hasattr(diff_method, "kwargs"):  # a transform with options bound to it, which would be lost
        return False
    module = getattr(getattr(diff_method, "tape_transform", None), "__module__", None) or ""
    return module.partition(".")[0] == "pennylane_sps"


def keeping_coefficients(function: Callable) -> Callable:
    """While ``function`` runs, PennyLane keeps every value that could be trained."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return Scope("ours").run(function, *args, **kwargs)

    return wrapper


def is_trained(value: Any) -> bool:
    """Whether nothing may be decided from the number that the value happens to hold."""
    if not hasattr(value, "dtype") or (whose := owner()) == "other":
        return False
    return arrays.may_vary(value) if whose == "ours" else arrays.is_traced(value)


def is_differentiated(value: Any) -> bool:
    return hasattr(value, "dtype") and arrays.is_traced(value)


def trained_in(tree: Any) -> list:
    """The trained values in operators or nested lists, with those that ``op.data`` hides."""
    if owner() == "other":
        return []
    return list(filter(is_trained, qml.pytrees.flatten(tree)[0]))


def depart() -> None:
    """Note that what is being built is not what PennyLane alone would build."""
    if scope := current():
        scope.departed = True


def caution(message: str) -> None:
    """Warn, if what is being built is in a QNode that is not ours, or when it reaches one."""
    scope = current()
    if scope is None or scope.owner != "other":
        depart()
    elif scope.cautions is None:
        warnings.warn(message, stacklevel=2)
    else:
        scope.cautions.add(message)
