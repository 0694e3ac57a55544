"""Trained templates at the points where PennyLane's own decompositions have no right derivative."""

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, jacobian, ours, truth
from pennylane import numpy as pnp

import pennylane_sps as sps

REAL = np.array([[0, 1, 0.5], [-1, 0, -0.3], [-0.5, 0.3, 0]])
COMPLEX = REAL + 1j * np.array([[0.4, 0.2, -0.7], [0.2, 0, 0.6], [-0.7, 0.6, -0.3]])


def cayley(x, generator):
    """A unitary matrix that is the identity at 0."""
    identity, generator = (qml.math.convert_like(m, x) for m in (np.eye(3), generator))
    return qml.math.linalg.inv(identity - x * generator) @ (identity + x * generator)


def padded(x, factor=1.0):
    features = qml.math.stack([x + 0.5, factor * x, x - 1])
    return qml.AmplitudeEmbedding(features, [1, 0], pad_with=0.0, normalize=True)


def fable(x):
    return qml.FABLE(x * qml.math.convert_like(REAL[:2, 1:], x), [0, 1, 2])


PREPARATIONS = {
    "padded features": padded,
    "complex features": lambda x: padded(x, 1j),
    "a batch of states": lambda x: qml.StatePrep(
        qml.math.stack([cayley(x, REAL)[0, :2], cayley(x, REAL)[1, :2]]), 1, normalize=True
    ),
}
GATES = {
    "wrapped FABLE": lambda x: qml.adjoint(qml.ctrl(fable(x), 3, control_values=[0])),
}


def circuit_with(name):
    def circuit(x):
        if name in PREPARATIONS:
            PREPARATIONS[name](x)
        for wire in range(4):
            qml.Rot(0.3 + wire, 0.9, 0.4 - wire, wire)
        if name in GATES:
            GATES[name](x)
        return qml.expval(Z(0) @ X(1) + Y(1) @ X(2) + Y(0) @ X(3))

    return circuit


@pytest.mark.filterwarnings("ignore:Casting complex values")  # autograd, for the real `x`
@pytest.mark.parametrize(("x", "framework"), [(0.0, "autograd"), (0.3, "torch")])
@pytest.mark.parametrize("name", [*PREPARATIONS, *GATES])
def test_a_template_at_a_singular_point_and_away_from_it(name, x, framework):
    circuit = circuit_with(name)
    assert jacobian(ours(circuit), x, framework) == pytest.approx(truth(circuit, x), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["padded features", "wrapped FABLE"])
def test_a_singular_point_under_jit(name):
    circuit = circuit_with(name)
    assert jacobian(ours(circuit), 0.0, "jit") == pytest.approx(truth(circuit, 0.0), abs=1e-7)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
@pytest.mark.parametrize(
    ("gate", "match"),
    [
        (
            lambda x: qml.PrepSelPrep(qml.dot([x, 1, 2], [X(0), Y(0), Z(0)]), [1, 2]),
            "amplitude of 0",
        ),
        (lambda x: qml.adjoint(padded(x)), "amplitude of 0"),
        (lambda x: qml.HilbertSchmidt(qml.RX(x, 1), qml.Hadamard(0)), "HilbertSchmidt"),
    ],
)
def test_what_has_no_derivative_is_refused(gate, match, framework):
    def circuit(x):
        qml.RY(0.4, 1)
        gate(x)
        return qml.expval(Z(0) @ X(1))

    with pytest.raises(ValueError, match=match):
        jacobian(ours(circuit), 0.3, framework)


def test_a_state_with_zeros_on_a_budget():
    circuit = circuit_with("padded features")
    assert sps.grad(ours(circuit))(pnp.array(0.0)) == pytest.approx(truth(circuit, 0.0), abs=1e-7)


