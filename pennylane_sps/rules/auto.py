"""The cheapest right rule for each gate."""

import math
from dataclasses import dataclass

import numpy as np

from .. import arrays
from ..devices.billing import CIRCUIT_COST
from ..evolutions.counting import two_qubit_gates
from ..gates.base import Gate
from ..sampling.draws import Draws
from .base import Conditions, Joint, Recipe, Rule, Trained, check_positive
from .effective import EffectiveGenerator
from .insertion import PauliInsertion
from .overshifted import Overshifted, largest
from .reflection import Reflection

_EXACT = 1e-8  # the error allowed without shots
# A replacement may have this many times the two-qubit gates of the forward gate, plus the spare
# ones of a rotation about a word on four wires. A deeper one would be much noisier than the gate.
_DEEPER, _SPARE_GATES = 1.5, 6
_GENTLE_SHIFT = 0.5  # a smaller shift to offer as well, since a strong one takes more Trotter steps


@dataclass(frozen=True)
class _Priced(Overshifted):
    """`Overshifted`, with as many shifts as the price of a circuit justifies."""

    circuit_cost: float = 0.0

    def _exact_tolerance(self, weight: float, conditions: Conditions) -> float:
        return min(_EXACT / (weight * conditions.norm), _EXACT)

    def _pair_price(self, weight: float, conditions: Conditions, excess: float) -> float:
        # A pair must lower the variance by a larger factor than its price would, spent on shots.
        price = 2 * conditions.num_settings * self.circuit_cost
        return excess**2 * price / conditions.shots_for(weight * excess)


@dataclass(frozen=True)
class Auto(Rule):
    """For each gate, the rule with the least predicted cost that the device allows.

    The cost is the shots that a rule needs to match the error of the lightest one, plus a price for
    each distinct circuit. Without shots it takes the fewest circuits that are right to 1e-8. It
    accepts a bias only far below the standard error, and ``std_error`` then includes its bound.
    ``estimate_gradient(...).cost(x).rules`` tells what it chose.

    Args:
        circuit_cost: the price of one more distinct circuit, in shots.
    """

    circuit_cost: float = CIRCUIT_COST

    saves_circuits = True

    def __post_init__(self) -> None:
        if isinstance(self.circuit_cost, bool) or not (
            np.isscalar(self.circuit_cost) and self.circuit_cost == 0
        ):
            check_positive(self, "circuit_cost", self.circuit_cost)

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        offers: list[list[Recipe]] = []
        reasons = []
        for rule in self._candidates(gate, conditions):
            if isinstance(rule, _Priced) and _beats_shifts(offers, gate, conditions):
                break
            try:
                recipes = rule.recipes_or_refusal(gate, tangents, conditions)
            except ValueError as reason:
                reasons.append(reason)
            else:
                offers.append(recipes)
        if not offers:
            raise reasons[-1]
        # If every offer breaks a limit, the cheapest is refused for it by name, or is merely deep.
        for test in (_spares_environment, _is_precise):
            offers = [offer for offer in offers if test(offer, gate, conditions)] or offers
        ranked = self._ranked(offers, tangents.shape[1], conditions)
        return next((offer for offer in ranked if _is_shallow(offer, gate)), ranked[0])

    def joint_recipes(self, gates: list[Trained], conditions: Conditions) -> list[Joint]:
        try:
            joints = _Priced(circuit_cost=self.circuit_cost).joint_recipes(gates, conditions)
        except ValueError:  # the device allows no shifts that are large enough
            return []
        together = [joint.recipe for joint in joints]
        if not joints or not _spares_environment(together, gates[0][0], conditions):
            return []
        shared, apart = [joint.column for joint in joints], []
        for gate, columns, tangents in gates:
            if (shared_tangents := tangents * np.isin(columns, shared)).any():
                apart += self.recipes(gate, shared_tangents, conditions)
        is_allowed = all(
            _is_precise([joint.recipe], gates[joint.members[0]][0], conditions)
            and _is_shallow([joint.recipe], *(gates[member][0] for member in joint.members))
            for joint in joints
        )
        is_cheaper = self._ranked([apart, together], len(shared), conditions)[0] is together
        return joints if is_allowed and is_cheaper else []

    def _candidates(self, gate: Gate, conditions: Conditions) -> list[Rule]:
        """The rules to compare. On a tie the earlier wins, so those without bias come first."""
        rules = [
            Reflection(),
            PauliInsertion(),
            EffectiveGenerator(),
            _Priced(circuit_cost=self.circuit_cost),
        ]
        if not _is_simulated(gate):  # a strong shift can take more Trotter steps
            rules.append(_Priced(_GENTLE_SHIFT, circuit_cost=self.circuit_cost))
        return [rule for rule in rules if rule.is_differentiable_twice or not gate.is_live]

    def _ranked(
        self, offers: list[list[Recipe]], num_columns: int, conditions: Conditions
    ) -> list[list[Recipe]]:
        """The offers from the cheapest on. An offer is the recipes of one rule."""
        if conditions.is_exact:
            return sorted(
                offers, key=lambda offer: sum(_circuits(recipe, None) for recipe in offer)
            )
        weights = [sum(map(_weight, offer)) for offer in offers]
        lightest = min(weights) or 1.0
        shots = num_columns * conditions.shots_for(lightest / num_columns)

        def cost(index: int) -> float:
            each = shots / conditions.num_settings / (weights[index] or 1.0)
            circuits = sum(_circuits(recipe, each * _weight(recipe)) for recipe in offers[index])
            price = self.circuit_cost * conditions.num_settings * circuits
            return round(shots * (weights[index] / lightest) ** 2 + price, 6)

        return [offers[index] for index in sorted(range(len(offers)), key=cost)]


