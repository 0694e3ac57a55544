"""Reverse-mode derivatives of a function of flat arrays, in each framework."""

from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np

from ... import arrays
from ...arrays import Tensor
from ...plan.linearise import torch_gradient


def in_framework(array: np.ndarray, framework: str) -> Tensor:
    """A constant of the framework."""
    if framework == "torch":
        import torch

        return torch.tensor(array)
    if framework == "jax":
        import jax

        return jax.numpy.asarray(array)
    return array


def flattened(leaves: list[Tensor], framework: str) -> Tensor:
    """Numbers and arrays as one vector. Some may be constants from outside the framework."""
    parts = [
        in_framework(np.array(leaf, float), framework)
        if arrays.framework(leaf) == "numpy"
        else leaf
        for leaf in leaves
    ]
    parts = [arrays.reshape(part, (-1,)) for part in parts]
    return parts[0] if len(parts) == 1 else arrays.concatenate(parts)


def jacobian(
    function: Callable[[Tensor], Tensor],
    point: np.ndarray,
    framework: str,
    originals: Sequence[Tensor] = (),
) -> np.ndarray:
    """The derivatives of a vector function. Their shape is (outputs, inputs).

    ``originals`` are the user's own arrays, of which the first inputs are copies.
    """
    with np.errstate(all="ignore"):  # the caller looks for what is not finite
        if framework == "torch":
            rows = _by_torch(function, point, originals)
        else:
            rows = (_by_jax if framework == "jax" else _by_autograd)(function, point)
    return np.array(rows, float).reshape(-1, len(point))


def _by_autograd(function: Callable, point: np.ndarray) -> list[np.ndarray]:
    pull_back, outputs = autograd.make_vjp(function)(point)
    return [pull_back(row) for row in np.eye(len(outputs))]


def _by_torch(function: Callable, point: np.ndarray, originals: Sequence[Tensor]) -> list:
    import torch

    with torch.enable_grad():
        inputs = torch.tensor(point, requires_grad=True)
        outputs = function(inputs).unbind()
    return [torch_gradient(output, inputs, originals) for output in outputs]


def _by_jax(function: Callable, point: np.ndarray) -> Any:
    import jax

    outputs, pull_back = jax.vjp(lambda x: function(x) * 1.0, jax.numpy.asarray(point))
    rows = np.eye(len(outputs), dtype=outputs.dtype)
    return pull_back(rows[0])[0] if len(rows) == 1 else jax.vmap(pull_back)(rows)[0]
