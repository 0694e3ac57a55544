"""What a device can do."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml

from .analog import Analog
from .providers.ibm_noise import GateErrors
from .providers.lookup import provider_of
from .wrappers import transform_layers

_DOUBLE, _SINGLE = 1e-13, 1e-6


@dataclass(frozen=True)
class Capabilities:
    """What we must know of a device. The defaults stand for one that is not known."""

    rounding_error: float = _DOUBLE  # of an exact expectation value, per unit of its norm
    jobs_by_shots: bool = False  # circuits can share a job only if they have equal shots
    job_per_tape: bool = False  # each circuit counts as a job
    least_shots: int = 1  # of one circuit
    most_shots: int | None = None  # of one circuit, where the device states a limit
    shot_block: int = 1  # it rounds a circuit's shots up to a multiple of this
    default_shots: int | None = None  # what it samples when it is given none
    takes_shot_vectors: bool = True
    evolves: bool = False  # it applies our evolutions itself, exactly and at any width
    takes_matrices: bool = True  # it applies a matrix at no cost in gates, as simulators do
    takes_unitaries: bool = True  # it accepts `qml.QubitUnitary`, if only to compile it
    takes_ising: bool = False  # a rotation about XX, YY or ZZ is one native gate
    needs_cnots: bool = False  # any other two-qubit gate could slip past its noise model
    samples_wires: bool = True  # it accepts ``qml.sample(wires=...)``
    needs_moments: bool = False  # error bars must come from `Moments`, and not from raw bits
    analog: Analog | None = None  # if it runs one pulse and no gate
    gate_errors: GateErrors | None = field(default=None, compare=False, repr=False)  # if stated


_DEFAULT_QUBIT = Capabilities(evolves=True)


def capabilities_of(device: Any) -> Capabilities:
    if device is None:
        return Capabilities()
    if type(device) is qml.devices.DefaultQubit:  # asked several times in each gradient
        return _DEFAULT_QUBIT
    provider = provider_of(device)
    plugin = provider.plugin
    is_old_style = isinstance(plugin, qml.devices.LegacyDevice)
    declared = getattr(plugin if is_old_style else plugin.capabilities, "operations", None)
    takes_unitaries = not declared or "QubitUnitary" in declared
    found: dict[str, Any] = {
        "rounding_error": _rounding_error(plugin),
        "jobs_by_shots": is_old_style,
        "evolves": isinstance(plugin, qml.devices.DefaultQubit),
        "takes_matrices": takes_unitaries,
        "takes_unitaries": takes_unitaries,
    }
    return Capabilities(**found | provider.stated())


def adds_noise(device: Any) -> bool:
    """Whether ``qml.add_noise`` or ``qml.noise.insert`` was applied to the device itself."""
    noisy = qml.add_noise, qml.noise.insert
    return any(layer.transform in noisy for layer in transform_layers(device))


def _rounding_error(device: Any) -> float:
    if isinstance(device, qml.devices.DefaultQubit | qml.devices.DefaultMixed):
        return _DOUBLE
    dtype = getattr(device, "c_dtype", None)  # an unknown device may work in single precision
    return _DOUBLE if dtype is not None and np.dtype(dtype) == np.complex128 else _SINGLE
