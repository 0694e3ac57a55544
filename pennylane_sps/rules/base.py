"""What every rule says: the derivative of the state is a weighted sum of circuits' states."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires

from .. import arrays
from ..arrays import Tensor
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
    changes_nothing: bool = False  # then one circuit can serve every gate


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


class Rule(ABC):
    """A way to measure the derivatives of an evolution gate."""

    is_differentiable_twice: ClassVar[bool] = True

    @abstractmethod
    def recipes(self, gate: Gate, tangents: np.ndarray) -> list[Recipe]:
        """The derivatives along ``tangents``, which has a row for each parameter of the gate."""

    @property
    def bias(self) -> Hashable:
        """What makes the rule approximate, if anything. Rules that agree on it have one mean."""
        return None

    def recipes_or_refusal(self, gate: Gate, tangents: np.ndarray) -> list[Recipe]:
        try:
            return self.recipes(gate, tangents)
        except Unsupported as reason:
            raise ValueError(
                f"{type(self).__name__} cannot differentiate {gate.origin}: {reason}. Use the "
                "stochastic rule, rule=sps.PauliInsertion(), or sps.DriftLimited()."
            ) from None


def check_positive(rule: Rule, name: str, value: object) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, int | float | np.integer | np.floating) and 0 < value < np.inf
    ):
        raise ValueError(f"{type(rule).__name__}: {name} must be a positive number, not {value!r}.")
