"""Environments, Lindblad evolution and noise models."""

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, jacobian, ours, truth
from pennylane import numpy as pnp
from scipy.linalg import expm, expm_frechet

import pennylane_sps as sps


def coupled(p, duration=0.9, mixed=False):
    if mixed:
        qml.BitFlip(0.3, "bath")
    qml.evolve(0.4 * Z(0) @ X("bath") + 0.3 * Z("bath") + p[0] * X(0) + p[1] * Y(0), duration)
    return qml.expval(Z(0) + X(0))


POINT = np.array([0.6, -0.4])
RULES = [(sps.PauliInsertion(), 1e-4), (sps.DriftLimited(1e-6), 1e-4), (sps.Nyquist(), 1e-2)]


@pytest.mark.parametrize("rule, tolerance", RULES)
def test_controls_beside_a_mixed_environment(rule, tolerance):
    def flipped(p):
        qml.X("bath")
        return coupled(p)

    expected = 0.7 * truth(coupled, POINT) + 0.3 * truth(flipped, POINT)
    qnode = ours(
        lambda p: coupled(p, mixed=True), "default.mixed", rule=rule, environment="bath", seed=0
    )
    assert jacobian(qnode, POINT) == pytest.approx(expected, abs=10 * tolerance)
    assert sps.grad(qnode)(pnp.array(POINT)) == pytest.approx(expected, abs=10 * tolerance)


@pytest.mark.parametrize("rule", [rule for rule, _ in RULES])
def test_the_duration_of_a_coupled_gate_is_refused(rule):
    qnode = ours(lambda t: coupled(POINT, t), rule=rule, environment=["bath"])
    for gradient in (qml.grad(qnode), sps.grad(qnode), sps.stochastic_shift(qnode)):
        with pytest.raises(
            ValueError, match=r"rotation on the environment wires \['bath'\].*duration"
        ):
            gradient(pnp.array(0.9))


def test_an_effective_generator_would_reach_the_environment():
    with pytest.raises(ValueError, match="rotation on the environment"):
        jacobian(ours(coupled, rule=sps.EffectiveGenerator(), environment=["bath"]), POINT)


LOWER = np.array([[0, 1], [0, 0]])
JUMPS = [0.5 * np.kron(LOWER, np.eye(2)), 0.3 * np.kron(np.eye(2), np.diag([1, -1]))]
TERMS = [X(0) + 0.3 * Y(1), Z(0) @ Z(1), X(1)]
OBSERVABLE = Y(0) + Z(1) @ X(0)


def noisy(p, time=1.1, jumps=None):
    qml.Hadamard(1)
    jumps = jumps or [0.25 * (X(0) + 1j * Y(0)), 0.3 * Z(1)]
    sps.LindbladEvolution(TERMS[0] + p[0] * TERMS[1] + p[1] * TERMS[2], time, jumps)
    return qml.expval(OBSERVABLE)


