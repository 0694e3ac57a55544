"""``simplify`` and ``terms`` of operators that hold trained values."""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..arrays import Tensor
from . import marks
from .arithmetic import equals
from .patching import exists, patch
from .recording import quietly
from .scope import LOST, afterwards, is_differentiated, is_trained, owned_by, owner, trained_in
from .strays import STRAY, replacing

Term = tuple[Tensor, Operator]


def install() -> None:
    for name in ("Sum", "SProd", "Prod", "Pow"):
        patch(f"pennylane.ops:{name}.simplify", LOST)(partial(replacing, _simplify))
    if exists(power := "pennylane.ops.op_math.pow2:Pow2.simplify"):  # PennyLane 0.46
        patch(power, LOST)(partial(replacing, _simplify))
    patch("pennylane.ops:LinearCombination.simplify", STRAY)(replacing)
    for name in ("Sum", "Prod"):
        patch(f"pennylane.ops:{name}.terms", LOST)(_terms)
    for name in ("is_commuting", "lie_closure"):
        patch(f"pennylane:{name}", "a trained 0 counts as a term", in_place=True)(_as_it_is_now)


def _as_it_is_now(original: Callable, /, *args: Any, **kwargs: Any) -> Any:
    """Answer a question about the present values, for which a term that is 0 does not count."""
    with owned_by("other"):
        return original(*args, **kwargs)


def _simplify(original: Callable, op: Operator, *args: Any, **kwargs: Any) -> Operator:
    if is_trained(getattr(op, "z", None)):  # a power, whose exponent may be 0 or 1 just now
        return op
    if not op.pauli_rep:
        if trained_in(op):
            return qml.dot(*_expanded(op))
    elif owner() == "other" and any(map(is_differentiated, op.pauli_rep.values())):
        # PennyLane prunes the sentence in place, and the operator may yet go to one of our QNodes.
        afterwards(partial(_restore, op.pauli_rep, dict(op.pauli_rep)))
    return original(op, *args, **kwargs)


def _restore(sentence: dict, terms: dict) -> None:
    sentence.clear()
    sentence.update(terms)


def _terms(original: Callable, op: Operator) -> tuple[list, list]:
    return _expanded(op) if not op.pauli_rep and trained_in(op) else original(op)


def _expanded(op: Operator) -> tuple[list[Tensor], list[Operator]]:
    """The coefficients and the terms, in order, whatever their values."""
    merged: dict[Any, Term] = {}
    with quietly():
        for index, (coefficient, term) in enumerate(_distributed(op)):
            # Trained terms that are equal now may depend on different parameters.
            key = index if trained_in(term) else term
            total = arrays.add(merged[key][0], coefficient) if key in merged else coefficient
            merged[key] = total, term
    marks.unsupported(value for value, _ in merged.values() if arrays.is_abstract(value))
    coefficients = [
        marks.kept(value) if is_trained(value) and equals(value, 0) else value
        for value, _ in merged.values()
    ]
    return coefficients, [term for _, term in merged.values()]


def _distributed(op: Operator) -> list[Term]:
    """The operator multiplied out into terms. Its constant parts are simplified as usual."""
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
