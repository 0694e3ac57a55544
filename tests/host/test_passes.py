"""PennyLane's passes keep the gradient at the angles where gates cancel, vanish or coincide."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, jacobian, ours, truth

PASSES = {
    "simplify": qml.simplify,
    "cancel_inverses": qml.transforms.cancel_inverses,
    "merge_rotations": qml.transforms.merge_rotations,
    "single_qubit_fusion": qml.transforms.single_qubit_fusion,
    "compile": qml.compile,
}
GATES = {
    "inverse rotations": lambda p: (qml.RX(p[0], 0), qml.adjoint(qml.RX(p[1], 0))),
    "opposite angles": lambda p: (qml.IsingXY(p[0], [0, 1]), qml.IsingXY(-p[1], [0, 1])),
    "after an integer": lambda p: (qml.RX(1, 0), qml.RX(p[0], 0), qml.RX(-p[1], 0), qml.RX(-1, 0)),
    "after a float": lambda p: (qml.RY(0.3, 0), qml.adjoint(qml.RY(p[0] + p[1], 0))),
    "Euler angles": lambda p: (qml.Rot(p[0], p[1], 0.0, 0), qml.Rot(0.0, -p[0], -p[1], 0)),
    "inverse evolutions": lambda p: (
        qml.evolve(p[0] * X(0) + Z(1), 0.7),
        qml.adjoint(qml.evolve(p[1] * X(0) + Z(1), 0.7)),
    ),
    "a product": lambda p: qml.evolve(p[0] * X(0) + Z(1)) @ qml.evolve(p[1] * X(0) + Z(1)),
    "a product of rotations": lambda p: qml.CRX(p[0], [0, 1]) @ qml.CRX(p[1], [0, 1]),
}


def around(gates):
    def circuit(p):
        qml.RY(0.4, 0)
        qml.RX(0.5, 1)
        qml.CNOT([1, 0])
        gates(p)
        qml.CNOT([0, 1])
        return qml.expval(Z(0) + Y(0) @ X(1) + Y(1))

    return circuit


@cache
def expected(gates, at):
    return truth(around(GATES[gates]), [at, at])


# PennyLane's matrix of a Rot with both Torch and plain angles warns before it fails.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:__array_wrap__:DeprecationWarning")
@pytest.mark.parametrize("framework, at", [("autograd", 0.0), ("torch", 1.0)])
@pytest.mark.parametrize("name", PASSES)
@pytest.mark.parametrize("gates", GATES)
def test_passes(gates, name, framework, at):
    circuit = around(GATES[gates])
    found = jacobian(PASSES[name](ours(circuit, sampler="gauss")), [at, at], framework)
    assert found == pytest.approx(expected(gates, at), abs=1e-7)


@pytest.mark.parametrize("framework", ["jax", "jit"])
@pytest.mark.parametrize("name", ["single_qubit_fusion", "compile"])
def test_passes_under_jax(name, framework):
    circuit = around(lambda p: [GATES[gates](p) for gates in list(GATES)[:5]])
    found = jacobian(PASSES[name](ours(circuit)), [0.0, 0.0], framework)
    assert found == pytest.approx(truth(circuit, [0.0, 0.0]), abs=1e-7)


def test_generic_rotations_are_still_fused():
    circuit = around(GATES["Euler angles"])
    fused = qml.transforms.single_qubit_fusion(ours(circuit))
    tape = qml.workflow.construct_tape(fused, level="user")(qml.numpy.array([0.3, 0.8]))
    assert [op.name for op in tape.operations][2:5] == ["CNOT", "Rot", "CNOT"]
    assert jacobian(fused, [0.3, 0.8]) == pytest.approx(truth(circuit, np.array([0.3, 0.8])))


@pytest.mark.slow
@pytest.mark.parametrize("controls", [[1], [1, 2]])
@pytest.mark.parametrize("name", ["U1", "U2", "U3", "Rot", "RX", "RY"])
@pytest.mark.parametrize("transform", [lambda qnode: qnode, qml.compile], ids=["as is", "compiled"])
def test_a_controlled_gate_at_zero(transform, name, controls):
    gate = getattr(qml, name)
    circuit = around(lambda p: (qml.RY(2.0, 2), qml.ctrl(gate(*p, 0), controls)))
    at = np.zeros(gate.num_params)
    assert jacobian(transform(ours(circuit)), at) == pytest.approx(truth(circuit, at), abs=1e-7)


@pytest.mark.parametrize("name, at", [("X", 0.0), ("Z", 0.0), ("Z", 0.5), ("Z", 1.0), ("S", 1.0)])
def test_a_trained_power_of_a_fixed_gate(name, at):
    gate = getattr(qml, name)
    angle = np.pi / 2 if name == "S" else np.pi
    rotation = around(lambda p: (qml.RX if name == "X" else qml.RZ)(angle * p, 0))
    qnode = ours(around(lambda p: qml.pow(gate(0), p)))
    for each in (qnode, qml.simplify(qnode)):
        assert jacobian(each, at) == pytest.approx(truth(rotation, at))
