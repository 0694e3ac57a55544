"""What a shape's code tells about features that its values hide.

The values hide a box or a peak that is shorter than the scan's step, and two edges that cancel.
Each comparison behind them is still a plain step in time, and the exponent of a Gaussian is a
parabola, however narrow the Gaussian.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import Tensor
from .operands import collect

_COMPARISONS = ("lt", "le", "gt", "ge", "max", "min")
_FLAT_FAR_FROM_ZERO = ("exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan")
_HIGH_POWER = 32  # a lower one narrows a peak too little to hide it
_ROUNDING = 1e-14


def generic(count: int) -> np.ndarray:
    """Weights between 1 and 2 that no ordinary sum of terms cancels."""
    return 1 + np.sqrt(np.arange(count) * np.e + 2) * 1000 % 1


def marker(jaxpr: Any, constants: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """A number that is constant between the switches of a jaxpr, and jumps at each."""
    import jax.numpy as jnp

    branches = collect(_branch, jaxpr, constants, inputs)
    return jnp.where(jnp.isfinite(branches), branches, 0) @ generic(len(branches))


def distances(jaxpr: Any, constants: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """Numbers of which one dips towards 0, or through it, wherever a jaxpr may have a peak."""
    return collect(_distances, jaxpr, constants, inputs)


def _branch(equation: Any, operands: list[Tensor]) -> list[Tensor]:
    """The branch that an operation takes, if it has any."""
    import jax.numpy as jnp

    name = equation.primitive.name
    if jnp.iscomplexobj(operands[0]):
        return []
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return [jnp.trunc(*operands)]
    branches: dict[str, Callable] = {
        "lt": operator.lt,
        "le": operator.le,
        "gt": operator.gt,
        "ge": operator.ge,
        "max": operator.gt,
        "min": operator.lt,
        "clamp": lambda low, value, high: 1 * (low < value) + (high < value),
        "sign": jnp.sign,
        "abs": jnp.sign,
        "floor": jnp.floor,
        "ceil": jnp.ceil,
        "round": jnp.round,
        "rem": lambda dividend, divisor: jnp.trunc(dividend / divisor),
    }
    return [branches[name](*operands)] if name in branches else []


def _distances(equation: Any, operands: list[Tensor]) -> list[Tensor]:
    """How far the operands are from where an operation's result changes most."""
    import jax.numpy as jnp

    name, first, last = equation.primitive.name, operands[0], operands[-1]
    if name in _COMPARISONS:
        gap = jnp.real(first - last)
        return [jnp.where(abs(gap) > _ROUNDING * abs(first), gap, 0)]
    if name in _FLAT_FAR_FROM_ZERO:
        return [1 + abs(jnp.real(first))]
    if name in ("div", "log", "rsqrt"):
        return [abs(last) if jnp.iscomplexobj(last) else last]
    if name == "log1p":
        return [abs(1 + first)]
    if name == "pow" or (name == "integer_pow" and not 0 <= equation.params["y"] < _HIGH_POWER):
        power = last if name == "pow" else equation.params["y"]
        return [abs(first) * (jnp.real(power) < 0), 1 + abs(power * jnp.log(abs(first)))]
    return []
