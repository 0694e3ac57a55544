"""A cost as a classical function ``L(θ, f)`` of its arguments and of some measured values.

The cost runs once with made-up values in place of its QNodes' results, which shows its circuits.
After that it can be replayed with any values ``f``, and no circuit runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from scipy.sparse import csr_array

from ... import arrays
from ...algebra.reader import TRACED
from ...arrays import Tensor
from ...host.capture import refuse_compilation
from ...host.recording import quietly
from ...lifting.expansion import Expander
from ...plan import refusals
from ...plan.arguments import Arguments, flat_numbers, leaves_of, map_leaves, not_differentiable
from ...plan.linearise import Linearised, linearise_all
from ...plan.options import Options
from ...tapes.parameters import unbatched, with_plain_values
from ...tapes.postprocessing import only
from ...transform import inherited
from ..measuring.bases import Basis, bases_for
from ..measuring.quantities import Quantities, quantities_of
from .interception import answering, check_traces, inner_derivative, name_of, tied
from .invocations import Block, Built, Invocation, are_close, device_wires
from .pullbacks import flattened, in_framework, jacobian

NEAR_CENTRE, FAR_FROM_CENTRE = 0.1, 0.5  # the offsets of the two sets of made-up values
_STEP = 1e-3  # of a difference, per unit of a value's range: large enough for single precision


class Check(Enum):
    """Whether a replay builds the circuits again to compare them, and what a change would mean."""

    NONE = auto()
    REPEAT = auto()  # the values are those of the first run, so the cost is random
    OTHER_VALUES = auto()  # the circuits depend on what was measured


class Derivatives(NamedTuple):
    """``L`` as (outputs,), ``∂L/∂θ`` as (outputs, arguments) and ``∂L/∂f`` as (outputs, values)."""

    result: np.ndarray
    by_arguments: np.ndarray
    by_values: np.ndarray


@dataclass(frozen=True, eq=False)
class Circuit:
    """One circuit that a cost runs. A broadcast call has one for each input.

    Attributes:
        linearised: its lifted tape in plain numbers, and how they move with the arguments.
        qnode: the QNode that called it.
        options: the options for that QNode.
        quantities: what it measures.
        places: where those quantities lie among the values of the cost.
    """

    linearised: Linearised
    qnode: qml.QNode
    options: Options
    quantities: Quantities
    places: slice

    @property
    def tape(self) -> QuantumScript:
        return self.linearised.tape

    @property
    def device(self) -> Device:
        return self.qnode.device

    @cached_property
    def bases(self) -> list[Basis]:
        """The bases in which it is sampled."""
        return bases_for(self.quantities, self.tape, self.options, self.device)


class Recording:
    """A cost at given arguments. Making one spends nothing, and refuses what cannot be followed.

    Args:
        cost: a QNode, or a function that calls some.
        args, kwargs: what it is called with.
        options: the options that the user gave, over those of each QNode.
        arguments: the arguments to differentiate, if any.
        checks: whether to run the cost twice more, to see that its circuits stay the same.

    Attributes:
        circuits: the circuits that it runs, in order.
        calls: its calls of QNodes, in order.
        size: the number of measured values.
        shapes: the cost's result, with an array of zeros in place of each part.
        num_outputs: the number of entries in that result.
        selection: if the result is just some of the values, the matrix that picks them.
    """

    def __init__(
        self,
        cost: Callable,
        args: tuple,
        kwargs: dict,
        options: dict[str, Any],
        arguments: Arguments | None = None,
        checks: bool = True,
    ) -> None:
        refuse_compilation()
        self._cost, self._args, self._kwargs, self._given = cost, args, kwargs, options
        self._is_qnode = isinstance(cost, qml.QNode)
        self.arguments, self._checks = arguments, checks and not self._is_qnode
        self.framework = _framework_of(args, kwargs) if arguments is None else arguments.framework
        self.calls: list[Invocation] = []
        self._origins: list[tuple[qml.QNode, Options, Quantities, slice]] = []
        self.size = 0
        if arguments is None:
            with quietly():
                tapes = [with_plain_values(tape) for tape in self._record(args)]
            linearised = [Linearised(tape, {}, set()) for tape in tapes]
        else:
            linearised = linearise_all(self._record, arguments)
        self.circuits = [
            Circuit(one, *rest) for one, rest in zip(linearised, self._origins, strict=True)
        ]
        for circuit in self.circuits:
            refusals.check_device(circuit.tape, circuit.device)
            refusals.check_values(circuit.tape)
        self.selection = self._selection()
        if self._checks:
            self._check_repeats()

    @property
    def options(self) -> Options:
        """The options of the run as a whole, such as its seed: those of the first QNode."""
        return self.circuits[0].options

    @cached_property
    def shots(self) -> int | None:
        """The most shots that any of the QNodes has."""
        return max(circuit.tape.shots.total_shots or 0 for circuit in self.circuits) or None

    def gathered(self, name: str) -> np.ndarray:
        """An attribute of `Quantities`, such as ``"low"``, for all the values."""
        return np.concatenate([getattr(circuit.quantities, name) for circuit in self.circuits])

    def stand_ins(self, offset: float = NEAR_CENTRE) -> np.ndarray:
        """Made-up values, for when nothing has been measured."""
        blocks = (block for call in self.calls for block in call.blocks)
        return np.concatenate([block.stand_ins(offset) for block in blocks])

    def evaluate(
        self, values: np.ndarray, check: Check = Check.NONE, args: tuple | None = None
    ) -> np.ndarray:
        """The cost's result at these values, as a flat array. ``args`` replace its arguments."""
        if self.selection is not None:
            return self.selection @ values
        args = self._args if args is None else args
        return flat_numbers(self._replay(args, in_framework(values, self.framework), check))

    def derivatives(
        self, values: np.ndarray, check: Check = Check.NONE, flat: np.ndarray | None = None
    ) -> Derivatives:
        """The cost's result and its first derivatives at these values, and flat arguments."""
        arguments, results = self.arguments, []
        assert arguments is not None

        def outputs(joint: Tensor) -> Tensor:
            args = arguments.with_values(joint[: arguments.size])
            result = self._replay(args, joint[arguments.size :], check)
            results.append(flat_numbers(result))
            return flattened(leaves_of(result), self.framework)

        point = np.concatenate([arguments.flat if flat is None else flat, values])
        both = jacobian(outputs, point, self.framework, arguments.leaves)
        return Derivatives(results[0], both[:, : arguments.size], both[:, arguments.size :])

    def slopes(self, values: np.ndarray) -> np.ndarray | csr_array:
        """``∂L/∂f`` alone, also of a cost that no framework can differentiate."""
        if self.selection is not None:
            return self.selection
        if self.arguments is not None:
            return self.derivatives(values).by_values
        if self._is_differentiable:
            return self._slopes_by_framework(values)
        centre = self.evaluate(values)
        steps = (
            _STEP * self.gathered("deviations") * np.where(values > self.gathered("centre"), -1, 1)
        )
        slopes = np.zeros((self.num_outputs, self.size))
        for place in np.flatnonzero(steps):
            moved = values + steps * (np.arange(self.size) == place)
            slopes[:, place] = (self.evaluate(moved) - centre) / steps[place]
        return slopes

    def _slopes_by_framework(self, values: np.ndarray) -> np.ndarray:
        def outputs(traced: Tensor) -> Tensor:
            return flattened(
                leaves_of(self._replay(self._args, traced, Check.NONE)), self.framework
            )

        return jacobian(outputs, values, self.framework)

    @cached_property
    def _is_differentiable(self) -> bool:
        """Plain NumPy or ``float()`` stops a framework, and Torch's ``item()`` misleads it."""
        values, ahead = self.stand_ins(), self.stand_ins(NEAR_CENTRE + 10 * _STEP)
        try:
            slopes = self._slopes_by_framework((values + ahead) / 2)
        except (TypeError, ValueError, AttributeError, RuntimeError, UserWarning):
            return False
        change = self.evaluate(ahead) - self.evaluate(values)
        scale = np.abs(slopes) @ (ahead - values)
        return bool(np.all(np.abs(change - slopes @ (ahead - values)) <= 0.01 * scale))

    def _record(self, args: Sequence) -> list[QuantumScript]:
        """Run the cost with made-up values, and return its lifted tapes."""
        tapes: list[QuantumScript] = []
        indices = [] if self.arguments is None else self.arguments.indices
        traced = leaves_of([args[index] for index in indices])
        is_running = True

        def answer(qnode: qml.QNode, args: Sequence, kwargs: dict) -> Any:
            built = Built(qnode, args, kwargs)
            parameters = [] if self._is_qnode else built.parameters()
            check_traces(qnode, parameters, traced)
            if not self.calls and self.arguments is None and self.framework == "numpy":
                self.framework = _framework_of(parameters)

            def on_backward() -> None:
                if is_running:
                    raise inner_derivative(qnode)

            blocks, results = [], []
            for tape in built.tapes:
                blocks.append(self._add_circuits(qnode, tape, tapes))
                values = in_framework(blocks[-1].stand_ins(NEAR_CENTRE), self.framework)
                results.append(blocks[-1].result(tied(values, parameters, on_backward)))
            is_plain = len(results) == 1 and built.postprocess(tuple(results))[0] is results[0]
            snapshot = built.snapshot() if self._checks else None
            self.calls.append(Invocation(qnode, built, blocks, is_plain, snapshot))
            return built.result(results)

        with answering(answer):
            result = self._outputs(self._cost(*args, **self._kwargs))
        is_running = False
        self._check_result(result)
        self.shapes = map_leaves(lambda leaf: np.zeros(qml.math.shape(leaf)), result)
        self.first_result = flat_numbers(result)
        self.num_outputs = len(self.first_result)
        return tapes

    def _add_circuits(self, qnode: qml.QNode, tape: QuantumScript, tapes: list) -> Block:
        options = Options.parse(inherited(qnode, self._given))
        lifted, join = Expander(TRACED, options.lowering_on(qnode.device))(tape)
        with quietly():
            rows = unbatched(lifted[0]) if lifted[0].batch_size is not None else lifted
            measurements = with_plain_values(QuantumScript([], rows[0].measurements)).measurements
        quantities = quantities_of(measurements, device_wires(rows[0], qnode.device))
        is_batched = join is not only or rows is not lifted
        num_copies = tape.shots.num_copies if tape.shots.has_partitioned_shots else None
        block = Block(quantities, self.size, len(rows) if is_batched else None, num_copies)
        for row in rows:
            tapes.append(row)
            self._origins.append(
                (qnode, options, quantities, slice(self.size, self.size + quantities.size))
            )
            self.size += quantities.size
        return block

    def _outputs(self, result: Any) -> Any:
        """A budget replaces the shot vector of a QNode, so the QNode has only one result."""
        return result[0] if self._is_qnode and self.calls[0].built.has_shot_vector else result

    def _check_result(self, result: Any) -> None:
        if not self.calls:
            raise ValueError(
                f"The cost {name_of(self._cost)} calls no QNode, so there is nothing to measure. "
                "Calls from other threads, and qml.execute, cannot be put on a budget."
            )
        for leaf in leaves_of(result) or [result]:
            is_number = isinstance(leaf, int | float) or hasattr(leaf, "dtype")
            if not is_number or arrays.is_complex(leaf):
                raise TypeError(
                    f"The cost {name_of(self._cost)} must return a real number, or arrays of them, "
                    f"and it returns {leaf!r}."
                )

    def _selection(self) -> csr_array | None:
        call = self.calls[0]
        has_variance = any(
            isinstance(mp, qml.measurements.VarianceMP) for mp in call.built.tapes[0].measurements
        )
        if not (self._is_qnode and call.is_plain) or has_variance:
            return None
        numbered = call.built.result([call.blocks[0].result(np.arange(self.size))])
        chosen = flat_numbers(self._outputs(numbered)).astype(int)
        return csr_array(
            (np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)), (len(chosen), self.size)
        )

    def _replay(self, args: Sequence, values: Tensor, check: Check) -> Any:
        """The cost's result if its QNodes measured these values."""
        calls = iter(self.calls)

        def answer(qnode: qml.QNode, args: Sequence, kwargs: dict) -> Any:
            if (call := next(calls, None)) is None:
                raise self._changed(qnode, check)
            snapshot = None if check is Check.NONE else call.snapshot
            # A transform's postprocessing may hold traced values, so it is made anew.
            built = Built(qnode, args, kwargs) if snapshot or not call.is_plain else call.built
            if snapshot and not built.snapshot().matches(snapshot):
                raise self._changed(qnode, check)
            return built.result([b.result(values[b.start : b.start + b.size]) for b in call.blocks])

        with answering(answer):
            result = self._cost(*args, **self._kwargs)
        if (missing := next(calls, None)) is not None:
            raise self._changed(missing.qnode, check)
        return self._outputs(result)

    def _check_repeats(self) -> None:
        def run(values: np.ndarray, check: Check) -> np.ndarray:
            if self.arguments is None:
                return self.evaluate(values, check)
            # The first run was traced, and without tracing, operators may be built otherwise.
            return self.derivatives(values, check).result

        if not are_close(run(self.stand_ins(), Check.REPEAT), self.first_result):
            raise self._changed(None, Check.REPEAT)
        run(self.stand_ins(FAR_FROM_CENTRE), Check.OTHER_VALUES)

    def _changed(self, qnode: qml.QNode | None, check: Check) -> ValueError:
        cost = name_of(self._cost)
        what = "result" if qnode is None else f"circuits of the QNode {name_of(qnode)}"
        if check is Check.REPEAT:
            return ValueError(
                f"The cost {cost} was run twice with the same arguments and measured values, and "
                f"its {what} changed. Every stage of an estimate must see the same data: draw a "
                "mini-batch or other random numbers outside the cost, and pass them in."
            )
        return ValueError(
            f"In the cost {cost}, the {what} change with the values that its QNodes measure, or "
            "from run to run, so no budget can be laid out. Measure those values first and pass "
            'them in, or use diff_method="stochastic-shift".'
        )


def _framework_of(*trees: Any) -> str:
    """The framework of the arrays among some arguments, none of which may be traced."""
    tensors = [leaf for leaf in leaves_of(trees) if hasattr(leaf, "dtype")]
    kinds = set(map(arrays.framework, tensors))
    if "torch" not in kinds and any(map(arrays.is_traced, tensors)):
        raise not_differentiable()
    return next((kind for kind in ("torch", "jax") if kind in kinds), "numpy")
