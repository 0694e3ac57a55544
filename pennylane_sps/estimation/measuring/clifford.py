"""Circuits that turn commuting Pauli words into products of Z, with few two-qubit gates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.pauli import Words

Pauli = dict[int, str]  # the letters other than I, by position
Step = tuple[str, tuple[int, ...]]  # "H", "SX" or "CNOT", and the positions that it acts on


class Columns:
    """Pauli words stored by position. Bit ``k`` of each integer belongs to word ``k``.

    ``flips[q]`` marks the words with X or Y at position ``q``, and ``phases[q]`` those with Z or Y.
    """

    def __init__(self, words: Words) -> None:
        letters = np.frombuffer("".join(words).encode(), dtype="S1").reshape(len(words), -1).T
        self.flips = [_packed((column == b"X") | (column == b"Y")) for column in letters]
        self.phases = [_packed((column == b"Z") | (column == b"Y")) for column in letters]

    def anticommuting(self, position: int, letter: str) -> int:
        """The words whose letter at this position anticommutes with the given one."""
        return (self.phases[position] if letter in "XY" else 0) ^ (
            self.flips[position] if letter in "ZY" else 0
        )

    def common_letter(self, position: int) -> str | None:
        """The letter that commutes with all the words' letters at this position, if any does."""
        return next((letter for letter in "ZXY" if not self.anticommuting(position, letter)), None)


class Diagonalised(NamedTuple):
    """After ``steps``, word ``k`` is ``signs[k]`` times Z on the positions ``supports[k]``."""

    steps: list[Step]
    supports: np.ndarray  # Boolean: word, position
    signs: np.ndarray

    @property
    def two_qubit_gates(self) -> int:
        return sum(name == "CNOT" for name, _ in self.steps)


def diagonalise(words: Words) -> Diagonalised:
    """A circuit for words that commute. If they commute qubit by qubit, it has no CNOT.

    A position is open while the words have different letters there. Take a short Pauli word on the
    open positions that commutes with all the words, and fold it into a single Z. That closes one
    position, since every word now commutes with that Z.
    """
    tableau = _Tableau(words)
    positions = range(len(words[0]))
    while open_positions := [q for q in positions if tableau.common_letter(q) is None]:
        shortest = min(_commuting_paulis(tableau, open_positions), key=len)
        for position, letter in shortest.items():
            tableau.turn_to_z(position, letter)
        target, *controls = shortest
        for control in controls:
            tableau.cnot(control, target)
    for position in positions:
        tableau.turn_to_z(position, tableau.common_letter(position))
    supports = np.array([_unpacked(column, len(words)) for column in tableau.phases]).T
    return Diagonalised(tableau.steps, supports, 1.0 - 2 * _unpacked(tableau.negative, len(words)))


def _commuting_paulis(columns: Columns, positions: list[int]) -> Iterator[Pauli]:
    """Words on these positions that commute with all: those of two letters, and a basis of all."""
    seen: dict[int, Pauli] = {}
    for position in positions:
        for letter in "ZXY":
            clashes = columns.anticommuting(position, letter)
            if clashes in seen:
                yield seen[clashes] | {position: letter}
            seen[clashes] = {position: letter}
    # Gaussian elimination over the bits: a product of letters whose clashes cancel commutes.
    pivots: dict[int, tuple[int, set[tuple[int, str]]]] = {}
    for position in positions:
        for letter in "ZX":
            clashes, factors = columns.anticommuting(position, letter), {(position, letter)}
            while clashes.bit_length() in pivots:
                pivot_clashes, pivot_factors = pivots[clashes.bit_length()]
                clashes, factors = clashes ^ pivot_clashes, factors ^ pivot_factors
            if clashes:
                pivots[clashes.bit_length()] = clashes, factors
            else:
                yield {
                    q: "Y" if {(q, "X"), (q, "Z")} <= factors else factor
                    for q, factor in sorted(factors)
                }


class _Tableau(Columns):
    """The words as they stand after the steps so far (Aaronson and Gottesman's update rules)."""

    def __init__(self, words: Words) -> None:
        super().__init__(words)
        self.negative = 0
        self.steps: list[Step] = []

    def turn_to_z(self, position: int, letter: str | None) -> None:
        flips, phases = self.flips[position], self.phases[position]
        if letter == "X":  # X ↔ Z, and Y → −Y
            self.negative ^= flips & phases
            self.flips[position], self.phases[position] = phases, flips
            self.steps.append(("H", (position,)))
        elif letter == "Y":  # Y → Z, and Z → −Y
            self.negative ^= phases & ~flips
            self.flips[position] = flips ^ phases
            self.steps.append(("SX", (position,)))

    def cnot(self, control: int, target: int) -> None:
        flips, phases = self.flips, self.phases
        self.negative ^= flips[control] & phases[target] & ~(flips[target] ^ phases[control])
        flips[target] ^= flips[control]
        phases[control] ^= phases[target]
        self.steps.append(("CNOT", (control, target)))


def _packed(bits: np.ndarray) -> int:
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def _unpacked(number: int, count: int) -> np.ndarray:
    data = np.frombuffer(number.to_bytes(-(-count // 8), "little"), dtype=np.uint8)
    return np.unpackbits(data, count=count, bitorder="little").astype(bool)
