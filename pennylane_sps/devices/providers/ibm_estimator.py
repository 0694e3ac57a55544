"""A circuit's measurements as Pauli words for IBM's Estimator, and its results from their means."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from pennylane.tape import QuantumScript

from ...algebra.polynomial import spell
from ..moments import Moments

# The Estimator's time grows with its observables, so a circuit asks for about a thousand at most.
_MAX_TABLE_WIRES = 10
_MAX_CORRELATED_WORDS = 45  # whose products in pairs are asked for too


@dataclass(frozen=True)
class _Reading:
    """The words that one measurement needs, and its result from their means and standard errors."""

    words: list[str]
    result: Callable[[np.ndarray, np.ndarray], Any]


@dataclass(frozen=True)
class Request:
    """The gates to add to a circuit, and the words to estimate, with a letter for each qubit."""

    rotations: list[Operator]
    readings: list[_Reading]

    @property
    def words(self) -> list[str]:
        return list(dict.fromkeys(word for reading in self.readings for word in reading.words))

    def results(self, means: np.ndarray, errors: np.ndarray) -> tuple:
        """One for each measurement, from a mean and its standard error for each of `words`."""
        places = {word: place for place, word in enumerate(self.words)}
        chosen = ([places[word] for word in reading.words] for reading in self.readings)
        pairs = zip(self.readings, chosen, strict=True)
        return tuple(reading.result(means[rows], errors[rows]) for reading, rows in pairs)


def is_pauli(circuit: QuantumScript) -> bool:
    """Whether it measures only expectation values and variances of Pauli sums."""
    return all(
        isinstance(mp, ExpectationMP | VarianceMP) and getattr(mp.obs, "pauli_rep", None)
        for mp in circuit.measurements
    )


def can_estimate(circuit: QuantumScript) -> bool:
    """Whether the means of a fair number of Pauli words give all its results."""

    def is_narrow(mp: MeasurementProcess) -> bool:
        is_mean = isinstance(mp, ExpectationMP | VarianceMP | ProbabilityMP)
        return is_mean and len(mp.wires) <= _MAX_TABLE_WIRES

    measurements = circuit.measurements
    return is_pauli(circuit) or all(isinstance(mp, Moments) or is_narrow(mp) for mp in measurements)


def request_for(circuit: QuantumScript, num_qubits: int) -> Request:
    """For a circuit whose wires are numbers of qubits, and which `can_estimate` accepts."""
    if is_pauli(circuit):
        return Request([], [_of_pauli_sum(mp, num_qubits) for mp in circuit.measurements])
    readings = [
        (_of_moments if isinstance(mp, Moments) else _of_table)(mp, num_qubits)
        for mp in circuit.measurements
    ]
    return Request(circuit.diagonalizing_gates, readings)


def _of_pauli_sum(mp: MeasurementProcess, num_qubits: int) -> _Reading:
    def terms(sentence: PauliSentence) -> tuple[list[str], np.ndarray]:
        words = [spell(word, range(num_qubits)) for word in sentence]
        return words, np.real(np.array(list(sentence.values())))

    words, weights = terms(mp.obs.pauli_rep)
    if isinstance(mp, ExpectationMP):
        return _Reading(words, lambda means, _: weights @ means)
    square = mp.obs.pauli_rep @ mp.obs.pauli_rep
    squared_words, squared_weights = terms(PauliSentence({k: c for k, c in square.items() if c}))

    def variance(means: np.ndarray, _: np.ndarray) -> Any:
        return squared_weights @ means[len(words) :] - (weights @ means[: len(words)]) ** 2

    return _Reading(words + squared_words, variance)


def _of_table(mp: MeasurementProcess, num_qubits: int) -> _Reading:
    """Probabilities, or an observable that has been rotated into its eigenbasis."""
    if isinstance(mp, ProbabilityMP):
        table = np.eye(2 ** len(mp.wires))
    else:
        table = np.real(mp.eigvals())[:, None] ** np.array([1, 2])
    sums = Moments.of_table(mp.wires, table)

    def result(means: np.ndarray, _: np.ndarray) -> Any:
        found = means @ sums.weights
        if isinstance(mp, ProbabilityMP):
            return found
        return found[0] if isinstance(mp, ExpectationMP) else found[1] - found[0] ** 2

    return _Reading(_products_of_z(sums.words, mp.wires, num_qubits), result)


def _of_moments(mp: Moments, num_qubits: int) -> _Reading:
    """The Estimator gives each word's error, but not how the words' errors are correlated.

    They are correlated as the words themselves are in the state, and the product of two words,
    which tells that, costs no further shot. Past a limit we take the worst case instead.
    """
    count = len(mp.words)
    is_correlated = count <= _MAX_CORRELATED_WORDS
    products = (mp.words[:, None] ^ mp.words).reshape(count**2, -1) if is_correlated else []

    def result(means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        single, scaled = means[:count], errors[:count, None] * mp.weights
        if not is_correlated:
            return np.vstack([single @ mp.weights, np.diag(np.abs(scaled).sum(axis=0) ** 2)])
        covariance = means[count:].reshape(count, count) - np.outer(single, single)
        # Mitigated values can be those of no state, so make the matrix one that a state could have.
        values, vectors = np.linalg.eigh(covariance)
        covariance = vectors * np.maximum(values, 1e-12) @ vectors.T
        scaled = scaled / np.sqrt(np.diag(covariance))[:, None]
        return np.vstack([single @ mp.weights, scaled.T @ covariance @ scaled])

    return _Reading(_products_of_z([*mp.words, *products], mp.wires, num_qubits), result)


def _products_of_z(rows: Iterable[np.ndarray], qubits: Iterable[int], num_qubits: int) -> list[str]:
    marks = np.zeros((len(table := np.array(rows)), num_qubits), dtype=int)
    marks[:, list(qubits)] = table
    return ["".join(letters) for letters in np.array(["I", "Z"])[marks]]