def lindblad_truth(p, time=1.1):
    """The value and the gradient, from the superoperator on column-stacked ρ."""
    identity = np.eye(4)
    matrices = [qml.matrix(term, wire_order=[0, 1]) for term in TERMS]
    parts = [-1j * (np.kron(identity, h) - np.kron(h.T, identity)) for h in matrices]
    generator = parts[0] + p[0] * parts[1] + p[1] * parts[2]
    for jump in JUMPS:
        loss = jump.conj().T @ jump
        generator += (
            np.kron(jump.conj(), jump) - (np.kron(identity, loss) + np.kron(loss.T, identity)) / 2
        )
    state = np.array([1, 1, 0, 0]) / 2**0.5
    start, readout = np.kron(state, state), qml.matrix(OBSERVABLE, wire_order=[0, 1]).ravel()
    slopes = [expm_frechet(time * generator, time * part)[1] for part in parts[1:]]
    return (readout @ expm(time * generator) @ start).real, (readout @ slopes @ start).real


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["autograd", "jax", "jit", "torch"])
@pytest.mark.parametrize("jumps", [None, JUMPS])
def test_lindblad_against_the_frechet_derivative(framework, jumps):
    qnode = ours(lambda p: noisy(p, jumps=jumps), "default.mixed", sampler="gauss")
    value, gradient = lindblad_truth(POINT)
    assert qnode(POINT) == pytest.approx(value, abs=1e-12)
    assert jacobian(qnode, POINT, framework) == pytest.approx(gradient, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("rule, tolerance", RULES)
def test_lindblad_by_each_rule_and_route(rule, tolerance):
    qnode = ours(noisy, "default.mixed", rule=rule, seed=0)
    for route in (qml.grad, sps.stochastic_shift, sps.grad):
        assert route(qnode)(pnp.array(POINT)) == pytest.approx(
            lindblad_truth(POINT)[1], abs=10 * tolerance
        )


def test_a_term_that_commutes_with_the_hamiltonian_but_not_the_noise():
    def circuit(x):
        sps.LindbladEvolution(x * X(0), 1.5, [0.6 * Z(0)])
        return qml.expval(Z(0))

    found = jacobian(ours(circuit, "default.mixed", sampler="gauss"), 0.7)
    assert found == pytest.approx(truth(circuit, 0.7, "default.mixed"), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
@pytest.mark.filterwarnings("ignore:PennyLane alone raises an error")  # on theta * V
def test_backpropagation_through_lindblad_is_right_for_the_time_too(framework):
    qnode = qml.QNode(lambda p: noisy(p, p[2]), qml.device("default.mixed"), diff_method="backprop")
    point = np.append(POINT, 1.1)
    expected = differences(lambda p: lindblad_truth(p, p[2])[0], point)
    assert jacobian(qnode, point, framework) == pytest.approx(expected, abs=1e-8)


def test_lindblad_with_a_batch_of_inputs():
    def circuit(x):
        qml.RX(np.array([0.0, 0.0]), 0)
        return noisy(x)

    found = jacobian(ours(circuit, "default.mixed", sampler="gauss"), POINT)
    assert found == pytest.approx(np.array([lindblad_truth(POINT)[1]] * 2), abs=1e-9)


@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
@pytest.mark.parametrize(
    "circuit", [lambda x: noisy(POINT, time=x), lambda x: noisy(POINT, jumps=[x * Z(0)])]
)
def test_trainable_times_and_rates_are_refused(circuit, framework):
    with pytest.raises(Exception, match="time and its jump operators cannot be trained"):
        jacobian(ours(circuit, "default.mixed"), 0.5, framework)


@pytest.mark.parametrize(
    "run, match",
    [
        (lambda: ours(noisy)(POINT), "Use default.mixed"),
        (lambda: noisy(POINT, jumps=[qml.PhaseFlip(0.1, 0)]), "PhaseFlip is a channel"),
        (lambda: noisy(POINT, time=-1.0), "time of 0 or more"),
        (lambda: noisy(POINT, jumps=[np.eye(2)]), "does not fit the 2 wires"),
        (lambda: ours(noisy, "default.mixed")(POINT * 1j), "not unitary"),
        (lambda: ours(lambda: noisy(POINT, jumps=[np.nan * Z(0)]), "default.mixed")(), "NaN"),
        (
            lambda: jacobian(ours(noisy, "default.mixed", rule=sps.EffectiveGenerator()), POINT),
            "not a unitary",
        ),
    ],
)
def test_bad_lindblad_input(run, match):
    with pytest.raises(ValueError, match=match):
        run()


def plain(p):
    qml.RX(p[0], 0)
    qml.evolve(X(0) + p[1] * Z(0) @ Y(1), 0.8)
    qml.TrotterProduct(Y(0) + p[0] * X(0) @ X(1), 0.5, n=2)
    return qml.expval(Z(0) + X(1))


def damp(op, **_):
    for wire in op.wires:
        qml.AmplitudeDamping(0.1, wire)


EVERYWHERE = qml.noise.wires_in([0, 1])
NOISE = {
    "add_noise": lambda target: qml.add_noise(target, qml.NoiseModel({EVERYWHERE: damp})),
    "insert": lambda target: qml.noise.insert(target, qml.PhaseDamping, 0.2),
}


@pytest.mark.parametrize("name", NOISE)
def test_noise_models_give_the_gradient_of_the_noisy_forward_circuit(name):
    qnode = NOISE[name](ours(plain, "default.mixed", sampler="gauss"))
    expected = differences(qnode, POINT)
    assert expected != pytest.approx(truth(plain, POINT), abs=1e-2)
    for route in (qml.grad, sps.stochastic_shift, sps.grad):
        assert route(qnode)(pnp.array(POINT)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", NOISE)
def test_noise_added_to_the_device_is_refused(name):
    def ordinary(p):
        qml.RX(p[0], 0)
        return qml.expval(Y(0))

    device = NOISE[name](qml.device("default.mixed", wires=4))
    for circuit in (plain, ordinary):
        for route in (qml.grad, sps.grad, lambda qnode: sps.metric_tensor(qnode, method="swap")):
            with pytest.raises(ValueError, match="to the QNode instead of the device"):
                route(ours(circuit, device))(pnp.array(POINT))


def test_noise_that_depends_on_the_parameters_takes_differences():
    model = qml.NoiseModel(
        {qml.noise.op_eq(qml.RX): lambda op, **_: qml.AmplitudeDamping(op.data[0] ** 2, 0)}
    )
    qnode = qml.add_noise(ours(plain, "default.mixed"), model)
    with pytest.warns(UserWarning, match="AmplitudeDamping has no parameter-shift rule"):
        found = jacobian(qnode, POINT)
    assert found == pytest.approx(differences(qnode, POINT), abs=1e-6)
