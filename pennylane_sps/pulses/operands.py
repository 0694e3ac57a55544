"""Looking at the operands of every operation in a traced function."""

from collections.abc import Callable, Sequence
from typing import Any

from ..arrays import Tensor

Finder = Callable[[Any, list[Tensor]], list[Tensor]]  # an equation and its operands → findings

_CALLS = ("jit", "pjit", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call")


def collect(
    find: Finder, jaxpr: Any, constants: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Tensor:
    """One real vector of what ``find`` returns, in calls, branches and counted loops too."""
    import jax
    import jax.numpy as jnp

    found = [jnp.zeros(0)]
    exposed = jaxpr.replace(outvars=[var for own in jaxpr.eqns for var in own.invars])
    values = iter(jax.core.eval_jaxpr(exposed, constants, *inputs))
    for equation in jaxpr.eqns:
        operands = [next(values) for _ in equation.invars]
        found += _inside(find, equation, operands)
        if operands and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.inexact):
            found += find(equation, operands)
    return jnp.concatenate([jnp.ravel(own).astype(float) for own in found])


def _inside(find: Finder, equation: Any, operands: list[Tensor]) -> list[Tensor]:
    import jax

    def opened(called: Any, inputs: list[Tensor]) -> Tensor:
        return collect(
            find, getattr(called, "jaxpr", called), getattr(called, "consts", ()), inputs
        )

    name, settings = equation.primitive.name, equation.params
    if name in _CALLS:
        return [opened(settings.get("jaxpr") or settings["call_jaxpr"], operands)]
    if name == "cond":
        return [opened(own, operands[1:]) for own in settings["branches"]]
    if name != "scan":
        return []
    body, first, count = settings["jaxpr"], settings["num_consts"], settings["num_carry"]

    def step(carried: list[Tensor], sliced: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        inputs = [*operands[:first], *carried, *sliced]
        return jax.core.eval_jaxpr(body.jaxpr, body.consts, *inputs)[:count], opened(body, inputs)

    start, sliced = operands[first : first + count], operands[first + count :]
    return [jax.lax.scan(step, start, sliced, settings["length"], settings["reverse"])[1]]
