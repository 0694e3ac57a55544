"""``qml.SparseHamiltonian`` in evolutions and observables. The truth comes from dense matrices."""

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, jacobian, ours, truth
from pennylane import numpy as pnp
from scipy.sparse import csr_matrix

import pennylane_sps as sps

MATRIX = qml.matrix(Y(0) @ Y(1) + 0.4 * X(0) @ Y(1) + 0.3 * Z(1) + 0.2 * qml.I(0))
AT = np.array([1.0, 0.4])
USES = {
    "evolution": lambda p, term: qml.evolve(term() / p[0] - term() * p[1] + X(1), 0.7),
    "alone": lambda p, term: qml.expval(term()),
    "sum": lambda p, term: qml.expval(p[0] * term() + p[1] * Z(0) + 2 * term()),
    "product": lambda p, term: qml.expval((p[0] * term()) @ Z(2)),
    "variance": lambda p, term: qml.var(p[0] * term()),
}


def sparse():
    return qml.SparseHamiltonian(csr_matrix(MATRIX), [1, 0])


def using(use, term=sparse):
    def circuit(p):
        qml.RY(p[1], 0)
        qml.RX(0.5, 1)
        used = USES[use](p, term)
        return qml.expval(Z(0) + X(1)) if isinstance(used, qml.operation.Operator) else used

    return circuit


def expected(use):
    return truth(using(use, lambda: qml.Hermitian(MATRIX, [1, 0])), AT)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
@pytest.mark.parametrize("use", USES)
def test_as_a_diff_method(use, framework):
    assert jacobian(ours(using(use)), AT, framework) == pytest.approx(expected(use), abs=1e-7)


@pytest.mark.parametrize("use", USES)
def test_as_a_transform(use):
    found = sps.stochastic_shift(ours(using(use)))(pnp.array(AT))
    assert found == pytest.approx(expected(use), abs=1e-7)


def test_with_shots():
    shots = 10**5
    error = np.abs(np.linalg.eigvalsh(MATRIX)).sum() / np.sqrt(shots)  # above the standard error
    found = jacobian(ours(using("alone"), shots=shots), AT)
    assert found == pytest.approx(expected("alone"), abs=4 * error)


def test_on_more_wires_than_a_dense_matrix_may_have():
    wires = range(11)
    term = qml.SparseHamiltonian(qml.prod(*map(X, wires)).sparse_matrix(), wires)

    def circuit(x):
        qml.evolve(x * term, 0.5)
        return qml.expval(Z(0))

    assert jacobian(ours(circuit), 0.3) == pytest.approx(-np.sin(0.3))


def test_a_wide_observable_is_not_expanded():
    matrix = csr_matrix(([1.0, 1.0], ([0, 256], [256, 0])), shape=(512, 512))  # of 256 words

    def circuit(p):
        qml.RY(p[0], 0)
        return qml.expval(p[1] * qml.SparseHamiltonian(matrix, range(9)))

    qnode = ours(circuit)
    with qml.Tracker(qnode.device) as tracker:
        assert jacobian(qnode, [0.3, 2.0]) == pytest.approx([2 * np.cos(0.3), np.sin(0.3)])
    assert np.size(tracker.history["results"][0]) == 1
