"""What to measure on the weighted circuits, and how the results make each derivative.

The rules differentiate quantities that are linear in the state. A variance is made of two of them,
and a trainable coefficient of an observable needs only the unchanged circuit.
"""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    ShadowExpvalMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..algebra.polynomial import (
    IDENTITY,
    Expression,
    Polynomial,
    spell,
    sum_operator,
    word_operator,
)
from ..algebra.reader import TRACED, Reader
from ..arrays import Tensor
from ..kernels.pauli import MAX_DENSE_WIRES
from .batches import Read, rows
from .tangents import Tangents, in_rows


class Observable:
    """An observable, or its square, in Pauli words, and how their coefficients move."""

    def __init__(self, obs: Operator, tangents: Tangents | None, squared: bool = False) -> None:
        flags = [] if tangents is None else [bool(row.any()) for row in tangents.matrix]
        reader = Reader(f"The observable {obs.name}", flags, TRACED)
        expression: Expression = reader.operator(obs)
        expression = expression * expression if squared else expression
        self.wires = obs.wires
        self.polynomial, _ = Polynomial.from_groups([expression], len(reader.values), obs.wires)
        values = [arrays.unless_traced(value) for value in reader.values]
        self.coefficients = self.polynomial.real_part(values)
        self.changing = np.zeros(0, dtype=int)  # the words whose coefficients are trained
        if tangents is not None:
            self.columns, matrix = tangents.columns, tangents.matrix[reader.origins]
            self.changing = np.flatnonzero(self.polynomial.dependence() @ matrix.any(axis=1))
            self.slopes = arrays.contract(self.polynomial.jacobian(values), matrix)

    def without_identity(self) -> Operator | None:
        kept = np.flatnonzero(self.polynomial.moves_state & self.polynomial.matrix.real.any(axis=0))
        words = tuple(self.polynomial.words[k] for k in kept)
        return (
            sum_operator(words, [self.coefficients[k] for k in kept], self.wires) if words else None
        )


@dataclass
class _Linear:
    """A quantity that is linear in the state: where its results are found."""

    shifted: int | None  # among the measurements of the weighted circuits
    observable: Observable | None = None  # if its coefficients are trained
    words: list[int | None] = field(default_factory=list)  # among the plain ones; None: identity


def has_gradient(mp: MeasurementProcess) -> bool:
    return isinstance(mp, ExpectationMP | VarianceMP | ProbabilityMP | ShadowExpvalMP)


def no_gradient(mp: MeasurementProcess) -> ValueError:
    return ValueError(
        f"The measurement {mp} has no gradient by a shift rule. Return qml.expval, qml.var or "
        "qml.probs. To run this circuit without a gradient, pass values that are not being "
        "differentiated."
    )


class Readout:
    """The measurements of a tape, taken apart into linear quantities."""

    def __init__(self, tape: QuantumScript, tangents: dict[int, Tangents]) -> None:
        self._num_inputs, self._is_exact = tape.batch_size or 1, not tape.shots
        self.shifted: list[MeasurementProcess] = []
        self.plain: list[MeasurementProcess] = []  # for the unchanged circuit
        self._plans = [
            self._plan(mp, tangents.get(index))
            for index, mp in enumerate(tape.measurements, len(tape.operations))
        ]

    def _plan(
        self, mp: MeasurementProcess, tangents: Tangents | None
    ) -> tuple[_Linear, _Linear | None, int | None]:
        if not has_gradient(mp):
            return _Linear(None), None, None
        if isinstance(mp, ProbabilityMP) and tangents is not None:
            raise ValueError(f"The basis of {mp} cannot be trained. Rotate into it with gates.")
        if isinstance(mp, ShadowExpvalMP):  # the mean: a median of means is not linear
            mp = copy(mp)
            mp.k = 1
        if not isinstance(mp, VarianceMP):
            varying = without_offset(mp) if self._is_exact else mp
            return self._linear(copy(varying), mp.obs, tangents), None, None
        mean = _expectation(mp, squared=False)
        self.plain.append(mean)
        position = len(self.plain) - 1
        square = self._linear(
            _expectation(mp, squared=True, tangents=tangents), mp.obs, tangents, True
        )
        return self._linear(copy(mean), mp.obs, tangents), square, position

    def _linear(
        self,
        mp: MeasurementProcess | None,
        obs: Operator,
        tangents: Tangents | None,
        squared: bool = False,
    ) -> _Linear:
        if obs is not None and not obs.wires:  # a multiple of qml.I() ignores the state
            mp = None
        linear = _Linear(None if mp is None else len(self.shifted))
        self.shifted += [] if mp is None else [mp]
        if tangents is not None:
            linear.observable = observable = Observable(obs, tangents, squared)
            for k in observable.changing:
                moves = observable.polynomial.moves_state[k]
                linear.words.append(len(self.plain) if moves else None)
                if moves:
                    word = word_operator(observable.polynomial.words[k], obs.wires)
                    self.plain.append(qml.expval(word))
        return linear

    def with_ancilla(self, ancilla: Hashable | None) -> tuple[list[MeasurementProcess], Read]:
        """The measurements for the weighted circuits, and how to read them."""
        if ancilla is None:
            return self.shifted, rows

        def read(results: Sequence[Tensor], count: int) -> list[Tensor]:
            pairs = zip(self.shifted, rows(results, count), strict=True)
            return [r[:, ::2] - r[:, 1::2] if isinstance(m, ProbabilityMP) else r for m, r in pairs]

        return [times_z(mp, ancilla) for mp in self.shifted], read

    def derivatives(
        self, shifted: list[Tensor], plain: list[Tensor], num_columns: int
    ) -> list[Tensor]:
        """For each of the tape's measurements, its flat derivative in each column, one to a row.

        ``shifted`` holds the same for each linear quantity, through the state alone, and ``plain``
        the results of the unchanged circuit. A derivative that is all zeros may have fewer axes.
        """

        def total(linear: _Linear) -> Tensor:
            found = 0.0 if linear.shifted is None else shifted[linear.shifted]
            if (observable := linear.observable) is None or not linear.words:
                return found
            ones = np.ones(self._num_inputs)
            words = arrays.stack([ones if k is None else plain[k][0] for k in linear.words])
            direct = arrays.contract(observable.slopes[observable.changing].T, words)
            return arrays.add(found, in_rows(direct, observable.columns, num_columns))

        results = []
        for first, square, mean in self._plans:
            slopes = total(first)
            if square is not None and mean is not None:
                # ∂Var = ∂⟨A²⟩ − 2⟨A⟩∂⟨A⟩. The two factors come from different shots.
                slopes = arrays.add(total(square), -2 * arrays.product(plain[mean][0], slopes))
            results.append(slopes)
        return results


