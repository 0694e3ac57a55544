"""Our operations as citizens of PennyLane."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest
from oracles import MIXED_AT, X, Y, Z, jacobian, mixed_circuit, ours, truth
from pennylane import numpy as pnp

import pennylane_sps as sps


def lifted(gate, device="default.qubit", **options):
    def circuit(x):
        gate(x)
        return qml.expval(Z(0))

    tape = qml.tape.make_qscript(circuit)(pnp.array(0.4))
    forward = sps.stochastic_shift.expand_transform(tape, **options)[0][0]
    gradient = sps.stochastic_shift(tape, device=qml.device(device), num_samples=2, **options)[0][0]
    return [*forward.operations, *gradient.operations]


def evolve(x):
    qml.evolve(X(0) + qml.s_prod(x, Z(0) @ Y(1)) + qml.s_prod(2 * x, Y(0)), 0.7)


def lindblad(x):
    return sps.LindbladEvolution(
        X(0) + qml.s_prod(x, Z(0) @ Y(1)), 0.7, [0.3 * Z(0), 0.1 * np.eye(4)]
    )


def pulse(x):
    qml.evolve(Z(0) + qml.pulse.constant * (X(0) @ Y(1)))([0.4], 1.0)


def pulse_operations():
    tape = qml.tape.QuantumScript(qml.tape.make_qscript(pulse)(0.4).operations, [qml.expval(Z(0))])
    return sps.stochastic_shift(tape, num_samples=1)[0][0].operations


OPERATIONS = {
    "plain": lambda: lifted(evolve, broadcast=False),
    "broadcast": lambda: lifted(evolve),
    "product": lambda: lifted(
        lambda x: qml.TrotterProduct(X(0) + x * Z(0), 0.7, n=3), broadcast=False
    ),
    "drift": lambda: lifted(evolve, rule=sps.DriftLimited(), broadcast=False),
    "lindblad": lambda: [lindblad(0.4), *lifted(lindblad, "default.mixed")],
    "pulse": pulse_operations,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_are_valid(name):
    for op in OPERATIONS[name]():
        if op.batch_size is not None:  # assert_valid expects one matrix
            op = qml.ops.functions.bind_new_parameters(
                op,
                [
                    d[0] if np.ndim(d) > n else d
                    for d, n in zip(op.data, op.ndim_params, strict=True)
                ],
            )
        # That check compares with PennyLane's parameter-shift rule, which these gates do not have.
        qml.ops.functions.assert_valid(op, skip_differentiation=True)


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_backpropagation_through_our_evolution(framework):
    (template,) = lifted(evolve)[:1]

    def circuit(p):
        qml.ops.functions.bind_new_parameters(template, [p[0], p[1], 0.2, p[2]]).queue()
        return qml.probs()

    qnode = qml.QNode(circuit, qml.device("default.qubit"), diff_method="backprop")
    assert jacobian(qnode, MIXED_AT, framework) == pytest.approx(truth(circuit, MIXED_AT), abs=1e-9)


@pytest.mark.parametrize("name", ["plain", "broadcast", "product", "drift", "pulse"])
def test_pickling_and_mapping_wires_keep_the_matrix(name):
    for op in OPERATIONS[name]():
        mapped = qml.map_wires(pickle.loads(pickle.dumps(op)), {0: "a", 1: 0})
        assert mapped.wires.tolist() == [{0: "a", 1: 0}[wire] for wire in op.wires]
        assert qml.matrix(mapped) == pytest.approx(qml.matrix(op))


def test_the_kraus_matrices_of_lindblad_evolution():
    decay = sps.LindbladEvolution(0 * Z(0), 2.0, [0.25 * (X(0) + 1j * Y(0))])
    kraus = decay.decomposition()[0].kraus_matrices()
    expected = qml.AmplitudeDamping.compute_kraus_matrices(1 - np.exp(-0.5))
    found, exact = (sum(np.kron(k, k.conj()) for k in matrices) for matrices in (kraus, expected))
    assert found == pytest.approx(exact)


@pytest.mark.parametrize("level", ["user", "gradient", "device"])
def test_drawing_and_specs(level):
    qnode, x = ours(mixed_circuit), pnp.array(MIXED_AT)
    assert ("Exp(" if level == "user" else "Evolution") in qml.draw(qnode, level=level)(x)
    assert qml.specs(qnode, level=level)(x).resources.depth == 3
    figure, axes = qml.draw_mpl(qnode, level=level, decimals=2)(x)
    assert axes.texts
    plt.close(figure)


def test_a_qnode_under_map_wires():
    qnode = qml.map_wires(ours(mixed_circuit, sampler="gauss"), {0: "b", 1: "a"})
    assert jacobian(qnode, MIXED_AT) == pytest.approx(truth(mixed_circuit, MIXED_AT))


@pytest.mark.parametrize("broadcast", [None, False])
def test_an_execution_cache_never_confuses_two_circuits(broadcast):
    qnode = ours(mixed_circuit, sampler="gauss", broadcast=broadcast).update(cache={})
    for shift in (0, 0, 1e-7, 0.3):
        point = MIXED_AT + np.array([0, shift, 0])
        assert jacobian(qnode, point) == pytest.approx(truth(mixed_circuit, point), abs=1e-9)
    with qml.Tracker(qnode.device) as tracker:
        jacobian(qnode, MIXED_AT)
    assert not tracker.totals.get("executions")


@pytest.mark.slow
@pytest.mark.parametrize(
    "device", ["default.qubit", "lightning.qubit", "default.mixed", "cirq.simulator"]
)
@pytest.mark.parametrize("lowering", ["auto", "trotter"])
@pytest.mark.filterwarnings("error::pennylane.exceptions.DecompositionWarning")
def test_with_graph_decomposition(device, lowering):
    expected = truth(mixed_circuit, MIXED_AT)
    qml.decomposition.enable_graph()
    try:
        qnode = ours(
            mixed_circuit, device, wires=2, sampler="gauss", num_samples=5, lowering=lowering
        )
        assert jacobian(qnode, MIXED_AT) == pytest.approx(expected, abs=1e-2)
    finally:
        qml.decomposition.disable_graph()


@pytest.mark.parametrize(
    "route", [jax.grad, qml.grad, sps.stochastic_shift, sps.grad, sps.metric_tensor]
)
def test_program_capture_is_refused(route):
    qml.capture.enable()
    try:
        with pytest.raises(NotImplementedError, match=r"qml.capture.disable\(\)"):
            route(ours(mixed_circuit, wires=2))(jax.numpy.array(MIXED_AT))
    finally:
        qml.capture.disable()
