"""An execution as an operation of JAX. Importing this file loads JAX."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.dtypes import float0
from pennylane.measurements import CountsMP
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..devices.seeds import traced_key, with_key
from ..host.internals import result_structs
from ..host.recording import quietly
from ..jacobian.columns import is_pulse_array, num_rows
from ..plan import refusals
from ..tapes.parameters import with_values
from .execution import Orders, Output, by_output, outputs_of
from .inputs import Inputs, Parameters, Place
from .runner import Runner
from .second_order import SecondOrderExecution

Tower = list[dict[Output, Any]]  # what is measured for each of `_lower_orders`


def through_jax(
    tapes: Sequence[QuantumScript], inputs: Inputs, runner: Runner
) -> dict[Output, Tensor]:
    """All the results, as JAX's functions of the inputs."""
    key = traced_key(runner.device)
    # A new array is traced under jax.jit, so the device runs at each call even with no inputs.
    key_data = jnp.zeros(2, jnp.uint32) if key is None else jax.random.key_data(key)
    (results,) = _Call(tapes, inputs, runner, key is not None).tower(())(key_data, *inputs.values)
    return arrays.past_callback(results)


def _lower_orders(orders: Orders) -> list[Orders]:
    """``(a, b)`` gives ``(), (a,), (b,), (a, b)``: the second half differentiates the first."""
    if not orders:
        return [()]
    earlier = _lower_orders(orders[:-1])
    return earlier + [(*lower, orders[-1]) for lower in earlier]


