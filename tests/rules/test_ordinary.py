"""Ordinary gates whose shifted circuits share one broadcast tape."""

import numpy as np
import pennylane as qml
import pytest
from oracles import jacobian, ours, truth


def test_multi_rz_has_its_closed_form():
    def circuit(x):
        qml.Hadamard(0)
        qml.Hadamard(1)
        qml.MultiRZ(x, [0, 1])
        return qml.expval(qml.X(0))

    assert jacobian(ours(circuit), 0.7) == pytest.approx(-np.sin(0.7))


class RX(qml.operation.Operation):
    """Has the name of a gate that broadcasts, but takes one angle only."""

    grad_method = "A"
    parameter_frequencies = ((1,),)

    @staticmethod
    def compute_matrix(angle):
        return qml.RX.compute_matrix(float(angle))


GATES = {
    "MultiRZ": lambda p: qml.MultiRZ(p[0], [0, 1]),
    "adjoint MultiRZ": lambda p: qml.adjoint(qml.MultiRZ(p[0], [0, 1])),
    "PCPhase": lambda p: qml.PCPhase(p[0], 3, [0, 1]),
    "IQPEmbedding": lambda p: qml.IQPEmbedding(p[:2], [0, 1]),
    "QAOAEmbedding": lambda p: qml.QAOAEmbedding([0.3, 0.8], p[None], [0, 1]),
    "a namesake of RX": lambda p: RX(p[0], 0),
}


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("inputs", [0.4, np.array([0.4, 0.9, 1.3])], ids=["plain", "batch"])
def test_gates_that_are_rebuilt_by_copying(gate, inputs):
    def circuit(p):
        qml.RY(inputs, 0)
        qml.RY(0.8, 1)
        GATES[gate](p)
        qml.RX(0.3, 0)
        return qml.probs(wires=[0, 1])

    at = [0.7, -0.4, 0.2]
    assert jacobian(ours(circuit), at) == pytest.approx(truth(circuit, at), abs=1e-8)
