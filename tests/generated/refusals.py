"""The errors that a program may end in. Each quotes the manual, which must hold it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from generated import density
from generated.program import CHANNELS, CONTROLS, POWERS, PULSES

DOCS = Path(__file__).parents[2] / "docs"
DETERMINISTIC = ("Reflection", "EffectiveGenerator", "HadamardTest")


@cache
def manual():
    """All the pages of the manual, as one line."""
    return " ".join(word for page in DOCS.glob("*.md") for word in page.read_text().split())


@dataclass(frozen=True)
class Refusal:
    message: str  # a pattern that the error's message holds
    quotation: str  # the words of the manual
    applies: Callable  # whether they speak of this program

    def excuses(self, program, error):
        is_meant = self.applies(program) and re.search(self.message, str(error))
        return is_meant and self.quotation in manual()


def is_mixed(program):
    return program.has(*CHANNELS, "Lindblad", "measured control")


def has_constant_cost(program):
    points = np.random.default_rng(0).uniform(-1, 1, (3, len(program.point)))
    return np.ptp([density.cost(program, point) for point in points]) < 1e-12


REFUSALS = [
    Refusal(
        "No parameter can change",
        "A cost that no parameter can change is refused",
        lambda program: program.entry == "minimize" and has_constant_cost(program),
    ),
    Refusal(
        "Set num_samples",
        'the default is 16 split times, and `"gauss"` needs `num_samples`',
        lambda program: program.is_traced and program.option("sampler") == "gauss",
    ),
    Refusal(
        "qml.pow",
        "a fractional `qml.pow` of a product formula, or of an evolution whose phases reach ±π",
        lambda program: program.has("root"),
    ),
    Refusal(
        "ParametrizedEvolution",
        'wrappers other than `qml.adjoint`, `lowering="trotter"` and second derivatives',
        lambda program: any(
            set(gate.wrappers) & {*POWERS, *CONTROLS[:2]}
            or program.option("lowering") == "trotter"
            or program.entry == "hessian"
            for gate in program.gates
            if gate.kind in PULSES
        ),
    ),
    Refusal(
        "cannot be differentiated again",
        "or with `Reflection`, `EffectiveGenerator`, `HadamardTest` or a pulse program",
        lambda program: program.entry == "hessian" and program.rule.startswith(DETERMINISTIC),
    ),
    Refusal(
        "traced by jax.jit",
        "a pulse program, `Reflection`, `EffectiveGenerator` or `HadamardTest` where `jax.jit`",
        lambda p: p.is_traced and (p.has(*PULSES) or p.rule.startswith(DETERMINISTIC)),
    ),
    Refusal(
        "hold a unitary",
        '`Reflection` with `lowering="trotter"` or `"native"`',
        lambda p: p.rule == "Reflection()" and p.option("lowering") in ("trotter", "native"),
    ),
    Refusal(
        "infinitely many shifts",
        '`Nyquist()` with `sampler="gauss"`',
        lambda program: program.rule == "Nyquist()" and program.option("sampler") == "gauss",
    ),
    Refusal(
        "batch of inputs|mid-circuit",
        "the metric tensor of a batch of inputs, or of a circuit with a mid-circuit measurement",
        lambda p: p.entry == "metric" and (p.batch_shape or p.has("measured control")),
    ),
    Refusal(
        "LindbladEvolution",
        "its time and rates are refused",
        lambda program: any(g.numbers[0].parameters for g in program.gates if g.kind == "Lindblad"),
    ),
    Refusal(
        "LindbladEvolution",
        "`Reflection`, `EffectiveGenerator` and `HadamardTest` do not apply to `LindbladEvolution`",
        lambda program: program.has("Lindblad") and program.rule.startswith(DETERMINISTIC),
    ),
    Refusal(
        r"Gate Adjoint\(\w+\)\*\*2 not supported",
        "the adjoint of a power of `ControlledPhaseShift` on `cirq.simulator`",
        lambda program: (
            program.device == "cirq.simulator"
            and any({"square", "adjoint"} <= set(gate.wrappers) for gate in program.gates)
        ),
    ),
    Refusal(
        "Cannot compute grouping",
        "`split_non_commuting` of Pauli words beside a projector with a constant weight of 0",
        lambda p: (
            p.extra == "split_non_commuting"
            and any(n.factor == n.offset == 0 for m in p.measurements for n in m.numbers)
        ),
    ),
    Refusal(
        "closes over a traced value",
        "or the plain phase of a drive | not with `sps.stochastic_shift(qnode)`, which refuses it",
        lambda p: (
            p.entry == "transform"
            and any(gate.numbers[1].parameters for gate in p.gates if gate.kind == "rydberg")
        ),
    ),
    Refusal(
        "swap",
        '| `"swap"` | twice as many | noisy too',
        lambda p: p.entry == "metric" and is_mixed(p) and p.option("method") != "swap",
    ),
    Refusal(
        "hadamard",
        '| `"hadamard"` | one more | unitary | `PauliInsertion` and the two deterministic rules',
        lambda program: (
            program.option("method") == "hadamard"
            and not program.rule.startswith(("PauliInsertion", *DETERMINISTIC[1:]))
        ),
    ),
]
