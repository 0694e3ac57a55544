"""What a tape computes, as numbers: to seed its draws, and to tell it from other tapes."""

import numpy as np
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor, fingerprint
from ..gates.base import Gate
from ..sampling.draws import Draws, Sampler, Seed, TracedDraws
from .cones import core_of


def _numbers(tape: QuantumScript) -> list[Tensor]:
    """Every number that defines the tape."""
    parameters = tape.get_parameters(trainable_only=False)
    gates = [op for op in map(core_of, tape.operations) if isinstance(op, Gate)]
    dense = [value for value in parameters if arrays.framework(value) != "scipy"]
    return dense + [value for gate in gates for value in gate.built_in_values()]


def draws_for(tape: QuantumScript, sampler: Sampler, seed: Seed) -> Draws:
    """The random numbers for one result of the tape. An integer seed is mixed with its values."""
    is_abstract = arrays.is_abstract(*tape.get_parameters(trainable_only=False))
    kind = TracedDraws if is_abstract else Draws
    return kind(sampler, seed, lambda: _numbers(tape))


def identify(tape: QuantumScript) -> int:
    """A digest of what a tape of plain values computes, the same in every process."""
    items = [core_of(op) for op in tape.operations] + [mp.obs for mp in tape.measurements if mp.obs]
    layout: list = [
        (op.wires.tolist(), getattr(getattr(op, "exponent", None), "words", op.name))
        for op in items
    ]
    layout += [str(mp.obs.pauli_rep) for mp in tape.measurements if mp.obs]
    return fingerprint([np.frombuffer(repr(layout).encode(), dtype=np.uint8), *_numbers(tape)])
