"""PennyLane's rewrites of a circuit, which cancel, fuse and decompose gates by their values."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
import scipy.linalg
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from . import scope
from .patching import exists, patch
from .recording import queued
from .scope import is_trained, trained_in

_PASSES = "pennylane.transforms.optimization"
_CONTROLLED = "pennylane.ops.op_math.controlled"
_LOST = "a compiled circuit can lose a gradient at special angles"
# At a distance d from the pole, the arccosine in the fused angles has a derivative whose relative
# rounding error is about ε / d². This keeps it below 1e-9 in double precision.
_NEAR_POLE = 1e-3
# What a pass raises through `_fuse`, when JAX or Torch stacks angles of mixed types, and for the
# adjoint of an evolution, which it cannot open (under Torch, autoray lacks a function for that).
_CANNOT_FUSE = (ValueError, TypeError, RuntimeError, ImportError, DecompositionUndefinedError)


def install() -> None:
    patch(f"{_PASSES}.cancel_inverses:_ops_equal", _LOST)(_equal_everywhere)
    patch(f"{_PASSES}.optimization_utils:fuse_rot_angles", _LOST, in_place=True)(_fuse)
    for name in ("merge_rotations", "single_qubit_fusion"):
        patch(f"{_PASSES}.{name}:{name}._tape_transform", _LOST)(_fusing_pass)
    patch(f"{_CONTROLLED}:_is_single_qubit_special_unitary", _LOST)(_is_special)
    patch(f"{_CONTROLLED}:_decompose_no_control_values", _LOST)(_decompose_controlled)
    for power in filter(exists, ("pennylane.ops:Pow", "pennylane.ops.op_math.pow2:Pow2")):
        patch(f"{power}.decomposition", _LOST)(_decompose_power)


def _decompose_power(original: Callable, op: Any) -> list[Operator]:
    """PennyLane turns Z to the power 0, ½ or 1 into a fixed gate. Evolve by its logarithm."""
    if scope.owner() != "ours" or not is_trained(op.z):
        return original(op)

    def parts() -> list[Operator]:
        if trained_in(usual := original(op)):
            return usual
        diagonal, basis = scipy.linalg.schur(arrays.to_numpy(qml.matrix(op.base)), "complex")
        phases = np.angle(np.diag(diagonal))
        phases[np.isclose(phases, -np.pi)] = np.pi
        return [qml.evolve(qml.Hermitian(basis * phases @ basis.conj().T, op.wires), -op.z)]

    return queued(parts)


def _is_special(original: Callable, gate: Operator) -> bool:
    """Deny that a trained gate has the determinant 1, as U3(0, 0, 0) has just at that point.

    PennyLane would decompose its controlled version by Euler angles, which lose the gradient.
    """
    return False if trained_in(gate) and gate.has_decomposition else original(gate)


def _decompose_controlled(original: Callable, op: Any) -> list[Operator] | None:
    """Decompose a trained rotation with several controls without Euler angles.

    Half the rotation is followed by its inverse between two controlled flips. If the controls are
    set, the flips turn the inverse into the second half. Otherwise the two halves cancel.
    """
    gate, controls = op.base, op.control_wires
    if type(gate) not in (qml.RX, qml.RY, qml.RZ) or len(controls) < 2 or not trained_in(gate):
        return original(op)
    rotation, half = type(gate), gate.data[0] / 2
    flip = qml.Z if rotation is qml.RX else qml.X
    work = {"work_wires": op.work_wires, "work_wire_type": op.work_wire_type}
    return [
        part
        for angle in (half, -half)
        for part in (rotation(angle, gate.wires), qml.ctrl(flip(gate.wires), controls, **work))
    ]


def _equal_everywhere(original: Callable, first: Operator, second: Operator) -> bool:
    """Trained gates cancel only if they hold the very same values, not merely equal ones."""
    same_values = list(map(id, trained_in(first))) == list(map(id, trained_in(second)))
    return same_values and original(first, second)


def _fuse(original: Callable, angles_1: Tensor, angles_2: Tensor) -> Tensor:
    """Refuse trained Euler angles where they have no derivative: the middle one is 0 or π."""
    if scope.owner() == "ours" and (is_trained(angles_1) or is_trained(angles_2)):
        is_smooth = not arrays.is_abstract(angles_1, angles_2)
        if is_smooth:
            polar = original(arrays.to_numpy(angles_1), arrays.to_numpy(angles_2))[..., 1]
            is_smooth = bool(np.all(np.abs(np.sin(polar)) > _NEAR_POLE))
        if not is_smooth:
            raise ValueError("The fused angles may have no derivative here. Apply both rotations.")
    return original(angles_1, angles_2)


def _fusing_pass(original: Callable, tape: QuantumScript, *args: Any, **kwargs: Any) -> Any:
    """Where the pass fails, run it on the stretches between trained gates and adjoints."""
    if scope.owner() != "ours":
        return original(tape, *args, **kwargs)
    # PennyLane casts the angles that it merges to the type of the first, which cuts them off.
    if not _constant_leads(tape.operations):
        with contextlib.suppress(*_CANNOT_FUSE):
            consumable = tape.copy(operations=list(tape.operations))
            return original(consumable, *args, **kwargs)
    operations: list[Operator] = []
    for is_kept, stretch in itertools.groupby(tape.operations, _is_kept_from_fusing):
        if is_kept:
            operations += stretch
        else:
            (fused,), _ = original(qml.tape.QuantumScript(stretch), *args, **kwargs)
            operations += fused.operations
    return [tape.copy(operations=operations)], lambda results: results[0]


def _is_kept_from_fusing(op: Operator) -> bool:
    """The pass opens every adjoint first, and may find no way to, as for an evolution."""
    return bool(trained_in(op)) or isinstance(op, qml.ops.Adjoint)


def _constant_leads(operations: list[Operator]) -> bool:
    """Whether a trained gate follows one of its own kind whose angle cannot hold a gradient."""
    last: dict[tuple, Operator] = {}
    for op in operations:
        gate = op
        while isinstance(gate, qml.ops.Adjoint):
            gate = gate.base
        before = last.get(key := (type(gate), gate.wires))
        if before is not None and trained_in(gate) and not trained_in(before):
            is_whole = any(np.asarray(angle).dtype.kind != "f" for angle in before.data)
            if is_whole or arrays.framework(*gate.data) != "autograd":
                return True
        last[key] = gate
    return False
