"""Plain numbers of PennyLane's hardware Hamiltonians that are trained, also at exactly 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, jacobian, ours
from pennylane.pulse import (
    constant,
    drive,
    rydberg_drive,
    rydberg_interaction,
    transmon_drive,
    transmon_interaction,
)
from pulse_oracles import gradient, matrices

import pennylane_sps as sps

OBSERVABLE = X(0) + 0.5 * Y(0) + 0.3 * Z(0)
x0, y0, z0, x1, z1, observable = matrices(2, X(0), Y(0), Z(0), X(1), Z(1), OBSERVABLE)
BOTH_EXCITED = np.diag([0, 0, 0, 1.0])


def rydberg(amplitude, phase, detuning):
    field = amplitude * (np.cos(phase) * x0 - np.sin(phase) * y0) + detuning * z0
    return lambda t: np.pi * field


def transmon(frequency, amplitude, phase, carrier):
    drift = -np.pi * frequency * z0
    return lambda t: drift + 2 * np.pi * amplitude * np.sin(phase + 2 * np.pi * carrier * t) * y0


# For each case: the Hamiltonian, the parameters of its shapes, its matrix, and the trained values.
CASES = {
    "detuning": (
        lambda x: rydberg_drive(constant, 0.0, x[0], wires=0),
        [0.2],
        lambda x: rydberg(0.2, 0, x[0]),
        [0.0],
    ),
    "amplitude": (
        lambda x: rydberg_drive(x[0], 0.4, constant, wires=0),
        [0.2],
        lambda x: rydberg(x[0], 0.4, 0.2),
        [0.0],
    ),
    "amplitude under a shaped phase": (
        lambda x: rydberg_drive(x[0], constant, 0.0, wires=0),
        [0.4],
        lambda x: rydberg(x[0], 0.4, 0),
        [0.0],
    ),
    "no shape, all 0": (lambda x: rydberg_drive(*x, wires=0), [], lambda x: rydberg(*x), [0.0] * 3),
    "no shape": (lambda x: rydberg_drive(*x, wires=0), [], lambda x: rydberg(*x), [0.2, 0.0, 1.0]),
    "drive": (lambda x: drive(*x, wires=0), [], lambda x: rydberg(*x, 0), [0.0, 1.0]),
    "transmon": (
        lambda x: transmon_interaction(x[0], [], 0.0, [0]) + transmon_drive(*x[1:], wires=0),
        [],
        lambda x: transmon(*x),
        [0.0, 0.3, 1.0, 0.0],
    ),
    "transmon at rest": (
        lambda x: transmon_drive(x[0], 1.0, 0.4, wires=0),
        [],
        lambda x: transmon(0, x[0], 1.0, 0.4),
        [0.0],
    ),
}


def case(name):
    hamiltonian, parameters, model, x = CASES[name]

    def circuit(x):
        qml.evolve(hamiltonian(x))(parameters, 1.0)
        return qml.expval(OBSERVABLE)

    return ours(circuit), np.array(x), gradient(lambda x: (model(x), [0, 1]), observable, x)


@pytest.mark.parametrize("framework", ["jax", "jit"])
@pytest.mark.parametrize("name", CASES)
def test_a_plain_number_keeps_its_gradient(name, framework):
    qnode, x, expected = case(name)
    assert abs(expected[0]) > 0.1
    assert jacobian(qnode, x, framework) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
@pytest.mark.parametrize("name", ["detuning", "no shape"])
def test_a_plain_number_is_trained_in_the_other_frameworks(name, framework):
    qnode, x, expected = case(name)
    assert jacobian(qnode, x, framework) == pytest.approx(expected, abs=1e-7)


def test_a_drive_on_resonance_that_is_built_outside_the_qnode():
    def cost(detuning):
        hamiltonian = rydberg_drive(constant, 0.0, detuning, wires=0)

        def circuit():
            qml.evolve(hamiltonian)([0.2], 1.0)
            return qml.expval(X(0))

        return ours(circuit)()

    assert jax.grad(cost)(0.0) == pytest.approx(3.454915, abs=1e-6)


@pytest.mark.parametrize("route", [jax.grad, lambda f: jax.jit(jax.grad(f)), sps.grad])
def test_the_positions_of_atoms_are_trained(route):
    def circuit(r):
        atoms = rydberg_interaction([[0, 0], [0, r]])
        qml.evolve(atoms + rydberg_drive(constant, 0.0, 0.5, [0, 1]))([1.0], 1.0)
        return qml.expval(Z(0))

    def model(r):
        matrix = np.pi * (x0 + x1 + 0.5 * (z0 + z1) + 2 * 862690 / r[0] ** 6 * BOTH_EXCITED)
        return lambda t: matrix, [0, 1]

    (expected,) = gradient(model, z0, [8.0])
    assert expected == pytest.approx(0.1993, abs=1e-4)
    assert route(ours(circuit))(jnp.array(8.0)) == pytest.approx(expected, abs=1e-7)


def test_atoms_past_the_largest_distance_do_not_interact():
    def circuit(positions):
        qml.Hadamard("a"), qml.X("b"), qml.X("c")
        atoms = rydberg_interaction(positions, ["a", "b", "c"], 0.1, max_distance=1.5)
        qml.evolve(atoms + constant * Z("b"))([1.0], 1.0)
        return qml.expval(X("a"))

    found = jacobian(ours(circuit), np.array([[0, 0], [1.0, 0], [0, 2.0]]), "jit")
    slope = 6 * 0.2 * np.pi * np.sin(0.2 * np.pi)  # of cos(0.2π / r⁶) at r = 1
    assert found == pytest.approx(np.array([[-slope, 0], [slope, 0], [0, 0]]), abs=1e-8)


def test_a_number_inside_a_shape_needs_jax():
    qnode, x, _ = case("transmon at rest")
    with pytest.raises(TypeError, match=r"use jax\.grad"):
        jacobian(qnode, x, "autograd")


def test_a_constant_in_the_hamiltonian_costs_no_digits():
    def circuit(x):
        qml.evolve(1e11 * qml.I(0) + 0.3 * Z(0) + constant * (X(0) + 1e9 * qml.I(0)))([x], 1.0)
        return qml.expval(OBSERVABLE)

    (expected,) = gradient(lambda x: (lambda t: 0.3 * z0 + x[0] * x0, [0, 1]), observable, [0.7])
    for rule in (sps.PauliInsertion(), sps.Overshifted(), sps.Auto()):
        assert jax.grad(ours(circuit, rule=rule))(0.7) == pytest.approx(expected, abs=1e-8), rule
