"""A circuit's measurements, taken apart into quantities that are linear in the state.

An expectation value is one quantity, ``qml.probs`` has one for each outcome, and a variance is made
of two: ``⟨A⟩`` and ``⟨A²⟩``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np
import pennylane as qml
from cachetools import LRUCache
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue
from pennylane.wires import Wires

from ...algebra.exponent import spectral_bounds
from ...algebra.polynomial import sum_operator
from ...arrays import Tensor, fingerprint
from ...host.recording import quietly
from ...kernels.pauli import PauliSum
from ...plan.readout import Observable, without_offset

_NORM_WIRES = 8  # the most wires on which an observable is diagonalised to find its norm


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Quantities that are read from the outcome in one basis, without Pauli words.

    Attributes:
        places: which of the circuit's quantities they are.
        gates: rotate into that basis.
        sources: the wires that are read, or the mid-circuit measurements.
        eigenvalues: the quantity's value for each outcome. None stands for the probabilities.
    """

    places: slice
    gates: list[Operator]
    sources: list
    eigenvalues: np.ndarray | None

    @property
    def is_mid_circuit(self) -> bool:
        return isinstance(self.sources[0], MeasurementValue)

    def table(self, weights: np.ndarray) -> np.ndarray:
        """The value of weighted sums of the quantities. Its shape is (outcomes, sums)."""
        chosen = weights[:, self.places].T
        return chosen if self.eigenvalues is None else self.eigenvalues[:, None] * chosen


class Exact(NamedTuple):
    """A measurement of some quantities. ``centre`` is its value in the maximally mixed state."""

    measurement: MeasurementProcess
    places: slice
    centre: np.ndarray


@dataclass(eq=False)
class Quantities:
    """The linear quantities behind some measurements, numbered in order.

    Attributes:
        measurements: the measurements, each with its wires named.
        starts: the first quantity of each measurement, and lastly the number of quantities.
        words: the Pauli words on ``wires`` that some quantity holds, heaviest first.
        coefficients: of those words in the quantities. Its shape is (words, quantities).
        spectra: the quantities that are not read through Pauli words.
        centre: each quantity's value in the maximally mixed state.
        low, high: the range in which each quantity's estimates lie.
        deviations: the standard deviation that one shot of each is expected to have.
    """

    measurements: list[MeasurementProcess]
    bases: dict = field(default_factory=dict, repr=False)  # kept here by `bases_for`

    def __post_init__(self) -> None:
        self.starts = np.cumsum([0, *map(_count, self.measurements)]).tolist()
        self.size: int = self.starts[-1]
        self.wires = Wires.all_wires([mp.wires for mp in self.measurements if not _by_spectrum(mp)])
        self.centre, self.spectra = np.zeros(self.size), list[Spectrum]()
        terms: dict[str, dict[int, float]] = {}
        for mp, start, _ in self._spans():
            for power in (1, 2) if isinstance(mp, VarianceMP) else (1,):
                if _by_spectrum(mp):
                    self.spectra.append(_spectrum(mp, start + power - 1, power))
                else:
                    self._add_words(terms, Observable(mp.obs, None, power == 2), start + power - 1)
        coefficients = np.zeros((len(terms), self.size))
        for row, by_quantity in zip(coefficients, terms.values(), strict=True):
            row[list(by_quantity)] = list(by_quantity.values())
        order = np.argsort(-np.linalg.norm(coefficients, axis=1), kind="stable")
        self.words = tuple(np.array(list(terms))[order].tolist())
        self.coefficients = coefficients[order]
        self._find_ranges()

    def _add_words(self, terms: dict, observable: Observable, place: int) -> None:
        positions = [
            observable.wires.index(wire) if wire in observable.wires else -1 for wire in self.wires
        ]
        polynomial = observable.polynomial
        self.centre[place] = observable.coefficients[~polynomial.moves_state].sum()
        for index in np.flatnonzero(polynomial.moves_state & (observable.coefficients != 0)):
            letters = polynomial.words[index] + "I"  # the last stands for the wires that it lacks
            word = "".join([letters[position] for position in positions])
            terms.setdefault(word, {})[place] = observable.coefficients[index]

    def _find_ranges(self) -> None:
        reach = np.abs(self.coefficients).sum(axis=0)
        self.low, self.high = self.centre - reach, self.centre + reach
        self.deviations = np.linalg.norm(self.coefficients, axis=0)
        for spectrum in self.spectra:
            places, values = spectrum.places, spectrum.eigenvalues
            if values is None:
                chance = 0.5 ** len(spectrum.sources)
                self.centre[places], self.high[places] = chance, 1.0
                self.deviations[places] = np.sqrt(chance * (1 - chance))
            else:
                self.centre[places], self.deviations[places] = values.mean(), np.ptp(values) / 2
                self.low[places], self.high[places] = values.min(), values.max()

    @cached_property
    def norms(self) -> np.ndarray:
        """For each quantity, a bound on its distance from a constant."""
        norms = (self.high - self.low) / 2
        for place in np.flatnonzero(np.count_nonzero(self.coefficients, axis=0) > 2):
            if len(self.wires) <= _NORM_WIRES:
                operator = PauliSum(self.words, self.coefficients[:, place])
                norms[place] = spectral_bounds(operator)[0] / 2
        return norms

    @cached_property
    def exact(self) -> list[Exact]:
        """The measurements that give the quantities without shots."""
        parts = []
        with quietly():
            for mp, start, stop in self._spans():
                if isinstance(mp, VarianceMP):
                    parts += [(_moment(mp, k + 1), slice(start + k, start + k + 1)) for k in (0, 1)]
                else:
                    parts.append((mp, slice(start, stop)))
            return [
                Exact(
                    measured := without_offset(mp), places, self.centre[places] * (measured is mp)
                )
                for mp, places in parts
                if self.deviations[places].any()
            ]

    def _spans(self) -> Iterator[tuple[MeasurementProcess, int, int]]:
        return zip(self.measurements, self.starts, self.starts[1:], strict=False)

    def results(self, values: Tensor) -> Tensor:
        """What a device returns for the measurements, from the quantities along the last axis."""
        found = []
        for mp, start, stop in self._spans():
            if isinstance(mp, VarianceMP):
                found.append(values[..., start + 1] - values[..., start] ** 2)
            else:
                found.append(
                    values[..., slice(start, stop) if isinstance(mp, ProbabilityMP) else start]
                )
        return tuple(found) if len(found) > 1 else found[0]

    def stand_ins(self, fractions: np.ndarray) -> np.ndarray:
        """Values that the quantities could have, at these fractions of a safe way off centre."""
        room = np.minimum(self.centre - self.low, self.high - self.centre)
        values = self.centre + fractions * np.minimum(room, self.deviations)
        for mp, start, _ in self._spans():
            if isinstance(mp, VarianceMP):  # keep the variance positive
                values[..., start + 1] = np.maximum(values[..., start + 1], values[..., start] ** 2)
        return values


