"""The private parts of PennyLane's execution that our own one needs."""

import importlib
from typing import Any

import pennylane as qml
from pennylane.measurements import DensityMatrixMP, StateMP
from pennylane.tape import QuantumScript
from pennylane.workflow._cache_transform import _cache_transform


def without_cache(program: Any) -> Any:
    """The preprocessing without PennyLane's cache, its last step. Itself, if it has none."""
    is_cached = len(program) and program[-1].tape_transform is _cache_transform.tape_transform
    return program[:-1] if is_cached else program


def result_structs(tape: QuantumScript, device: Any) -> Any:
    """The shapes and types of the tape's results as JAX describes them, nested like the results."""
    if isinstance(device, qml.devices.DefaultMixed):  # its state is a density matrix
        whole = DensityMatrixMP(wires=device.wires or tape.wires)
        measurements = [whole if type(mp) is StateMP else mp for mp in tape.measurements]
        tape = tape.copy(measurements=measurements)
    module = importlib.import_module("pennylane.workflow.interfaces.jax_jit")  # it loads JAX
    return module._result_shape_dtype_struct(tape, device)
