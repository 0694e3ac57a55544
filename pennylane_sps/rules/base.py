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
    """Makes the operations that replace a gate, from a split time and the rule's own settings.

    If it ``broadcasts``, arrays of settings give one batch. With an ``ancilla``, every result is
    multiplied by the value ±1 of Z on that wire.
    """

    make: Callable[..., list[Operator]]
    broadcasts: bool
    ancilla: Hashable | None = None
    merges: bool = False
    changes_nothing: bool = False  # then one circuit can serve every gate

    def sent(self, *settings: Tensor) -> list[Operator]:
        """What the device receives: where the gate goes as a unitary, all its parts go as one."""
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

    At each split time there is a circuit per entry of ``signs``, made with the matching entries
    of ``variants``. The circuits differ from the user's on the wires ``touched``.
    """

    term: Term
    replacement: Replacement
    signs: np.ndarray
    variants: tuple[np.ndarray, ...]
    touched: Wires
    bias: float = 0.0  # that error bars include, per unit of a factor and of the observable's norm
    rule: str = ""  # the name of the rule that made it; none for an ordinary gate

    @property
    def width(self) -> int:
        return len(self.signs)

    @property
    def sizes(self) -> np.ndarray:
        """For each column, the sum of the absolute weights of the circuits."""
        return np.abs(self.term.factors) * self.term.path.length * np.abs(self.signs).sum()

    def draw(self, count: int, draws: Draws, most: int | None = None) -> WeightedCircuits:
        """Draw ``count`` split times; ``most`` caps the distinct ones, as few shots must."""
        nodes = self.term.path.nodes(count, draws)
        nodes = nodes if most is None else thinned(nodes, most, draws)
        num_nodes = len(nodes.weights)
        positions = nodes.positions[np.repeat(np.arange(num_nodes), self.width)]
        settings = (positions, *(np.tile(variant, num_nodes) for variant in self.variants))
        factors = self.term.factors_at(nodes.positions)[:, None, :]
        weights = arrays.product(factors, np.outer(nodes.weights, self.signs)[:, :, None])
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
        """The shots of a derivative whose circuits' weights add up to this."""
        needed = (
            math.inf if self.precision is None else (weight * self.deviation / self.precision) ** 2
        )
        return max(1.0, min(needed, self.shots or math.inf))


Trained = tuple[Gate, np.ndarray, np.ndarray]  # a gate, its columns, and its tangents along them


class Joint(NamedTuple):
    """The recipe of one column, whose replacement makes an operation for each of several gates."""

    column: int
    members: list[int]
    recipe: Recipe


class Rule(ABC):
    """A way to measure the derivatives of an evolution gate."""

    is_differentiable_twice: ClassVar[bool] = True
    saves_circuits: ClassVar[bool] = False  # then a budget is not cut into rounds without need

    @abstractmethod
    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        """The derivatives along ``tangents``, which has a row for each parameter of the gate."""

    def joint_recipes(self, gates: list[Trained], conditions: Conditions) -> list[Joint]:
        """For the columns that the rule takes through all their gates at once."""
        return []

    @property
    def bias(self) -> Hashable:
        """What makes the rule approximate, if anything. Rules that agree on it have one mean."""
        return None

    def recipes_or_refusal(
        self, gate: Gate, tangents: np.ndarray, conditions: Conditions
    ) -> list[Recipe]:
        try:
            recipes = self.recipes(gate, tangents, conditions)
        except Unsupported as reason:
            usual = "Use the stochastic rule, rule=sps.PauliInsertion(), or sps.DriftLimited()"
            raise ValueError(
                f"{type(self).__name__} cannot differentiate {gate.origin}: {reason}. "
                f"{reason.advice or usual}."
            ) from None
        name = type(self).__name__
        return [own if own.rule else replace(own, rule=name) for own in recipes]


def check_positive(rule: Rule, name: str, value: object) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, int | float | np.integer | np.floating) and 0 < value < np.inf
    ):
        raise ValueError(f"{type(rule).__name__}: {name} must be a positive number, not {value!r}.")
