"""Pauli, Fermi and Bose sentences: dictionaries from words to coefficients."""

from collections.abc import Callable
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence

from .. import arrays
from ..arrays import Tensor
from . import scope, twins
from .arithmetic import is_one
from .patching import patch
from .recording import quietly
from .scope import LOST, is_trained

_MAKING = (
    *("__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__rmul__", "__matmul__"),
    *("adjoint", "commutator", "map_wires", "normal_order"),
)


def install() -> None:
    for kind in twins.SENTENCES:
        prune = "prune" if hasattr(kind, "prune") else "simplify"
        for names, wrapper in (
            ([prune], _prune),
            (["__add__", "__radd__"], _add),
            (["__iadd__"], _add_in_place),
            ([prune, "__iadd__"], twins.change),
            (_MAKING, twins.build),
        ):
            for name in names:
                if hasattr(kind, name):
                    patch(f"{kind.__module__}:{kind.__name__}.{name}", LOST)(wrapper)
    patch("pennylane.pauli:PauliSentence.operation", LOST)(_operation)


def _prune(original: Callable, sentence: dict, *args: Any, **kwargs: Any) -> None:
    """Prune the constants only."""
    trained = {word for word, value in sentence.items() if is_trained(value)}
    if not trained:
        if (own := scope.current()) and any(map(scope.is_differentiated, sentence.values())):
            own.pruned.append((sentence, dict(sentence)))
        return original(sentence, *args, **kwargs)
    scope.depart()
    constants = type(sentence)({w: value for w, value in sentence.items() if w not in trained})
    original(constants, *args, **kwargs)
    for word in sentence.keys() - trained - constants.keys():
        del sentence[word]
    return None


def _operation(original: Callable, sentence: PauliSentence, *args: Any, **kwargs: Any) -> Operator:
    result = original(sentence, *args, **kwargs)
    dropped = [is_trained(value) and is_one(value) for value in sentence.values()]
    if not any(dropped):
        return result
    scope.depart()
    terms = result.operands if len(sentence) > 1 else [result]
    with quietly():
        scaled = [
            qml.ops.SProd(value, term, _pauli_rep=PauliSentence({word: value})) if lost else term
            for (word, value), term, lost in zip(sentence.items(), terms, dropped, strict=True)
        ]
        return qml.ops.Sum(*scaled, _pauli_rep=sentence) if len(scaled) > 1 else scaled[0]


def _add(original: Callable, left: dict, right: Any) -> Any:
    if type(right) is not type(left):
        return original(_protected(left, right), right)
    return original(_protected(left, right), _protected(right, left))


def _add_in_place(original: Callable, left: dict, right: Any) -> Any:
    left.update(_copies(left, right))
    return original(left, right)


def _protected(sentence: dict, addend: Any) -> dict:
    copies = _copies(sentence, addend)
    return type(sentence)({**sentence, **copies}) if copies else sentence


def _copies(sentence: dict, addend: Any) -> dict:
    """Copies of the coefficients that gain something: ``+=`` would overwrite a user's tensor."""
    if type(addend) is type(sentence):
        words = [word for word in addend if word in sentence]
    elif isinstance(addend, dict):  # one word
        words = [word for word in sentence if word == addend]
    else:  # a number, which goes to the empty word
        words = [word for word in sentence if not word]
    return {word: _copy(sentence[word]) for word in words if _is_exposed(sentence[word])}


def _is_exposed(value: Tensor) -> bool:
    return is_trained(value) or (scope.is_trial() and scope.is_differentiated(value))


def _copy(value: Tensor) -> Tensor:
    if arrays.framework(value) == "torch":
        scope.depart()
        if (value if value._base is None else value._base).is_leaf:  # Torch would have raised
            scope.caution(twins.UNSUPPORTED)
    return value * 1
