"""Gates with a fixed exponent, and the terms of their derivatives."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires

from .. import arrays
from ..algebra.exponent import Exponent, spectral_bounds
from ..algebra.polynomial import support
from ..arrays import Tensor
from ..kernels import pauli
from ..kernels.frequencies import shift_rule
from ..sampling.occurrences import Occurrences
from ..sampling.paths import Interval, Path, Point
from .base import Gate, Shift, Term, printed
from .directions import distinct_directions

_PARALLEL = 1e-13  # the share of a direction that rounding can put across another, parallel one
_TINY = 1e-12  # the size given to a traced word that is 0 now: any positive one would do


class StaticGate(Gate):
    """A gate whose parameters begin with the variables of its `Exponent`."""

    _horizons: np.ndarray | None = None  # for each word, the position past which it cannot matter

    @property
    def exponent(self) -> Exponent:
        return self.hyperparameters["exponent"]

    @property
    def variables(self) -> tuple[Tensor, ...]:
        return self.data[: self.exponent.polynomial.num_variables]

    @property
    def origin(self) -> str:
        return self.exponent.origin

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, float(len(self.exponent.schedule))

    @property
    def noise_strength(self) -> float:
        """A bound on the norm of whatever acts besides the exponent."""
        return 0.0

    def _extras(self, scale: float = 1.0) -> tuple[Tensor, ...]:
        """The parameters between variables and window, for a gate ``scale`` times as long."""
        return ()

    def built_in_values(self) -> list[np.ndarray]:
        return [self.exponent.polynomial.matrix.real, np.array(self.exponent.schedule)]

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        name = base_label or self.origin
        is_short = 0 < len(self.variables) <= 3 and not arrays.is_abstract(*self.variables)
        if decimals is not None and is_short:
            name += f"({','.join(printed(value, decimals) for value in self.variables)})"
        return super().label(decimals, name, cache)

    def frozen(self) -> Self:
        if self.is_live or not self.variables:
            return self
        exponent = self.exponent.fixed([arrays.to_numpy(value) for value in self.variables])
        return self.rebuilt(*self._extras(), self.start, self.stop, exponent=exponent)

    def seen_from(self, wires: set) -> tuple[Self, set]:
        seen = np.array([wire in wires for wire in self.wires])
        if seen.all() or self.noise_strength:
            return super().seen_from(wires)
        gate = self.rebuilt(*self.data)
        gate._horizons, seen = self.exponent.light_cone(seen)
        return gate, wires | {
            wire for wire, is_seen in zip(self.wires, seen, strict=True) if is_seen
        }

    def shifted(self, direction: np.ndarray) -> Callable[[Tensor], Operator]:
        """A function from τ to this gate with ``τ · direction`` added to its coefficients."""
        exponent = self.exponent.perturbed(np.ones(len(direction)), direction)
        exponent = replace(exponent, origin=f"Shifted{self.origin}")
        rest = self.data[len(self.variables) :]
        return lambda shift: self.rebuilt(*self.variables, shift, *rest, exponent=exponent)

    def shifts(self, tangents: np.ndarray) -> list[Shift]:
        directions, needed = self.directions(tangents)
        if self.is_live:
            parts = self._fixed_directions(tangents, directions, needed)
        else:
            parts = distinct_directions(directions * needed)
        frozen = self.frozen()
        found = [frozen._shift(*part) for part in parts]
        return [shift for shift in found if shift.bandwidth]

    def _fixed_directions(
        self, tangents: np.ndarray, directions: Tensor, needed: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray, Tensor]]:
        """The directions for a traced gate, which must not turn as its parameters move.

        A column keeps its direction if the parameters only scale that. Any other goes word by word.
        """
        polynomial, parts, by_word = self.exponent.polynomial, [], needed.copy()
        for column in np.flatnonzero(needed.sum(axis=0) > 1):
            moved = [tangents[list(monomial), column].any() for monomial in polynomial.monomials]
            (unit, *_), *others = distinct_directions(
                (polynomial.matrix.real[moved] * needed[:, column]).T
            )
            if not others:
                pivot, by_word[:, column] = np.abs(unit).argmax(), False
                columns = np.array([column])
                parts.append((unit, columns, directions[pivot][columns] / unit[pivot]))
        return parts + [
            (np.eye(len(needed))[k], np.flatnonzero(by_word[k]), directions[k][by_word[k]])
            for k in np.flatnonzero(by_word.any(axis=1))
        ]

    def _shift(self, direction: np.ndarray, columns: np.ndarray, factors: Tensor) -> Shift:
        """The `Shift` along one direction, which has an entry for each word."""
        exponent, slots = self.exponent, np.flatnonzero(direction)
        bandwidth = sum(
            np.abs(self.amounts[group][:, 1]).sum()
            * spectral_bounds(pauli.PauliSum(exponent.words_of(group), direction[members]))[0]
            for group, members in enumerate(exponent.members)
        )
        is_periodic = len(slots) == 1 and len(exponent.schedule) == 1 and self.commutes(slots[0])
        wires = self.wires_of(direction)
        phase = self._sizes.sum() * max(np.abs(stretches[:, 1]).sum() for stretches in self.amounts)
        return Shift(
            self.shifted(direction),
            bandwidth,
            columns,
            factors,
            wires,
            is_periodic,
            rounding=2 * np.finfo(float).eps * phase,
        )

    def drifting_rotation(self, slot: int, epsilon: float) -> Callable[[Tensor, Tensor], Operator]:
        is_rotated = np.arange(len(self.exponent.words)) == slot
        group = self.exponent.groups[slot]
        # Under qml.adjoint or qml.pow, the schedule holds part of the generator's sign and size.
        scale = next(scale for owner, scale in self.exponent.schedule if owner == group)
        perturbed = self.exponent.perturbed(epsilon * scale * ~is_rotated, is_rotated.astype(float))
        kept = self.exponent.members[group]
        polynomial = replace(
            perturbed.polynomial,
            words=self.exponent.words_of(group),
            matrix=perturbed.polynomial.matrix[:, kept],
        )
        exponent = Exponent(polynomial, np.zeros_like(kept), origin="DriftRotation")
        extras = self._extras(epsilon)
        return lambda _, angle: self.rebuilt(
            *self.variables, angle, *extras, 0.0, 1.0, exponent=exponent
        )

    def directions(self, tangents: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """``∂x/∂θ``, a row per word and a column per tangent, and which entries need circuits.

        An entry that is zero only at these values still matters to a second derivative.
        """
        self.refuse_trainable_window(tangents)
        polynomial, tangents = self.exponent.polynomial, tangents[: len(self.variables)]
        directions = arrays.contract(polynomial.jacobian(self._values), tangents)
        if not polynomial.moves_state.all():  # however fast the global phase turns, nothing sees it
            directions = arrays.product(directions, polynomial.moves_state[:, None] * 1.0)
        needed = polynomial.dependence() @ (tangents != 0) if self.is_live else directions != 0
        matters = polynomial.moves_state if self._horizons is None else self._horizons > 0
        return directions, needed & matters[:, None]

    def derivative_terms(self, tangents: np.ndarray) -> list[Term]:
        directions, needed = self.directions(tangents)
        rescales = self._rescales(tangents, directions)
        terms = []
        for slot in np.flatnonzero(needed.any(axis=1)).tolist():
            at_end = rescales | self.commutes(slot)
            for chosen, make_path in ((at_end, self._end), (~at_end, self._path)):
                (columns,) = (needed[slot] & chosen).nonzero()
                if columns.size and (path := make_path(slot)).length:
                    word = self.exponent.words[slot]
                    terms.append(Term(word, slot, path, columns, directions[slot][columns]))
        return terms

    def time_rule(self, tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """If the words commute and all tangents move them along one direction, its shift rule.

        That is the direction, the factor of each tangent, and rows ``(weight, shift)``. A projector
        has one frequency, however many words.
        """
        if self.is_live or len(self.exponent.schedule) > 1 or self.noise_strength:
            return None
        if self._anticommutation.any():
            return None
        directions, needed = self.directions(tangents)
        slots = np.flatnonzero(needed.any(axis=1))
        if len(slots) < 2:
            return None
        direction = directions[:, np.abs(directions[slots]).sum(axis=0).argmax()]
        whole = direction * self.exponent.polynomial.moves_state
        direction = direction * needed.any(axis=1)
        factors = direction @ directions / (direction @ direction)
        rest = (directions - np.outer(direction, factors))[slots]
        if np.abs(rest).max() > _PARALLEL * np.abs(directions).max():
            return None
        amount, best = self.amounts[0][:, 1].sum(), None
        # The words that cannot matter may be shifted or not, whichever leaves fewer frequencies.
        for candidate in [direction] if (whole == direction).all() else [direction, whole]:
            generator = pauli.PauliSum(self.exponent.words, amount * candidate)
            rule = shift_rule(generator, (len(slots) if best is None else len(best[2])) - 1)
            best = best if rule is None else (candidate, factors, rule)
        return best

    def wires_of(self, direction: np.ndarray) -> Wires:
        """Where the words of a direction act."""
        words = (self.exponent.words[slot] for slot in np.flatnonzero(direction))
        return Wires.all_wires([support(word, self.wires)[1] for word in words])

    def commutes(self, slot: int) -> bool:
        """Whether a word commutes with everything else that the gate does."""
        return not self.noise_strength and self._clashes[slot] == 0

    @cached_property
    def amounts(self) -> list[np.ndarray]:
        """For each group, a row ``(position, amount)`` per stretch in which it acts."""
        found: list[list] = [[] for _ in self.exponent.members]
        for position, group, amount in self.exponent.stretches(*self._ends):
            if amount:
                found[group].append((position, amount))
        return [np.reshape(rows, (-1, 2)) for rows in found]

    @cached_property
    def _values(self) -> list[Tensor]:
        return [arrays.unless_traced(value) for value in self.variables]

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return arrays.to_numpy(self.start), arrays.to_numpy(self.stop)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """``|x|`` for each word. While traced it is never 0, since a word may yet be turned on."""
        if arrays.is_abstract(*self.variables):
            return self.exponent.polynomial.moves_state.astype(float)
        values = [arrays.to_numpy(value) for value in self.variables]
        sizes = np.abs(self.exponent.coefficients(values)) + (_TINY if self.is_live else 0)
        return sizes * self.exponent.polynomial.moves_state

    @cached_property
    def _clashes(self) -> np.ndarray:
        """For each word, the total size of the words that anticommute with it."""
        return self._anticommutation @ self._sizes

    @cached_property
    def _anticommutation(self) -> np.ndarray:
        return pauli.anticommutation(self.exponent.words)

    @cached_property
    def _is_abstract(self) -> bool:
        return arrays.is_abstract(*self.data)

    def _rescales(self, tangents: np.ndarray, directions: Tensor) -> np.ndarray:
        """For each tangent, whether it only rescales the exponent, as a change of time does."""
        polynomial = self.exponent.polynomial
        if len(self.exponent.schedule) > 1 or self.noise_strength:
            return np.zeros(tangents.shape[1], dtype=bool)
        if self.is_live:
            return ~tangents[: len(self.variables)][~polynomial.overall_factors()].any(axis=0)
        x = self.exponent.coefficients(self._values)[polynomial.moves_state]
        change = directions[polynomial.moves_state]
        across = change - np.outer(x, x @ change / (x @ x or 1.0))
        return np.abs(across).sum(axis=0) <= _PARALLEL * np.abs(change).sum(axis=0)

    def _end(self, slot: int) -> Path:
        """The path of a word that is inserted once, after the gate."""
        return Point(self.amounts[self.exponent.groups[slot]][:, 1].sum())

    def _path(self, slot: int) -> Path:
        """The path of a word that must be inserted within the gate."""
        group = self.exponent.groups[slot]
        if len(self.exponent.schedule) == 1:
            return self._intervals[slot]
        positions, amounts = self.amounts[group].T
        if self._horizons is not None:
            positions, amounts = self.amounts[group][positions < self._horizons[slot]].T
        members = self.exponent.members[group]
        sizes, neighbours = self._sizes[members], self._anticommutation[slot]
        longest = math.nan if self._is_abstract else np.abs(amounts).max(initial=0)
        bandwidth = longest * (2 * sizes.sum() + self.noise_strength)
        starts, stops = (np.clip(ends, *self._ends) for ends in (positions, positions + 1))
        clashes_within = (neighbours[members] @ sizes) > 0
        return Occurrences(starts, stops, amounts, bandwidth if clashes_within else 0.0)

    @cached_property
    def _intervals(self) -> list[Interval]:
        """The path of each word, if the gate is one stretch."""
        sizes, clashes, noise = self._sizes, self._clashes, self.noise_strength
        amount, total = float(self.amounts[0][:, 1].sum()), float(sizes.sum())
        longest = math.nan if self._is_abstract else abs(amount)
        bandwidth = longest * (2 * total + noise)
        # ‖[X, [X, σ]]‖: each commutator keeps only the anticommuting words. Unlike bandwidth²,
        # this stays bounded for a local term of a large system.
        nested = self._anticommutation @ (sizes * clashes) + clashes**2
        nested = 4 * np.minimum(nested, clashes * total)
        curvatures = [bandwidth**2] * len(sizes) if noise else (longest**2 * nested).tolist()
        return [Interval(*self._ends, amount, bandwidth, curvature) for curvature in curvatures]
