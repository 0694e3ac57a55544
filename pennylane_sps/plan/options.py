"""The options that the gradient, its estimators and the metric tensor share."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

import numpy as np
from pennylane.devices import DefaultQubit, Device
from pennylane.wires import Wires

from ..checks import check_choice, check_count, check_size, is_integer
from ..devices.billing import Billing
from ..devices.capabilities import capabilities_of
from ..lowering.choice import DEFAULT_TROTTER_ERROR, Kind, Lowering
from ..rules.base import Rule
from ..rules.insertion import PauliInsertion
from ..sampling.draws import Sampler, Seed

Environment = Hashable | Iterable[Hashable] | None
Grouping = Literal["auto", "qwc", "commuting"]

DEFAULT_MAX_CIRCUITS = 200_000

_BELONGS = {
    "shots": "Set shots on the QNode, or total_shots in sps.estimate_gradient.",
    **dict.fromkeys(
        ("estimator", "total_shots", "precision"), "Budgets belong to sps.estimate_gradient."
    ),
    "epsilon": "Write rule=sps.DriftLimited(epsilon).",
    "max_shift": "Write rule=sps.Overshifted(max_shift) or sps.Nyquist(max_shift).",
    "tolerance": "Write rule=sps.Overshifted(tolerance=...).",
    "circuit_cost": "Write rule=sps.Auto(circuit_cost).",
    "aux_wire": "Write rule=sps.HadamardTest(aux_wire).",
}


@dataclass(frozen=True)
class Options:
    """Checked options. `sps.stochastic_shift` documents them."""

    num_samples: int | None = None
    sampler: Sampler | None = None
    rule: Rule = field(default_factory=PauliInsertion)
    seed: Seed = None
    environment: Environment = None
    lowering: Kind = "auto"
    trotter_error: float | None = None
    broadcast: bool | None = None
    max_circuits: int = DEFAULT_MAX_CIRCUITS
    min_shots: int | None = None
    max_shots: int | None = None
    grouping: Grouping = "auto"
    retries: int = 2
    progress: bool | None = None

    @staticmethod
    def parse(given: Mapping[str, Any], also: Iterable[str] = ()) -> "Options":
        """Options from keywords, where None means the default. ``also`` names further ones."""
        if unknown := [name for name in given if name not in NAMES]:
            known = ", ".join(dict.fromkeys([*also, *NAMES]))
            raise ValueError(
                f"Unknown option {', '.join(map(repr, unknown))} for the stochastic "
                f"parameter-shift rule. The options are {known}."
                + "".join(f" {_BELONGS[name]}" for name in unknown if name in _BELONGS)
            )
        return Options(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, (None, *get_args(Sampler)))
        check_choice("lowering", self.lowering, get_args(Kind))
        check_choice("grouping", self.grouping, get_args(Grouping))
        check_choice("broadcast", self.broadcast, (None, True, False))
        check_choice("progress", self.progress, (None, True, False))
        check_count("num_samples", self.num_samples)
        check_count("max_circuits", self.max_circuits)
        check_count("min_shots", self.min_shots)
        check_count("max_shots", self.max_shots)
        check_size("trotter_error", self.trotter_error)
        if not (is_integer(self.retries) and self.retries >= 0):
            raise ValueError(
                f"retries={self.retries!r} is not valid. Give an integer of 0 or more."
            )
        if not isinstance(self.rule, Rule):
            raise ValueError(
                f"rule={self.rule!r} is not a rule. Give an instance: sps.Auto(), "
                "sps.PauliInsertion(), sps.Reflection(), sps.Overshifted(), sps.Nyquist(), "
                "sps.DriftLimited(epsilon), sps.EffectiveGenerator() or sps.HadamardTest(aux_wire)."
            )
        is_seed = is_integer(self.seed) and self.seed >= 0  # type: ignore[operator]
        if not (is_seed or self.seed is None or isinstance(self.seed, np.random.Generator)):
            raise ValueError(
                f"seed={self.seed!r} is not valid. Give None, an integer of 0 or more, or a "
                "numpy.random.Generator."
            )

    @property
    def environment_wires(self) -> Wires:
        return Wires([] if self.environment is None else self.environment)

    def lowering_on(self, device: Device | None) -> Lowering:
        capabilities, error = capabilities_of(device), self.trotter_error or DEFAULT_TROTTER_ERROR
        is_open = self.lowering == "auto" and self.trotter_error is None
        minds_noise = is_open and capabilities.gate_errors is not None
        return Lowering(self.lowering, error, device=capabilities, minds_noise=minds_noise)

    def billing_on(self, device: Device | None) -> Billing:
        return Billing.on(capabilities_of(device), self.min_shots, self.max_shots)

    def broadcasts_on(self, device: Device | None) -> bool:
        """Whether to pack whole circuits into broadcast tapes.

        Unasked, only for ``default.qubit``. Others take a batch apart again, which is slower.
        """
        if self.broadcast is not None:
            return self.broadcast
        return isinstance(device, DefaultQubit) and self.lowering == "auto"


NAMES = tuple(option.name for option in fields(Options))
