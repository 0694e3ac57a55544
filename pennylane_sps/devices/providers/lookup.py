"""Which provider a device belongs to."""

from functools import cache
from typing import Any

from ..private import has_private_names
from ..wrappers import bare, lineage
from .aer import Aer
from .amazon import BraketAnalog, BraketGates
from .base import Provider
from .google import Cirq
from .ibm import Ibm
from .ionq import IonQ

_PROVIDERS: dict[str, type[Provider]] = {
    "braket.BraketQubitDevice": BraketGates,
    "braket.BraketAhsDevice": BraketAnalog,
    "pennylane_qiskit.QiskitDeviceLegacy": Aer,
    "pennylane_qiskit.QiskitDevice": Ibm,
    "pennylane_cirq.SimulatorDevice": Cirq,
    "pennylane_ionq.IonQDevice": IonQ,
}


def provider_of(device: Any) -> Provider:
    """The provider of a device, which may be a subclass of a plugin's or have transforms."""
    kind: type = type(bare(device))
    return (_provider_class(kind) if has_private_names(device) else Provider)(device)


@cache
def _provider_class(kind: type) -> type[Provider]:
    return next((_PROVIDERS[base] for base in lineage(kind) if base in _PROVIDERS), Provider)
