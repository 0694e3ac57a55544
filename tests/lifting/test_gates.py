"""Gates as people write them, against differences of PennyLane's own forward values."""

import numpy as np
import pennylane as qml
import pytest
from oracles import (
    X,
    Y,
    Z,
    gradient_circuits,
    in_turn,
    is_unbiased,
    jacobian,
    ours,
    stock,
    truth,
)
from pennylane import numpy as pnp

A = np.array([[0.3, 0.2 - 0.5j], [0.2 + 0.5j, -0.8]])


def h(p):
    return 0.7 * X(0) + p[0] * (Z(0) @ Z(1)) + p[1] * Y(1) + 0.4 * qml.I(0)


def ladder(p):
    amplitude = p[0] * qml.math.exp(1j * p[1])
    return amplitude * (X(0) + 1j * Y(0)) + qml.math.conj(amplitude) * (X(0) - 1j * Y(0))


class Layer(qml.operation.Operation):
    grad_method = None

    @staticmethod
    def compute_decomposition(p, wires):
        return [qml.RX(p[2], wires[0]), qml.evolve(h(p), 0.6)]


GATES = {
    "evolve": lambda p: qml.evolve(h(p), p[2]),
    "evolve, fixed time": lambda p: qml.evolve(h(p), 0.8),
    "exp": lambda p: qml.exp(h(p), 1j * p[2]),
    "exp, i inside": lambda p: qml.exp(-1j * p[2] * h(p)),
    "exp, i in each term": lambda p: qml.exp(1j * p[0] * X(0) + 0.5j * Z(0) @ Y(1), p[2]),
    "nested sums": lambda p: qml.evolve(p[2] * (X(0) + p[0] * (Y(0) + p[1] * Z(1))) + X(1)),
    "products": lambda p: qml.evolve((X(0) + p[0] * Z(0)) @ (p[1] * Y(1) + Z(1)) + p[2] * Y(0)),
    "square": lambda p: qml.evolve((p[0] * X(0) + p[1] * Z(1) + Y(1)) ** 2 + Z(0), p[2]),
    "repeated words": lambda p: qml.evolve(p[0] * X(0) + Z(0) + p[1] * X(0) + p[0] * X(1) @ Z(0)),
    "cancelling words": lambda p: qml.evolve(p[0] * X(0) + Z(0) @ Y(1) - p[1] * X(0)),
    "dot": lambda p: qml.evolve(qml.dot(p, [X(0), Z(0) @ Z(1), Y(1)]), 0.9),
    "Hamiltonian": lambda p: qml.evolve(qml.Hamiltonian(p, [X(0), Z(0) @ Z(1), Y(1)]), 0.9),
    "scaled Hamiltonian": lambda p: qml.evolve(
        Z(0) + p[0] * qml.Hamiltonian([0.5, 2.0], [X(0), Y(1)]), p[1]
    ),
    "Hamiltonian and term": lambda p: qml.evolve(
        2 * qml.Hamiltonian([0.5, 1.0], [X(0), Y(1)]) + p[0] * Z(0), p[1]
    ),
    "simplified": lambda p: qml.evolve(qml.simplify(h(p)), p[2]),
    "simplified, not Pauli": lambda p: qml.evolve(
        qml.simplify(p[0] * qml.Hadamard(0) + p[1] * (Y(0) @ qml.Hermitian(A, 1)) + X(0)), p[2]
    ),
    "TrotterProduct, scaled, not Pauli": lambda p: qml.TrotterProduct(
        p[1] * (qml.Hadamard(0) + Y(0) @ X(1)), 1.0
    ),
    "added number": lambda p: qml.evolve(X(0) + Z(0) @ Y(1) + p[0], p[1]),
    "complex amplitude": lambda p: qml.evolve(ladder(p) + Z(0) @ X(1), p[2]),
    "Hermitian": lambda p: qml.evolve(p[0] * qml.Hermitian(A, 0) + p[1] * X(0) @ X(1), p[2]),
    "trainable Hermitian": lambda p: qml.evolve(
        qml.Hermitian(p[0] * qml.math.convert_like(A, p[0]), 0) + Y(0) @ X(1), p[1]
    ),
    "Projector": lambda p: qml.evolve(p[0] * qml.Projector([1, 0], [1, 0]) + p[1] * X(0), p[2]),
    "Hadamard": lambda p: qml.evolve(p[0] * qml.Hadamard(0) @ Z(1) + p[1] * Y(0), p[2]),
    "one word": lambda p: qml.exp(p[0] * X(0) @ Y(1), 1j * p[1]),
    "SpecialUnitary": lambda p: qml.SpecialUnitary(p, [1]),
    "SpecialUnitary, 2": lambda p: qml.SpecialUnitary(qml.math.concatenate([p / 3] * 5), [1, 0]),
    "ApproxTimeEvolution": lambda p: qml.ApproxTimeEvolution(h(p), p[2], 3),
    "CommutingEvolution": lambda p: qml.CommutingEvolution(
        p[0] * X(0) @ Y(1) + p[1] * Y(0) @ X(1), p[2]
    ),
    "TrotterProduct, 1": lambda p: qml.TrotterProduct(h(p), p[2], n=3),
    "TrotterProduct, 2": lambda p: qml.TrotterProduct(h(p), p[2], n=2, order=2),
    "TrotterProduct, 4": lambda p: qml.TrotterProduct(h(p), p[2], n=1, order=4),
    "TrotterProduct, scaled": lambda p: qml.TrotterProduct(p[2] * h(p), 0.7, n=2),
    "TrotterProduct, Hamiltonian": lambda p: qml.TrotterProduct(
        qml.Hamiltonian(p, [X(0), Z(0) @ Z(1), Y(1)]), 0.7, n=2
    ),
    "TrotterProduct, nested": lambda p: qml.TrotterProduct(
        qml.sum(p[0] * X(0) + Z(0), p[1] * qml.Hadamard(1), Y(0) @ Y(1)), p[2], n=2, order=2
    ),
    "product of gates": lambda p: qml.prod(qml.evolve(h(p), 0.3), qml.exp(X(0) + p[2] * Z(0), 1j)),
    "ControlledSequence": lambda p: qml.ControlledSequence(qml.evolve(h(p), 0.4), control=[2, 3]),
    "own template": lambda p: Layer(p, wires=[0, 1]),
    "QDrift": lambda p: qml.QDrift(X(0) + 0.5 * Z(0) @ Y(1), p[0], n=4, seed=1),
    "trainable power of a rotation": lambda p: qml.pow(qml.RX(0.7, 0), p[0]),
}
# The same gates, written so that PennyLane alone gets their forward values right.
PLAINLY = {
    "scaled Hamiltonian": lambda p: qml.evolve(Z(0) + p[0] * (0.5 * X(0) + 2 * Y(1)), p[1]),
    "Hamiltonian and term": lambda p: qml.evolve(X(0) + 2 * Y(1) + p[0] * Z(0), p[1]),
    "TrotterProduct, scaled": lambda p: qml.TrotterProduct(h(p), 0.7 * p[2], n=2),
    "TrotterProduct, scaled, not Pauli": lambda p: qml.TrotterProduct(
        qml.Hadamard(0) + Y(0) @ X(1), p[1]
    ),
    "ControlledSequence": lambda p: [qml.ctrl(qml.evolve(h(p), 0.4 * k), 4 - k) for k in (1, 2)],
}
WRAPPERS = {
    "adjoint": qml.adjoint,
    "square": lambda op: qml.pow(op, 2),
    "inverse cube": lambda op: qml.pow(op, -3),
    "ctrl": lambda op: qml.ctrl(op, 2),
    "nested": lambda op: qml.adjoint(qml.ctrl(qml.pow(op, 2), [3, 2], control_values=[0, 1])),
}
POINT = np.array([0.4, -0.8, 0.9])


