"""The circuits that the speed benchmark times, each with an oracle that uses SciPy alone."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pennylane as qml
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from .common import X, Y, Z, check

_STEP = 1e-3
_DENSE_WIRES = 6
_PAULIS = {letter: sparse.csr_array(getattr(qml, letter)(0).matrix()) for letter in "IXYZ"}


@dataclass(frozen=True)
class Workload:
    """Gates ``exp(−it(drift + Σ_j p[k, j] controls[j]))`` for all k, and an expectation value."""

    num_wires: int
    drift: qml.operation.Operator
    controls: list
    num_gates: int
    time: float
    observable: qml.operation.Operator
    damping: float = 0.0  # the probability of a bit flip on wire 0 after each gate

    def point(self, rng):
        return 1 + 0.1 * rng.normal(size=(self.num_gates, len(self.controls)))

    def circuit(self, p):
        for k in range(self.num_gates):
            terms = (qml.s_prod(p[k, j], op) for j, op in enumerate(self.controls))
            qml.evolve(qml.sum(self.drift, *terms), self.time)
            if self.damping:
                qml.BitFlip(self.damping, 0)
        return qml.expval(self.observable)

    def values(self, points):
        is_dense = self.num_wires <= _DENSE_WIRES
        drift, observable, flip, *controls = (
            self._matrix(op).toarray() if is_dense else self._matrix(op)
            for op in (self.drift, self.observable, X(0), *self.controls)
        )
        for p in points:
            state = np.eye(1, 2**self.num_wires, dtype=complex)[0]
            state = np.outer(state, state) if is_dense else state
            for row in p:
                exponent = -1j * self.time * sum(map(lambda c, v: c * v, row, controls), drift)
                if is_dense:
                    state = (unitary := expm(exponent)) @ state @ unitary.conj().T
                    state += self.damping * (flip @ state @ flip - state)
                else:
                    state = expm_multiply(exponent, state)
            yield np.real(
                np.trace(observable @ state) if is_dense else state.conj() @ observable @ state
            )

    def _matrix(self, op):
        """PennyLane's own ``sparse_matrix`` takes a gigabyte, which would hide our peak memory."""
        total = 0
        for word, size in op.pauli_rep.items():
            factors = (_PAULIS[word.get(wire, "I")] for wire in range(self.num_wires))
            total = total + size * reduce(partial(sparse.kron, format="csr"), factors)
        return total

    def check(self, gradient, point, rng, shots=None):
        """Compare along a random direction: to 1e-8, or to five of the shots' standard errors."""
        along = rng.normal(size=point.shape)
        along /= np.linalg.norm(along)
        ends = list(self.values(point + k * _STEP * along for k in (1, -1, 2, -2, 3, -3)))
        slope = np.dot([45, -45, -9, 9, 1, -1], ends) / (60 * _STEP)
        tolerance = 1e-8
        if shots:
            words = max(len(op.pauli_rep) for op in self.controls)
            squares = sum(abs(size) ** 2 for size in self.observable.pauli_rep.values())
            tolerance = 5 * self.time * np.sqrt(2 * words * squares / shots)
        check(np.sum(np.asarray(gradient) * along), slope, tolerance, "A gradient")


def slices(count, damping=0.0):
    """Two-qubit slices with three trained controls each."""
    drift = Z(0) @ Z(1) + 0.5 * X(1)
    return Workload(2, drift, [X(0), Y(0), Z(1)], count, 0.1, Z(0) + Y(1), damping)


def ring(n, num_gates=1):
    """An Ising ring with trained global X and Z fields."""
    couplings = qml.sum(*(Z(j) @ Z((j + 1) % n) for j in range(n)))
    fields = [qml.sum(*map(letter, range(n))) for letter in (X, Z)]
    return Workload(n, couplings, fields, num_gates, 1.0, Z(0) @ Z(1))


def model_a(n):
    """The paper's Ising ring with a trained Z field on each wire, measuring the sum of Z."""
    terms = (op for j in range(n) for op in (X(j) @ X((j + 1) % n), X(j) / 3, Z(j) / 2))
    fields = [Z(j) for j in range(n)]
    return Workload(n, qml.sum(*terms), fields, 1, 1.0, qml.sum(*fields))


def chain(n, num_gates):
    """An Ising chain with trained X and Z fields on each wire."""
    couplings = qml.sum(*(Z(j) @ Z(j + 1) for j in range(n - 1)))
    fields = [letter(j) for letter in (X, Z) for j in range(n)]
    return Workload(n, couplings, fields, num_gates, 0.5, Z(0))


def _words(count, n, seed):
    chosen = 1 + np.random.default_rng(seed).choice(4**n - 1, count, replace=False)
    spelled = ("".join("IXYZ"[k >> 2 * j & 3] for j in range(n)) for k in chosen)
    return [qml.pauli.string_to_pauli_word(word) for word in spelled]


def many_parameters(count):
    """One five-qubit gate of fixed norm, with a trained coefficient for each of so many words."""
    return Workload(5, X(0) @ X(1), _words(count, 5, 0), 1, 2 / count, Z(0) + Y(3))


def many_terms(count):
    """A five-qubit ring, measuring a sum of so many words."""
    weights = np.full(count, count**-0.5)
    return Workload(**vars(ring(5)) | {"observable": qml.dot(weights, _words(count, 5, 1))})
