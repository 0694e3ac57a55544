"""A user's cost as a function of one flat vector, with its circuits recorded and not run."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml

from .. import arrays
from ..estimation.costs.recordings import Recording
from ..estimation.forward import Forward
from ..plan.arguments import Arguments, map_leaves


class RecordedCost:
    """Records a cost at any point.

    Args:
        cost: a QNode, or a function that calls some.
        arguments: ``x0``, as the one argument of the cost.
        options: the shared options.

    Attributes:
        first: the recording at ``x0``, which has passed the checks for a cost that changes.
    """

    def __init__(self, cost: Callable, arguments: Arguments, options: dict[str, Any]) -> None:
        self._cost, self.arguments = cost, arguments
        self._options = {**options, "progress": False}  # the run has one bar of its own
        self.first = Recording(cost, (self.native(arguments.flat),), {}, options)
        if self.first.num_outputs != 1:
            raise ValueError(
                f"sps.minimize needs a cost that returns one number, and this one returns "
                f"{self.first.num_outputs}. Combine them in a function, such as their sum."
            )

    def native(self, flat: np.ndarray) -> Any:
        """New arrays with the framework, precision and nesting of ``x0``."""

        def like(leaf: Any, start: Any) -> Any:
            is_tensor = isinstance(start, qml.numpy.tensor)
            return qml.numpy.array(leaf, requires_grad=start.requires_grad) if is_tensor else leaf

        return map_leaves(like, self.arguments.gradient(flat.copy()), self.arguments.args[0])

    def at(self, flat: np.ndarray) -> Recording:
        """The cost's circuits at a point."""
        return Recording(self._cost, (self._plain(flat),), {}, self._options, checks=False)

    def differentiated(self, flat: np.ndarray) -> Recording:
        """`at`, with the derivatives of the circuits' parameters."""
        return self._traced_at(self._cost, self._plain(flat))

    def _traced_at(self, function: Callable, argument: Any) -> Recording:
        args = (argument,)
        if self.arguments.framework == "numpy" and self._needs_jax():
            args = map_leaves(sys.modules["jax"].numpy.asarray, args)
        try:
            return Recording(function, args, {}, self._options, Arguments(args, 0), checks=False)
        except TypeError as error:
            raise TypeError(
                "sps.minimize takes each parameter's scale from the derivatives of the gates, and "
                f"could not trace them: {error}. Use the functions of qml.math or of x0's "
                "framework, in place of those of plain NumPy."
            ) from error

    def gradients(
        self, flat: np.ndarray, values: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the loss by the flat parameters and by the measured values.

        ``lengths`` has each parameter's natural length, or 0 if it does not move.
        """
        if self.first.selection is not None:
            return np.zeros_like(flat), self.first.selection.toarray()[0]
        derivatives = self.traced.derivatives(values, flat=flat)
        return derivatives.by_arguments[0], derivatives.by_values[0]

    @cached_property
    def traced(self) -> Recording:
        """`differentiated`, at ``x0``."""
        return self.differentiated(self.arguments.flat)

    def fix_grouping(self, flat: np.ndarray) -> None:
        """Keep for all points what ``grouping="auto"`` chooses at this one.

        It weighs the depth of the circuit, which is no guide where the parameters are all 0.
        """
        chosen = self.at(flat).circuits
        if all(circuit.options.grouping == "auto" for circuit in chosen):
            gates = [gate for circuit in chosen for basis in circuit.bases for gate in basis.gates]
            if any(len(gate.wires) > 1 for gate in gates):
                self._options["grouping"] = "commuting"
                with suppress(ValueError):  # another of the cost's devices may apply no gates
                    if Forward(self.at(flat)).num_circuits == sum(len(one.bases) for one in chosen):
                        return
            self._options["grouping"] = "qwc"

    def _needs_jax(self) -> bool:
        """Whether the cost makes JAX arrays of its argument, as PennyLane's pulses do."""
        values = (value for call in self.first.calls for value in call.built.parameters())
        return any(arrays.framework(value) == "jax" for value in values)

    def classical(self, flat: np.ndarray) -> float:
        """The cost at a point, with made-up measured values. It is NaN where it is undefined."""
        try:
            return float(self.first.evaluate(self.first.stand_ins(), args=(self._plain(flat),))[0])
        except (ValueError, OverflowError):
            return np.nan

    def _plain(self, flat: np.ndarray) -> Any:
        return self.arguments.gradient(flat.copy())
