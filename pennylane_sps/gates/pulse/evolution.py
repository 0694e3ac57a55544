"""The operation that a ``qml.pulse`` program is lifted into."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import WiresLike

from ... import arrays
from ...algebra.exponent import Exponent
from ...algebra.polynomial import Polynomial
from ...arrays import Tensor
from ...host.recording import decomposes_in_graph, queued
from ...kernels.pauli import is_identity
from ..base import Gate, Term
from ..evolution import PauliEvolution
from ..lowering.choice import Lowering
from ..simulation import simulated
from .program import Program, Waveform
from .timeline import PulseTerm, timeline

MAX_DENSE_WIRES = 6  # wider programs go to PennyLane's own ODE solver
_NAME = "ParametrizedEvolution"


@simulated
@decomposes_in_graph
class PulseEvolution(Gate):
    """A pulse program between two times; backwards if the start is the later one.

    The parameters are those of the program, flattened, then the start and the stop. With a
    ``waveform`` the program's values are built in, and only the two times are left.
    """

    is_differentiable_twice = False

    def __init__(
        self,
        *data: Tensor,
        wires: WiresLike,
        program: Program | Waveform,
        lowering: Lowering,
    ) -> None:
        self.hyperparameters.update(program=program, lowering=lowering)
        super().__init__(*data, wires=wires)

    @property
    def program(self) -> Any:
        return self.hyperparameters["program"]

    @property
    def origin(self) -> str:
        return _NAME

    @property
    def span(self) -> tuple[float, float]:
        if isinstance(self.program, Waveform):
            return tuple(self.program.envelope.breaks[[0, -1]])
        return math.nan, math.nan

    @cached_property
    def _values(self) -> list[float]:
        if arrays.is_abstract(*self.data):
            raise ValueError(
                f"{_NAME} cannot be differentiated while jax.jit hides its values. Put the jit "
                "around jax.grad of a QNode with diff_method, on a device with an integer seed."
            )
        values = [arrays.to_numpy(datum) for datum in self.data]
        if not np.isfinite(values).all():
            raise ValueError(f"{_NAME} has a NaN or infinite parameter or time. Check its inputs.")
        return values

    def _waveform(self, tangents: np.ndarray | None = None) -> Waveform:
        program = self.program
        if isinstance(program, Waveform):
            return program
        fitted = program.fit(self._values[:-2], sorted(self._values[-2:]), tangents)
        return Waveform(program.words, program.drift, program.controls, fitted)

    @cached_property
    def waveform(self) -> Waveform:
        return self._waveform()

    @property
    def has_matrix(self) -> bool:
        if self.hyperparameters["lowering"].kind == "native" or len(self.wires) > MAX_DENSE_WIRES:
            return False
        if isinstance(self.program, Waveform):
            return True
        return not (self.is_live or self._is_instant) and self.waveform.fits_in_memory

    @property
    def _is_instant(self) -> bool:
        return self._values[-2] == self._values[-1]

    @property
    def broadcasts(self) -> bool:
        return isinstance(self.program, Waveform)

    def frozen(self) -> "PulseEvolution":
        if not self.has_matrix:
            return self
        return self.rebuilt(self.start, self.stop, program=self.waveform)

    def unitary(self) -> np.ndarray:
        start, stop = (
            self.waveform.propagator(np.atleast_1d(arrays.to_numpy(end))) for end in self.data[-2:]
        )
        unitary = stop @ start.conj().transpose(0, 2, 1)
        return unitary[0] if self.batch_size is None else unitary

    def matrix(self, wire_order: Any = None) -> Tensor:
        if not self.has_matrix:
            raise qml.exceptions.MatrixUndefinedError
        return qml.math.expand_matrix(self.unitary(), self.wires, wire_order)

    def evolve(self, states: np.ndarray) -> np.ndarray:
        return (self.unitary() @ states.transpose(1, 0, 2)).transpose(1, 0, 2)

    def decomposition(self) -> list[Operator]:
        return queued(self._lowered)

    def _lowered(self) -> list[Operator]:
        if self.has_matrix:
            return [qml.QubitUnitary(self.unitary(), wires=self.wires)]
        program, ends = self.program, self._values[-2:]
        if self._is_instant:
            return []
        wire_map = dict(zip(program.hamiltonian.wires, self.wires, strict=True))
        parameters = program.unflatten(qml.math.stack(self.data[:-2])) if self.data[:-2] else []
        native = qml.pulse.ParametrizedEvolution(
            program.hamiltonian, parameters, sorted(ends), **program.solver_options
        )
        native = native if list(wire_map) == list(self.wires) else native.map_wires(wire_map)
        return [native if ends[0] < ends[1] else qml.adjoint(native)]

    def built_in_values(self) -> list[np.ndarray]:
        return [self.program.drift, self.program.controls]

    def adjoint(self) -> "PulseEvolution":
        return self.between(self.stop, self.start)

    def derivative_terms(self, tangents: np.ndarray) -> list[Term]:
        self.refuse_trainable_window(tangents)
        if self._is_instant:
            return []
        program, tangents = self.program, tangents[:-2]
        waveform = self._waveform(tangents)
        path = timeline(waveform.envelope, waveform.panel_norms(), *self._values[-2:])
        num_functions, num_columns = len(program.controls), tangents.shape[1]
        nodes = path.gauss(int(path.panel_counts.sum()))
        typical = waveform.envelope(nodes.positions)
        terms: list[Term] = []
        for slot, word in enumerate(program.words):
            # The exponent is −∫H dt. The envelope holds the amplitudes, then their slopes.
            slopes = np.kron(np.eye(num_columns), -program.controls[:, [slot]])
            mixing = np.vstack([np.zeros((num_functions, num_columns)), slopes])
            sizes = np.abs(nodes.weights) @ np.abs(typical @ mixing) / path.length
            columns = np.flatnonzero(sizes)
            if columns.size and not is_identity(word):
                shape = waveform.envelope, mixing[:, columns]
                terms.append(PulseTerm(word, slot, path, columns, sizes[columns], *shape))
        return terms

    def drifting_rotation(self, slot: int, epsilon: float) -> Callable[[Tensor, Tensor], Operator]:
        words = self.program.words
        lowering = self.hyperparameters["lowering"]
        unit = np.eye(len(words), dtype=complex)
        each = Polynomial(words, len(words), tuple((k,) for k in range(len(words))), unit)
        exponent = Exponent(each, np.zeros(len(words), dtype=int), origin="DriftRotation")
        duration = arrays.to_numpy(self.stop) - arrays.to_numpy(self.start)

        def make(time: Tensor, angle: Tensor) -> Operator:
            rows = -epsilon * duration * self.waveform.coefficients(np.atleast_1d(time))
            rows[:, slot] = angle
            values = rows.T if np.ndim(time) else rows[0]
            return PauliEvolution(
                *values, 0.0, 1.0, wires=self.wires, exponent=exponent, lowering=lowering
            )

        return make