def around(gate):
    def circuit(p):
        for wire in range(4):
            qml.Rot(0.3 + wire, 0.9, 0.2 * wire, wire)
        gate(p)
        return qml.expval(Z(0) @ X(1) + 0.5 * Y(0) + Y(1) @ X(2) + 0.3 * X(2))

    return circuit


def check(circuit, point, framework="autograd", oracle=None):
    qnode, oracle = ours(circuit, sampler="gauss"), oracle or circuit
    for values in (point, pnp.array(point)):
        assert qnode(values) == pytest.approx(stock(oracle)(point), abs=1e-10)
    assert jacobian(qnode, point, framework) == pytest.approx(truth(oracle, point), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name, framework", in_turn(GATES))
def test_gate(name, framework):
    check(around(GATES[name]), POINT, framework, around(PLAINLY.get(name, GATES[name])))


@pytest.mark.slow
@pytest.mark.parametrize("point", [[0.0] * 3, [1.0] * 3])
@pytest.mark.parametrize("name", GATES)
def test_gate_at_zeros_and_ones(name, point):
    circuit, point = around(GATES[name]), np.array(point)
    expected = truth(around(PLAINLY.get(name, GATES[name])), point + 1e-11)
    assert jacobian(ours(circuit, sampler="gauss"), point) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    "name",
    [
        "evolve",
        "exp",
        "SpecialUnitary",
        "ApproxTimeEvolution",
        "CommutingEvolution",
        "TrotterProduct, 2",
    ],
)
def test_wrapped_gate(name, wrapper):
    def by_matrix(p):
        with qml.QueuingManager.stop_recording():
            op = GATES[name](p)
            matrix = qml.matrix(op, wire_order=op.wires)
        WRAPPERS[wrapper](qml.QubitUnitary(matrix, op.wires))

    qnode = ours(around(lambda p: WRAPPERS[wrapper](GATES[name](p))), sampler="gauss")
    assert jacobian(qnode, POINT) == pytest.approx(truth(around(by_matrix), POINT), abs=1e-8)


