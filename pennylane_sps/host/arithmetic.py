"""Sums and products of trained numbers and operators."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import LinearCombination

from .. import arrays
from ..arrays import Tensor
from . import scope, twins
from .builders import OPERATOR_BASES
from .patching import patch
from .recording import quietly
from .scope import LOST, is_trained

DROPPED = (
    "qml.dot drops a trained coefficient that is exactly 1, so this QNode loses its gradient. "
    'Write the term as qml.s_prod(theta, V), or use diff_method="stochastic-shift".'
)
_OPERANDS = (Operator, qml.pauli.PauliWord, qml.FermiWord, qml.BoseWord, *twins.SENTENCES)


def install() -> None:
    for name in ("add", "sub", "mul"):
        path = f"autograd.numpy.numpy_boxes:ArrayBox.__{name}__"
        patch(path, "theta * V raises")(partial(_box_with, name))
    for base in OPERATOR_BASES:
        for name in ("__add__", "__radd__"):
            patch(f"{base}.{name}", LOST)(_add_number)
    patch("pennylane:dot", LOST)(_dot)
    raises = "a qml.Hamiltonian of trained numbers can raise"
    patch("pennylane.ops:LinearCombination.__init__", raises)(_init_hamiltonian)
    for name in ("__add__", "__radd__", "__matmul__"):
        patch(f"pennylane.ops:LinearCombination.{name}", raises)(_combine_hamiltonians)
    for name in ("__mul__", "__rmul__"):
        patch(f"pennylane.ops:LinearCombination.{name}", raises)(_scale_hamiltonian)


def is_one(value: Tensor) -> bool:
    """Whether PennyLane would leave the factor out."""
    return not arrays.is_abstract(value) and bool(qml.math.all(value == 1))


def stacked(values: Any) -> Tensor:
    """Nested lists of plain and trained numbers, as one array that keeps their gradients."""
    if not isinstance(values, list | tuple):
        return values
    parts = list(map(stacked, values))
    # Adding a zero of the common type brings every part to that type and framework.
    zero = sum(qml.math.sum(0 * part) for part in parts if hasattr(part, "dtype"))
    return arrays.stack([arrays.add(part, zero) for part in parts])


def _box_with(name: str, original: Callable, box: Tensor, other: Any) -> Any:
    """An autograd box takes an operator for an array, and never lets it answer."""
    if not isinstance(other, _OPERANDS):
        return original(box, other)

    def reflected(operand: Any) -> Any:
        scope.caution(twins.UNSUPPORTED)
        return -1 * operand + box if name == "sub" else getattr(operator, name)(operand, box)

    return twins.build(reflected, other)


def _add_number(original: Callable, op: Operator, other: Any) -> Any:
    if is_trained(other) and other.ndim == 0:
        scope.depart()
        other = qml.s_prod(other, qml.Identity(op.wires))
    return original(op, other)


def _dot(original: Callable, coeffs: Any, ops: Any, *args: Any, **kwargs: Any) -> Any:
    result = original(coeffs, ops, *args, **kwargs)
    if not isinstance(result, Operator):
        return result
    if scope.owner() == "other":
        if any(scope.is_differentiated(c) and is_one(c) for c in coeffs):
            scope.caution(DROPPED)
        return result
    dropped = [is_trained(c) and is_one(c) for c in coeffs]
    if not any(dropped):
        return result
    scope.depart()
    qml.QueuingManager.remove(result)
    terms = result.operands if len(dropped) > 1 else [result]
    triples = zip(coeffs, terms, dropped, strict=True)
    scaled = [qml.s_prod(c, term) if lost else term for c, term, lost in triples]
    return original([1] * len(scaled), scaled, *args, **kwargs)


def _init_hamiltonian(
    original: Callable, op: Operator, coeffs: Sequence, *args: Any, **kwargs: Any
) -> None:
    if isinstance(coeffs, list | tuple) and any(map(is_trained, coeffs)):
        try:
            qml.math.shape(coeffs)
        except Exception:  # each framework has its own error for a mixed list
            coeffs = stacked(coeffs)
            twins.unsupported(op)
    original(op, coeffs, *args, **kwargs)


def _combine_hamiltonians(original: Callable, left: Operator, right: Any) -> Any:
    """PennyLane joins lists of coefficients with NumPy, which cannot follow trained ones."""
    if _is_trained_hamiltonian(left) or _is_trained_hamiltonian(right):
        scope.depart()
        left, right = _with_array(left), _with_array(right)
    return original(left, right)


def _scale_hamiltonian(original: Callable, hamiltonian: Operator, factor: Any) -> Any:
    product = _combine_hamiltonians(original, hamiltonian, factor)
    if product is NotImplemented and getattr(factor, "ndim", None) in (0, 1):
        scope.caution(twins.UNSUPPORTED)
        return qml.s_prod(factor, hamiltonian)
    return product


def _is_trained_hamiltonian(op: Any) -> bool:
    return isinstance(op, LinearCombination) and bool(scope.trained_in(op.coeffs))


def _with_array(op: Any) -> Any:
    if not (isinstance(op, LinearCombination) and isinstance(op.coeffs, list | tuple) and op.ops):
        return op
    qml.QueuingManager.remove(op)
    with quietly():
        return LinearCombination(stacked(op.coeffs), op.ops)
