"""The times at which a traced function switches from one branch to another.

The values of a shape hide a box that is shorter than the scan's step, and two edges that cancel.
Each comparison behind them is still a plain step in time, which a fit cannot miss.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...arrays import Tensor

_CALLS = ("jit", "pjit")


def generic(count: int) -> np.ndarray:
    """Weights between 1 and 2 that no ordinary sum of terms cancels."""
    return 1 + np.sqrt(np.arange(count) * np.e + 2) * 1000 % 1


def marker(jaxpr: Any, constants: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """A number that is constant between the switches of a jaxpr, and jumps at each."""
    import jax.numpy as jnp

    found = [jnp.ravel(own).astype(float) for own in _branches(jaxpr, constants, inputs)]
    branches = jnp.concatenate([jnp.zeros(1), *found])
    return jnp.where(jnp.isfinite(branches), branches, 0) @ generic(len(branches))


def _branches(jaxpr: Any, constants: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """For every operation that has branches, the one that it takes."""
    import jax

    found = []
    equations = [own for own in jaxpr.eqns if own.primitive.name in _CALLS or _branch_of(own)]
    exposed = jaxpr.replace(outvars=[var for own in equations for var in own.invars])
    values = iter(jax.core.eval_jaxpr(exposed, constants, *inputs))
    for equation in equations:
        operands = [next(values) for _ in equation.invars]
        if branch := _branch_of(equation):
            found.append(branch(*operands))
        else:
            called = equation.params["jaxpr"]
            found += _branches(called.jaxpr, called.consts, operands)
    return found


def _branch_of(equation: Any) -> Callable | None:
    import jax.numpy as jnp

    if not equation.invars or not jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        return None
    if equation.primitive.name == "convert_element_type":
        return jnp.trunc if jnp.issubdtype(equation.params["new_dtype"], jnp.integer) else None
    branches: dict[str, Callable] = {
        "lt": operator.lt,
        "le": operator.le,
        "gt": operator.gt,
        "ge": operator.ge,
        "sign": jnp.sign,
        "abs": jnp.sign,
        "floor": jnp.floor,
        "ceil": jnp.ceil,
        "round": jnp.round,
        "rem": lambda dividend, divisor: jnp.trunc(dividend / divisor),
    }
    return branches.get(equation.primitive.name)
