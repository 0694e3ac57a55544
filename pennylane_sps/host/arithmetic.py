"""Sums and products of trained numbers and operators."""

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import LinearCombination

from .. import arrays
from ..arrays import Tensor
from . import marks
from .other_qnodes import DROPPED
from .patching import exists, patch
from .recording import quietly
from .scope import LOST, is_differentiated, is_trained, owner, trained_in
from .strays import replacing

SENTENCES = (qml.pauli.PauliSentence, qml.FermiSentence, qml.BoseSentence)
_OPERANDS = (Operator, qml.pauli.PauliWord, qml.FermiWord, qml.BoseWord, *SENTENCES)
# The classes that define the arithmetic of operators. The second comes with PennyLane 0.46.
_BASES = ("pennylane.operation:Operator", "pennylane.core.operator.operator2:Operator2")


def install() -> None:
    for name in ("add", "sub", "mul"):
        path = f"autograd.numpy.numpy_boxes:ArrayBox.__{name}__"
        patch(path, "theta * V raises")(partial(_box_with, name))
    # In place, these also cover __radd__ and __rmul__, which are the same functions.
    for base in filter(exists, _BASES):
        patch(f"{base}.__add__", LOST, in_place=True)(_add_number)
    patch("pennylane:dot", LOST, in_place=True)(_dot)
    hamiltonian, harm = "pennylane.ops:LinearCombination", "a trained qml.Hamiltonian can raise"
    patch(f"{hamiltonian}.__init__", harm)(_init_hamiltonian)
    patch(f"{hamiltonian}.__add__", harm, in_place=True)(partial(replacing, _combine_hamiltonians))
    patch(f"{hamiltonian}.__mul__", harm, in_place=True)(partial(replacing, _scale_hamiltonian))
    patch(f"{hamiltonian}.__matmul__", harm)(_combine_hamiltonians)
    sparse, harm = "pennylane:SparseHamiltonian", "a trained qml.SparseHamiltonian can raise"
    patch(f"{sparse}.__mul__", harm, in_place=True)(partial(replacing, _scale_sparse))


def equals(value: Tensor, number: int) -> bool:
    """Whether the value is known now, and every entry of it is that number."""
    return not arrays.is_abstract(value) and bool(qml.math.all(value == number))


def stacked(values: Any) -> Tensor:
    """Nested lists of plain and trained numbers, as one array that keeps their gradients."""
    if not isinstance(values, list | tuple):
        return values
    parts = list(map(stacked, values))
    # Adding a zero of the common type brings every part to that type and framework.
    zero = sum(qml.math.sum(0 * part) for part in parts if hasattr(part, "dtype"))
    return arrays.stack([arrays.add(part, zero) for part in parts])


def _box_with(name: str, original: Callable, box: Tensor, other: Any) -> Any:
    """An autograd box takes an operator for an array. Let the operator do the arithmetic."""
    if not isinstance(other, _OPERANDS):
        return original(box, other)
    marks.unsupported([box])
    return -1 * other + box if name == "sub" else getattr(operator, name)(other, box)


def _add_number(original: Callable, op: Operator, other: Any) -> Any:
    """PennyLane leaves out a number that is 0, and under ``jax.jit`` fails to find out."""
    if is_trained(other) and other.ndim == 0:
        if arrays.is_abstract(other):
            marks.unsupported([other])
        other = qml.s_prod(marks.kept(other) if equals(other, 0) else other, qml.Identity(op.wires))
    return original(op, other)


def _dot(original: Callable, coeffs: Any, ops: Any, *args: Any, **kwargs: Any) -> Any:
    """PennyLane leaves out a factor of 1. Put the trained ones back."""
    result = original(coeffs, ops, *args, **kwargs)
    if not isinstance(result, Operator):
        return result
    if owner() == "other":
        if any(is_differentiated(value) and equals(value, 1) for value in coeffs):
            warnings.warn(DROPPED, stacklevel=2)
        return result
    coeffs = list(coeffs)
    # By identity, so that a number that multiplies several terms stays one variable.
    ones = {id(c): marks.kept(c) for c in coeffs if is_trained(c) and equals(c, 1)}
    if not ones:
        return result
    qml.QueuingManager.remove(result)
    pairs = zip(coeffs, result.operands if len(coeffs) > 1 else [result], strict=True)
    scaled = [qml.s_prod(ones[id(c)], term) if id(c) in ones else term for c, term in pairs]
    return original([1] * len(scaled), scaled, *args, **kwargs)


def _init_hamiltonian(
    original: Callable, op: Operator, coeffs: Sequence, *args: Any, **kwargs: Any
) -> None:
    """PennyLane asks for the shape of the coefficients, which fails for some mixed lists."""
    if isinstance(coeffs, list | tuple) and any(map(is_trained, coeffs)):
        try:
            qml.math.shape(coeffs)
        except (TypeError, ValueError, RuntimeError):  # those of JAX, autograd and Torch
            coeffs = stacked(coeffs)
            marks.unsupported([coeffs])
        if owner() == "ours" and arrays.framework(*coeffs) == "jax":
            coeffs = stacked(coeffs)  # traced or not, since the transform matches the two by index
    original(op, coeffs, *args, **kwargs)


def _combine_hamiltonians(original: Callable, left: Operator, right: Any) -> Any:
    """PennyLane joins lists of coefficients with NumPy, which cannot follow trained ones."""
    if _is_trained_hamiltonian(left) or _is_trained_hamiltonian(right):
        left, right = _with_array(left), _with_array(right)
    return original(left, right)


def _scale_hamiltonian(original: Callable, hamiltonian: Operator, factor: Any) -> Any:
    """PennyLane multiplies a ``qml.Hamiltonian`` only by a Python number."""
    product = _combine_hamiltonians(original, hamiltonian, factor)
    is_array = getattr(factor, "ndim", None) in (0, 1) and not isinstance(factor, np.generic)
    if product is NotImplemented and is_array:
        marks.unsupported([factor])
        return qml.s_prod(factor, hamiltonian)
    return product


def _scale_sparse(original: Callable, sparse: Operator, factor: Any) -> Operator:
    """PennyLane multiplies the factor into SciPy's matrix, which no framework can follow."""
    if not (is_trained(factor) or is_differentiated(factor)):
        return original(sparse, factor)
    marks.unsupported([factor])
    return qml.s_prod(factor, sparse)


def _is_trained_hamiltonian(op: Any) -> bool:
    return isinstance(op, LinearCombination) and bool(trained_in(op.coeffs))


def _with_array(op: Any) -> Any:
    """The operator, with its coefficients in one array if it is a Hamiltonian with a list."""
    if not (isinstance(op, LinearCombination) and isinstance(op.coeffs, list | tuple) and op.ops):
        return op
    qml.QueuingManager.remove(op)
    coeffs = stacked(op.coeffs)
    marks.unsupported([coeffs] if is_trained(coeffs) else [])
    with quietly():
        return LinearCombination(coeffs, op.ops)
