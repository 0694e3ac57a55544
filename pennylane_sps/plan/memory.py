"""Refusing a gradient that cannot fit in memory, before any of it runs."""

import math
from collections.abc import Mapping

from pennylane.devices import Device
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..devices.simulators import Simulator, memory_bytes, simulator_of
from ..evolutions.unitary import PauliEvolution
from ..kernels.pauli import MAX_DENSE_WIRES, flip_mask
from ..lowering.choice import chosen_parts
from ..simulator.folding import needs_state
from .sharing import Surroundings
from .sites import Site

# Sizes of PennyLane's objects, all on the low side so that nothing is refused that might fit.
_TAPE_BYTES = 1000
_GATE_BYTES = 300  # for each two-qubit gate of a product formula
_COPIES = 3  # of a state, or of the results, that are alive at once

_FEWER = "Lower num_samples, train fewer parameters at once, or use rule=sps.Auto()"
_WAYS_OUT = {
    "states": "Use fewer wires, or a device that does not simulate on this machine",
    "results": "Measure expectation values, or fewer wires in qml.probs; or lower num_samples",
    "circuits": _FEWER,
    "gates": f"{_FEWER}; or raise trotter_error; or run on default.qubit or lightning.qubit with "
    'lowering="auto"',
}


def check_memory(
    tape: QuantumScript,
    around: Surroundings,
    circuits: Mapping[Site, int],
    device: Device | None,
    what: str,
) -> None:
    """Refuse ``what``, such as "This gradient", if each site's ``circuits`` cannot fit at once."""
    total, simulator = sum(circuits.values()), simulator_of(device)
    all_wires = getattr(device, "wires", None) or tape.wires
    numbers = sum(
        2 ** len(mp.wires or all_wires) if isinstance(mp, ProbabilityMP) else 1
        for mp in tape.measurements
    )
    each_tape = _TAPE_BYTES + 8 * len(tape.operations) * (around.shared is None)
    needs = {
        "states": _state_bytes(tape, around, simulator) if simulator and total else 0,
        "results": _COPIES * 8 * numbers * total,
        "circuits": 0 if around.broadcasts else each_tape * total,
        "gates": 0 if around.keeps_parts else _gate_bytes(around.operations, circuits),
    }
    if (needed := sum(needs.values())) > memory_bytes():
        largest = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"{what} of {total:,} circuits on {len(tape.wires)} wires needs at least "
            f"{_printed(needed)} of memory, most of it for its {largest}, and there are "
            f"{_printed(memory_bytes())}. {_WAYS_OUT[largest]}."
        )


def _state_bytes(tape: QuantumScript, around: Surroundings, simulator: Simulator) -> int:
    """The bytes of the simulator's state, and of the largest sparse generator."""
    state = simulator.state_bytes(len(tape.wires))
    if simulator.is_compiled and not around.keeps_parts:
        return state
    generators = (
        12 * len(set(map(flip_mask, op.exponent.words))) * 2 ** len(op.wires)
        for op in around.operations
        if isinstance(op, PauliEvolution) and len(op.wires) > MAX_DENSE_WIRES
        if op.has_matrix and needs_state([op], Simulator())
    )
    return _COPIES * state + max(generators, default=0)


def _gate_bytes(operations: list[Operator], circuits: Mapping[Site, int]) -> int:
    """The bytes of our lowered gates: a product in every circuit, or a matrix at each split."""
    total, needed = sum(circuits.values()), 0
    split = {site.index: count for site, count in circuits.items()}
    for index, op in enumerate(operations if total else ()):
        if not isinstance(op, PauliEvolution) or arrays.is_abstract(*op.data):
            continue
        kind, device = op.lowering.kind, op.lowering.device
        # A provider's plugin decomposes the whole batch at once. Of other devices we cannot tell.
        holds_products = kind == "trotter" or device.jobs_by_shots or device.job_per_tape
        if kind == "native" or not (holds_products or len(op.wires) <= MAX_DENSE_WIRES):
            continue
        if (parts := chosen_parts(op.detached, op.lowering)) is None:
            needed += 16 * 4 ** len(op.wires) * split.get(index, 0)
        elif holds_products:
            needed += _GATE_BYTES * int(sum(part.cost for part in parts)) * total
    return needed


def _printed(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size < 2**60 else f"2^{math.log2(size):.0f} bytes"