@pytest.mark.parametrize("wrap", [lambda op: op, qml.adjoint, lambda op: qml.ctrl(op, 2)])
def test_a_negative_power_that_pennylane_cannot_open(wrap):
    def circuit(x, gate=lambda x: qml.pow(qml.adjoint(qml.IsingXY(x, [0, 1])), -2)):
        for wire in range(3):
            qml.RY(0.5 + wire, wire)
        wrap(gate(x))
        return qml.expval(Z(0))

    expected = truth(lambda x: circuit(x, lambda x: qml.IsingXY(2 * x, [0, 1])), 0.4)
    assert jacobian(ours(circuit), 0.4) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "gate",
    [
        lambda inputs: qml.prod(qml.Hadamard(0), qml.IsingXY(inputs, [0, 1])),
        lambda inputs: qml.BasicEntanglerLayers(np.multiply.outer(inputs, [[1, 2]]), [0, 1]),
    ],
)
def test_a_batch_inside_a_power(gate):
    def circuit(x, inputs):
        qml.evolve(X(0) + x * Z(0) @ Y(1), 0.8)
        qml.pow(gate(inputs), 2)
        return qml.expval(Z(0) + X(1))

    expected = [truth(lambda x, entry=entry: circuit(x, entry), 0.4) for entry in (0.3, 1.1)]
    found = jacobian(lambda x: ours(circuit)(x, np.array([0.3, 1.1])), 0.4)
    assert found == pytest.approx(expected, abs=1e-8)


LISTS = {
    "features": lambda x: qml.AngleEmbedding((x, 0.3), [0, 1]),
    "nested weights": lambda x: qml.adjoint(qml.BasicEntanglerLayers([[x, 2 * x]], [0, 1])),
    "SpecialUnitary": lambda x: qml.SpecialUnitary([x, 0.0, x**2], 0),
    "a term": lambda x: qml.evolve(qml.Hermitian([[x, 1.0], [1.0, 0.2]], 0) + Y(0), 1.0),
    "a state": lambda x: qml.StatePrep([pnp.cos(x), pnp.sin(x)], 0),
}


@pytest.mark.parametrize("gate", LISTS.values(), ids=LISTS)
@pytest.mark.parametrize("derivative", [qml.grad, sps.grad])
def test_a_list_of_traced_numbers(gate, derivative):
    """As when one QNode's results are another's features. Stock PennyLane can return 0."""

    def circuit(x):
        gate(x)
        return qml.expval(Z(0))

    expected = truth(circuit, 0.7)
    assert abs(expected) > 0.1
    assert derivative(ours(circuit))(pnp.array(0.7)) == pytest.approx(expected, abs=1e-8)


def mirrored(x):
    return cayley(x, REAL) * qml.math.convert_like(np.array([1.0, -1.0, 1.0]), x)


ORBITALS = {
    "real": lambda x: qml.adjoint(qml.BasisRotation([2, 0, 1], cayley(x, REAL))),
    "mirrored": lambda x: qml.BasisRotation([0, 1, 2], mirrored(x)),
    "complex": lambda x: qml.ctrl(qml.BasisRotation([0, 1, 2], cayley(x, COMPLEX)), 3),
}


def with_orbitals(name):
    def circuit(x):
        for wire in range(4):
            qml.Rot(0.3 + wire, 0.9, 0.4 - wire, wire)
        ORBITALS[name](x)
        return qml.expval(Z(0) @ X(1) + Y(1) @ X(2) + Y(0) @ X(3) + Z(2))

    return circuit


@pytest.mark.filterwarnings("ignore:Casting complex values")  # autograd, for the real `x`
@pytest.mark.parametrize(
    ("x", "framework"), [(0.0, "autograd"), (0.3, "autograd"), (0.3, "torch"), (0.3, "jit")]
)
@pytest.mark.parametrize("name", ORBITALS)
def test_a_trained_basis_rotation(name, x, framework):
    circuit = with_orbitals(name)
    assert jacobian(ours(circuit), x, framework) == pytest.approx(truth(circuit, x), abs=1e-7)


def test_the_second_derivative_of_a_basis_rotation():
    circuit = with_orbitals("real")
    expected = differences(lambda x: truth(circuit, x), 0.3, step=1e-2)
    found = qml.grad(qml.grad(ours(circuit, max_diff=2)))(pnp.array(0.3))
    assert found == pytest.approx(expected, abs=1e-5)
