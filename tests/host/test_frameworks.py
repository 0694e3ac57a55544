"""Values of one framework in a circuit that another differentiates."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import X, Z, jacobian, ours, truth

pytestmark = pytest.mark.filterwarnings("ignore:Contains tensors of types")  # PennyLane's own

CONSTANTS = {
    "jax": jnp.array,
    "torch": lambda value: torch.tensor(value, dtype=torch.float64),
    "tracked torch": lambda value: torch.tensor(value, dtype=torch.float64, requires_grad=True),
}


def holding(place, constant):
    def circuit(x):
        qml.RY(x if place != "time of a trained gate" else 0.2, 0)
        if place == "rotation":
            qml.RX(constant, 0)
        elif place == "coefficient":
            qml.evolve(qml.s_prod(constant, X(0)) + Z(0), 0.7)
        elif place == "time of a trained gate":
            qml.evolve(x * X(0) + Z(0), constant)
        return qml.expval(qml.s_prod(constant, Z(0)) if place == "observable" else Z(0))

    return circuit


@pytest.mark.parametrize("interface", ["auto", "autograd"])
@pytest.mark.parametrize("kind", CONSTANTS)
@pytest.mark.parametrize(
    "place", ["rotation", "coefficient", "time of a trained gate", "observable"]
)
def test_autograd_takes_the_values_of_other_frameworks_as_constants(place, kind, interface):
    qnode = ours(holding(place, CONSTANTS[kind](0.3))).update(interface=interface)
    assert jacobian(qnode, 0.4) == pytest.approx(truth(holding(place, 0.3), 0.4), abs=1e-8)


@pytest.mark.parametrize("interface", ["auto", "autograd"])
def test_autograd_trains_what_surrounds_the_parameters_of_a_pulse(interface):
    def pulsed(x):
        qml.RY(x[0], 0)
        qml.evolve(x[1] * Z(0) + qml.pulse.constant * X(0))([0.3], x[2])
        return qml.expval(Z(0))

    def steady(x):
        qml.RY(x[0], 0)
        qml.evolve(x[1] * Z(0) + 0.3 * X(0), x[2])
        return qml.expval(Z(0))

    qnode, x = ours(pulsed).update(interface=interface), [0.4, 0.9, 1.2]
    assert jacobian(qnode, x) == pytest.approx(truth(steady, x), abs=1e-8)


@pytest.mark.parametrize("place", ["rotation", "time of a trained gate"])
@pytest.mark.parametrize(
    "framework, interface",
    [("jax", "autograd"), ("jit", "autograd"), ("jax", None), ("autograd", "torch")],
)
def test_the_interface_follows_the_framework_that_differentiates(framework, interface, place):
    circuit = holding(place, 0.3)
    found = jacobian(ours(circuit).update(interface=interface), 0.4, framework)
    assert found == pytest.approx(truth(circuit, 0.4), abs=1e-8)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_only_jax_trains_the_parameters_of_a_pulse(framework):
    def circuit(x):
        qml.evolve(Z(0) + qml.pulse.constant * X(0))([x], 1.0)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match=f"ParametrizedEvolution.*{framework}.*Use jax.grad"):
        jacobian(ours(circuit), 0.4, framework)


@pytest.mark.parametrize("place", ["rotation", "coefficient"])
@pytest.mark.parametrize("outer", [jax.jit, jax.grad])
def test_autograd_inside_jax_is_refused(outer, place):
    with pytest.raises(ValueError, match=r"autograd and JAX.*Use jax.grad"):
        outer(lambda constant: jacobian(ours(holding(place, constant)), 0.4))(0.3)


@pytest.mark.parametrize("wrap", [lambda op: op, qml.adjoint, lambda op: qml.ctrl(op, 2)])
def test_a_block_encoding_takes_its_matrix_from_an_argument_of_jit(wrap):
    def circuit(x, matrix):
        qml.RY(x, 1)
        qml.Hadamard(2)
        wrap(qml.BlockEncode(matrix, [0, 1]))
        return qml.expval(Z(0))

    matrix = jnp.array([[0.9, 0.5], [0.1, -0.7]])  # large enough to be scaled down
    slope = jax.jit(jax.grad(ours(circuit)))(0.4, matrix)
    assert slope == pytest.approx(truth(lambda x: circuit(x, np.array(matrix)), 0.4))
    with pytest.raises(ValueError, match=r"BlockEncode.* is trainable"):
        jax.grad(ours(circuit), 1)(0.4, matrix)