class _Call:
    """One call of the QNode. A derivative is measured together with all the lower ones."""

    def __init__(
        self, tapes: Sequence[QuantumScript], inputs: Inputs, runner: Runner, has_key: bool
    ) -> None:
        self._tapes, self._inputs, self._runner, self._has_key = tapes, inputs, runner, has_key

    def tower(self, orders: Orders) -> Callable[..., Tower]:
        """A function of the device's key and the inputs, which JAX can differentiate again."""
        function = jax.custom_jvp(lambda key, *values: self._evaluate(orders, key, values))
        function.defjvp(lambda *pair: self._push_forward(orders, *pair), symbolic_zeros=True)
        return function

    def _push_forward(self, orders: Orders, primals: tuple, tangents: tuple) -> tuple[Tower, Tower]:
        moving = {
            position: jnp.asarray(tangent)
            for position, tangent in enumerate(tangents[1:])
            if not isinstance(tangent, SymbolicZero) and jnp.result_type(tangent) != float0
        }
        parameters = self._inputs.parameters(moving)
        refusals.check_order(len(orders) + 1, self._runner.max_diff)
        self._check(parameters, primals[1:])
        if orders and any(map(self._holds_pulse_array, (*orders, parameters))):
            raise refusals.pulse_differentiated_twice()
        tower = self.tower((*orders, parameters))(*primals)
        moves = {self._inputs.places[position]: tangent for position, tangent in moving.items()}

        def rows(number: int, index: int) -> Tensor:
            """Any array but a pulse's gets this far only if it cannot change the results."""
            move = moves[Place(number, index)]
            is_one_row = move.ndim and not is_pulse_array(self._tapes[number], index)
            return move.sum().real if is_one_row else move

        directions = {
            number: jnp.hstack([rows(number, index) for index in indices])
            for number, indices in enumerate(parameters)
            if indices
        }

        def change(output: Output, value: Any, derivatives: dict[Output, Tensor]) -> Any:
            if output not in derivatives:
                return jax.custom_derivatives.zero_from_primal(value, symbolic_zeros=True)
            moved = jnp.tensordot(directions[output.tape].real, derivatives[output], 1)
            return moved.reshape(value.shape).astype(value.dtype)

        lower, upper = tower[: len(tower) // 2], tower[len(tower) // 2 :]
        return lower, [
            {output: change(output, value, derivatives) for output, value in values.items()}
            for values, derivatives in zip(lower, upper, strict=True)
        ]

    def _holds_pulse_array(self, parameters: Parameters) -> bool:
        pairs = zip(self._tapes, parameters, strict=True)
        return any(is_pulse_array(tape, index) for tape, indices in pairs for index in indices)

    def _check(self, parameters: Parameters, values: Sequence[Tensor]) -> None:
        """Refuse what can be told while JAX traces. From a callback, XLA would bury the error."""
        is_hidden = arrays.is_abstract(*values)
        tapes = self._tapes_at(values) if is_hidden else self._tapes
        for tape, indices in zip(tapes, parameters, strict=True):
            if indices:
                refusals.check_measurements(tape)
            if indices and is_hidden:
                refusals.check_hidden_values(
                    tape, indices, self._runner.options, self._runner.device
                )

    def _tapes_at(self, values: Sequence[Tensor]) -> list[QuantumScript]:
        changes: list[dict[int, Tensor]] = [{} for _ in self._tapes]
        for (number, index), value in zip(self._inputs.places, values, strict=True):
            changes[number][index] = value
        with quietly():
            return list(map(with_values, self._tapes, changes))

    def _evaluate(self, orders: Orders, key: Tensor, values: Sequence[Tensor]) -> Tower:
        if not any(isinstance(value, jax.core.Tracer) for value in (key, *values)):
            return jax.tree.map(jnp.asarray, self._measure(orders, key, [values])[0])
        structs = self._structs(orders)
        # Each key makes another device. With one device, jax.vmap makes one batch of tapes.
        method = "sequential" if self._has_key else "broadcast_all"
        callback = partial(self._callback, orders, structs)
        return jax.pure_callback(callback, structs, key, *values, vmap_method=method)

    def _callback(self, orders: Orders, structs: Tower, key: Tensor, *values: Tensor) -> Tower:
        """Under ``jax.vmap``, all the arguments and results have the same further axes in front."""
        axes, values = key.shape[:-1], tuple(map(np.asarray, values))
        points = [[value[index] for value in values] for index in np.ndindex(axes)]

        def stacked(struct: Any, *found: Any) -> np.ndarray:
            return np.array(found, dtype=struct.dtype).reshape(axes + struct.shape)

        return jax.tree.map(stacked, structs, *self._measure(orders, key, points))

    def _measure(self, orders: Orders, key: Tensor, points: list) -> list[Tower]:
        """For each point, which is a value for each input, the results and their derivatives."""
        runner, count = self._runner, len(self._tapes)
        if self._has_key:
            runner = replace(runner, device=with_key(runner.device, key))
        points = [list(map(arrays.to_numpy, point)) for point in points]
        tapes = [tape for point in points for tape in self._tapes_at(point)]
        execution = SecondOrderExecution(tapes, runner)
        levels = _lower_orders(tuple(parameters * len(points) for parameters in orders))
        # Whatever can be refused is planned before the forward circuit spends a shot.
        if len(orders) == 2:
            execution.derivatives(levels[-1])
        elif orders:
            execution.check(levels[-1][0])
        towers: list[Tower] = [[{} for _ in levels] for _ in points]
        for position, level in enumerate(levels):
            if level:
                derivatives = execution.derivatives(level, position < len(levels) // 2)
                found = dict(zip(outputs_of(tapes, level), derivatives, strict=True))
            else:
                found = execution.results()
            for output, value in found.items():
                point, number = divmod(output.tape, count)
                is_list = isinstance(value, list)  # as the counts of a batch are
                towers[point][position][output._replace(tape=number)] = (
                    tuple(value) if is_list else value
                )
        return towers

    def _structs(self, orders: Orders) -> Tower:
        """The shape and type of all that `_measure` returns for one point."""
        tapes = self._tapes
        for mp in (mp for tape in tapes for mp in tape.measurements):
            if isinstance(mp, CountsMP) and not mp.all_outcomes:
                raise NotImplementedError(
                    "Under jax.jit and jax.vmap, qml.counts needs all_outcomes=True."
                )
        results = by_output(tapes, [result_structs(tape, self._runner.device) for tape in tapes])

        def table(output: Output, level: Orders) -> Any:
            count = partial(num_rows, tapes[output.tape])
            sizes = [sum(map(count, parameters[output.tape])) for parameters in reversed(level)]
            result = results[output]
            return jax.ShapeDtypeStruct((*sizes, math.prod(result.shape)), result.dtype)

        return [results] + [
            {output: table(output, level) for output in outputs_of(tapes, level)}
            for level in _lower_orders(orders)[1:]
        ]
