"""The providers' own plugins, answered in this process by services as strict as the real ones.

Each function takes ``(monkeypatch, wires, seed)`` and returns a `Service`, whose ``device`` is the
plugin's. A job that the real machine would refuse is refused, and listed in ``violations``.
"""

from .amazon import aquila, braket_aws, braket_local, braket_parallel, braket_tasks
from .base import FAULTS, Service
from .ibm_cloud import fake_ibm, ibm_mitigating, qiskit_aer, qiskit_remote
from .ionq_cloud import ionq

__all__ = [
    "FAULTS",
    "Service",
    "aquila",
    "braket_aws",
    "braket_local",
    "braket_parallel",
    "braket_tasks",
    "fake_ibm",
    "ibm_mitigating",
    "ionq",
    "qiskit_aer",
    "qiskit_remote",
]
