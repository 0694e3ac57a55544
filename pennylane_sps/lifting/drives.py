"""Reading a Rydberg pulse as an analog device does: from its drives, not from its operators."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pulse.rydberg import RydbergSettings
from scipy.spatial.distance import pdist

from .. import arrays
from ..arrays import Tensor
from ..devices.analog import Analog
from ..pulses.program import NAME
from ..pulses.rydberg import Drive
from ..pulses.shapes import trace

_SLACK = 1e-9  # µm, by which rounding may put an atom past a limit


def read_drive(op: Operator, device: Analog) -> tuple[Drive, list[Tensor]]:
    """The drive, and the traced values that its fields hold besides the operation's parameters."""
    pulses, settings = getattr(op.H, "pulses", []), getattr(op.H, "settings", None)
    whole = [pulse for pulse in pulses if set(pulse.wires) == set(op.wires)]
    local = [pulse for pulse in pulses if set(pulse.wires) != set(op.wires)]
    if (
        not isinstance(settings, RydbergSettings)
        or len(whole) != 1
        or any(_can_act(pulse.amplitude) for pulse in local)
        or _has_other_terms(op.H)
    ):
        raise ValueError(
            f"{NAME}: an analog device runs qml.pulse.rydberg_interaction plus one rydberg_drive "
            "on all its atoms. Any other drive must be a local detuning, with an amplitude of 0, "
            "and there can be no other term."
        )
    if sum(callable(field) for pulse in pulses for field in _fields(pulse)) != len(op.data):
        raise ValueError(f"{NAME}: it has more or fewer parameters than shapes. Give one for each.")
    atoms = _fixed_atoms(settings)
    _check_register(atoms.register, device)

    def fields(parameters: list[Tensor], time: Tensor) -> Tensor:
        import jax.numpy as jnp

        remaining = iter(parameters)
        by_pulse = {
            id(pulse): [
                field(next(remaining), time) if callable(field) else field
                for field in _fields(pulse)
            ]
            for pulse in pulses
        }
        rows = [*by_pulse[id(whole[0])], *(by_pulse[id(pulse)][-1] for pulse in local)]
        return jnp.stack([jnp.reshape(jnp.asarray(row, float), ()) for row in rows])

    shapes, captured = trace(fields, op.data)
    return Drive(shapes, atoms, whole[0].wires, tuple(pulse.wires for pulse in local)), captured


def _fields(pulse: Any) -> tuple:
    return pulse.amplitude, pulse.phase, pulse.frequency


def _can_act(field: Any) -> bool:
    """Whether a field of a drive is anything but a constant 0."""
    return callable(field) or arrays.is_traced(field) or field != 0


def _has_other_terms(hamiltonian: Any) -> bool:
    """Whether a term comes from neither the atoms nor a drive, so that the device would drop it.

    A drive has two terms for its amplitude, and one for its detuning.
    """
    from_drives = sum(
        2 * _can_act(pulse.amplitude) + _can_act(pulse.frequency) for pulse in hamiltonian.pulses
    )
    besides_atoms = [
        term
        for coefficient, term in zip(hamiltonian.coeffs, hamiltonian.ops, strict=True)
        if _can_act(coefficient) and not _is_interaction(term)
    ]
    return len(besides_atoms) > from_drives


def _is_interaction(term: Operator) -> bool:
    return isinstance(term, qml.ops.Prod) and all(isinstance(op, qml.Projector) for op in term)


def _fixed_atoms(settings: RydbergSettings) -> RydbergSettings:
    """The same settings in NumPy numbers."""
    import jax

    if any(map(arrays.is_traced, jax.tree.leaves([settings.register, settings.interaction_coeff]))):
        raise ValueError(
            f"{NAME}: an analog device cannot train the positions of its atoms or their "
            "interaction. Make them plain numbers, or train them on default.qubit."
        )
    return RydbergSettings(np.array(settings.register, float), float(settings.interaction_coeff))


def _check_register(positions: np.ndarray, device: Analog) -> None:
    """Refuse atoms, at positions of the shape ``(atom, 2)``, that the device cannot hold."""
    if step := device.position_resolution:
        positions = np.round(positions / step) * step
    spacing, sides = pdist(positions).min(initial=np.inf), np.ptp(positions, axis=0)
    if (
        len(positions) > device.most_atoms
        or spacing < device.least_spacing - _SLACK
        or (sides > np.add(device.area, _SLACK)).any()
    ):
        raise ValueError(
            f"{NAME}: the device holds up to {device.most_atoms} atoms, {device.least_spacing:g} "
            f"µm or more apart, within {device.area[0]:g} × {device.area[1]:g} µm. Move the atoms."
        )
    row_spacing = np.diff(np.unique(positions[:, 1])).min(initial=np.inf)
    if row_spacing < device.least_row_spacing - _SLACK:
        raise ValueError(
            f"{NAME}: two rows of atoms are {row_spacing:g} µm apart, and the device needs "
            f"{device.least_row_spacing:g} µm. Give those atoms one y coordinate, or part the rows."
        )
