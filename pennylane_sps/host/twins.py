"""Giving other QNodes the operators that PennyLane alone would have built.

Outside a QNode, nobody knows yet where an operator will go. Ours need every trained coefficient.
Other methods may fail on a term that PennyLane would have dropped. So an operator that a patch has
changed gets a twin, built without the patches, which takes its place in a QNode that is not ours.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.operation import Operator

from . import scope
from .patching import patch
from .recording import quietly
from .scope import Scope

UNSUPPORTED = (
    "PennyLane alone raises an error on the way a trainable operator in this QNode is written, and "
    "its own differentiation methods can get the gradient wrong. pennylane_sps built the operator: "
    'use diff_method="stochastic-shift".'
)


SENTENCES = (qml.pauli.PauliSentence, qml.FermiSentence, qml.BoseSentence)


class Twin(NamedTuple):
    built: Any  # None if PennyLane builds nothing
    cautions: set[str]
    contents: tuple = ()  # those of our sentence: a change to them by hand outdates its twin


# By identity: equal operators may depend on different parameters, and a copy may be changed.
_twins: dict[int, Twin] = {}


def install() -> None:
    harm = "the import can change the results of other QNodes"

    @patch("pennylane.workflow.qnode:QNode.construct", harm)
    def construct(original: Callable, qnode: Any, *args: Any, **kwargs: Any) -> Any:
        qnode._tape = _scope_of(qnode).run(_record, original, qnode, *args, **kwargs)
        return qnode._tape

    # Drawing a QNode, or finding its classical Jacobian, goes this way instead.
    @patch("pennylane.workflow.construct_batch:construct_batch", harm)
    def construct_batch(original: Callable, qnode: Any, *args: Any, **kwargs: Any) -> Callable:
        constructor = original(qnode, *args, **kwargs)
        return lambda *args, **kwargs: _scope_of(qnode).run(constructor, *args, **kwargs)

    @patch("pennylane.workflow.construct_batch:make_qscript", harm, only_there=True)
    def make_qscript(original: Callable, *args: Any, **kwargs: Any) -> Callable:
        return partial(_record, original(*args, **kwargs))


def _scope_of(qnode: Any) -> Scope:
    """Our estimators take any QNode, and construct it without calling it."""
    if scope.is_ours(getattr(qnode, "diff_method", None)):
        return Scope("ours")
    outer = scope.current()
    return Scope("other") if outer is None or outer.owner == "nobody" else outer


def build(patched: Callable, /, *args: Any, **kwargs: Any) -> Any:
    """Call a function that makes operators or sentences, and see to their twins."""
    if (outer := scope.current()) is not None:
        if outer.owner == "other":
            args, kwargs = _swapped((args, kwargs))
        return patched(*args, **kwargs)
    own = Scope("nobody")
    result = own.run(patched, *args, **kwargs)
    if own.departed or _has_twins((args, kwargs)):
        built, cautions = _alone(lambda: build(patched, *args, **kwargs))
        parts = result if isinstance(result, tuple) else (result,)
        others = built if isinstance(built, tuple) else (built,) * len(parts)
        for part, other in zip(parts, others, strict=True):
            if id(part) not in _twins:
                _remember(part, other, cautions)
    return result


def change(patched: Callable, sentence: dict, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method that changes a sentence in place, and change its twin alike."""
    if scope.current() is not None:
        return patched(sentence, *args, **kwargs)
    # Adding goes as in PennyLane, and must not cost a pass over the whole sentence.
    prunes = patched.__name__ != "__iadd__" and any(map(scope.is_trained, sentence.values()))
    if not (prunes or _has_twins((sentence, args))):
        return patched(sentence, *args, **kwargs)

    def changed_copy() -> dict:
        twin = type(sentence)(_swapped(sentence))
        patched(twin, *_swapped(args), **kwargs)
        return twin

    built, cautions = _alone(changed_copy)
    result = patched(sentence, *args, **kwargs)
    _remember(sentence, built, cautions)
    return result


def unsupported(op: Operator) -> None:
    """Note an operator that PennyLane alone would have refused to make."""
    scope.caution(UNSUPPORTED)
    if scope.current() is None:
        _remember(op, None, {UNSUPPORTED})


def _alone(make: Callable[[], Any]) -> tuple[Any, set[str]]:
    """What PennyLane alone makes, and the warnings that go with it."""
    cautions: set[str] = set()
    try:
        with quietly():
            return Scope("other", cautions).run(make), cautions
    except Exception:  # whatever PennyLane or the framework raises on the trained value
        return None, {UNSUPPORTED}


def _remember(ours: Any, built: Any, cautions: set[str]) -> None:
    if isinstance(ours, (Operator, *SENTENCES)) and built is not ours:
        if id(ours) not in _twins:
            weakref.finalize(ours, _twins.pop, id(ours), None)
        _twins[id(ours)] = Twin(built, cautions, _contents(ours))


def _contents(item: Any) -> tuple:
    return (*item, *item.values()) if isinstance(item, dict) else ()


def _flatten(tree: Any) -> tuple[list, Any]:
    return qml.pytrees.flatten(tree, is_leaf=lambda node: id(node) in _twins)


def _has_twins(tree: Any) -> bool:
    return bool(_twins) and any(id(leaf) in _twins for leaf in _flatten(tree)[0])


def _swapped(item: Any) -> Any:
    """The item with twins in place of our operators. What holds none is returned as it is."""
    if not _has_twins(item):
        return item
    if type(item) in (list, tuple):
        return type(item)(map(_swapped, item))
    if type(item) is dict:
        return {name: _swapped(value) for name, value in item.items()}
    qml.QueuingManager.remove(item)
    leaves, structure = _flatten(item)
    with quietly():
        return qml.pytrees.unflatten(list(map(_twin_of, leaves)), structure)


def _twin_of(leaf: Any) -> Any:
    if (twin := _twins.get(id(leaf))) is None:
        return leaf
    for message in twin.cautions:
        scope.caution(message)
    is_current = list(map(id, twin.contents)) == list(map(id, _contents(leaf)))
    return twin.built if is_current and twin.built is not None else leaf


def _record(make_tape: Callable, /, *args: Any, **kwargs: Any) -> qml.tape.QuantumScript:
    tape = make_tape(*args, **kwargs)
    if scope.owner() != "other" or not _has_twins([tape.operations, tape.measurements]):
        return tape
    tape = tape.copy(operations=_swapped(tape.operations), measurements=_swapped(tape.measurements))
    tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
    return tape
