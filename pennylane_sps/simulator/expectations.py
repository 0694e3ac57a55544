"""Exact expectation values of a sum of Pauli words, whose eigenbasis is worked out only once.

``default.qubit`` diagonalises a narrow sum anew for every tape. On a few wires that takes longer
than the circuits of a whole gradient, and a training run measures the same sum at every step.
"""

from threading import Lock

import numpy as np
from cachetools import LRUCache, cached
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Sum
from pennylane.tape import QuantumScript

_MAX_WIRES = 7  # past it, default.qubit needs no eigenbasis for words that share wires


class _Remembered(ExpectationMP):
    def eigvals(self) -> np.ndarray:
        return _eigenbasis(self.obs)[0]

    def diagonalizing_gates(self) -> list[Operator]:
        return list(_eigenbasis(self.obs)[1])


def _key(obs: Operator) -> tuple:
    """The data count too, since setting them leaves the Pauli words' coefficients as they were."""
    return obs.wires, *obs.pauli_rep, *map(complex, (*obs.pauli_rep.values(), *obs.data))


@cached(LRUCache(64), key=_key, lock=Lock())
def _eigenbasis(obs: Operator) -> tuple[np.ndarray, list[Operator]]:
    return obs.eigvals(), obs.diagonalizing_gates()


def _is_narrow_sum(mp: MeasurementProcess) -> bool:
    if type(mp) is not ExpectationMP or type(mp.obs) is not Sum or len(mp.wires) > _MAX_WIRES:
        return False
    return mp.obs.pauli_rep is not None and not any(map(np.ndim, mp.obs.data))


def with_remembered_bases(tape: QuantumScript) -> QuantumScript:
    """The tape with measurements that give the same results, and remember their eigenbases."""
    if tape.shots or not any(map(_is_narrow_sum, tape.measurements)):
        return tape
    measurements = [_Remembered(mp.obs) if _is_narrow_sum(mp) else mp for mp in tape.measurements]
    return QuantumScript(tape.operations, measurements, trainable_params=[])