@pytest.mark.parametrize("value", [0.0, 0.6])
@pytest.mark.parametrize("term", [lambda x: x * qml.I(0), lambda x: x])
def test_an_identity_term_matters_under_control(value, term):
    circuit = around(lambda x: qml.ctrl(qml.evolve(X(0) + Z(0) + term(x), 0.7), 2))
    assert abs(truth(circuit, value)) > 0.01
    check(circuit, np.array(value))


def test_a_fractional_power_is_right_or_refused():
    check(around(lambda p: qml.pow(qml.evolve(h(p), 0.5), 0.3)), POINT)
    with pytest.raises(ValueError, match="fractional power of Evolution"):
        ours(around(lambda p: qml.pow(qml.evolve(h(p), 5.0), 0.3)))(POINT)


@pytest.mark.parametrize("lowering", ["auto", "trotter", "unitary", "native"])
def test_any_wire_labels_keep_their_order(lowering):
    def circuit(x):
        qml.evolve(0.1 * qml.I("z") + x * X("b") @ Z(-3) + Y("b") + 0.6 * X(-3), 0.8)
        return qml.probs()

    qnode = ours(circuit, sampler="gauss", lowering=lowering, trotter_error=1e-4)
    assert jacobian(qnode, 0.4) == pytest.approx(truth(circuit, 0.4), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("point", [POINT, np.array([0.0, 1.0, 1.0])])
@pytest.mark.parametrize(
    "transform", [lambda qnode: qml.map_wires(qnode, {0: 1, 1: 0}), qml.simplify, qml.compile]
)
@pytest.mark.parametrize(
    "name", ["evolve", "ApproxTimeEvolution", "CommutingEvolution", "TrotterProduct, 2"]
)
def test_under_transforms_of_the_qnode(name, transform, point):
    circuit = around(GATES[name])
    found = jacobian(transform(ours(circuit, sampler="gauss")), point)
    assert found == pytest.approx(truth(circuit, point), abs=1e-8)


def trotterised(steps, order):
    def circuit(x):
        qml.TrotterProduct(X(0) + x * Z(0) + 0.5 * Y(0), 1.3, n=steps, order=order)
        return qml.expval(X(0))

    return circuit


# With 8 draws there are 4 strata. If each has an even number of steps, no mirrored pair shares one.
@pytest.mark.parametrize("steps, circuits", [(3, 6), (8, 16), (504, 16)])
def test_the_cost_of_a_product_formula_does_not_grow_with_its_steps(steps, circuits):
    assert gradient_circuits(ours(trotterised(steps, 1), num_samples=8), 0.4) == circuits


def test_draws_of_one_step_share_their_circuits():
    """A mirrored pair over three steps takes the outer two, or the middle one twice."""
    circuit = trotterised(3, 1)
    found = {gradient_circuits(ours(circuit, num_samples=2, seed=k), 0.4) for k in range(40)}
    assert found == {2, 4}


def test_few_occurrences_are_enumerated_exactly():
    circuit = trotterised(3, 2)
    assert jacobian(ours(circuit), 0.4) == pytest.approx(truth(circuit, 0.4), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("order, steps", [(1, 4), (4, 1)])
def test_sampled_occurrences_are_unbiased_for_the_product_that_runs(order, steps):
    circuit = trotterised(steps, order)
    qnode = ours(circuit, num_samples=3, seed=np.random.default_rng(0))
    samples = [jacobian(qnode, 0.4) for _ in range(400)]
    assert is_unbiased(samples, truth(circuit, 0.4))
    if order == 1:  # the exact evolution has another gradient
        assert not is_unbiased(samples, truth(trotterised(50, 2), 0.4))


def test_gauss_warns_when_it_cannot_take_every_occurrence():
    with pytest.warns(UserWarning, match="drawn at random"):
        assert gradient_circuits(ours(trotterised(40, 1), sampler="gauss", num_samples=4), 0.4) == 8
