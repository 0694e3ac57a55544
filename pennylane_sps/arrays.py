"""The few things we do to an array without knowing its framework. No framework is imported here."""

import hashlib
import sys
from collections.abc import Sequence
from typing import Any

import autograd.numpy
import autoray
import numpy as np
import pennylane as qml
import scipy.linalg
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval

Tensor = Any  # a number or an array of NumPy, autograd, JAX or Torch

_PLAIN = frozenset({float, int, complex, np.float64, np.complex128, np.ndarray})


def framework(*values: Tensor) -> str:
    """``"numpy"``, or the autodiff framework that some value belongs to."""
    kinds = set(map(type, values)) - _PLAIN
    if kinds <= {ArrayBox}:
        return "autograd" if kinds else "numpy"
    return str(qml.math.get_interface(*values))


def requires_grad(value: Tensor) -> bool:
    """Whether PennyLane counts the value as trainable."""
    return type(value) not in _PLAIN and bool(qml.math.requires_grad(value))


def may_vary(value: Tensor) -> bool:
    """Whether the value could be differentiated. JAX arrays carry no mark until they are traced."""
    return requires_grad(value) or framework(value) == "jax"


def is_traced(value: Tensor) -> bool:
    """Whether a framework is recording what happens to the value right now."""
    kind = framework(value)
    if kind in ("numpy", "autograd"):
        return isinstance(value, ArrayBox)
    if kind == "torch":
        return value.requires_grad and sys.modules["torch"].is_grad_enabled()
    return requires_grad(value)


def tracing_framework(values: Sequence[Tensor]) -> str | None:
    """The framework that is differentiating some of the values, or None.

    Torch counts only if no other does, since it records without being asked.
    """
    kinds = {framework(value) for value in values if is_traced(value)}
    if {"jax", "autograd"} <= kinds:
        raise ValueError(
            "Both autograd and JAX are tracing values of this circuit, and neither can follow the "
            "other's. Use jax.grad in place of qml.grad."
        )
    return next((kind for kind in ("jax", "autograd", "torch") if kind in kinds), None)


def traced_indices(values: Sequence[Tensor]) -> list[int]:
    """The indices of the values that a framework is recording."""
    return [index for index, value in enumerate(values) if is_traced(value)]


def is_abstract(*values: Tensor) -> bool:
    """Whether some value is unknown, as under ``jax.jit``."""
    return any(framework(value) == "jax" and qml.math.is_abstract(value) for value in values)


def orders_wanted(values: Sequence[Tensor]) -> int:
    """The order of the derivative that is being taken at these values.

    That is 1 for a gradient, and more if the gradient is differentiated in turn.
    """
    traces = set()
    for value in values:
        while isinstance(value, ArrayBox):
            traces.add(value._trace)
            value = value._value
    return len(traces) or 1 + any(is_traced(value) and not is_abstract(value) for value in values)


def past_callback(results: Any) -> Any:
    """The same results of a JAX callback, after an operation that XLA cannot simplify away.

    In JAX 0.7.1, XLA aborts the interpreter if a jitted function holds a product of a matrix and a
    vector, and returns just what a callback did.
    """
    jax = sys.modules["jax"]

    def passed(value: Tensor) -> Tensor:
        is_integer = value.dtype.kind in "iub"
        return value if is_integer else jax.numpy.where(value == value, value, np.nan)

    return jax.tree.map(lambda value: passed(value) if is_abstract(value) else value, results)


def is_complex(value: Tensor) -> bool:
    """Whether the type, not the value, is complex."""
    dtype = getattr(value, "dtype", type(value))
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)


def to_numpy(value: Tensor) -> Any:
    """The value in double precision, cut off from its framework."""
    if type(value) in (float, int, complex):
        return value
    value = getval(value)  # takes off autograd's boxes
    kind = framework(value)
    if kind == "scipy":
        return value
    if kind == "torch":
        value = value.numpy(force=True)
    array = np.asarray(qml.math.to_numpy(value) if kind == "jax" else value)
    if array.dtype.kind in "fc":
        array = array.astype(np.result_type(array, float), copy=False)
    return array if array.ndim else array.item()


