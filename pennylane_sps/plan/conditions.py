"""What the rules are told of a tape's measurement."""

import numpy as np
from pennylane.devices import Device
from pennylane.measurements import VarianceMP
from pennylane.tape import QuantumScript

from .. import arrays
from ..devices.billing import Billing
from ..devices.capabilities import capabilities_of
from ..rules.base import Conditions
from .cones import postselects
from .options import Options

# For each circuit that postselects. At a success rate of 1 in 10, all fail once in 40,000 circuits.
_SHOTS_IF_POSTSELECTED = 100
# A rule picks weights of about (tolerance / rounding error), so a larger assumed error lowers them.
_LIVE_ROUNDING = 1e-11  # low enough for a second rule to multiply by its own weights
_UNKNOWN_ROUNDING = 3e-12  # low enough for a device that turns out to have single precision


def least_shots(tape: QuantumScript, billing: Billing) -> int:
    """The fewest shots that a circuit should get."""
    is_postselected = any(map(postselects, tape.operations))
    return max(billing.advised(tape), _SHOTS_IF_POSTSELECTED * is_postselected)


def check_shots(tape: QuantumScript, billing: Billing) -> None:
    """Refuse shots that the device or the options do not allow."""
    for shots in tape.shots:
        billing.check(shots)
        if billing.most is not None and billing.most < min(shots, least_shots(tape, billing)):
            raise ValueError(
                f"max_shots={billing.most} is too small for a circuit that postselects: some part "
                f"could keep no shot. Allow at least {_SHOTS_IF_POSTSELECTED}."
            )


def rounding_error(device: Device | None, is_amplified: bool) -> float:
    """The error that rules should assume of an exact result, which a second rule may amplify."""
    error = max(capabilities_of(device).rounding_error, _LIVE_ROUNDING * is_amplified)
    return max(error, _UNKNOWN_ROUNDING * (device is None))


def conditions_of(tape: QuantumScript, options: Options, rounding: float) -> Conditions:
    """The conditions under ``diff_method``: each sign of a derivative gets the tape's shots."""
    norms, contrasts = [1.0], [1.0]
    for mp in tape.measurements:
        terms = None if mp.obs is None else mp.obs.pauli_rep
        if terms and not arrays.is_abstract(*mp.obs.data):
            sizes = np.abs([arrays.to_numpy(size) for word, size in terms.items() if word])
            if sizes.any():
                norms.append(sizes.sum() ** (2 if isinstance(mp, VarianceMP) else 1))
                contrasts.append(np.linalg.norm(sizes) / sizes.sum())
    return Conditions(
        rounding,
        shots=2 * max(tape.shots) if tape.shots else None,
        norm=max(norms),
        deviation=max(norms) * min(contrasts),
        environment=frozenset(options.environment_wires),
    )