def _weight(recipe: Recipe) -> float:
    """The total weight of a recipe. Variance × shots goes as the square of the sum of these."""
    factors = recipe.term.factors
    size = 1.0 if arrays.is_abstract(factors) else np.linalg.norm(arrays.to_numpy(factors))
    return float(size * recipe.term.path.length * np.abs(recipe.signs).sum())


def _circuits(recipe: Recipe, shots: float | None) -> float:
    """About how many distinct circuits a recipe takes with so many shots, or with none."""
    path = recipe.term.path
    if shots is None:
        return recipe.width * path.default_count("gauss", None) if path.is_countable else math.inf
    each = max(1, int(shots / recipe.width))
    count = path.default_count("stratified", each)
    rounds = 2 if path.is_random("stratified", count) else 1
    return recipe.width * min(rounds * path.most_nodes(count), each)


def _beats_shifts(offers: list[list[Recipe]], gate: Gate, conditions: Conditions) -> bool:
    """Whether an offer already needs no more than two circuits a direction.

    That is the least that shifting can, so `Overshifted` need not be asked. `Reflection` has one
    recipe for each direction, which gives their number.
    """
    if not (conditions.is_exact and _is_simulated(gate)) or conditions.environment:
        return False
    least = 2 * sum(recipe.rule == "Reflection" for offer in offers for recipe in offer)
    return any(sum(_circuits(recipe, None) for recipe in offer) <= least for offer in offers)


def _spares_environment(recipes: list[Recipe], gate: Gate, conditions: Conditions) -> bool:
    return all(conditions.environment.isdisjoint(recipe.touched) for recipe in recipes)


def _is_precise(recipes: list[Recipe], gate: Gate, conditions: Conditions) -> bool:
    """Whether a result without shots keeps within `_EXACT`.

    With shots, the rule's tolerance has kept the bias far below the standard error.
    """
    biases = (recipe.bias * largest(recipe.term.factors) * conditions.norm for recipe in recipes)
    return not conditions.is_exact or max(biases, default=0) <= _EXACT


def _is_shallow(recipes: list[Recipe], *gates: Gate) -> bool:
    """Whether no circuit has many more two-qubit gates than the forward one, on hardware."""
    if gates[0].is_live or _is_simulated(gates[0]):
        return True
    lowering = gates[0].hyperparameters["lowering"]
    most = (
        _DEEPER * two_qubit_gates([gate.frozen() for gate in gates], lowering.device) + _SPARE_GATES
    )
    draws = Draws("stratified", 0, list)
    for recipe in recipes:
        settings = recipe.draw(2, draws).settings  # for shifts, the last is the largest
        operations = recipe.replacement.sent(*(column[-1].item() for column in settings))
        if two_qubit_gates(operations, lowering.device) > most:
            return False
    return True


def _is_simulated(gate: Gate) -> bool:
    """Whether the device applies the gate exactly, so that its depth does not matter."""
    lowering = gate.hyperparameters.get("lowering")
    return lowering is None or (lowering.device.takes_matrices and lowering.kind == "auto")
