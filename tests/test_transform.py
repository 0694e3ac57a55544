"""The transform on tapes and QNodes, and the hooks into PennyLane."""

import copy
import subprocess
import sys

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import (
    CROSS_RESONANCE,
    MIXED_AT,
    X,
    Y,
    Z,
    cross_resonance,
    differences,
    jacobian,
    mixed_circuit,
    ours,
    stock,
    truth,
)
from pennylane import numpy as pnp
from pennylane.tape import QuantumScript

import pennylane_sps as sps

DEVICE = qml.device("default.qubit")


def on_tape(tape, transform=sps.stochastic_shift, **options):
    tapes, recombine = transform(tape, **options)
    return recombine(qml.execute(tapes, DEVICE))


def plain_tape(p, **kwargs):
    hamiltonian = qml.sum(qml.s_prod(p[1], X(0) + qml.s_prod(p[2], Y(1))), Z(0) @ Z(1))
    operations = [qml.RY(p[3], 0), qml.exp(hamiltonian, 1j * p[0])]
    return QuantumScript(operations, [qml.expval(X(0) @ Z(1))], **kwargs)


@pytest.mark.parametrize("trainable", [None, [2], [0, 3]])
def test_a_tape_of_plain_numbers_follows_its_trainable_params(trainable):
    p = np.array([0.9, 0.4, -0.7, 0.3])
    expected = differences(lambda q: DEVICE.execute(plain_tape(q)), p)[[3, 0, 1, 2]]
    found = on_tape(plain_tape(p, trainable_params=trainable), sampler="gauss")
    assert np.ravel(found) == pytest.approx(expected[trainable or slice(None)], abs=1e-9)


def test_a_tape_finds_the_parameter_that_evolve_hides():
    x = pnp.array(1.0)
    gate = qml.evolve(X(0) + 2**0.5 * X(1) + qml.s_prod(x, -Z(0) @ X(1)), -1.0)
    tape = QuantumScript([gate], [qml.expval(Y(0) @ Y(1))])
    assert on_tape(tape, sampler="gauss") == pytest.approx(CROSS_RESONANCE)


def test_argnum_leaves_zeros_and_spends_nothing_on_them():
    tape = plain_tape([0.9, 0.4, -0.7, 0.3])
    everything = on_tape(tape, sampler="gauss")
    found = np.array(on_tape(tape, argnum=2, sampler="gauss"))
    assert found == pytest.approx([0, 0, float(everything[2]), 0])
    assert len(sps.stochastic_shift(tape, argnum=0)[0]) == 2


def structure(result):
    return [structure(part) for part in result] if isinstance(result, tuple) else np.shape(result)


@pytest.mark.parametrize("shots", [None, 10, (5, 6)])
@pytest.mark.parametrize("trainable", [[1], [1, 2]])
@pytest.mark.parametrize("inputs", [0.3, np.array([0.1, 0.2, 0.3])])
@pytest.mark.parametrize(
    "measurements",
    [[qml.expval(Z(0))], [qml.probs([0, 1])], [qml.var(X(0)), qml.probs([1]), qml.expval(Z(1))]],
)
def test_shapes_are_those_of_param_shift(shots, trainable, inputs, measurements):
    def tape(gate):
        operations = [qml.RX(inputs, 0), gate, qml.CRY(0.2, [0, 1])]
        return QuantumScript(operations, measurements, shots=shots, trainable_params=trainable)

    expected = structure(on_tape(tape(qml.RY(0.5, 0)), qml.gradients.param_shift))
    for broadcast in (False, True):
        found = on_tape(tape(qml.evolve(X(0) + Y(0), 0.5)), broadcast=broadcast)
        assert structure(found) == expected


def test_the_tapes_hold_the_split_evolution():
    tape = qml.workflow.construct_tape(ours(cross_resonance))(pnp.array(1.0))
    (plus, minus), _ = sps.stochastic_shift(tape, num_samples=1, seed=0)
    s = plus[0].data[-1]
    x = qml.matrix(X(0) + 2**0.5 * X(1) - Z(0) @ X(1))
    for shifted, angle in ((plus, -np.pi / 2), (minus, np.pi / 2)):
        assert qml.matrix(shifted[0]) == pytest.approx(qml.math.expm(1j * s * x))
        qml.assert_equal(shifted[1], qml.PauliRot(angle, "ZX", [0, 1]))
        assert qml.matrix(shifted[2]) == pytest.approx(qml.math.expm(1j * (1 - s) * x))
    assert f"Exp[0.00→{s:.2f}]─╭RZX(-1.57)─╭Exp[{s:.2f}→1.00]" in plus.draw(decimals=2)


def test_draw_shows_the_split_on_a_qnode():
    gradient = sps.stochastic_shift(ours(cross_resonance), sampler="gauss", num_samples=2)
    assert "Exp[0.00→0.21…]─╭RZX(±1.57)─╭Exp[0.21…→1.00]" in qml.draw(gradient)(pnp.array(1.0))


def test_the_users_tape_is_left_as_it_was():
    tape = plain_tape([0.9, 0.4, -0.7, 0.3], trainable_params=[0, 2], shots=20)
    tape = tape.copy(measurements=[qml.expval(X(0) + X(0)), qml.var(Z(1))], trainable_params=[0, 2])
    before = copy.deepcopy(tape)
    on_tape(tape)
    qml.assert_equal(tape, before)