_known: LRUCache = LRUCache(64)
_lock = Lock()


def quantities_of(measurements: Sequence[MeasurementProcess], all_wires: Wires) -> Quantities:
    """The quantities of measurements with plain values, worked out once for a training run."""
    for mp in measurements:
        if not isinstance(mp, ExpectationMP | VarianceMP | ProbabilityMP):
            raise ValueError(
                f"The measurement {mp} cannot be put on a budget. Return qml.expval, qml.var or "
                "qml.probs, or call this QNode outside the cost and pass its result in."
            )
    with quietly():
        named = [
            qml.probs(wires=all_wires) if isinstance(mp, ProbabilityMP) and not mp.wires else mp
            for mp in measurements
        ]
        key = tuple(map(_key, named))
        with _lock:
            if key not in _known:
                _known[key] = Quantities(named)
            return _known[key]


def _key(mp: MeasurementProcess) -> object:
    """Equal for measurements that are surely the same. ``mp.hash`` rounds, and is slow."""
    obs, kind = mp.obs, (type(mp), tuple(mp.wires))
    if obs is None:
        return kind if isinstance(mp, ProbabilityMP) and mp.mv is None else object()
    if obs.pauli_rep is not None and not isinstance(mp, ProbabilityMP):
        return *kind, tuple(obs.pauli_rep), fingerprint([*obs.pauli_rep.values(), *obs.data])
    if isinstance(obs, qml.Hermitian | qml.Projector):
        return *kind, type(obs), fingerprint(obs.data)
    return object()


def _count(mp: MeasurementProcess) -> int:
    if isinstance(mp, ProbabilityMP):
        return 2 ** len(_sources(mp))
    return 2 if isinstance(mp, VarianceMP) else 1


def _by_spectrum(mp: MeasurementProcess) -> bool:
    """Probabilities, a `Hermitian`, a `Projector` and a mid-circuit result need only one basis."""
    obs = mp.obs
    if obs is None or isinstance(mp, ProbabilityMP):
        return True
    return obs.pauli_rep is None and not obs.arithmetic_depth and obs.has_diagonalizing_gates


def _sources(mp: MeasurementProcess) -> list:
    if mp.mv is None:
        return list(mp.wires)
    if isinstance(mp.mv, MeasurementValue):
        return [MeasurementValue([measured]) for measured in mp.mv.measurements]
    return list(mp.mv)


def _spectrum(mp: MeasurementProcess, place: int, power: int) -> Spectrum:
    gates = [] if mp.obs is None else mp.diagonalizing_gates()
    if isinstance(mp, ProbabilityMP):
        return Spectrum(slice(place, place + _count(mp)), gates, _sources(mp), None)
    if mp.mv is None:
        eigenvalues = np.real(mp.eigvals())
    else:
        eigenvalues = np.array([mp.mv[k] for k in range(2 ** len(mp.mv.measurements))])
    return Spectrum(
        slice(place, place + 1), gates, _sources(mp), eigenvalues.astype(float) ** power
    )


def _moment(mp: MeasurementProcess, power: int) -> MeasurementProcess:
    """``⟨A⟩`` or ``⟨A²⟩``, for the variance of ``A``."""
    if mp.mv is not None:
        return qml.expval(mp.mv * mp.mv if power == 2 else mp.mv)
    if mp.obs is None:
        return ExpectationMP(eigvals=mp.eigvals() ** power, wires=mp.wires)
    if power == 1 or isinstance(mp.obs, qml.Projector):
        return qml.expval(mp.obs)
    if _by_spectrum(mp):
        return qml.expval(qml.Hermitian(mp.obs.matrix() @ mp.obs.matrix(), mp.wires))
    square = Observable(mp.obs, None, squared=True)
    return qml.expval(sum_operator(square.polynomial.words, square.coefficients, mp.wires))
