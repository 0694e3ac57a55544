"""On a back end that states its errors, a gate goes as the product with the least error in all."""

import numpy as np
import pennylane as qml
import pytest
import stand_ins
from oracles import X, Y, Z, ours, stock, truth
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_sps as sps
from pennylane_sps.kernels.pauli import PauliSum
from pennylane_sps.lowering.blocks import Probe, factors_of, layers_of

AT = pnp.array(0.5)
WARNING = "Trotter product of 12 two-qubit gates.*least total error"


def halves(x):
    """The terms on each pair of wires."""
    first = x * X(0) @ X(1) + 0.5 * Y(0) @ Y(1) - 0.4 * Z(0) @ Z(1) + 0.3 * X(0) + 0.2 * Z(1)
    return first, 0.4 * X(1) @ X(2) - 0.3 * Y(1) @ Y(2) + 0.3 * Z(1) @ Z(2) + 0.4 * X(2)


def chain(x, time=0.9):
    with qml.QueuingManager.stop_recording():
        hamiltonian = qml.sum(*halves(x))
    qml.evolve(hamiltonian, time)
    return qml.expval(Z(0))


@pytest.fixture
def manila(monkeypatch):
    """It states the errors of five qubits in a line, and has none that it does not undo."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    return stand_ins.ibm_mitigating(monkeypatch, 3, seed=1, backend=FakeManilaV2())


def lifted(qnode, *args):
    return qml.workflow.construct_tape(qnode, level="gradient")(*args)


@pytest.mark.slow
def test_the_forward_circuit_and_the_gradient_are_one_product(manila):
    qnode = ours(chain, manila.device, 64_000, rule=sps.Reflection())
    with pytest.warns(UserWarning, match=WARNING):
        pairs = [op.wires.tolist() for op in lifted(qnode, 0.5).operations]
        found = sps.estimate_gradient(qnode, total_shots=640_000)(AT)
        value = qnode(0.5)
        by_hand = sps.stochastic_shift(qnode)(AT)

    def product(x):
        with qml.QueuingManager.stop_recording():
            terms = halves(x)
        for pair, share in zip(pairs, (1 / 3, 2 / 3, 2 / 3, 1 / 3), strict=True):
            qml.evolve(terms[pair[0]], 0.9 * share)
        return qml.expval(Z(0))

    assert value == pytest.approx(stock(product)(0.5), abs=0.025)
    assert abs(found.value - truth(product, AT)) < 5 * found.std_error
    assert abs(found.value - truth(chain, AT)) > 5 * found.std_error
    assert by_hand == pytest.approx(truth(product, AT), abs=0.02)
    assert manila.deepest == 12


def test_the_choice_does_not_depend_on_what_is_trained(manila):
    qnode, layouts = ours(chain, manila.device, 100), []

    def record(x):
        layouts.append([op.wires for op in lifted(qnode, x).operations])
        return x

    with pytest.warns(UserWarning, match=WARNING):
        record(0.5)
        qml.grad(record)(AT)
    assert layouts[0] == layouts[1]


@pytest.mark.parametrize("options", [{"trotter_error": 1e-3}, {"lowering": "unitary"}])
def test_a_user_who_chose_an_accuracy_keeps_it(options, manila):
    assert len(lifted(ours(chain, manila.device, 100, **options), 0.5).operations) == 1


def test_a_tape_keeps_one_derivative_for_each_of_its_parameters(manila):
    tape = qml.tape.make_qscript(chain, shots=100)(AT)
    tapes, combine = sps.stochastic_shift(tape, device=manila.device, num_samples=2)
    assert np.shape(combine(np.ones(len(tapes)))) == ()


def test_a_long_evolution_stays_exact(manila):
    assert len(lifted(ours(chain, manila.device, 100), 0.5, 5.0).operations) == 1


def test_the_error_counts_a_derivative_where_the_value_is_exact():
    words, strength = ("ZZI", "IXX"), 0.3
    layers = layers_of(words)
    factors = factors_of(layers, sweeps=1)
    found = Probe(PauliSum(words, np.array([strength, 0.0])), layers).error(factors)
    zz, xx = (qml.matrix(op, range(3)) for op in (Z(0) @ Z(1), X(1) @ X(2)))
    difference = expm(1e-6j * xx) @ expm(1j * strength * zz) - expm(
        1j * (strength * zz + 1e-6 * xx)
    )
    assert found == pytest.approx(np.linalg.norm(difference) / 8**0.5 / 1e-6, rel=0.05)
