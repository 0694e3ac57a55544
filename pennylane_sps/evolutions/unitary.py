"""The operation that every unitary evolution is lifted into."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import WiresLike

from .. import arrays
from ..algebra.exponent import Exponent
from ..arrays import Tensor
from ..gates.simulation import simulated
from ..gates.static import StaticGate
from ..host.recording import decomposes_in_graph, queued, quietly
from ..kernels import propagate, spectral
from ..kernels.cache import remembered
from ..kernels.pauli import PauliSum
from ..lowering.choice import Lowering, check_dense, is_approximated, lower
from ..tapes.rows import row


@simulated
@decomposes_in_graph
class PauliEvolution(StaticGate):
    """The evolution that an `Exponent` describes, or the part of it between two positions.

    The parameters are the exponent's variables, then the start and the stop.
    """

    def __init__(
        self,
        *data: Tensor,
        wires: WiresLike,
        exponent: Exponent,
        lowering: Lowering = Lowering(),  # noqa: B008 - it is immutable
    ) -> None:
        self.hyperparameters.update(exponent=exponent, lowering=lowering)
        super().__init__(*data, wires=wires)

    @property
    def lowering(self) -> Lowering:
        return self.hyperparameters["lowering"]

    @property
    def has_matrix(self) -> bool:
        # A device that finds a matrix would use it, and skip the lowering that the user asked for.
        return self.lowering.kind == "auto"

    def matrix(self, wire_order: Any = None) -> Tensor:
        if not self.has_matrix:
            raise qml.exceptions.MatrixUndefinedError
        return qml.math.expand_matrix(self.unitary(), self.wires, wire_order)

    def unitary(self) -> Tensor:
        """The gate's matrix, with a first axis for the batch if it has one."""
        check_dense(self.origin, len(self.wires))
        if not self.is_live:
            if all(type(datum) is float for datum in self.data) and self.data == self.span:
                return _whole_matrix(self.exponent)[0]
            columns = self.evolve(np.eye(2 ** len(self.wires), dtype=complex)[:, None])
            return columns[:, 0] if self.batch_size is None else columns.transpose(1, 0, 2)
        if self.batch_size is not None:
            return arrays.stack([row(self, index).unitary() for index in range(self.batch_size)])
        start, stop = (arrays.unless_traced(end) for end in self.data[-2:])
        unitary = np.eye(2 ** len(self.wires))
        generators = dense_generators(self)
        for _, group, amount in self.exponent.stretches(start, stop):
            exponent = arrays.product(1j * amount, generators[group])
            unitary = arrays.contract(arrays.expm(exponent), unitary)
        return unitary

    def evolve(self, states: np.ndarray) -> np.ndarray:
        """Apply the gate to states of shape ``(dimension, batch, rest)``."""
        *values, start, stop = (arrays.to_numpy(datum) for datum in self.data)
        if not any(isinstance(value, np.ndarray) for value in values):
            return self._evolve(values, start, stop, states)
        # Broadcast coefficients: one generator for each distinct row.
        table = np.stack(np.broadcast_arrays(*values, start, stop), axis=1)
        distinct, which = np.unique(table[:, :-2], axis=0, return_inverse=True)
        evolved = np.empty((len(states), len(table), states.shape[2]), dtype=complex)
        for index, coefficients in enumerate(distinct):
            chosen = np.flatnonzero(which == index)
            inputs = states if states.shape[1] == 1 else states[:, chosen]
            starts, stops = table[chosen, -2:].T
            evolved[:, chosen] = self._evolve(list(coefficients), starts, stops, inputs)
        return evolved

    def _evolve(self, values: list, start: Tensor, stop: Tensor, states: np.ndarray) -> np.ndarray:
        generators = self.exponent.generators(values)
        size = max(states.shape[1], np.size(start), np.size(stop))
        for _, group, amount in self.exponent.stretches(start, stop):
            states = propagate.evolve(generators[group], np.atleast_1d(amount), states)
        return states if states.shape[1] == size else states.repeat(size, axis=1)

    def effective_generators(self, tangents: np.ndarray) -> np.ndarray:
        directions, _ = self.directions(tangents)
        exponent = self.frozen().exponent
        generators = exponent.generators(())
        changes = [
            np.array(
                [PauliSum(generator.words, column).dense() for column in directions[members].T]
            )
            for generator, members in zip(generators, exponent.members, strict=True)
        ]
        identity = np.eye(2 ** len(self.wires))
        effective = np.zeros(changes[0].shape, dtype=complex)
        for _, group, amount in exponent.stretches(self.start, self.stop):
            step = spectral.evolve(generators[group], np.array([amount]), identity[:, None])[:, 0]
            effective = step @ effective @ step.conj().T
            effective += spectral.averaged(generators[group], amount, changes[group])
        return effective

    @property
    def detached(self) -> "PauliEvolution":
        """The gate as a device gets it: with plain numbers, unless ``jax.jit`` hides them."""
        if self.is_live and not arrays.is_abstract(*self.data):
            with quietly():
                return self.rebuilt(*map(arrays.to_numpy, self.data))
        return self

    @property
    def approximation_error(self) -> float:
        return self.lowering.trotter_error * is_approximated(self.detached, self.lowering)

    def decomposition(self) -> list[Operator]:
        return queued(lambda: lower(self, self.lowering, self.unitary))

    def adjoint(self) -> "PauliEvolution":
        end = self.span[1]
        inverse = self.exponent.inverse()
        return self.rebuilt(*self.variables, end - self.stop, end - self.start, exponent=inverse)


@remembered
def _whole_matrix(exponent: Exponent) -> tuple[np.ndarray]:
    """The matrix of a gate without variables. It is cached, since most circuits hold it."""
    columns = np.eye(2 ** len(exponent.words[0]), dtype=complex)[:, None]
    generators = exponent.generators(())
    for group, scale in exponent.schedule:
        columns = propagate.evolve(generators[group], np.array([scale]), columns)
    return (columns[:, 0],)


def dense_generators(gate: StaticGate) -> list[Tensor]:
    """The matrix of each group, differentiable in the gate's variables."""
    exponent = gate.exponent
    coefficients = exponent.coefficients([arrays.unless_traced(v) for v in gate.variables])
    generators = []
    for members in exponent.members:
        total = 0j
        for k in members:
            word = PauliSum((exponent.words[k],), np.ones(1)).dense().astype(complex)
            total = arrays.add(total, arrays.product(coefficients[k], word))
        generators.append(total)
    return generators
