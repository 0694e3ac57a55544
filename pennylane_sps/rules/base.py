"""What every rule says: the derivative of the state is a weighted sum of circuits' states."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires

from .. import arrays
from ..arrays import Tensor
from ..evolutions.merging import merged
from ..gates.base import Gate, Term, Unsupported
from ..sampling.draws import Draws
from ..sampling.nodes import Nodes, thinned

PLUS_MINUS = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class Replacement:
    """The operations that stand in for a gate in the circuits of a recipe.

    Attributes:
        make: a function from a position of the recipe's path, and one entry of each of the
            recipe's variants, to the list of operations.
        broadcasts: whether ``make`` also takes vectors of those, and then returns one batch.
        ancilla: a wire whose value of Z, ±1, multiplies every result; or None.
        merges: whether the operations may be multiplied out into one unitary.
        changes_nothing: whether the circuit is the forward one, which can then serve every gate.
    """

    make: Callable[..., list[Operator]]
    broadcasts: bool
    ancilla: Hashable | None = None
    merges: bool = False
    changes_nothing: bool = False

    def sent(self, *settings: Tensor) -> list[Operator]:
        """The operations for the device. If it gets the gate as a unitary, they are merged."""
        operations = self.make(*settings)
        return merged(operations) if self.merges else operations


@dataclass(frozen=True, eq=False)
class WeightedCircuits:
    """Weighted circuits: for each split time, one circuit per sign of the rule."""

    replacement: Replacement
    settings: tuple[Tensor, ...]  # the arguments of `replacement.make`, an entry per circuit
    weights: Tensor  # split time, sign, column
    nodes: Nodes


@dataclass(frozen=True, eq=False)
class Recipe:
    """One term of a derivative, and the circuits that measure it.

    The term's share of the derivative is ``factor × ∫ Σ_k signs[k] · result(s, k) ds`` over its
    path. The circuit of ``result(s, k)`` holds ``replacement.make(s, *(v[k] for v in variants))``.

    Attributes:
        term: the path, the columns that the recipe adds to, and a factor for each.
        replacement: makes the operations that stand in for the gate.
        signs: a vector with the weight of each circuit at one position.
        variants: for each further argument of ``replacement.make``, a vector as long as ``signs``.
        touched: the wires on which the circuits differ from the user's.
        bias: a bound that error bars include, per unit of a factor and of the observable's norm.
        rule: the name of the rule that made the recipe. It is empty for an ordinary gate.
    """

    term: Term
    replacement: Replacement
    signs: np.ndarray
    variants: tuple[np.ndarray, ...]
    touched: Wires
    bias: float = 0.0
    rule: str = ""

    @property
    def width(self) -> int:
        """The number of circuits at each position."""
        return len(self.signs)

    @property
    def sizes(self) -> np.ndarray:
        """For each column, the sum of the absolute weights of the circuits."""
        return np.abs(self.term.factors) * self.term.path.length * np.abs(self.signs).sum()

    def draw(self, count: int, draws: Draws, most: int | None = None) -> WeightedCircuits:
        """The circuits at ``count`` positions of the path.

        If the shots are too few for so many, ``most`` caps the distinct positions, without a bias.
        """
        nodes = self.term.path.nodes(count, draws)
        nodes = nodes if most is None else thinned(nodes, most, draws)
        num_nodes = len(nodes.weights)
        which_node, which_sign = np.divmod(np.arange(num_nodes * self.width), self.width)
        variants = (variant[which_sign] for variant in self.variants)
        settings = (nodes.positions[which_node], *variants)
        factors = self.term.factors_at(nodes.positions)[:, None, :]
        weights = arrays.product(factors, (nodes.weights[:, None] * self.signs)[:, :, None])
        return WeightedCircuits(self.replacement, settings, weights, nodes)


@dataclass(frozen=True)
class Conditions:
    """What a rule may want to know of the measurement, to choose among its circuits.

    ``norm`` bounds the observable, and ``deviation`` is the standard error that one shot of it is
    expected to have. With neither ``shots`` nor ``precision``, expectation values are exact.
    """

    rounding_error: float  # of an exact expectation value, per unit of the norm
    shots: float | None = None  # that one derivative can expect
    precision: float | None = None  # that it must reach
    norm: float = 1.0
    deviation: float = 1.0
    num_settings: int = 1  # circuits to measure one state
    environment: frozenset = frozenset()

    @property
    def is_exact(self) -> bool:
        return self.shots is None and self.precision is None

    @property
    def noise(self) -> float:
        """The error of one measured value, per unit of the norm."""
        return self.rounding_error if self.is_exact else self.shots_for(1.0) ** -0.5

    def shots_for(self, weight: float) -> float:
        """The shots that a derivative will get, if the weights of its circuits add up to this."""
        needed = (
            math.inf if self.precision is None else (weight * self.deviation / self.precision) ** 2
        )
        return max(1.0, min(needed, self.shots or math.inf))


Trained = tuple[Gate, np.ndarray, np.ndarray]  # a gate, its columns, and its tangents along them


class Joint(NamedTuple):
    """The recipe of one column, whose replacement makes an operation for each of several gates.

    ``members`` holds the indices of those gates in the list that the rule was given.
    """

    column: int
    members: list[int]
    recipe: Recipe


class Rule(ABC):
    """A way to measure the derivatives of an evolution gate.

    A subclass is a frozen dataclass whose fields are the user's settings, and it gives `recipes`.
    The gradient, the estimates and the metric all work from those.

    Attributes:
        is_differentiable_twice: whether `recipes` works on a gate that a framework traces, with
            weights and circuits that the framework can follow.
        saves_circuits: whether the rule is chosen for its few circuits. A budget is then not cut
            into rounds without need, since each round runs them all again.
    """

    is_differentiable_twice: ClassVar[bool] = True
    saves_circuits: ClassVar[bool] = False

    @abstractmethod
    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        """The recipes that add up to the gate's derivative along each column of ``tangents``.

        Args:
            gate: the trained gate. A rule builds on its ``derivative_terms``, ``shifts`` or
                ``effective_generators``, and cuts up ``gate.frozen()`` for its circuits.
            tangents: how the gate's parameters move, with the shape ``(parameter, column)``.
            conditions: the shots or the precision, for a rule that adapts to them.

        Returns:
            Any number of recipes. Each one's term names the columns that it adds to.

        Raises:
            Unsupported: if the rule cannot differentiate this gate.
        """

    def joint_recipes(self, gates: list[Trained], conditions: Conditions) -> list[Joint]:
        """Recipes that differentiate a column through several gates in one circuit.

        Args:
            gates: each trained gate, with the result's columns that move it and its tangents.
            conditions: as for `recipes`.

        Returns:
            One `Joint` for each column that is taken this way. The other columns go to `recipes`.
        """
        return []

    @property
    def bias(self) -> Hashable:
        """The settings that make the rule approximate, or None if it is exact.

        The estimates of two rules with equal values here have the same mean, and may be averaged.
        """
        return None

    def recipes_or_refusal(
        self, gate: Gate, tangents: np.ndarray, conditions: Conditions
    ) -> list[Recipe]:
        """`recipes` with the rule's name on each, or a ValueError that names the rule and gate."""
        try:
            recipes = self.recipes(gate, tangents, conditions)
        except Unsupported as reason:
            usual = "Use the stochastic rule, rule=sps.PauliInsertion(), or sps.DriftLimited()"
            raise ValueError(
                f"{type(self).__name__} cannot differentiate {gate.origin}: {reason}. "
                f"{reason.advice or usual}."
            ) from None
        name = type(self).__name__
        return [recipe if recipe.rule else replace(recipe, rule=name) for recipe in recipes]


def check_positive(rule: Rule, name: str, value: object) -> None:
    """Refuse a setting of a rule that is not a finite positive number."""
    if isinstance(value, bool) or not (
        isinstance(value, int | float | np.integer | np.floating) and 0 < value < np.inf
    ):
        raise ValueError(f"{type(rule).__name__}: {name} must be a positive number, not {value!r}.")