def without_offset(mp: MeasurementProcess) -> MeasurementProcess:
    """The measurement without its constant term, if that is larger than all the rest.

    A constant has no derivative, but it would cost every difference of two results its digits.
    """
    terms = mp.obs.pauli_rep if isinstance(mp, ExpectationMP) and mp.obs is not None else None
    if not terms or IDENTITY not in terms or arrays.framework(*terms.values()) != "numpy":
        return mp
    rest = {word: size for word, size in terms.items() if word}
    if not rest or abs(terms[IDENTITY]) <= sum(map(abs, rest.values())):
        return mp
    words = tuple(spell(word, mp.wires) for word in rest)
    return qml.expval(sum_operator(words, list(rest.values()), mp.wires))


def _expectation(
    mp: MeasurementProcess, squared: bool, tangents: Tangents | None = None
) -> MeasurementProcess | None:
    """``⟨A⟩`` or ``⟨A²⟩`` for the variance of ``A``; None if the square is a constant."""
    if mp.mv is not None:
        return qml.expval(mp.mv * mp.mv if squared else mp.mv)
    if mp.obs is None:
        return ExpectationMP(eigvals=mp.eigvals() ** (1 + squared), wires=mp.wires)
    if not squared or isinstance(mp.obs, qml.Projector):
        return qml.expval(mp.obs)
    is_constant = tangents is None and not any(map(arrays.is_traced, mp.obs.data))
    if isinstance(mp.obs, qml.Hermitian) and is_constant and len(mp.wires) <= MAX_DENSE_WIRES:
        return qml.expval(qml.Hermitian(mp.obs.matrix() @ mp.obs.matrix(), mp.wires))
    square = Observable(mp.obs, tangents, squared=True).without_identity()
    return None if square is None else qml.expval(square)


def times_z(mp: MeasurementProcess, ancilla: Hashable) -> MeasurementProcess:
    if isinstance(mp, ExpectationMP) and mp.obs is not None:
        if isinstance(mp.obs, qml.Hermitian | qml.Projector):
            return qml.expval(qml.prod(mp.obs, qml.Z([ancilla])))
        observable = Observable(mp.obs, None)
        words = tuple(word + "Z" for word in observable.polynomial.words)
        wires = mp.wires + qml.wires.Wires([ancilla])
        return qml.expval(sum_operator(words, observable.coefficients, wires))
    if isinstance(mp, ProbabilityMP) and mp.wires and mp.obs is None and mp.mv is None:
        return qml.probs(wires=[*mp.wires, ancilla])
    raise ValueError(
        f"HadamardTest cannot add its auxiliary wire to the measurement {mp}. Measure an "
        "observable or qml.probs of named wires, or use sps.EffectiveGenerator()."
    )
