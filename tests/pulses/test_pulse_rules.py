"""Every rule, on whatever can be trained in a pulse program."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, is_unbiased, jacobian, ours, spent
from pulse_oracles import gradient, matrices
from scipy.linalg import expm

import pennylane_sps as sps

constant, pwc, rect = qml.pulse.constant, qml.pulse.pwc, qml.pulse.rect
OBSERVABLE = Z(0) + 0.5 * Y(0) @ X(1)
x0, y0, z0, x1, zx, observable = matrices(2, X(0), Y(0), Z(0), X(1), Z(0) @ X(1), OBSERVABLE)
RAISE, LOWER = 0.5 * (X(0) - 1j * Y(0)), 0.5 * (X(0) + 1j * Y(0))


def wave(p, t):
    return p[0] * jnp.sin(p[1] * t)


def turning(sign):
    return lambda p, t: p * jnp.exp(2j * sign * t)


def box(p, t):
    return jnp.where((p[0] < t) & (t < p[1]), p[2] * jnp.cos(t), 0.0)


# For each case: the gate, the same by matrices with the times of its jumps, and the parameters.
CASES = {
    "shapes": (
        lambda x: qml.evolve(Z(0) @ X(1) + wave * X(0) + constant * (Y(0) + X(1)))(
            [x[:2], x[2] ** 2], [0.2, 1.5]
        ),
        lambda x: (lambda t: zx + x[0] * np.sin(x[1] * t) * x0 + x[2] ** 2 * (y0 + x1), [0.2, 1.5]),
        [0.8, 1.7, 0.6],
    ),
    "ladder": (
        lambda x: qml.evolve(Z(0) @ X(1) + turning(1) * RAISE + turning(-1) * LOWER)([x[0]] * 2, 1),
        lambda x: (lambda t: zx + x[0] * (np.cos(2 * t) * x0 + np.sin(2 * t) * y0), [0, 1]),
        [0.7],
    ),
    "complex parameter": (
        lambda x: qml.evolve(Z(0) @ X(1) + constant * RAISE + constant * LOWER)(
            [x[0] + 1j * x[1], x[0] - 1j * x[1]], 1.0
        ),
        lambda x: (lambda t: zx + x[0] * x0 + x[1] * y0, [0, 1]),
        [0.7, -0.4],
    ),
    "drift": (
        lambda x: qml.evolve(
            jnp.sqrt(2.0) * Z(0)
            + x[0] * (Z(0) @ X(1))
            + (lambda p, t: p * x[1] * t) * (X(0) + x[0] * Y(0))
        )([0.9], 1.2),
        lambda x: (lambda t: 2**0.5 * z0 + x[0] * zx + 0.9 * x[1] * t * (x0 + x[0] * y0), [0, 1.2]),
        [0.5, 0.8],
    ),
    "window": (
        lambda x: qml.evolve(Z(0) @ X(1) + wave * X(0))([jnp.array([0.8, 1.7])], [x[0], x[1]]),
        lambda x: (lambda t: zx + 0.8 * np.sin(1.7 * t) * x0, x),
        [0.3, 1.4],
    ),
    "stretched bins": (
        lambda x: qml.evolve(Z(0) @ X(1) + pwc(x[2]) * X(0))([x[:2]], x[2]),
        lambda x: (lambda t: zx + x[int(2 * t / x[2])] * x0, [0, x[2] / 2, x[2]]),
        [0.9, -0.4, 1.3],
    ),
    "moving jumps": (
        lambda x: qml.evolve(Z(0) @ X(1) + box * X(0) + rect(0.7, (0.9, 1.2)) * Y(0))([x, 0], 1.5),
        lambda x: (
            lambda t: zx + (x[0] < t < x[1]) * x[2] * np.cos(t) * x0 + (0.9 < t < 1.2) * 0.7 * y0,
            [0, x[0], 0.9, x[1], 1.2, 1.5],
        ),
        [0.3, 1.05, 1.2],
    ),
    "backwards": (
        lambda x: qml.adjoint(
            qml.evolve(Z(0) @ X(1) + Y(0) + box * X(0))([jnp.array([x[0], 9, x[1]])], [x[2], x[3]])
        ),
        lambda x: (lambda t: zx + y0 + (x[0] < t) * x[1] * np.cos(t) * x0, [x[3], x[0], x[2]]),
        [0.5, 1.2, 0.1, 1.3],
    ),
}
RULES = [
    sps.PauliInsertion(),
    sps.EffectiveGenerator(),
    sps.HadamardTest(2),
    sps.Reflection(),
    sps.Overshifted(),
    sps.Auto(),
]


@cache
def case(name):
    gate, model, x = CASES[name]

    def circuit(x):
        gate(x)
        return qml.expval(OBSERVABLE)

    return circuit, jnp.array(x), gradient(model, observable, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_exact_rule(name):
    circuit, x, expected = case(name)
    assert np.abs(expected).min() > 1e-2
    for rule in RULES:
        found = sps.grad(ours(circuit, rule=rule))(x)
        assert np.array(found) == pytest.approx(expected, abs=1e-8), rule


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ladder", "drift", "stretched bins", "backwards"])
def test_under_jit(name):
    circuit, x, expected = case(name)
    assert jacobian(ours(circuit), x, "jit") == pytest.approx(expected, abs=1e-8)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")  # by PennyLane, for the times
@pytest.mark.parametrize("name", ["stretched bins", "moving jumps"])
def test_moving_times_in_single_precision(name):
    circuit, x, expected = case(name)
    assert jacobian(ours(circuit), x, "jit", 32) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["window", "moving jumps"])
def test_the_transform_of_a_qnode(name):
    circuit, x, expected = case(name)
    assert np.array(sps.stochastic_shift(ours(circuit))(x)) == pytest.approx(expected, abs=1e-8)


def test_the_transform_of_a_qnode_trains_a_drift():
    def circuit(x):
        qml.evolve(x[0] * Z(0) @ X(1) + jnp.sqrt(2.0) * Y(0) + constant * X(0))([x[1]], 1.0)
        return qml.expval(OBSERVABLE)

    expected = gradient(
        lambda x: (lambda t: x[0] * zx + 2**0.5 * y0 + x[1] * x0, [0, 1]), observable, [1, 0.5]
    )
    found = sps.stochastic_shift(ours(circuit))(jnp.array([1, 0.5]))
    assert np.array(found) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "rule, tolerance", [(sps.Nyquist(max_shift=60), 1e-2), (sps.DriftLimited(1e-6), 1e-4)]
)
def test_the_approximate_rules(rule, tolerance):
    circuit, x, expected = case("backwards")
    assert np.array(sps.grad(ours(circuit, rule=rule))(x)) == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [sps.PauliInsertion(), sps.Nyquist(), sps.Auto()], ids=repr)
def test_shots_are_unbiased(rule):
    circuit, x, expected = case("moving jumps")
    estimate = sps.estimate_gradient(ours(circuit, rule=rule), total_shots=20_000, seed=1)(x)
    assert (np.abs(estimate.value - expected) < 5 * estimate.std_error).all()
    assert not (np.abs(estimate.value / 2 - expected) < 5 * estimate.std_error).all()


@pytest.mark.parametrize(
    "settings", [{"device": "lightning.qubit", "wires": 2}, {"lowering": "unitary"}]
)
def test_shifts_on_devices_that_take_matrices(settings):
    circuit, x, expected = case("stretched bins")
    found = sps.grad(ours(circuit, rule=sps.Overshifted(), **settings))(x)
    assert np.array(found) == pytest.approx(expected, abs=1e-8)


def test_shifts_as_native_pulses():
    gate = qml.evolve(Z(0) + pwc(1.0) * X(0))([[0.8, -0.3]], 1.0)
    tape = qml.tape.QuantumScript([gate], [qml.expval(Z(0))])
    tapes, recombine = sps.stochastic_shift(
        tape, rule=sps.Overshifted(tolerance=1e-3), lowering="native"
    )

    def value(pulse):
        first, second = (qml.matrix(pulse.H(pulse.data, t), [0, 1]) for t in (0.25, 0.75))
        state = expm(-0.5j * np.array(second)) @ expm(-0.5j * np.array(first))[:, 0]
        return np.real(state.conj() @ z0 @ state)

    expected = gradient(lambda x: (lambda t: z0 + x[int(2 * t)] * x0, [0, 0.5, 1]), z0, [0.8, -0.3])
    assert np.array(recombine([value(shifted[0]) for shifted in tapes])) == pytest.approx(
        expected, abs=1e-3
    )


def test_of_two_jumps_that_nearly_meet_either_may_move():
    def shape(p, t):
        return 1.0 * (t < p[0]) + 0.5 * (t < p[1])

    def circuit(x):
        qml.evolve(shape * X(0))([x], 1.0)
        return qml.expval(Z(0))

    x, heights = np.array([0.4, 0.400001]), np.array([1.0, 0.5])
    expected = -2 * np.sin(2 * heights @ x) * heights
    assert np.array(sps.grad(ours(circuit))(jnp.array(x))) == pytest.approx(expected, abs=1e-7)


def test_boxes_of_one_height_that_touch_may_part():
    def shape(p, t):
        return p[0] * (t < p[1]) + p[2] * (t > p[3])

    def circuit(x):
        qml.evolve(shape * X(0))([x], 1.0)
        return qml.expval(Z(0))

    found = sps.grad(ours(circuit))(jnp.array([0.7, 0.4, 0.7, 0.4]))
    expected = -2 * np.sin(1.4) * np.array([0.4, 0.7, 0.6, -0.7])
    assert np.array(found) == pytest.approx(expected, abs=1e-8)


def test_edges_that_cancel_may_part():
    def shape(p, t):
        return 0.7 * (t < p[0]) + 0.7 * (t > p[1])

    def circuit(x):
        qml.evolve(shape * X(0))([x], 1.0)
        return qml.expval(Z(0))

    found = sps.grad(ours(circuit))(jnp.array([0.4, 0.4]))
    assert np.array(found) == pytest.approx(-2 * np.sin(1.4) * np.array([0.7, -0.7]), abs=1e-8)


@pytest.mark.parametrize(
    "shape",
    [
        rect(constant, (0.41, 0.41002)),
        lambda p, t: jnp.where(jnp.abs(t - 0.41001) < 1e-5, p, 0.0),
        lambda p, t: p * ((t + 0.59) % 1 < 2e-5),
    ],
    ids=["rect", "abs", "remainder"],
)
def test_a_very_short_box_is_seen(shape):
    def circuit(x):
        qml.evolve(shape * X(0))([x / 2e-5], 1.0)
        return qml.expval(Z(0))

    value, slope = jax.value_and_grad(ours(circuit))(0.3)
    assert (value, slope) == pytest.approx((np.cos(0.6), -2 * np.sin(0.6)), abs=1e-7)


def test_switches_that_leave_no_trace_do_not_make_a_shape_rough():
    def circuit(x):
        qml.evolve((lambda p, t: p * (t * 900 % 1 < 2)) * X(0))([x], 1.0)
        return qml.expval(Z(0))

    assert ours(circuit)(0.3) == pytest.approx(np.cos(0.6), abs=1e-9)


def test_a_pulse_of_no_duration_has_a_derivative_by_it():
    def circuit(x):
        qml.evolve(Z(0) + constant * X(0))([x[0]], x[1])
        return qml.expval(Y(0))

    for rule in (sps.PauliInsertion(), sps.Reflection(), sps.Overshifted()):
        found = sps.grad(ours(circuit, rule=rule))(jnp.array([0.8, 0.0]))
        assert np.array(found) == pytest.approx([0, -1.6], abs=1e-8)


@pytest.mark.slow
def test_a_two_qubit_program_takes_thirty_circuits():
    def circuit(p):
        qml.evolve(Z(0) @ X(1) + Z(1) + pwc(2.0) * X(0) + pwc(2.0) * (Y(1) + Z(0)))(p, 2.0)
        return qml.expval(Z(0))

    qnode, x = ours(circuit, rule=sps.EffectiveGenerator()), jnp.arange(24.0).reshape(2, 12) / 20
    assert spent(qnode, lambda: sps.grad(qnode)(x))["executions"] <= 30


@pytest.mark.slow
def test_a_program_too_wide_for_its_matrices():
    wires = 7
    drift = qml.sum(*(Z(k) @ Z(k + 1) for k in range(wires - 1)))
    control = qml.sum(*map(X, range(wires))) + Y(0)

    def circuit(x):
        qml.evolve(drift + wave * control)([x], 0.5)
        return qml.expval(Z(0))

    h, v, a = matrices(wires, drift, control, Z(0))
    expected = gradient(lambda x: (lambda t: h + x[0] * np.sin(x[1] * t) * v, [0, 0.5]), a, [1, 2])
    for rule in (sps.PauliInsertion(), sps.Auto()):
        found = sps.grad(ours(circuit, rule=rule))(jnp.array([1.0, 2.0]))
        assert np.array(found) == pytest.approx(expected, abs=1e-8)


BOX = (
    lambda x: qml.evolve(Z(0) + rect(constant, [(0.2, 0.7)]) * X(0))([x[0]], 2.0),
    lambda x: (lambda t: z0 + (0.2 < t < 0.7) * x[0] * x0, [0, 0.2, 0.7, 2]),
    [0.8],
)
BINS = (
    lambda x: qml.evolve(Z(0) + pwc((0, 1.7)) * X(0))([x], 2.0),
    lambda x: (lambda t: z0 + np.append(x, 0)[int(3 * t / 1.7)] * x0, [*np.linspace(0, 1.7, 4), 2]),
    [0.8, 0.8, -0.5],
)
SPIKE = (
    lambda x: qml.evolve(Z(0) + (lambda p, t: p * jnp.exp(-400 * (t - 1) ** 2)) * X(0))([x[0]], 2),
    lambda x: (lambda t: z0 + x[0] * np.exp(-400 * (t - 1) ** 2) * x0, [0, 0.9, 1.1, 2]),
    [5.0],
)


def repeated(program, repeats, **options):
    """Gradients with exact expectation values and random split times, and the truth."""
    gate, model, x = program
    tape = qml.tape.QuantumScript(
        qml.tape.make_qscript(gate)(jnp.array(x)).operations, [qml.expval(Z(0))]
    )
    device, samples = qml.device("default.qubit"), []
    for seed in range(repeats):
        tapes, recombine = sps.stochastic_shift(tape, seed=seed, device=device, **options)
        samples.append(np.ravel(recombine(device.execute(tapes))))
    return np.array(samples), gradient(model, z0, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "program, area", [(BOX, 0.5), (BINS, 1.7 / 3), (SPIKE, np.sqrt(np.pi / 400))]
)
def test_strata_follow_the_shape(program, area):
    samples, expected = repeated(program, 8, sampler="stratified")
    assert np.sqrt(np.mean((samples - expected) ** 2, axis=0)).max() < 1e-3 * area


@pytest.mark.slow
@pytest.mark.parametrize(
    "program, sampler, count",
    [(BINS, "stratified", 7), (SPIKE, "stratified", 1), (SPIKE, "uniform", 2)],
)
def test_few_split_times_are_unbiased(program, sampler, count):
    samples, expected = repeated(program, 30, sampler=sampler, num_samples=count)
    assert is_unbiased(samples, expected, false_alarm=1e-6)
    assert not is_unbiased(samples + 0.2, expected, false_alarm=1e-6)
