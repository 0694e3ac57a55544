"""Bad input is refused by name, before any circuit runs."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import X, Y, Z, cross_resonance, jacobian, ours
from pennylane.tape import QuantumScript

import pennylane_sps as sps


def refuses(qnode, match, framework="autograd", x=0.5):
    with qml.Tracker(qnode.device) as tracker, pytest.raises(Exception, match=match) as caught:
        jacobian(qnode, x, framework)
    assert framework == "jit" or caught.type is ValueError  # jit wraps what a callback raises
    assert not tracker.totals.get("executions")


def with_gate(gate, measure=lambda: qml.expval(Z(0))):
    def circuit(x):
        gate(x)
        return measure()

    return circuit


def good(x):
    qml.evolve(X(0) + x * Z(0))


BAD_GATES = {
    "real exponent": (lambda x: qml.exp(X(0) + x * Z(0)), "Exp is not unitary"),
    "complex time": (lambda x: qml.evolve(X(0) + Z(0), x + 0.1j), "Evolution is not unitary"),
    "non-Hermitian term": (lambda x: qml.evolve(x * X(0) @ Y(0) + Z(0)), "not unitary"),
    "non-unitary direction": (lambda x: qml.exp(1j * X(0) + (x - 0.5) * Z(0)), "not unitary"),
    "NaN": (lambda x: qml.evolve(np.nan * X(0) + x * Z(0)), "Evolution has a NaN"),
    "infinite time": (lambda x: qml.evolve(X(0) + x * Z(0), np.inf), "NaN or infinite"),
    "NaN in an ordinary gate": (lambda x: (qml.RX(np.nan, 0), good(x)), "RX has a NaN"),
    "trainable matrix": (
        lambda x: qml.QubitUnitary(qml.RX.compute_matrix(x), 0),
        "QubitUnitary is trainable, but has no",
    ),
    "trainable power": (lambda x: qml.pow(qml.evolve(X(0) + Z(0)), x), "exponent of qml.pow"),
    "root of a product": (
        lambda x: qml.pow(qml.TrotterProduct(X(0) + x * Z(0), 1.0), 0.5),
        "product formula TrotterProduct",
    ),
    "postselection": (lambda x: (good(x), qml.measure(0, postselect=1)), "postselects"),
    "left-over Hamiltonian": (
        lambda x: qml.evolve(qml.dot(*(X(0) + x * Z(0)).terms())),
        "applied as a gate.*outside the QNode",
    ),
    "wide matrix term": (
        lambda x: qml.evolve(x * qml.Projector([0] * 11, range(11)) + X(0)),
        "Projector.*limited to 10 wires",
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("framework", ["autograd", "jax", "jit", "torch"])
@pytest.mark.parametrize("name", BAD_GATES)
def test_bad_gate(name, framework):
    gate, match = BAD_GATES[name]
    refuses(ours(with_gate(gate)), match, framework)


@pytest.mark.parametrize(
    "options, match",
    [
        ({"samples": 3}, "Unknown option 'samples'.*num_samples, sampler, rule"),
        ({"sampler": "sobol"}, "sampler='sobol'.*'stratified', 'uniform', 'gauss'"),
        ({"lowering": "qasm"}, "'auto', 'unitary', 'trotter', 'native'"),
        ({"num_samples": 0}, "num_samples=0.*positive integer"),
        ({"num_samples": 2.5}, "num_samples=2.5"),
        ({"num_samples": True}, "num_samples=True"),
        ({"rule": "nyquist"}, r"sps.Nyquist\(\)"),
        ({"rule": sps.Nyquist}, "Give an instance"),
        ({"seed": -1}, "seed=-1"),
        ({"seed": "a"}, "Generator"),
        ({"broadcast": "yes"}, "broadcast='yes'"),
        ({"trotter_error": 0}, "trotter_error=0"),
        ({"environment": ["bath"]}, r"\['bath'\].*neither in the circuit"),
        ({"num_samples": 10**6}, "2,000,000 circuits.*max_circuits=200,000"),
        ({"max_circuits": 3}, "max_circuits=3"),
        ({"epsilon": 0.1}, r"rule=sps.DriftLimited\(epsilon\)"),
        ({"argnum": 4}, "argnum=4"),
    ],
)
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_bad_option(options, match, framework):
    refuses(ours(cross_resonance, **options), match, framework)


@pytest.mark.parametrize(
    "measure, shots",
    [
        (qml.state, None),
        (lambda: qml.purity(0), None),
        (lambda: qml.vn_entropy(0), None),
        (lambda: qml.sample(Z(0)), 10),
        (qml.counts, 10),
    ],
)
@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_a_measurement_without_a_gradient(measure, shots, framework):
    qnode = ours(with_gate(good, measure), shots=shots)
    if framework != "torch":
        refuses(qnode, "has no gradient", framework)
    elif measure is not qml.counts:  # Torch cannot tell that a gradient will follow the call
        with pytest.raises(ValueError, match="has no gradient"):
            qnode(torch.tensor(0.5, requires_grad=True)).real.sum().backward()


@pytest.mark.parametrize(
    "method", ["stochastic_shift", "sps", sps.stochastic_shift(sampler="gauss")]
)
def test_a_method_that_is_nearly_ours(method):
    with pytest.raises(qml.exceptions.QuantumFunctionError, match='Write diff_method="stochastic-'):
        qml.QNode(cross_resonance, qml.device("default.qubit"), diff_method=method)


def test_such_a_measurement_still_runs_forward():
    qnode = ours(with_gate(good, lambda: qml.sample(Z(0))), "lightning.qubit", shots=10, wires=1)
    with torch.no_grad():
        assert qnode(torch.tensor(0.5, requires_grad=True)).shape == (10,)
    assert qnode(qml.numpy.array(0.5)).shape == jax.jit(qnode)(0.5).shape == (10,)


def test_pennylanes_own_gradient_of_an_evolution():
    with pytest.raises(ValueError, match=r"param_shift can get Evolution wrong.*stochastic_shift"):
        qml.gradients.param_shift(ours(with_gate(good)))(qml.numpy.array(0.5))


def test_a_dense_matrix_past_its_limit():
    wide = with_gate(lambda x: qml.evolve(qml.sum(*map(X, range(11))) + x * Z(0)))
    refuses(ours(wide, lowering="unitary"), '11 wires.*limited to 10.*lowering="trotter"')


def test_too_many_trotter_steps():
    long = with_gate(lambda x: qml.evolve(X(0) + x * Z(0), 1e6))
    refuses(ours(long, lowering="trotter", num_samples=2), "Trotter steps.*trotter_error")


def test_plain_trainable_numbers_are_never_dropped():
    gates = [qml.prod(qml.exp(X(0) + Z(0), 0.3j), qml.RX(0.1, 0))]
    with pytest.raises(ValueError, match="Prod holds an evolution"):
        sps.stochastic_shift(QuantumScript(gates, [qml.expval(Z(0))]))
    gates = [qml.exp(qml.Hermitian(np.eye(2), 0) + X(0), 0.3j)]
    with pytest.raises(ValueError, match="NumPy data of its term Hermitian"):
        sps.stochastic_shift(QuantumScript(gates, [qml.expval(Z(0))]))


def test_a_tape_with_nothing_to_train_warns():
    tape = QuantumScript([qml.evolve(X(0) + Z(0), 0.3)], [qml.expval(Z(0))], trainable_params=[])
    with pytest.warns(UserWarning, match="no trainable parameters"):
        tapes, recombine = sps.stochastic_shift(tape)
    assert not tapes and recombine([]).shape == (0,)


@pytest.mark.parametrize("seed", [lambda key: 0, lambda key: key])
def test_jit_checks_unitarity_even_if_only_the_gradient_is_used(seed):
    @jax.jit
    def gradient(x, key):
        device = qml.device("default.qubit", seed=seed(key))
        return jax.grad(ours(with_gate(lambda x: qml.exp(X(0) + Z(0), x + 1j)), device))(x)

    with pytest.raises(Exception, match="Exp is not unitary"):
        gradient(0.5, jax.random.PRNGKey(0)).block_until_ready()


def test_an_evolution_of_qutrits_is_refused_by_name():
    def circuit(x):
        qml.evolve(x * qml.GellMann(0, 1) + qml.GellMann(0, 3), 1)
        return qml.expval(qml.GellMann(0, 3))

    with pytest.raises(ValueError, match="GellMann acts on qutrits"):
        jacobian(ours(circuit, qml.device("default.qutrit", wires=1)), 0.7)
