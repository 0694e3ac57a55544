"""The operation that a ``qml.pulse`` program is lifted into."""

from functools import cached_property, partial

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires
from scipy import sparse

from ..algebra.polynomial import support
from ..arrays import Tensor
from ..gates.base import Gate, Shift, Term
from ..gates.simulation import simulated
from ..host.recording import decomposes_in_graph
from .program import Program
from .shaped import Integrated, ShapedEvolution
from .shapes import Matrix
from .slopes import Slopes
from .waveform import Waveform


@simulated
@decomposes_in_graph
class PulseEvolution(Integrated):
    """The parameters are the variables of a `Program`, then the start and the stop."""

    @property
    def program(self) -> Program:
        return self.hyperparameters["program"]

    @cached_property
    def waveform(self) -> Waveform:
        return self.program.waveform(self.values[:-2], np.sort(self.values[-2:]))

    @property
    def _is_sent_as_written(self) -> bool:
        """Whether the device gets the user's own Hamiltonian, as a pulse-level device needs."""
        return self.is_native and self.program.written is not None

    def frozen(self) -> Gate:
        if self.is_live or self._is_sent_as_written:
            return self
        return self._shaped(self.waveform, *self.values[-2:].tolist())

    def _shaped(self, waveform: Waveform, *data: Tensor) -> ShapedEvolution:
        return ShapedEvolution(*data, wires=self.wires, program=waveform, lowering=self.lowering)

    def _native(self, window: list[float]) -> Operator:
        if self.program.written is None:
            return super()._native(window)
        return self.program.written(self.values[:-2], window, self.wires)

    def built_in_values(self) -> list[np.ndarray]:
        return [self.program.matrix.real]

    @property
    def _sign(self) -> float:
        return 1.0 if self.values[-2] <= self.values[-1] else -1.0

    @cached_property
    def _known_slopes(self) -> dict[bytes, Slopes]:
        """The slopes by their tangents, since `Auto` asks for the same ones once for each rule."""
        return {}

    def _slopes(self, tangents: np.ndarray) -> Slopes:
        if (key := tangents.tobytes()) not in self._known_slopes:
            window, of_window = np.sort(self.values[-2:]), tangents[-2:][:: int(self._sign)]
            slopes = self.program.slopes(self.values[:-2], window, tangents[:-2], of_window)
            self._known_slopes[key] = slopes
        return self._known_slopes[key]

    def independent_entries(self, entries: np.ndarray) -> tuple[np.ndarray, Matrix]:
        variables, ends = np.split(entries, [np.searchsorted(entries, len(self.values) - 2)])
        window = np.sort(self.values[-2:])
        kept, weights = self.program.independent_variables(self.values[:-2], window, variables)
        if ends.size:
            weights = sparse.block_diag([weights, np.eye(ends.size)])
        return np.append(kept, ends), weights

    def derivative_terms(self, tangents: np.ndarray) -> list[Term]:
        return self._slopes(tangents).terms(self.values[-1], self._sign)

    def effective_generators(self, tangents: np.ndarray) -> np.ndarray:
        return self._slopes(tangents).generators(self.values[-1], self._sign)

    def shifts(self, tangents: np.ndarray) -> list[Shift]:
        found = []
        for waveform, bandwidth, columns, factors, moved in self._slopes(tangents).directions():
            ends = waveform.envelope.edges[[0, -1]][:: int(self._sign)].tolist()
            words = (word for word, is_moved in zip(waveform.words, moved, strict=True) if is_moved)
            wires = Wires.all_wires([support(word, self.wires)[1] for word in words])
            make = partial(self._shifted, waveform, ends)
            found.append(Shift(make, bandwidth, columns, factors, wires))
        return found

    def _shifted(self, waveform: Waveform, ends: list[float], shift: Tensor) -> ShapedEvolution:
        return self._shaped(waveform, shift, *ends)
