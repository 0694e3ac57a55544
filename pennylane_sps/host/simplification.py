"""``simplify`` and ``terms`` of operators that hold trained values."""

import itertools
from collections.abc import Callable
from copy import copy
from functools import reduce
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..arrays import Tensor
from . import scope
from .patching import patch
from .recording import quietly
from .scope import LOST, trained_in

Term = tuple[Tensor, Operator]


def install() -> None:
    for name in ("Sum", "SProd", "Prod", "Pow"):
        patch(f"pennylane.ops:{name}.simplify", LOST)(_simplify)
    for name in ("Sum", "Prod"):
        patch(f"pennylane.ops:{name}.terms", LOST)(_terms)


def _simplify(original: Callable, op: Operator, *args: Any, **kwargs: Any) -> Operator:
    if op.pauli_rep:
        if scope.is_trial() and any(map(scope.is_differentiated, op.pauli_rep.values())):
            # PennyLane prunes this in place, and the operator may yet go to one of our QNodes.
            op = copy(op)
            op._pauli_rep = copy(op.pauli_rep)
    elif trained_in(op):
        return qml.dot(*_expanded(op))
    return original(op, *args, **kwargs)


def _terms(original: Callable, op: Operator) -> tuple[list, list]:
    return _expanded(op) if not op.pauli_rep and trained_in(op) else original(op)


def _expanded(op: Operator) -> tuple[list[Tensor], list[Operator]]:
    """The coefficients and the terms, in order, whatever their values."""
    scope.depart()
    merged: dict[Any, Term] = {}
    with quietly():
        for index, (coefficient, term) in enumerate(_distributed(op)):
            # Trained terms that are equal now may depend on different parameters.
            key = index if trained_in(term) else term
            total = arrays.add(merged[key][0], coefficient) if key in merged else coefficient
            merged[key] = total, term
    return [c for c, _ in merged.values()], [term for _, term in merged.values()]


def _distributed(op: Operator) -> list[Term]:
    if not trained_in(op):
        op = op.simplify()
    elif isinstance(op, qml.ops.Prod):
        return list(map(_product, itertools.product(*map(_distributed, op.operands))))
    if isinstance(op, qml.ops.SProd):
        return [(arrays.product(op.scalar, c), term) for c, term in _distributed(op.base)]
    if isinstance(op, qml.ops.Sum):
        return [term for operand in op.operands for term in _distributed(operand)]
    return [(1.0, op)]


def _product(factors: tuple[Term, ...]) -> Term:
    coefficients, operators = zip(*factors, strict=True)
    return reduce(arrays.product, coefficients), qml.prod(*operators, lazy=False)
