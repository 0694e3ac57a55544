"""A QNode at given arguments: its tape in plain numbers, and the Jacobian of its parameters."""

import sys
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from . import arrays
from .arrays import Tensor
from .expansion import with_plain_values
from .gradient import Argnum
from .guards import check_device
from .host.capture import refuse_compilation
from .host.coefficients import keeping_coefficients
from .host.recording import quietly
from .sites import Blocks, blocks_for

# These only say how to measure, and we group the terms ourselves.
_MEASUREMENT_TRANSFORMS = (
    "split_non_commuting",
    "split_to_single_terms",
    "diagonalize_measurements",
)

Expand = Callable[[QuantumScript], Sequence[QuantumScript]]


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply a function to matching leaves of nested tuples, lists and dictionaries."""
    if isinstance(tree, dict):
        return {k: map_leaves(function, v, *(o[k] for o in others)) for k, v in tree.items()}
    if isinstance(tree, tuple | list):
        parts = [map_leaves(function, *items) for items in zip(tree, *others, strict=True)]
        return parts if isinstance(tree, list) else getattr(tree, "_make", tuple)(parts)
    return function(tree, *others)


def _leaves(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_leaves(found.append, tree)
    return found


class Arguments:
    """The arguments to differentiate, laid out as one flat vector of columns."""

    def __init__(self, args: tuple, argnum: Argnum) -> None:
        refuse_compilation()
        self.args = args
        self.framework = arrays.framework(*(x for x in _leaves(args) if hasattr(x, "dtype")))
        if argnum is None and self.framework == "jax":
            argnum = 0
        elif argnum is None:
            marked = [i for i, arg in enumerate(args) if any(map(_is_marked, _leaves(arg)))]
            if not marked:
                raise ValueError(
                    "No argument is trainable. Pass, by position, a tensor with requires_grad=True "
                    "(such as qml.numpy.array(x)) or a JAX array. argnum can name plain numbers "
                    "too, but PennyLane's optimisers move only such tensors."
                )
            argnum = marked[0] if len(marked) == 1 else marked
        self.is_single = np.ndim(argnum) == 0
        self.indices: list[int] = np.atleast_1d(argnum).tolist()
        if not self.indices or not set(self.indices) <= set(range(len(args))):
            raise ValueError(
                f"argnum={argnum!r} is not valid: it counts the {len(args)} positional arguments "
                "of the QNode, from 0."
            )
        self.chosen = [args[index] for index in self.indices]
        self.leaves = _leaves(self.chosen)
        if any(map(arrays.is_complex, self.leaves)):
            raise ValueError("The arguments to differentiate must be real. Pass two real parts.")
        tensors = [leaf for leaf in _leaves(args) if hasattr(leaf, "dtype")]
        if self.framework != "torch" and any(map(arrays.is_traced, tensors)):
            raise _not_differentiable()
        self.shapes = [qml.math.shape(leaf) for leaf in self.leaves]
        self.edges = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        self.size = int(self.edges[-1])
        self.flat = np.concatenate([np.ravel(arrays.to_numpy(x)) for x in self.leaves]).astype(
            float
        )

    def spans(self) -> list[slice]:
        return [slice(low, high) for low, high in pairwise(self.edges)]

    def with_values(self, flat: Tensor) -> list:
        """All the arguments, with the chosen ones cut from ``flat``."""
        pieces = [
            flat[s].reshape(shape) for s, shape in zip(self.spans(), self.shapes, strict=True)
        ]
        if self.framework == "torch":  # layers inside the QNode expect the user's precision
            pieces = [
                piece.to(leaf) if "float" in str(getattr(leaf, "dtype", "")) else piece
                for piece, leaf in zip(pieces, self.leaves, strict=True)
            ]
        replaced = dict(zip(self.indices, self._nested(pieces), strict=True))
        return [replaced.get(index, arg) for index, arg in enumerate(self.args)]

    def _nested(self, pieces: Sequence[Tensor]) -> list:
        remaining = iter(pieces)
        return map_leaves(lambda _: next(remaining), self.chosen)

    def result(self, pieces: Sequence[np.ndarray]) -> Any:
        """An array for each leaf, in the framework and nesting of the arguments."""
        nested = self._nested(
            [self._native(p, x) for p, x in zip(pieces, self.leaves, strict=True)]
        )
        return nested[0] if self.is_single else tuple(nested)

    def gradient(self, flat: np.ndarray) -> Any:
        pairs = zip(self.spans(), self.shapes, strict=True)
        return self.result([flat[span].reshape(shape) for span, shape in pairs])

    def _native(self, array: np.ndarray, leaf: Tensor) -> Tensor:
        if self.framework == "jax":
            return sys.modules["jax"].numpy.asarray(array)
        if arrays.framework(leaf) == "torch":
            tensor = arrays.like(array, leaf)
            return tensor.to(leaf.dtype) if leaf.is_floating_point() else tensor
        return array


def _not_differentiable() -> ValueError:
    return ValueError(
        "This function picks its circuits from the values of its arguments, so it can be neither "
        'differentiated nor traced by jax.jit. For that, use diff_method="stochastic-shift".'
    )


def _is_marked(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and arrays.requires_grad(leaf)


@dataclass(frozen=True)
class Linearised:
    tape: QuantumScript
    blocks: Blocks
    trained: set[int]  # the operations with a parameter that depends on the arguments


def check_qnode(qnode: Any, caller: str) -> None:
    if not isinstance(qnode, qml.QNode):
        raise TypeError(
            f"sps.{caller} needs a QNode, not {type(qnode).__name__}. It returns a function: write "
            f"sps.{caller}(qnode)(x), and give an optimiser sps.{caller}(qnode). For a cost that "
            'is no QNode, use diff_method="stochastic-shift".'
        )


def linearise(qnode: qml.QNode, arguments: Arguments, kwargs: dict, expand: Expand) -> Linearised:
    """Build the QNode's tape once, under its framework, and differentiate its parameters."""
    seen: dict[str, Any] = {}

    def parameters(flat: Tensor) -> list[Tensor]:
        tape = _single(expand(_user_tape(qnode, arguments.with_values(flat), kwargs)))
        values = tape.get_parameters(trainable_only=False)
        traced = arrays.traced_indices(values)
        with quietly():
            seen["tape"] = with_plain_values(tape).copy(trainable_params=traced)
        # An array or a complex number has no rule. Mark it, so that it is refused by name.
        seen["odd"] = [
            bool(qml.math.ndim(values[i])) or arrays.is_complex(values[i]) for i in traced
        ]
        return [values[i] for i, odd in zip(traced, seen["odd"], strict=True) if not odd]

    differentiate = {"jax": _jax_rows, "torch": _torch_rows}.get(
        arguments.framework, _autograd_rows
    )
    rows: Any = differentiate(parameters, arguments.flat)
    jacobian = np.ones((len(seen["odd"]), arguments.size))
    jacobian[~np.array(seen["odd"], dtype=bool)] = np.reshape(rows, (-1, arguments.size))
    if not np.isfinite(jacobian).all():
        raise ValueError(
            "A gate parameter has a NaN or infinite derivative with respect to the arguments. "
            "Check the classical processing inside the QNode."
        )
    tape = seen["tape"]
    check_device(tape, qnode.device)
    blocks = blocks_for(
        tape, lambda p: (np.flatnonzero(jacobian[p]), jacobian[p][jacobian[p] != 0])
    )
    return Linearised(tape, blocks, {tape.par_info[i]["op_idx"] for i in tape.trainable_params})


