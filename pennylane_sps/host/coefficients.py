"""Keeping trainable coefficients through PennyLane's operator arithmetic."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import pennylane as qml
from autograd.numpy.numpy_boxes import ArrayBox
from pennylane.operation import Operator

from .. import arrays
from .patching import patch
from .recording import quietly

LOST = "a trainable coefficient of exactly 0 or 1 can lose its gradient"
_keeping: ContextVar[bool] = ContextVar("keeping_coefficients", default=False)


def install() -> None:
    _allow_products()
    _keep_coefficients()


def _is_scalar_tensor(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0 and not isinstance(value, Operator)


def _allow_products() -> None:
    """``theta * V`` raises if theta is an autograd box, or if V is a ``qml.Hamiltonian``."""

    def box_times(original: Callable, box: ArrayBox, other: Any) -> Any:
        return NotImplemented if isinstance(other, Operator) else original(box, other)

    def hamiltonian_times(original: Callable, hamiltonian: Operator, other: Any) -> Any:
        product = original(hamiltonian, other)
        if product is NotImplemented and _is_scalar_tensor(other):
            return qml.s_prod(other, hamiltonian)
        return product

    patch("autograd.numpy.numpy_boxes:ArrayBox.__mul__", "theta * V raises")(box_times)
    for name in ("__mul__", "__rmul__"):
        path = f"pennylane.ops:LinearCombination.{name}"
        patch(path, "theta * qml.Hamiltonian(...) raises")(hamiltonian_times)


def keeping_coefficients(function: Callable) -> Callable:
    """While ``function`` runs, simplification keeps trainable coefficients of exactly 0 and 1."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        token = _keeping.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _keeping.reset(token)

    return wrapper


def _keep_coefficients() -> None:
    @patch("pennylane.ops.functions.dot:dot", LOST)
    def dot(original: Callable, coeffs: Any, ops: Any, *args: Any, **kwargs: Any) -> Any:
        result = original(coeffs, ops, *args, **kwargs)
        if not isinstance(result, Operator):
            return result
        dropped = [arrays.may_vary(c) and not arrays.is_abstract(c) and c == 1 for c in coeffs]
        if not any(dropped):
            return result
        qml.QueuingManager.remove(result)
        terms = result.operands if len(dropped) > 1 else [result]
        triples = zip(coeffs, terms, dropped, strict=True)
        scaled = [qml.s_prod(c, term) if lost else term for c, term, lost in triples]
        return original([1] * len(scaled), scaled, *args, **kwargs)

    @patch("pennylane:TrotterProduct.__init__", LOST)
    def trotter_product(
        original: Callable, op: Operator, hamiltonian: Any, *args: Any, **kwargs: Any
    ) -> None:
        is_scaled = isinstance(hamiltonian, qml.ops.SProd)
        if is_scaled and (_keeping.get() or any(map(arrays.may_vary, hamiltonian.data))):
            qml.QueuingManager.remove(hamiltonian)
            with quietly():
                hamiltonian = keeping_coefficients(hamiltonian.simplify)()
        original(op, hamiltonian, *args, **kwargs)

    @patch("pennylane.pauli:PauliSentence.prune", LOST)
    def prune(original: Callable, sentence: Any, *args: Any, **kwargs: Any) -> None:
        before = dict(sentence) if _keeping.get() else {}
        original(sentence, *args, **kwargs)
        kept = {word: c for word, c in before.items() if word in sentence or arrays.may_vary(c)}
        if len(kept) > len(sentence):
            sentence.clear()
            sentence.update(kept)

    @patch("pennylane.pauli:PauliSentence.operation", LOST)
    def operation(original: Callable, sentence: Any, wire_order: Any = ()) -> Operator:
        if not (_keeping.get() and any(map(arrays.may_vary, sentence.values()))):
            return original(sentence, wire_order)
        with quietly():
            wires = list(wire_order or sentence.wires)
            return qml.dot(list(sentence.values()), [word.operation(wires) for word in sentence])

    def simplify(original: Callable, op: Operator, *args: Any, **kwargs: Any) -> Operator:
        if not (_keeping.get() and op.pauli_rep is None and any(map(arrays.may_vary, op.data))):
            return original(op, *args, **kwargs)
        with quietly():
            terms = _distributed(op)
            return qml.dot(list(terms.values()), list(terms))

    def add(original: Callable, op: Operator, other: Any) -> Any:
        if _keeping.get() and _is_scalar_tensor(other) and arrays.may_vary(other):
            other = qml.s_prod(other, qml.Identity(op.wires))
        return original(op, other)

    def consume(original: Callable, hamiltonian: Operator, other: Any) -> Any:
        # Arithmetic on a qml.Hamiltonian leaves its operands in the circuit, to be run as gates.
        result = original(hamiltonian, other)
        if _keeping.get() and isinstance(result, Operator):
            for operand in (hamiltonian, other):
                if isinstance(operand, Operator) and operand is not result:
                    qml.QueuingManager.remove(operand)
        return result

    for name in ("Sum", "SProd", "Prod", "LinearCombination"):
        patch(f"pennylane.ops:{name}.simplify", LOST)(simplify)
    for name in ("__add__", "__radd__"):
        patch(f"pennylane.operation:Operator.{name}", LOST)(add)
    for name in ("__add__", "__radd__", "__mul__", "__rmul__"):
        path = f"pennylane.ops:LinearCombination.{name}"
        patch(path, "a qml.Hamiltonian built inside a QNode can be run as a gate")(consume)


def _distributed(op: Operator) -> dict[Operator, Any]:
    """The terms of a sum with their coefficients, in order, whatever their values."""
    if not any(map(arrays.may_vary, op.data)):
        op = op.simplify()
    if isinstance(op, qml.ops.SProd):
        return {term: op.scalar * inner for term, inner in _distributed(op.base).items()}
    if not isinstance(op, qml.ops.Sum):
        return {op: 1}
    terms: dict[Operator, Any] = {}
    for part in map(_distributed, op.operands):
        for term, coefficient in part.items():
            if term in terms and any(map(arrays.may_vary, term.data)):
                return {op: 1}  # equal now, but they may depend on different parameters
            terms[term] = terms.get(term, 0) + coefficient
    return terms
