"""PennyLane's functions that make operators: twins outside a QNode, no stray gates inside ours."""

from collections.abc import Callable, Iterator
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from . import scope, twins
from .patching import exists, patch
from .recording import quietly
from .scope import LOST, Scope

STRAY = "a Hamiltonian built inside a QNode can be run as a gate"

# The classes of operators that define their own arithmetic.
OPERATOR_BASES = [
    path
    for path in ("pennylane.operation:Operator", "pennylane.core.operator.operator2:Operator2")
    if exists(path)
]

# These take their operands out of the circuit by themselves.
ARITHMETIC = {
    "pennylane:": "dot sum s_prod simplify",
    "pennylane.ops:Sum.": "map_wires",
    "pennylane.ops:SProd.": "map_wires",
    "pennylane.ops:LinearCombination.": "map_wires __matmul__",
    **{f"{base}.": "__add__ __radd__" for base in OPERATOR_BASES},
}
# The result takes the place of the operands.
REWRITES = {
    "pennylane.ops:Sum.": "simplify",
    "pennylane.ops:SProd.": "simplify",
    "pennylane.ops:Prod.": "simplify",
    "pennylane.ops:Pow.": "simplify",
    "pennylane.ops:LinearCombination.": "simplify __add__ __radd__ __mul__ __rmul__",
}
# Neither the operands nor the result are meant as gates.
HAMILTONIANS = {
    "pennylane:": "commutator pauli_decompose jordan_wigner parity_transform bravyi_kitaev "
    "binary_mapping unary_mapping christiansen_mapping",
    "pennylane.pauli:": "pauli_sentence PauliSentence.operation",
    "pennylane.spin:": "transverse_ising heisenberg fermi_hubbard emery haldane kitaev "
    "spin_hamiltonian",
    "pennylane.qaoa:": "x_mixer xy_mixer bit_flip_mixer bit_driver edge_driver maxcut "
    "max_independent_set min_vertex_cover max_clique max_weight_cycle",
    "pennylane.qaoa.cycle:": "cycle_mixer loss_hamiltonian out_flow_constraint net_flow_constraint",
    "pennylane.qchem:": "fermionic_observable qubit_observable molecular_hamiltonian spin2 spinz "
    "particle_number symmetry_generators paulix_ops clifford optimal_sector taper taper_hf",
}
# Their answers are about the present values, so a term that is 0 must not count.
QUESTIONS = {"pennylane:": "is_commuting lie_closure"}


def install() -> None:
    for table, wrapper, without_it in (
        (ARITHMETIC, twins.build, LOST),
        (REWRITES, _rewrite, STRAY),
        (HAMILTONIANS, _hamiltonian, STRAY),
        (QUESTIONS, _question, "a trained term that is 0 can count as present"),
    ):
        for prefix, names in table.items():
            for name in names.split():
                patch(prefix + name, without_it)(wrapper)


def _question(original: Callable, /, *args: Any, **kwargs: Any) -> Any:
    return Scope("other", cautions=set()).run(original, *args, **kwargs)


def _hamiltonian(original: Callable, /, *args: Any, **kwargs: Any) -> Any:
    if not _is_recording_ours():
        return twins.build(original, *args, **kwargs)
    with quietly():
        result = original(*args, **kwargs)
    _take_out([*args, *kwargs.values()])
    return result


def _rewrite(original: Callable, /, *args: Any, **kwargs: Any) -> Any:
    if not _is_recording_ours():
        return twins.build(original, *args, **kwargs)
    with qml.queuing.AnnotatedQueue() as scratch:
        result = original(*args, **kwargs)
    if isinstance(result, Operator) and (_take_out(args) or result in scratch):
        return qml.apply(result)
    return result


def _is_recording_ours() -> bool:
    return scope.owner() == "ours" and qml.QueuingManager.recording()


def _take_out(arguments: Any) -> bool:
    """Remove the operators from the circuit, and say whether any was in it."""
    queue = qml.QueuingManager.active_context()
    length = len(queue)
    for op in _operators(arguments):
        queue.remove(op)
    return len(queue) < length


def _operators(item: Any) -> Iterator[Operator]:
    if isinstance(item, Operator):
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _operators(part)
