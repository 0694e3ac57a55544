"""Running the code of a pulse shape one operation at a time, to record and to force its switches.

`switches` says what a switch is. This file follows the time through calls, branches and loops.
"""

from collections.abc import Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from ..arrays import Tensor
from .switches import evaluated, opened

_CALLS = ("jit", "pjit", "closed_call", "call", "remat2", "checkpoint")
_CALLS_WITH_A_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")


class Dependence(Flag):
    """What a value is computed from."""

    NOTHING = 0
    TIME = auto()
    VARIABLES = auto()


class Value(NamedTuple):
    """An array in the shape's code, and what it is computed from."""

    array: Tensor
    dependence: Dependence


class Findings(NamedTuple):
    """What a run at one time has recorded. Each is a real vector, in the order of the code."""

    outcomes: Tensor  # of the switches
    levels: Tensor  # of the switches
    distances: Tensor  # one of which is near 0 wherever the shape may have a peak or a pole
    sealed: Tensor  # values whose derivative the user has declared, as by `stop_gradient`


class Interpreter:
    """One run of a jaxpr.

    Args:
        forced: a vector with an outcome for each switch, or None to force nothing.
        num_forced: how many switches, from the first on, take their outcome from ``forced``. The
            later ones decide for themselves, from what the earlier ones have led to.
    """

    def __init__(self, forced: Tensor = None, num_forced: Tensor = 0) -> None:
        self.has_moving_features = False  # whether a switch or a pole can move with a variable
        self._forced, self._num_forced = forced, num_forced
        self._num_switches: Tensor = 0
        self._parts = Findings([], [], [], [])
        self._dependence = Dependence.NOTHING  # of the operation that is being opened
        self._is_sealed = False

    def findings(self) -> Findings:
        import jax.numpy as jnp

        flat = ([jnp.ravel(part).astype(float) for part in parts] for parts in self._parts)
        return Findings(*(jnp.concatenate([jnp.zeros(0), *parts]) for parts in flat))

    def switch(self, level: Tensor, outcome: Tensor, jumps: bool = True) -> Tensor:
        import jax.numpy as jnp

        if self._forced is not None and outcome.size:
            places = self._num_switches + jnp.arange(outcome.size).reshape(outcome.shape)
            forced = self._forced[places].astype(outcome.dtype)
            outcome = jnp.where(places < self._num_forced, forced, outcome)
        self._num_switches += outcome.size
        # A NaN, as in a branch that is not taken, would differ from itself at every time.
        self._parts.outcomes.append(jnp.nan_to_num(outcome.astype(float)))
        self._parts.levels.append(jnp.broadcast_to(level, outcome.shape))
        if jumps and self._is_sealed:
            self._parts.sealed.append(outcome)
        self.has_moving_features |= Dependence.VARIABLES in self._dependence
        return outcome

    def distance(self, distance: Tensor) -> None:
        self._parts.distances.append(distance)
        self.has_moving_features |= Dependence.VARIABLES in self._dependence

    def run(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        """The outputs of a jaxpr. ``inputs`` starts with its constants, unless it holds them."""
        import jax.numpy as jnp

        constants = [Value(array, Dependence.NOTHING) for array in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variable: Any) -> Value:
            if hasattr(variable, "val"):
                return Value(jnp.asarray(variable.val, variable.aval.dtype), Dependence.NOTHING)
            return known[variable]

        for equation in jaxpr.eqns:
            if equation.outvars:  # one with no result only prints
                results = self._results(equation, list(map(read, equation.invars)))
                known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: Any, operands: list[Value]) -> list[Value]:
        import jax.numpy as jnp

        name, arrays = equation.primitive.name, [operand.array for operand in operands]
        dependence = reduce(or_, (operand.dependence for operand in operands), Dependence.NOTHING)
        # An integer that depends on the time changes only at switches that are known already.
        acts_on_time = any(
            Dependence.TIME in operand.dependence
            and jnp.issubdtype(variable.aval.dtype, jnp.inexact)
            for operand, variable in zip(operands, equation.invars, strict=True)
        )
        results: list[Tensor] | None
        if not acts_on_time:
            results = evaluated(equation, arrays)
        elif name in _CALLS + _CALLS_WITH_A_DERIVATIVE:
            return self._call(equation, operands)
        elif name == "cond":
            results = self._branches(equation, operands)
        elif name == "scan":
            results = self._loop(equation, operands, dependence)
        else:
            self._dependence = dependence
            results = opened(self, equation, list(map(jnp.asarray, arrays)))
            if name == "stop_gradient":
                self._parts.sealed.append(arrays[0].real)
        if results is None:
            raise ValueError(
                f"ParametrizedEvolution: a pulse shape passes the time through the JAX operation "
                f"`{name}`, in which a jump or a short peak could not be found. Write the shape "
                "with jax.numpy functions, jnp.where or a loop of fixed length; for a function "
                "from outside JAX, pass a table of its values to jnp.interp."
            )
        return [Value(result, dependence) for result in results]

    def _call(self, equation: Any, operands: list[Value]) -> list[Value]:
        was_sealed = self._is_sealed
        self._is_sealed |= equation.primitive.name in _CALLS_WITH_A_DERIVATIVE
        results = self.run(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
        self._is_sealed = was_sealed
        return results

    def _branches(self, equation: Any, operands: list[Value]) -> list[Tensor]:
        """All the branches run, so that the switches are the same ones at every time."""
        import jax.numpy as jnp

        by_branch = [self.run(branch, operands[1:]) for branch in equation.params["branches"]]
        return [
            jnp.stack([option.array for option in options])[operands[0].array]
            for options in zip(*by_branch, strict=True)
        ]

    def _loop(self, equation: Any, operands: list[Value], dependence: Dependence) -> list[Tensor]:
        import jax

        settings = equation.params
        num_fixed, num_carried = settings["num_consts"], settings["num_carry"]
        fixed, stacked = operands[:num_fixed], operands[num_fixed + num_carried :]

        def step(state: tuple, rows: list[Tensor]) -> tuple:
            body = Interpreter(self._forced, self._num_forced)
            body._num_switches, carried = state
            body._is_sealed = self._is_sealed
            inputs = [*fixed, *(Value(array, dependence) for array in carried)]
            inputs += [
                Value(row, whole.dependence) for row, whole in zip(rows, stacked, strict=True)
            ]
            outputs = [output.array for output in body.run(settings["jaxpr"], inputs)]
            self.has_moving_features |= body.has_moving_features
            state = body._num_switches, outputs[:num_carried]
            return state, (outputs[num_carried:], body.findings())

        initial = [operand.array for operand in operands[num_fixed : num_fixed + num_carried]]
        (self._num_switches, final), (outputs, findings) = jax.lax.scan(
            step,
            (self._num_switches, initial),
            [whole.array for whole in stacked],
            settings["length"],
            settings["reverse"],
        )
        for parts, by_step in zip(self._parts, findings, strict=True):
            parts.append(by_step[::-1] if settings["reverse"] else by_step)
        return [*final, *outputs]
