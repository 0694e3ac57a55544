"""The places in a tape where derivatives are taken, and the rule's recipes at each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..arrays import Tensor
from ..devices.capabilities import capabilities_of
from ..gates.base import Gate
from ..rules import ordinary
from ..rules.base import Recipe, Replacement
from . import refusals
from .cones import light_cone
from .options import Options
from .tangents import Tangents


@dataclass(frozen=True, eq=False)
class Site:
    """An operation of the tape, with the recipes of the derivatives that run through it."""

    index: int
    op: Operator
    columns: np.ndarray  # of the result, for each column of a recipe
    recipes: list[Recipe]

    def replaced(self, replacement: Replacement, settings: Sequence[Tensor]) -> list[Operator]:
        operations = replacement.make(*settings)
        if not isinstance(self.op, qml.ops.Conditional):
            return operations
        # An ancilla is prepared and read whether or not the gate runs.
        return [
            op
            if list(op.wires) == [replacement.ancilla]
            else qml.ops.Conditional(self.op.meas_val, op)
            for op in operations
        ]


def find_sites(
    tape: QuantumScript, tangents: dict[int, Tangents], options: Options, device: Device | None
) -> list[Site]:
    """Apply the rules, and refuse whatever they would get wrong."""
    refusals.check_values(tape)
    refusals.check_wires(tape, options, device)
    seen = light_cone(tape)
    noise = min(tape.shots) ** -0.5 if tape.shots else capabilities_of(device).rounding_error
    sites = []
    for index, (columns, matrix) in sorted(tangents.items()):
        if (op := seen.get(index)) is None:
            continue
        if not isinstance(op, Gate):
            recipes = ordinary.recipes(op, matrix, noise)
        else:
            refusals.check_differentiable_again(op, options.rule)
            recipes = options.rule.recipes_or_refusal(op, matrix)
        if recipes:
            sites.append(Site(index, tape[index], columns, recipes))
            refusals.check_site(op, recipes, options, device)
    refusals.check_postselection(tape, [site.index for site in sites])
    return sites


def frozen_operations(tape: QuantumScript) -> list[Operator]:
    """The operations, with the values of our gates built in, to be shared by many tapes."""
    return [op.frozen() if isinstance(op, Gate) else op for op in tape.operations]
