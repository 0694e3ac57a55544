"""Reading a Rydberg pulse as an analog device does: from its drives, not from its operators."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pulse.rydberg import RydbergSettings
from scipy.spatial.distance import pdist

from ..arrays import Tensor
from ..devices.analog import Analog
from ..pulses.program import NAME
from ..pulses.rydberg import Drive, sampled
from ..pulses.shapes import trace


def read_drive(op: Operator, device: Analog) -> tuple[Drive, list[Tensor]]:
    """The drive, and the traced values that its fields hold besides the operation's parameters."""
    pulses, settings = getattr(op.H, "pulses", []), getattr(op.H, "settings", None)
    whole = [pulse for pulse in pulses if set(pulse.wires) == set(op.wires)]
    local = [pulse for pulse in pulses if set(pulse.wires) != set(op.wires)]
    is_driven = (callable(pulse.amplitude) or pulse.amplitude != 0 for pulse in local)
    if not isinstance(settings, RydbergSettings) or len(whole) != 1 or any(is_driven):
        raise ValueError(
            f"{NAME}: an analog device runs qml.pulse.rydberg_interaction plus one rydberg_drive "
            "on all its atoms. Any other drive must be a local detuning, with an amplitude of 0."
        )
    if sum(callable(own) for pulse in pulses for own in _fields(pulse)) != len(op.data):
        raise ValueError(f"{NAME}: it has more or fewer parameters than shapes. Give one for each.")
    _check_register(np.array(settings.register, dtype=float), device)

    def fields(parameters: list[Tensor], time: Tensor) -> Tensor:
        import jax.numpy as jnp

        remaining = iter(parameters)
        found = {
            id(pulse): [
                own(next(remaining), time) if callable(own) else own for own in _fields(pulse)
            ]
            for pulse in pulses
        }
        rows = [*found[id(whole[0])], *(found[id(pulse)][-1] for pulse in local)]
        return jnp.stack([jnp.reshape(jnp.asarray(own, float), ()) for own in rows])

    shapes, captured = trace(fields, op.data)
    # The device takes the interaction from the positions, so its operators need not be built again.
    hamiltonian = qml.pulse.rydberg_drive(sampled, sampled, sampled, whole[0].wires)
    for pulse in local:
        hamiltonian += qml.pulse.rydberg_drive(0.0, 0.0, sampled, pulse.wires)
    hamiltonian.settings = settings
    sizes = [len(pulse.wires) for pulse in local]
    return Drive(shapes, hamiltonian, np.array([*sizes, len(op.wires) - sum(sizes)])), captured


def _fields(pulse: Any) -> tuple:
    return pulse.amplitude, pulse.phase, pulse.frequency


def _check_register(positions: np.ndarray, device: Analog) -> None:
    spacing, sides = pdist(positions).min(initial=np.inf), np.ptp(positions, axis=0)
    is_spread = spacing > device.least_spacing - 1e-9 and (sides < np.add(device.area, 1e-9)).all()
    if len(positions) > device.most_atoms or not is_spread:
        raise ValueError(
            f"{NAME}: the device holds up to {device.most_atoms} atoms, {device.least_spacing:g} "
            f"µm or more apart, within {device.area[0]:g} × {device.area[1]:g} µm. Move the atoms."
        )
