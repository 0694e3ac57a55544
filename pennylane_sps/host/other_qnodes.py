"""What a QNode with another ``diff_method`` does with the marks on its coefficients."""

import warnings
from collections.abc import Iterator
from operator import is_
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops import SProd, Sum
from pennylane.pauli import PauliSentence
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from . import marks
from .recording import quietly
from .scope import is_differentiated

DROPPED = (
    "PennyLane drops a trained coefficient that is exactly 1, so this QNode can lose its gradient. "
    'Write the term as qml.s_prod(theta, V), or use diff_method="stochastic-shift".'
)
_PRUNED_BELOW = 1e-8  # the default tolerance of PauliSentence.prune


def with_marks_read(tape: QuantumScript) -> QuantumScript:
    """Warn of what PennyLane alone refuses to build, and leave out the 0s and 1s that we kept.

    PennyLane's methods can fail on a trained coefficient, even in an expectation value: there the
    adjoint method gives the derivatives of the gates to the wrong parameters.
    """
    if not marks.any_marks():
        return tape
    if marks.any_unsupported(list(_coefficients(list(tape)))):
        warnings.warn(marks.UNSUPPORTED, stacklevel=2)
    if not any(map(marks.is_kept, _coefficients(list(tape)))):
        return tape
    exposed = _coefficients([item for item in tape if not _is_trained_anyway(item)])
    # A kept 0 gets no warning: most are 0 at every value, as in a mapped hopping term.
    if any(marks.is_kept(value) and np.all(arrays.to_numpy(value) == 1) for value in exposed):
        warnings.warn(DROPPED, stacklevel=2)
    with quietly():
        items = [
            _with_real_kept(item) if _is_trained_anyway(item) else _without_kept(item)
            for item in tape
        ]
    num_operations = len(tape.operations)
    tape = tape.copy(operations=items[:num_operations], measurements=items[num_operations:])
    tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
    return tape


def _is_trained_anyway(item: Any) -> bool:
    """Whether this is an expectation value with a trained coefficient that PennyLane keeps too.

    A method that can differentiate that coefficient can differentiate the others.
    """
    return isinstance(item, qml.measurements.ExpectationMP) and any(
        is_differentiated(value) and not marks.is_kept(value) for value in _coefficients(item)
    )


def _with_real_kept(item: Any) -> Any:
    """The item with real types for its kept coefficients. A complex 0 makes the result complex."""
    leaves, structure = qml.pytrees.flatten(item)
    real = [qml.math.real(x) if marks.is_kept(x) and arrays.is_complex(x) else x for x in leaves]
    return item if all(map(is_, leaves, real)) else qml.pytrees.unflatten(real, structure)


def _flatten(tree: Any) -> tuple[list, Any]:
    return qml.pytrees.flatten(tree, is_leaf=lambda part: isinstance(part, SProd | Sum))


def _coefficients(tree: Any) -> Iterator[Tensor]:
    """The scalars of all the terms in operators and measurements, however deep they sit."""
    for part in _flatten(tree)[0]:
        if isinstance(part, SProd):
            yield part.scalar
            yield from _coefficients(part.base)
        elif isinstance(part, Sum):
            yield from _coefficients(part.operands)


def _without_kept(item: Any) -> Any:
    """The item with plain numbers for its kept coefficients, and without their 0s and 1s."""
    if not any(map(marks.is_kept, _coefficients(item))):
        return item
    if isinstance(item, SProd):
        base = _without_kept(item.base)
        if not marks.is_kept(item.scalar):
            return SProd(item.scalar, base)
        number = arrays.to_numpy(item.scalar)
        return base if np.all(number == 1) else SProd(number, base)
    if isinstance(item, Sum):
        terms = [
            _without_kept(term)
            for term in item.operands
            if not (isinstance(term, SProd) and _is_kept_zero(term.scalar))
        ]
        if len(terms) > 1:
            return Sum(*terms, _pauli_rep=_sentence_without_kept(item.pauli_rep))
        return terms[0] if terms else SProd(0, qml.Identity(item.wires))
    leaves, structure = _flatten(item)
    return qml.pytrees.unflatten(list(map(_without_kept, leaves)), structure)


def _sentence_without_kept(sentence: PauliSentence | None) -> PauliSentence | None:
    """A sum may hold a trained 1 in its sentence alone, and backpropagation finds it there."""
    if sentence is None:
        return None
    return PauliSentence(
        {
            word: arrays.to_numpy(value) if marks.is_kept(value) else value
            for word, value in sentence.items()
            if not _is_kept_zero(value)
        }
    )


def _is_kept_zero(value: Tensor) -> bool:
    return marks.is_kept(value) and bool(np.all(np.abs(arrays.to_numpy(value)) <= _PRUNED_BELOW))
