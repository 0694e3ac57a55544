"""The places in a tape where derivatives are taken, and the rule's recipes at each."""

from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..gates.base import Gate
from ..rules import ordinary
from ..rules.base import Conditions, Recipe, Rule
from . import refusals
from .cones import light_cone
from .options import Options
from .tangents import Tangents


@dataclass(frozen=True, eq=False)
class Site:
    """An operation of the tape, with the recipes of the derivatives that run through it.

    Attributes:
        index: its place in the tape.
        op: the operation.
        columns: for each column of its recipes, the column of the whole result.
        recipes: how the derivatives are measured.
        others: if the recipes shift several gates at once, the places of the later ones.
    """

    index: int
    op: Operator
    columns: np.ndarray
    recipes: list[Recipe]
    others: tuple[int, ...] = ()

    def spliced(self, operations: list[Operator], inserted: list[Operator]) -> list[Operator]:
        """The circuit, with the operations that a replacement has made in place of the site."""
        if self.others:
            replaced = dict(zip((self.index, *self.others), inserted, strict=True))
            return [replaced.get(index, op) for index, op in enumerate(operations)]
        if isinstance(self.op, qml.ops.Conditional):
            # An ancilla is prepared and read whether or not the gate runs.
            inserted = [
                op
                if op.wires and not set(op.wires) & set(self.op.wires)
                else qml.ops.Conditional(self.op.meas_val, op)
                for op in inserted
            ]
        return operations[: self.index] + inserted + operations[self.index + 1 :]


def find_sites(
    tape: QuantumScript,
    tangents: dict[int, Tangents],
    options: Options,
    device: Device | None,
    conditions: Conditions,
    jointly: bool = False,
) -> list[Site]:
    """Apply the rules, and refuse whatever they would get wrong.

    `Plan` describes the arguments. Operations that cannot change a measurement get no site.
    """
    refusals.check_values(tape)
    refusals.check_wires(tape, options, device)
    seen, rule = light_cone(tape), options.rule
    visible = {index: tangents[index] for index in sorted(tangents) if index in seen}
    sites = _joint_sites(tape, seen, visible, rule, conditions) if jointly else []
    done = [column for site in sites for column in site.columns]
    for index, (columns, matrix) in visible.items():
        if isinstance(op := seen[index], Gate):
            refusals.check_differentiable_again(op, rule)
            if done and isinstance(tape[index], Gate):
                matrix = matrix * ~np.isin(columns, done)
            recipes = rule.recipes_or_refusal(op, matrix, conditions) if matrix.any() else []
        else:
            recipes = ordinary.recipes(op, matrix, conditions.noise)
        sites += [Site(index, tape[index], columns, recipes)] * bool(recipes)
    for site in sites:
        refusals.check_site(seen[site.index], site.recipes, options, device)
    refusals.check_postselection(tape, [k for site in sites for k in (site.index, *site.others)])
    return sites


def _joint_sites(
    tape: QuantumScript,
    seen: dict[int, Operator],
    tangents: dict[int, Tangents],
    rule: Rule,
    conditions: Conditions,
) -> list[Site]:
    """A site for each column that the rule takes through all its gates at once."""
    indices = [index for index in tangents if isinstance(tape[index], Gate)]
    if len(indices) < 2:
        return []
    gates = [(seen[index], *tangents[index]) for index in indices]
    sites = []
    for column, members, recipe in rule.joint_recipes(gates, conditions):
        first, *others = (indices[member] for member in members)
        sites.append(Site(first, tape[first], np.array([column]), [recipe], tuple(others)))
    return sites


def frozen_operations(tape: QuantumScript) -> list[Operator]:
    """The tape's operations, with the values of our gates built in. Many tapes share these."""
    return [op.frozen() if isinstance(op, Gate) else op for op in tape.operations]