def unless_traced(value: Tensor) -> Tensor:
    """The value as `to_numpy` gives it or, if it is traced, in its framework's widest precision."""
    if not is_traced(value):
        return to_numpy(value)
    return value.double() if framework(value) == "torch" and not is_complex(value) else value


def reassembled(value: Tensor) -> Tensor:
    """The value, or one traced array if it is a NumPy array of autograd's traced numbers.

    PennyLane's operators make such an array of a list, and no gradient would pass through it.
    """
    if type(value) is not np.ndarray or value.dtype != object:
        return value
    is_traced_inside = any(isinstance(entry, ArrayBox) for entry in value.flat)
    return autograd.numpy.array(value.tolist()) if is_traced_inside else value


def finite_or_zero(values: Any) -> np.ndarray:
    """Plain numbers, with 0 in place of each that is NaN or infinite."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def like(array: Tensor, other: Tensor) -> Tensor:
    """The array in a form that can be combined with ``other``."""
    if framework(other) == "torch" and framework(array) != "torch":
        return sys.modules["torch"].as_tensor(np.array(array), device=other.device)
    return array


def stack(values: Sequence[Tensor], axis: int = 0) -> Tensor:
    """``np.stack`` for any mix of frameworks."""
    if framework(*values) == "numpy":
        return np.stack(values, axis=axis)
    return qml.math.stack(list(values), axis=axis)


def concatenate(blocks: Sequence[Tensor]) -> Tensor:
    """``np.concatenate`` along the first axis, for any mix of frameworks."""
    if framework(*blocks) == "numpy":
        return np.concatenate(blocks)
    return qml.math.concatenate(list(blocks))


def reshape(array: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``np.reshape`` in the array's framework."""
    return autoray.do("reshape", array, shape, like=framework(array))


def add(left: Tensor, right: Tensor) -> Tensor:
    """``left + right`` for any mix of frameworks."""
    return like(left, right) + like(right, left)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left * right`` for any mix of frameworks."""
    return like(left, right) * like(right, left)


def contract(left: Tensor, right: Tensor) -> Tensor:
    """Sum over the last axis of ``left`` and the first of ``right``."""
    kind = framework(left, right)
    if kind == "numpy" and right.ndim <= 2:
        return left @ right
    if kind == "torch":
        left, right = like(left, right), like(right, left)
        common = sys.modules["torch"].promote_types(left.dtype, right.dtype)
        left, right = left.to(common), right.to(common)
    return autoray.do("tensordot", left, right, 1, like=kind)


def expm(matrix: Tensor) -> Tensor:
    """The matrix exponential, differentiable in every framework."""
    kind = framework(matrix)
    if kind == "numpy":
        return scipy.linalg.expm(matrix)
    if kind != "autograd":
        return qml.math.expm(matrix)
    # autograd has none: halve until the norm is below 1/2, sum the Taylor series, square back.
    halvings = int(np.ceil(np.log2(1 + 2 * np.linalg.norm(to_numpy(matrix), 1))))
    identity = result = np.eye(matrix.shape[0])
    for order in range(14, 0, -1):  # the first term left out is below 2⁻¹⁵/15!, or 2e-17
        result = identity + contract(matrix / (order * 2**halvings), result)
    for _ in range(halvings):
        result = contract(result, result)
    return result


def fingerprint(values: Sequence[Tensor]) -> int:
    """A stable 128-bit digest of some numbers."""
    digest = hashlib.blake2b(digest_size=16)
    for value in values:
        digest.update(np.asarray(to_numpy(value), dtype=complex).tobytes())
    return int.from_bytes(digest.digest())