CONVERT = {
    "autograd": pnp.array,
    "jax": jax.numpy.array,
    "torch": lambda x: torch.tensor(x, requires_grad=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("framework", CONVERT)
@pytest.mark.parametrize("point", [MIXED_AT, np.ones(3)])
def test_on_a_qnode_with_the_classical_chain_rule(device, framework, point):
    def circuit(p):
        qml.RY(p[0] * p[1], 0)
        qml.evolve(qml.dot(p, [X(0), Y(0), Z(0) @ Y(1)]), qml.math.sin(p[2]))
        return qml.expval(p[0] * Z(0) + X(1) + 2.0 * qml.I(0))

    gradient = sps.stochastic_shift(
        qml.QNode(circuit, qml.device(device, wires=2)), sampler="gauss"
    )
    found = qml.math.to_numpy(gradient(CONVERT[framework](point)))
    assert found == pytest.approx(truth(circuit, point), abs=1e-6)


def test_on_a_qnode_with_several_and_nested_arguments():
    def circuit(a, b):
        return mixed_circuit([a, b[0], b[1]])

    expected = truth(mixed_circuit, MIXED_AT)
    qnode = ours(circuit, sampler="gauss")
    by_a, by_b = sps.stochastic_shift(qnode)(pnp.array(MIXED_AT[0]), pnp.array(MIXED_AT[1:]))
    assert [by_a, *by_b] == pytest.approx(expected, abs=1e-8)
    by_b = sps.stochastic_shift(qnode)(torch.tensor(MIXED_AT[0]), CONVERT["torch"](MIXED_AT[1:]))
    assert by_b.detach().numpy() == pytest.approx(expected[1:], abs=1e-8)
    a, *b = jax.numpy.array(MIXED_AT)
    by_a, by_b = sps.stochastic_shift(qnode, argnums=[0, 1])(a, b)
    assert isinstance(by_b, list) and np.array([by_a, *by_b]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("diff_method", ["stochastic-shift", sps.stochastic_shift])
@pytest.mark.parametrize("framework", ["autograd", "jax", "jit", "torch"])
def test_execute_finds_the_interface_inside_evolve(diff_method, framework):
    def cost(x):
        gate = qml.evolve(X(0) + 2**0.5 * X(1) - x * (Z(0) @ X(1)), -1.0)
        tape = QuantumScript([gate], [qml.expval(Y(0) @ Y(1))])
        device = qml.device("lightning.qubit", wires=2)
        return qml.execute([tape], device, diff_method, gradient_kwargs={"sampler": "gauss"})[0]

    assert jacobian(cost, 1.0, framework) == pytest.approx(CROSS_RESONANCE)


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_dot_keeps_a_trainable_coefficient_of_one_outside_the_qnode(framework):
    def circuit(hamiltonian):
        qml.evolve(hamiltonian, 0.7)
        return qml.expval(X(0))

    def cost(qnode):
        return lambda p: qnode(qml.dot(p, [X(0), Y(0), Z(0)]))

    found = jacobian(cost(ours(circuit, sampler="gauss")), np.ones(3), framework)
    assert found == pytest.approx(differences(cost(stock(circuit)), np.ones(3)), abs=1e-8)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_scaled_trotter_product_keeps_its_coefficient_on_a_tape(value):
    def cost(t):
        tape = QuantumScript([qml.TrotterProduct(t * (X(0) + Z(0)), 1.0)], [qml.expval(Y(0))])
        return qml.execute([tape], DEVICE, "stochastic-shift")[0]

    assert jacobian(cost, value) == pytest.approx(2 * np.cos(2 * value))


def test_other_qnodes_and_operators_are_left_as_they_were():
    qml.assert_equal(qml.dot([1, 1.0, 2], [X(0), Y(0), Z(0)]), qml.sum(X(0), Y(0), 2 * Z(0)))
    qml.assert_equal(qml.simplify(pnp.array(0.0) * X(0) + pnp.array(1.0) * Y(0)), Y(0))
    assert qml.grad(lambda x: x * 3.0)(pnp.array(1.0)) == 3
    qnode = qml.QNode(cross_resonance, DEVICE, diff_method="parameter-shift")
    tape = qml.workflow.construct_tape(qnode, level="gradient")(1.0)
    assert type(tape[0]) is qml.ops.Exp
    with pytest.raises(qml.exceptions.QuantumFunctionError, match="not recognized"):
        qml.QNode(cross_resonance, DEVICE, diff_method="stochastic")


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_a_missing_hook_is_reported_and_the_transform_still_works():
    finished = run_python("""
import sys, pennylane as qml
from pennylane import dot
module = sys.modules["pennylane.workflow.qnode"]
hidden = module._validate_diff_method
del module._validate_diff_method
import pennylane_sps as sps
module._validate_diff_method = hidden
@qml.qnode(qml.device("default.qubit"), diff_method=sps.stochastic_shift)
def circuit(t):
    qml.evolve(dot([t, t], [qml.X(0), qml.Y(0)]), 0.5)
    return qml.expval(qml.Z(0))
print(qml.grad(circuit)(qml.numpy.array(1.0)))
""")
    assert "_validate_diff_method" in finished.stderr
    assert "diff_method=sps.stochastic_shift" in finished.stderr
    assert float(finished.stdout) == pytest.approx(-(2**0.5) * np.sin(2**0.5))


@pytest.mark.parametrize("framework", ["autograd", "jax", "jit", "torch"])
def test_the_transform_needs_no_hook(framework):
    unknown = qml.transform(  # the hooks do not recognise it
        sps.stochastic_shift.tape_transform, expand_transform=sps.stochastic_shift.expand_transform
    )
    interface = "jax" if framework == "jit" else framework
    options = {"sampler": "gauss"}
    qnode = qml.QNode(mixed_circuit, DEVICE, interface, unknown, gradient_kwargs=options)
    assert jacobian(qnode, MIXED_AT, framework) == pytest.approx(truth(mixed_circuit, MIXED_AT))
