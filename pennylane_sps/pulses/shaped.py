"""A pulse with its values built in, to be cut up or shifted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..algebra.exponent import Exponent
from ..algebra.polynomial import Polynomial, sum_operator
from ..arrays import Tensor
from ..evolutions.unitary import PauliEvolution
from ..gates.simulation import simulated
from ..host.recording import decomposes_in_graph, queued
from ..kernels.envelope import Envelope
from ..kernels.pauli import MAX_DENSE_WIRES
from ..lowering.choice import check_dense
from ..lowering.elementary import matrix_gate
from .base import Pulse
from .waveform import Waveform


class Integrated(Pulse):
    """A pulse that we integrate ourselves, unless the device is to get it as a pulse."""

    @property
    def waveform(self) -> Waveform:
        return self.hyperparameters["program"]

    @property
    def shift(self) -> Tensor:
        return 0.0

    @property
    def is_native(self) -> bool:
        is_wide = len(self.wires) > MAX_DENSE_WIRES and not self.lowering.device.evolves
        return self.lowering.kind == "native" or is_wide

    @property
    def has_matrix(self) -> bool:
        return not (self.is_native or self.is_live)

    @property
    def broadcasts(self) -> bool:
        return not self.is_native

    @property
    def approximation_error(self) -> float:
        # The solver's tolerance, 1.4e-8 by default, is for one step. Allow for ten to add up.
        options = self.waveform.solver_options
        tolerance = max(options.get("atol", 1.4e-8), options.get("rtol", 1.4e-8))
        return 10 * tolerance if self.is_native else self.waveform.error

    def evolve(self, states: np.ndarray) -> np.ndarray:
        """Apply the pulse to states of the shape ``(dimension, batch, rest)``."""
        settings = (
            np.atleast_1d(arrays.to_numpy(datum)) for datum in (*self.data[-2:], self.shift)
        )
        starts, stops, shifts = np.broadcast_arrays(*settings)
        return self.waveform.driven.evolve(starts, stops, shifts, states)

    def unitary(self) -> np.ndarray:
        check_dense(self.origin, len(self.wires))
        columns = self.evolve(np.eye(2 ** len(self.wires), dtype=complex)[:, None])
        return columns[:, 0] if self.batch_size is None else columns.transpose(1, 0, 2)

    def matrix(self, wire_order: Any = None) -> Tensor:
        if not self.has_matrix:
            raise qml.exceptions.MatrixUndefinedError
        return qml.math.expand_matrix(self.unitary(), self.wires, wire_order)

    def drifting_rotation(self, slot: int, epsilon: float) -> Callable[[Tensor, Tensor], Operator]:
        words, duration = self.waveform.words, self.values[-1] - self.values[-2]
        unit = np.eye(len(words), dtype=complex)
        each = Polynomial(words, len(words), tuple((k,) for k in range(len(words))), unit)
        exponent = Exponent(each, np.zeros(len(words), dtype=int), origin="DriftRotation")

        def make(time: Tensor, angle: Tensor) -> Operator:
            times = np.clip(np.atleast_1d(time), *np.sort(self.values[-2:]))
            rows = -epsilon * duration * self.waveform.coefficients(times)
            rows[:, slot] = angle
            values = rows.T if np.ndim(time) else rows[0]
            return PauliEvolution(
                *values, 0.0, 1.0, wires=self.wires, exponent=exponent, lowering=self.lowering
            )

        return make

    def decomposition(self) -> list[Operator]:
        return queued(self._lowered)

    def _lowered(self) -> list[Operator]:
        if self.has_matrix:
            return [matrix_gate(self.unitary(), self.wires, self.lowering.device)]
        start, stop = self.values[-2:].tolist()
        if start == stop:
            return []
        native = self._native(sorted([start, stop]))
        return [native if start < stop else qml.adjoint(native)]

    def _native(self, window: list[float]) -> Operator:
        waveform, count = self.waveform, len(self.waveform.controls)
        series, shift = waveform.envelope.series, arrays.to_numpy(self.shift)
        series = series[..., :count] + (shift * series[..., count:] if shift else 0)
        envelope = waveform.envelope.holding(series)
        functions: list[Callable] = [partial(_shape, envelope, j) for j in range(count)]
        operators = [sum_operator(waveform.words, row, self.wires) for row in waveform.controls]
        hamiltonian = qml.pulse.ParametrizedHamiltonian(functions, operators)
        return qml.pulse.ParametrizedEvolution(
            hamiltonian, [np.ones(())] * count, window, **self.waveform.solver_options
        )


@simulated
@decomposes_in_graph
class ShapedEvolution(Integrated):
    """The evolution under a `Waveform`.

    The parameters are its shift if it has one, then the start and the stop.
    """

    @property
    def shift(self) -> Tensor:
        return self.data[0] if len(self.data) > 2 else 0.0

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.data)  # an array of shifts is a batch

    @property
    def span(self) -> tuple[float, float]:
        return tuple(self.waveform.envelope.edges[[0, -1]])

    def frozen(self) -> "ShapedEvolution":
        return self

    def built_in_values(self) -> list[np.ndarray]:
        return [self.waveform.controls, self.waveform.envelope.series]


def _shape(envelope: Envelope, function: int, scale: Tensor, time: Tensor) -> Tensor:
    """One function of an envelope, as a pulse shape that JAX can trace."""
    import jax.numpy as jnp

    edges, series = jnp.asarray(envelope.edges), jnp.asarray(envelope.series[:, :, function])
    panel = jnp.clip(jnp.searchsorted(edges, time, side="right") - 1, 0, len(series) - 1)
    fraction = jnp.clip((time - edges[panel]) / (edges[panel + 1] - edges[panel]), 0, 1)
    return (
        scale * series[panel] @ jnp.cos(jnp.arange(series.shape[1]) * jnp.arccos(2 * fraction - 1))
    )
