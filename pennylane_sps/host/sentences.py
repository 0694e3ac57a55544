"""Pauli, Fermi and Bose sentences: dictionaries from words to coefficients.

Nearly every builder of a Hamiltonian adds such sentences, prunes the sum, and makes an operator.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence

from .. import arrays
from ..arrays import Tensor
from . import marks
from .arithmetic import SENTENCES, equals
from .patching import patch
from .recording import quietly
from .scope import LOST, is_trained

_OVERWRITTEN = "adding sentences can overwrite a trained tensor"


def install() -> None:
    for kind in SENTENCES:
        path = f"{kind.__module__}:{kind.__name__}"
        patch(f"{path}.{'prune' if hasattr(kind, 'prune') else 'simplify'}", LOST)(_prune)
        patch(f"{path}.__add__", _OVERWRITTEN, in_place=True)(_add)  # and so __radd__
    patch("pennylane.pauli:PauliSentence.__iadd__", _OVERWRITTEN)(_add_in_place)
    patch("pennylane.pauli:PauliSentence.operation", LOST)(_operation)


def _prune(original: Callable, sentence: dict, *args: Any, **kwargs: Any) -> None:
    """Delete small constants, and keep small trained coefficients.

    PennyLane says which words are small, on a copy that holds plain numbers.
    """
    trained = {word: value for word, value in sentence.items() if is_trained(value)}
    if not trained:
        return original(sentence, *args, **kwargs)
    if not isinstance(sentence, PauliSentence):  # the others fail under jax.jit
        marks.unsupported(filter(arrays.is_abstract, trained.values()))
    sizes = type(sentence)({**sentence, **{word: _size(value) for word, value in trained.items()}})
    original(sizes, *args, **kwargs)
    for word in sentence.keys() - sizes.keys():
        if word in trained:
            sentence[word] = marks.kept(trained[word])
        else:
            del sentence[word]
    return None


def _size(value: Tensor) -> float:
    return np.inf if arrays.is_abstract(value) else np.abs(arrays.to_numpy(value)).max()


def _operation(original: Callable, sentence: PauliSentence, *args: Any, **kwargs: Any) -> Operator:
    """PennyLane leaves out a factor of 1. Put the trained ones back."""
    result = original(sentence, *args, **kwargs)
    ones = {word: marks.kept(c) for word, c in sentence.items() if is_trained(c) and equals(c, 1)}
    if not ones:
        return result
    terms = dict(zip(sentence, result.operands if len(sentence) > 1 else [result], strict=True))
    with quietly():
        for word, one in ones.items():
            terms[word] = qml.ops.SProd(one, terms[word], _pauli_rep=PauliSentence({word: one}))
        summands = list(terms.values())
        return qml.ops.Sum(*summands, _pauli_rep=sentence) if len(summands) > 1 else summands[0]


def _add(original: Callable, left: dict, right: Any) -> Any:
    if type(right) is not type(left):
        return original(_protected(left, right), right)
    return original(_protected(left, right), _protected(right, left))


def _add_in_place(original: Callable, left: dict, right: Any) -> Any:
    left.update(_copies(left, right))
    return original(left, right)


def _protected(sentence: dict, addend: Any) -> dict:
    """The sentence, or an equal one whose tensors may be overwritten as the addend is added."""
    copies = _copies(sentence, addend)
    return type(sentence)({**sentence, **copies}) if copies else sentence


def _copies(sentence: dict, addend: Any) -> dict:
    """Copies of the trained coefficients that PennyLane will change with ``+=``."""
    if type(addend) is type(sentence):
        words = [word for word in addend if word in sentence]
    elif isinstance(addend, dict):  # one word
        words = [word for word in sentence if word == addend]
    else:  # a number, which goes to the empty word
        words = [word for word in sentence if not word]
    return {word: _copy(sentence[word]) for word in words if is_trained(sentence[word])}


def _copy(value: Tensor) -> Tensor:
    copy = value * 1
    if arrays.framework(value) == "torch":
        storage = value if value._base is None else value._base
        if storage.is_leaf:  # which Torch refuses to overwrite
            marks.unsupported([copy])
    return copy
