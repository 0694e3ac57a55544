"""An operator as a polynomial in the numbers the user wrote, with Pauli words as coefficients.

``t * (X + b * Z)`` is the polynomial ``t·X + t·b·Z`` in the variables ``t`` and ``b``. Keeping the
variables apart, instead of multiplying them out, tells a time from a coefficient, spends no
circuit on a constant, and leaves one derivative for each number on the tape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.wires import Wires

from .. import arrays
from ..arrays import Tensor
from ..kernels.pauli import Words, is_identity

Monomial = tuple[int, ...]  # the indices of the variables that are multiplied

IDENTITY = PauliWord({})


class Expression(dict[tuple[Monomial, PauliWord], complex]):
    """A polynomial while it is being built. Words keep the order in which they first appear."""

    def __add__(self, other: "Expression") -> "Expression":
        return Expression.total([self, other])

    def __mul__(self, other: "Expression") -> "Expression":
        result = Expression()
        for (left_monomial, left_word), left in self.items():
            for (right_monomial, right_word), right in other.items():
                word, phase = left_word or right_word, 1
                if left_word and right_word:
                    ((word, phase),) = (left_word @ right_word).items()
                key = tuple(sorted(left_monomial + right_monomial)), word
                result[key] = result.get(key, 0) + phase * left * right
        return result

    @staticmethod
    def number(value: complex) -> "Expression":
        return Expression({((), IDENTITY): value})

    @staticmethod
    def total(parts: Sequence["Expression"]) -> "Expression":
        result = Expression()
        for part in parts:
            for key, value in part.items():
                result[key] = result.get(key, 0) + value
        return result

    def conjugate(self) -> "Expression":
        return Expression({key: np.conj(value) for key, value in self.items()})


def spell(word: PauliWord, wires: Wires) -> str:
    """A word as a string with a letter for each wire, such as ``"XIZ"``."""
    return "".join([word.get(wire, "I") for wire in wires])


def support(word: str, wires: Wires) -> tuple[str, list]:
    """The letters other than I, and their wires."""
    places = [place for place, letter in enumerate(word) if letter != "I"]
    return "".join(word[place] for place in places), [wires[place] for place in places]


def word_operator(word: str, wires: Wires) -> Operator:
    """The operator of a spelled word."""
    letters, active = support(word, wires)
    return PauliWord(dict(zip(active, letters, strict=True))).operation(wire_order=wires[:1])


def sum_operator(words: Words, coefficients: Sequence[Tensor], wires: Wires) -> Operator:
    """``Σ coefficient · word``, keeping every coefficient as a parameter."""
    pairs = zip(words, coefficients, strict=True)
    terms = [qml.s_prod(coefficient, word_operator(word, wires)) for word, coefficient in pairs]
    return qml.sum(*terms) if len(terms) > 1 else terms[0]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """``Σ_m monomial_m · Σ_k matrix[m, k] · words[k]``, in real variables.

    The real part of ``matrix`` makes the Hermitian part of the operator.
    """

    words: Words
    num_variables: int
    monomials: tuple[Monomial, ...]
    matrix: np.ndarray

    @staticmethod
    def from_groups(
        groups: Sequence[Expression], num_variables: int, wires: Wires
    ) -> tuple["Polynomial", np.ndarray]:
        """One polynomial that has the words of some expressions side by side.

        A word that stands in two groups gets a column for each.

        Returns:
            The polynomial, and for each of its words the index of the group that it came from.
        """
        rows: dict[Monomial, int] = {}
        columns: dict[tuple[int, PauliWord], int] = {}
        entries = []
        for index, group in enumerate(groups):
            nonzero = {key: value for key, value in group.items() if value != 0}
            for (monomial, word), value in (nonzero or Expression.number(0)).items():
                row = rows.setdefault(monomial, len(rows))
                entries.append((row, columns.setdefault((index, word), len(columns)), value))
        matrix = np.zeros((len(rows), len(columns)), dtype=complex)
        for row, column, value in entries:
            matrix[row, column] = value
        words = tuple(spell(word, wires) for _, word in columns)
        owners = np.array([index for index, _ in columns])
        return Polynomial(words, num_variables, tuple(rows), matrix), owners

    @staticmethod
    def constant(words: Words, coefficients: np.ndarray) -> "Polynomial":
        """The polynomial with no variables and these coefficients."""
        return Polynomial(words, 0, ((),), coefficients[None].astype(complex))

    @cached_property
    def moves_state(self) -> np.ndarray:
        """For each word, whether it is more than a global phase."""
        return np.array([not is_identity(word) for word in self.words])

    def real_part(self, values: Sequence[Tensor]) -> Tensor:
        """The real coefficient of each word, along the last axis, at a value for each variable."""
        return self._evaluate(self.matrix.real, values)

    def imaginary_part(self, values: Sequence[Tensor]) -> Tensor:
        return self._evaluate(self.matrix.imag, values)

    def _evaluate(self, matrix: np.ndarray, values: Sequence[Tensor]) -> Tensor:
        if all(type(value) is float for value in values):
            products = [
                math.prod(values[index] for index in monomial) for monomial in self.monomials
            ]
            return np.array(products, dtype=float) @ matrix
        total = np.zeros(len(self.words))
        for monomial, row in zip(self.monomials, matrix, strict=True):
            total = arrays.add(total, _scaled(row, [values[index] for index in monomial]))
        return total

    def jacobian(self, values: Sequence[Tensor]) -> Tensor:
        """The derivatives of `real_part`: a row per word, a column per variable."""
        columns: list[Tensor] = [np.zeros(len(self.words))] * self.num_variables
        for monomial, row in zip(self.monomials, self.matrix.real, strict=True):
            for place, index in enumerate(monomial):
                others = monomial[:place] + monomial[place + 1 :]
                term = _scaled(row, [values[other] for other in others])
                columns[index] = arrays.add(columns[index], term)
        return arrays.stack(columns, axis=1) if columns else np.zeros((len(self.words), 0))

    def dependence(self, part: np.ndarray | None = None) -> np.ndarray:
        """Where `jacobian` can be other than zero at some values, as a Boolean matrix.

        With ``part``, the same for that matrix in place of the real part of ``matrix``.
        """
        pattern = np.zeros((len(self.words), self.num_variables), dtype=bool)
        rows = self.matrix.real if part is None else part
        for monomial, row in zip(self.monomials, rows, strict=True):
            pattern[:, list(monomial)] |= (row != 0)[:, None]
        return pattern

    def overall_factors(self) -> np.ndarray:
        """For each variable, whether it scales the whole operator, as a time does."""
        present = np.flatnonzero(self.matrix.real[:, self.moves_state].any(axis=1))
        monomials = [self.monomials[row] for row in present]
        return np.array(
            [all(m.count(index) == 1 for m in monomials) for index in range(self.num_variables)],
            dtype=bool,
        )


def _scaled(row: np.ndarray, factors: list[Tensor]) -> Tensor:
    if not factors:
        return row
    scale = reduce(arrays.product, factors)
    return arrays.product(scale[:, None] if getattr(scale, "ndim", 0) else scale, row)