def _user_tape(qnode: qml.QNode, args: list, kwargs: dict) -> QuantumScript:
    bare = copy(qnode)
    for step in qnode.compile_pipeline:
        if getattr(step.tape_transform, "__name__", None) in _MEASUREMENT_TRANSFORMS:
            bare.compile_pipeline.remove(step)
    construct = keeping_coefficients(qml.workflow.construct_batch(bare, level="user"))
    tapes, postprocess = construct(*args, **kwargs)
    marker = np.array(np.pi)
    is_plain = len(tapes) == 1 and not bare.compile_pipeline.has_final_transform
    if not is_plain or (
        len(tapes[0].measurements) == 1 and postprocess((marker,))[0] is not marker
    ):
        raise ValueError(
            "A transform on this QNode splits its circuit or processes its results, which cannot "
            'be followed here. Remove it, or use diff_method="stochastic-shift".'
        )
    return tapes[0]


def _single(tapes: Sequence[QuantumScript]) -> QuantumScript:
    if len(tapes) != 1 or tapes[0].batch_size is not None:
        raise ValueError(
            "The QNode is broadcast over a batch of inputs, so its result is not one number. Pass "
            'one input at a time, or use diff_method="stochastic-shift".'
        )
    return tapes[0]


def _autograd_rows(parameters: Callable, flat: np.ndarray) -> list[np.ndarray]:
    boxes: list = []

    def run(x: Tensor) -> Tensor:
        boxes.extend(parameters(x))
        if arrays.orders_wanted([x, *boxes]) > 1:
            raise _not_differentiable()
        return x

    autograd.make_vjp(run)(flat)
    # A pass from each parameter alone visits only what that parameter depends on.
    return [autograd.core.backward_pass(np.ones(()), box._node) for box in boxes]


def _torch_rows(parameters: Callable, flat: np.ndarray) -> list[np.ndarray]:
    import torch

    with torch.enable_grad():
        x = torch.tensor(flat, requires_grad=True)
        rows = [
            torch.autograd.grad(value, x, retain_graph=True, materialize_grads=True)[0]
            for value in parameters(x)
        ]
    return [row.numpy() for row in rows]


def _jax_rows(parameters: Callable, flat: np.ndarray) -> np.ndarray:
    import jax

    return np.array(
        jax.jacfwd(lambda x: jax.numpy.array(parameters(x), dtype=x.dtype))(flat), float
    )
