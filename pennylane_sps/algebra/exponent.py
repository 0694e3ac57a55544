"""The exponent of a gate: which Pauli words act, how strongly, and in which order."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pennylane as qml

from .. import arrays
from ..arrays import Tensor
from ..kernels import pauli, spectral
from ..kernels.pauli import PauliSum, Words
from .polynomial import Polynomial

MAX_WORDS = 8192  # the table of which words anticommute then takes 64 MiB
_HERMITIAN_TOLERANCE = 1e-6  # relative, and eight rounding errors of single-precision input

Schedule = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Exponent:
    """The gate ``Π exp(i·scale·X_group)``, over the ``(group, scale)`` of ``schedule`` in turn.

    ``X_group`` sums the words of that group. An exact evolution is one group scheduled once; a
    product formula schedules each of its terms many times. Stretch ``f`` of the schedule runs from
    position ``f`` to ``f + 1``, so a pair of positions names any part of the gate.
    """

    polynomial: Polynomial
    groups: np.ndarray  # of each word
    schedule: Schedule = ((0, 1.0),)
    origin: str = field(default="Evolution")  # what the user wrote, for messages
    max_norm: float = math.inf  # past it, a fractional power has left its principal branch

    def __post_init__(self) -> None:
        if len(self.words) > MAX_WORDS:
            raise ValueError(
                f"{self.origin} has {len(self.words)} Pauli words, past the limit of {MAX_WORDS}. "
                "Split it into smaller gates."
            )

    @property
    def words(self) -> Words:
        return self.polynomial.words

    @cached_property
    def members(self) -> list[np.ndarray]:
        """For each group, the indices of its words."""
        return [np.flatnonzero(self.groups == group) for group in range(self.groups.max() + 1)]

    def words_of(self, group: int) -> Words:
        return tuple(self.words[k] for k in self.members[group])

    def coefficients(self, values: Sequence[Tensor]) -> Tensor:
        """The real coefficient of each word. Refuses known values that make no unitary gate."""
        if values and all(type(value) is float for value in values):
            return self.fixed(values).coefficients(())
        if not self.polynomial.num_variables:
            return self._constants
        return self._evaluated(values)

    @cached_property
    def _constants(self) -> np.ndarray:
        return self._evaluated(())

    def _evaluated(self, values: Sequence[Tensor]) -> Tensor:
        real = self.polynomial.real_part(values)
        if not arrays.is_abstract(*values):
            self._check([arrays.to_numpy(value) for value in values], arrays.to_numpy(real))
        return self._within_a_turn(real) if type(real) is np.ndarray else real

    def _within_a_turn(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients without the whole turns of the gate's global phase.

        The gate stays the same, and a huge constant in a Hamiltonian costs the rest no digits.
        """
        for slot in np.flatnonzero(~self.polynomial.moves_state):
            duration = sum(scale for group, scale in self.schedule if group == self.groups[slot])
            phase = coefficients[..., slot] * duration
            reduced = np.angle(np.exp(1j * phase)) / (duration or 1)
            is_small = bool(duration) & (np.abs(phase) <= np.pi)
            coefficients[..., slot] = np.where(is_small, coefficients[..., slot], reduced)
        return coefficients

    def check(self, values: Sequence[Tensor]) -> None:
        """Refuse values that make no unitary gate: now or, under ``jax.jit``, once known."""
        if not arrays.is_abstract(*values):
            self.coefficients([arrays.to_numpy(value) for value in values])
        elif self.polynomial.matrix.imag.any() or self.max_norm < math.inf:
            import jax

            # Unlike the forward circuit, this callback runs even if only the gradient is used.
            jax.debug.callback(lambda *known: self.check(known), *values)

    def _check(self, values: list[Tensor], real: np.ndarray) -> None:
        is_complex = self.polynomial.matrix.imag.any()
        imaginary = self.polynomial.imaginary_part(values) if is_complex else np.zeros(1)
        if not (np.isfinite(real).all() and np.isfinite(imaginary).all()):
            raise ValueError(
                f"{self.origin} has a NaN or infinite coefficient or time. Check the parameters, "
                "and the step size if they come from an optimiser."
            )
        # A huge global phase must not excuse the imaginary parts of the other words.
        sizes = np.maximum(np.abs(real), np.abs(real * self.polynomial.moves_state).max())
        if (np.abs(imaginary) > _HERMITIAN_TOLERANCE * sizes + 1e-14).any():
            raise self.not_unitary()
        if self.max_norm < math.inf:
            for row in np.atleast_2d(real):
                if spectral_bounds(PauliSum(self.words, row))[1] >= self.max_norm:
                    raise ValueError(
                        f"A fractional power of {self.origin} is ambiguous here: its phases reach "
                        "±π, so the principal root is not the evolution for a shorter time. "
                        "Scale the gate's time instead of using qml.pow."
                    )

    def not_unitary(self) -> ValueError:
        return ValueError(
            f"{self.origin} is not unitary: its exponent must be i times a Hermitian operator. "
            "Write qml.exp(H, 1j * t) or qml.evolve(H, t), with H Hermitian and t real."
        )

    def generators(self, values: Sequence[float]) -> list[PauliSum]:
        """``X_group`` for each group."""
        return (self.fixed(values) if len(values) else self)._generators

    @cached_property
    def _generators(self) -> list[PauliSum]:
        return [PauliSum(self.words_of(g), self._constants[k]) for g, k in enumerate(self.members)]

    def stretches(self, start: Tensor, stop: Tensor) -> list[tuple[int, int, Tensor]]:
        """``(position, group, amount)`` for each stretch that acts between two positions."""
        if len(self.schedule) == 1:
            return [(0, 0, self.schedule[0][1] * (stop - start))]
        first, last = 0, len(self.schedule)
        if not (arrays.is_traced(start) or arrays.is_traced(stop)):
            start, stop = arrays.to_numpy(start), arrays.to_numpy(stop)
            first, last = max(first, math.floor(np.min(start))), math.ceil(np.max(stop))
        return [
            (f, group, scale * (_unit_clip(stop - f) - _unit_clip(start - f)))
            for f, (group, scale) in enumerate(self.schedule[first:last], first)
        ]

    def light_cone(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Follow backwards the wires that are ``seen`` after the gate.

        Returns for each word the position up to which it can reach them, and the wires before.
        """
        acts = np.array([[letter != "I" for letter in word] for word in self.words])
        horizons = np.zeros(len(self.words), dtype=int)
        for position, (group, _) in reversed(list(enumerate(self.schedule, 1))):
            members = self.members[group]
            if horizons[members].all():
                continue
            spreads = pauli.anticommutation(self.words_of(group)).any()
            while (new := members[(acts[members] @ seen) & (horizons[members] == 0)]).size:
                horizons[new], seen = position, seen | acts[new].any(axis=0)
                if not spreads:  # commuting words can be put in any order
                    break
        return horizons, seen

    def fixed(self, values: Sequence[float]) -> "Exponent":
        """The same gate with no variables.

        One gradient asks again and again for the same values, so the last answer is kept.
        """
        known, result = self.__dict__.get("_last", (None, self))
        if known != (key := tuple(map(float, values))):
            real = self._evaluated(key)
            result = Exponent(
                Polynomial.constant(self.words, real), self.groups, self.schedule, self.origin
            )
            result.__dict__["_constants"] = real  # checked already
            self.__dict__["_last"] = key, result
        return result

    def perturbed(self, kept: np.ndarray, direction: np.ndarray) -> "Exponent":
        """The exponent with each word scaled by ``kept``, plus ``direction`` times a new variable.

        Both are vectors with an entry for each word.
        """
        old = self.polynomial
        monomials = (*old.monomials, (old.num_variables,))
        matrix = np.vstack([old.matrix.real * kept, direction]).astype(complex)
        new = Polynomial(old.words, old.num_variables + 1, monomials, matrix)
        return replace(self, polynomial=new, max_norm=math.inf)

    def inverse(self) -> "Exponent":
        """The exponent of the gate's inverse."""
        return replace(self, schedule=tuple((g, -scale) for g, scale in self.schedule[::-1]))

    def power(self, z: float) -> "Exponent":
        """The exponent of the gate to the power ``z``."""
        whole = float(z).is_integer()
        if len(self.schedule) == 1:
            scale = self.schedule[0][1]
            limit = math.inf if whole or scale == 0 else math.pi / abs(scale)
            return replace(self, schedule=((0, scale * z),), max_norm=min(self.max_norm, limit))
        if not whole:
            raise ValueError(
                f"The power {z} of the product formula {self.origin} is no product formula. "
                "Scale its time instead of using qml.pow."
            )
        repeated = (self.inverse() if z < 0 else self).schedule * abs(int(z))
        return self.scheduled(repeated or tuple((g, 0.0) for g in range(len(self.members))))

    def scheduled(self, schedule: Sequence[tuple[int, float]]) -> "Exponent":
        """The same groups on another schedule, with neighbouring stretches of one group joined."""
        joined: list[tuple[int, float]] = []
        for group, scale in schedule:
            if joined and joined[-1][0] == group:
                scale += joined.pop()[1]
            joined.append((group, scale))
        return replace(self, schedule=tuple(joined))

    def controlled(self, control_values: Sequence[bool]) -> "Exponent":
        """Multiply the exponent by the projector ``Π (I ± Z)/2`` on new leading wires."""
        result = self
        for value in reversed(control_values):
            old = result.polynomial
            words = tuple(letter + word for letter in "IZ" for word in old.words)
            matrix = np.hstack([old.matrix, -old.matrix if value else old.matrix]) / 2
            new = replace(old, words=words, matrix=matrix)
            result = replace(result, polynomial=new, groups=np.tile(result.groups, 2))
        return result

    @cached_property
    def digest(self) -> str:
        """A hash of all that defines the gate, which is the same in every process."""
        polynomial = self.polynomial
        layout = self.words, polynomial.monomials, self.schedule, self.groups.tolist()
        content = repr(layout).encode() + polynomial.matrix.tobytes()
        return hashlib.blake2b(content, digest_size=12).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exponent) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Exponent({self.origin}, {len(self.words)} words, {self.digest})"

    def __deepcopy__(self, memo: dict) -> "Exponent":
        return self


def _unit_clip(value: Tensor) -> Tensor:
    return min(max(value, 0.0), 1.0) if type(value) is float else qml.math.clip(value, 0.0, 1.0)


def spectral_bounds(operator: PauliSum) -> tuple[float, float]:
    """The range of the eigenvalues and the norm; upper bounds if too wide to diagonalise."""
    present = np.flatnonzero(operator.coefficients)
    words = [operator.words[k] for k in present]
    active = [i for i in range(operator.num_wires) if any(word[i] != "I" for word in words)]
    if not 0 < len(active) <= pauli.MAX_DENSE_WIRES:
        sizes = np.abs(operator.coefficients[present])
        return 2 * sizes[[not pauli.is_identity(word) for word in words]].sum(), sizes.sum()
    narrowed = tuple("".join(word[i] for i in active) for word in words)
    energies, _ = spectral.eigensystem(PauliSum(narrowed, operator.coefficients[present]))
    return energies[-1] - energies[0], max(energies[-1], -energies[0])
