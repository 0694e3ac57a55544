"""Transforms on a device that change what a circuit computes, as one that appends a gate does.

Such a transform cannot tell the user's gates from those that we add to read a result, and would
act on the wrong side of them.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..host.recording import quietly
from .wrappers import transform_layers

_PROBED_WIRES = 8  # at a time


def check_gates_can_be_added(device: Any, wires: Sequence[Hashable], purpose: str) -> None:
    """Refuse a device with such a transform. One that only compiles is fine."""
    for layer in transform_layers(device):
        groups = (wires[k : k + _PROBED_WIRES] for k in range(0, len(wires), _PROBED_WIRES))
        with quietly():
            if any(_alters(layer, list(group)) for group in groups):
                raise ValueError(
                    f"The transform {layer.transform} on the device changes what a circuit "
                    f"computes, and would also act on the gates that are added {purpose}. Apply it "
                    "to the QNode instead of the device."
                )


def _alters(device: Any, wires: list[Hashable]) -> bool:
    """Whether the device's outermost transform moves a state that has no symmetry."""
    gates = [
        gate
        for k, wire in enumerate(wires)
        for gate in (qml.Hadamard([wire]), qml.RY(0.3 + k, [wire]), qml.RX(0.7 + k, [wire]))
    ]
    gates += [qml.CNOT(wires[:2])] if len(wires) > 1 else []
    probes = [
        QuantumScript(gates, [qml.expval(pauli([wire])) for wire in wires])
        for pauli in (qml.X, qml.Y, qml.Z)
    ]
    simulator = qml.devices.DefaultQubit(seed=0)
    expected = simulator.execute(probes)  # first, since `merge_rotations` empties what it is given
    transformed, postprocess = device.transform(probes, *device.targs, **device.tkwargs)
    try:
        found = postprocess(qml.execute(transformed, simulator, diff_method=None))
    except qml.exceptions.DeviceError:  # it has added a channel
        return True
    return not np.allclose(found, expected, atol=1e-6)
