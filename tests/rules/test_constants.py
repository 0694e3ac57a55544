"""A constant in a Hamiltonian or an observable changes no derivative, however large it is."""

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, jacobian, metric_truth, ours, stock, truth
from pennylane import numpy as pnp

import pennylane_sps as sps

HUGE = 1e11
RULES = [
    sps.PauliInsertion(),
    sps.Auto(),
    sps.Reflection(),
    sps.Overshifted(),
    sps.EffectiveGenerator(),
]


def hamiltonian(x, constant, wires=2):
    chain = qml.sum(*(X(wire) @ X(wire + 1) for wire in range(wires - 1)))
    return Z(0) + x * chain + Y(1) + constant * qml.I(0)


GATES = {
    "in the drift": lambda x, c: qml.evolve(hamiltonian(x, c), 1),
    "trained": lambda x, c: qml.evolve(hamiltonian(x, c * x), 1),
    "with a trained time": lambda x, c: qml.evolve(hamiltonian(0.7, c), x),
    "commuting": lambda x, c: qml.evolve(x * (X(0) + c * qml.I(0)) + x**2 * X(0) @ X(1), 1),
    "in a product": lambda x, c: qml.TrotterProduct(hamiltonian(x, c), 1.0, n=2, order=2),
}


def measured(gate, constant, offset=0.0):
    def circuit(x):
        gate(x, constant)
        return qml.expval(Z(0) + offset * qml.I(0))

    return circuit


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
@pytest.mark.parametrize("name", GATES)
def test_a_global_phase_costs_no_digits(name, rule):
    qnode, plain = ours(measured(GATES[name], HUGE), rule=rule), measured(GATES[name], 0.0)
    assert qnode(0.7) == pytest.approx(stock(plain)(0.7), abs=1e-12)
    assert jacobian(qnode, 0.7) == pytest.approx(truth(plain, 0.7), abs=1e-7)


@pytest.mark.parametrize("device", ["lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("lowering", ["auto", "unitary"])
def test_on_other_devices(device, lowering):
    circuit = measured(GATES["in the drift"], HUGE)
    found = jacobian(ours(circuit, device, wires=2, lowering=lowering, rule=sps.Auto()), 0.7)
    assert found == pytest.approx(-1.155722, abs=1e-6)


def test_on_a_gate_wide_enough_for_its_circuits_to_share_states():
    def gate(x, constant):
        qml.evolve(hamiltonian(x, constant, wires=6), 1)

    found = jacobian(ours(measured(gate, HUGE)), 0.7)
    assert found == pytest.approx(truth(measured(gate, 0.0), 0.7), abs=1e-8)


def test_under_noise():
    def gate(x, constant):
        sps.LindbladEvolution(hamiltonian(x, constant), 1.0, [0.3 * Z(0)])

    found = jacobian(ours(measured(gate, HUGE), "default.mixed"), 0.7)
    assert found == pytest.approx(truth(measured(gate, 0.0), 0.7, "default.mixed"), abs=1e-8)


def test_in_a_pulse():
    def gate(x, constant):
        pulse = Z(0) + Y(1) + constant * qml.I(0) + qml.pulse.constant * (X(0) @ X(1))
        qml.evolve(pulse)([x], 1.0)

    assert jacobian(ours(measured(gate, HUGE)), 0.7, "jax") == pytest.approx(-1.155722, abs=1e-6)


def test_in_the_metric():
    found = sps.metric_tensor(ours(measured(GATES["trained"], HUGE)))(pnp.array(0.7))
    assert found == pytest.approx(metric_truth(measured(GATES["trained"], 0.0), 0.7), abs=1e-6)


def test_the_state_keeps_the_phase():
    def circuit():
        qml.evolve(hamiltonian(0.7, 100.0), 1)
        return qml.state()

    assert ours(circuit)() == pytest.approx(stock(circuit)())


@pytest.mark.parametrize("derivative", [qml.grad, sps.grad])
def test_a_constant_in_the_observable(derivative):
    qnode = ours(measured(GATES["in the drift"], 0.0, HUGE), rule=sps.Auto())
    assert derivative(qnode)(pnp.array(0.7)) == pytest.approx(-1.155722, abs=1e-6)


def test_a_huge_phase_excuses_no_imaginary_term():
    with pytest.raises(ValueError, match="not unitary"):
        ours(measured(lambda x, c: qml.evolve(hamiltonian(x, c) + 1j * Y(0)), HUGE))(np.array(0.7))
