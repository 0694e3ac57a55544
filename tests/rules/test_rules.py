"""The rules other than the default, through every entry point."""

import numpy as np
import pennylane as qml
import pytest
from oracles import (
    CROSS_RESONANCE,
    MIXED_AT,
    X,
    Y,
    Z,
    cross_resonance,
    frechet,
    gradient_circuits,
    is_unbiased,
    jacobian,
    metric_truth,
    mixed_circuit,
    model_a,
    ours,
    truth,
)
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_sps as sps
from pennylane_sps.rules import nyquist

EXACT_RULES = [sps.EffectiveGenerator(), sps.HadamardTest("aux")]
RULES = [(rule, 1e-9) for rule in EXACT_RULES] + [
    (sps.DriftLimited(1e-6), 1e-4),
    (sps.Nyquist(), 1e-2),
    (sps.Reflection(), 1e-10),
    (sps.Overshifted(), 1e-9),
    (sps.Auto(), 1e-8),
]


def options(rule):
    return {"rule": rule, "seed": 0} | (
        {} if isinstance(rule, sps.Nyquist) else {"sampler": "gauss"}
    )


@pytest.mark.slow
@pytest.mark.parametrize("rule, tolerance", RULES)
@pytest.mark.parametrize(
    "route", ["autograd", "jit", "torch", "transform", "estimate", "lightning"]
)
def test_every_rule_by_every_route(rule, tolerance, route):
    device = (
        qml.device("lightning.qubit", wires=[0, 1, "aux"])
        if route == "lightning"
        else "default.qubit"
    )
    qnode = ours(mixed_circuit, device, **options(rule))
    by_hand = {"transform": sps.stochastic_shift, "estimate": sps.grad, "lightning": qml.grad}
    found = (
        by_hand[route](qnode)(pnp.array(MIXED_AT))
        if route in by_hand
        else jacobian(qnode, MIXED_AT, route)
    )
    assert found == pytest.approx(truth(mixed_circuit, MIXED_AT), abs=tolerance)


@pytest.mark.parametrize("rule, tolerance", RULES)
def test_every_rule_in_the_metric(rule, tolerance):
    def circuit(x):
        qml.evolve(0.7 * X(0) + x * Z(0), 0.9)
        return qml.expval(Z(0))

    # The circuits of an entry are pairs, so Nyquist's many shifts are cut short.
    rule = sps.Nyquist(max_shift=40) if isinstance(rule, sps.Nyquist) else rule
    found = sps.metric_tensor(ours(circuit, **options(rule) | {"sampler": "gauss"}))(pnp.array(0.4))
    assert found == pytest.approx(metric_truth(circuit, 0.4, wires=[0]), abs=max(tolerance, 1e-7))


def gradient_tapes(circuit, x, **settings):
    tape = qml.workflow.construct_tape(ours(circuit))(pnp.array(x))
    return sps.stochastic_shift(tape, **settings)[0]


@pytest.mark.parametrize("epsilon, bias", [(1e-2, 0.037), (1e-3, 0.0037)])
def test_the_bias_of_the_drift_limited_rule(epsilon, bias):
    found = jacobian(ours(cross_resonance, sampler="gauss", rule=sps.DriftLimited(epsilon)), 1.0)
    assert found - CROSS_RESONANCE == pytest.approx(bias, rel=0.02)
    assert abs(found - CROSS_RESONANCE) <= 4 * epsilon * (1 + 2**0.5)


@pytest.mark.parametrize("wrap, sign", [(lambda op: op, 1), (qml.adjoint, -1)])
def test_the_drift_limited_rule_inserts_a_gate_of_the_same_family(wrap, sign):
    drift, direction = X(0) + 2**0.5 * X(1), Z(0) @ X(1)

    def circuit(x):
        wrap(qml.exp(drift + x * direction, 1j))
        return qml.expval(Y(0))

    tapes = gradient_tapes(circuit, 0.7, num_samples=1, rule=sps.DriftLimited(0.05))
    for tape, angle in zip(tapes, (np.pi / 4, -np.pi / 4), strict=True):
        expected = expm(1j * qml.matrix(sign * 0.05 * drift + angle * direction))
        assert qml.matrix(tape[1]) == pytest.approx(expected)
        assert f"DriftRotation({angle:.2f})" in tape.draw(decimals=2)


def test_nyquist_only_shifts():
    for tape in gradient_tapes(cross_resonance, 1.0, rule=sps.Nyquist(8.0), lowering="native"):
        (gate,) = tape.operations
        coefficients = {str(word): c * gate.param for word, c in gate.base.pauli_rep.items()}
        shift = coefficients.pop("Z(0) @ X(1)") - 1
        assert coefficients == pytest.approx({"X(0)": -1, "X(1)": -(2**0.5)})
        assert abs(shift) <= 8 and shift / (np.pi / 2) % 1 == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["stratified", "uniform"])
def test_nyquist_is_unbiased_and_a_truncated_one_is_not(sampler):
    def samples(rule, count):
        qnode = ours(
            cross_resonance,
            rule=rule,
            num_samples=5,
            sampler=sampler,
            seed=np.random.default_rng(0),
        )
        return [jacobian(qnode, 1.0) for _ in range(count)]

    assert is_unbiased(samples(sps.Nyquist(), 400), CROSS_RESONANCE)
    assert not is_unbiased(samples(sps.Nyquist(max_shift=1.0), 5), CROSS_RESONANCE)


@pytest.mark.parametrize("pairs", [1, 5, 200])
def test_the_bias_of_max_shift_is_within_its_bound(pairs):
    qnode = ours(cross_resonance, sampler="gauss", rule=sps.Nyquist(max_shift=pairs * np.pi / 2))
    assert gradient_circuits(qnode, 1.0) == 2 * pairs
    assert abs(jacobian(qnode, 1.0) - CROSS_RESONANCE) <= 2 * 2 / (np.pi**2 * pairs)


@pytest.mark.parametrize("pairs", [5, 40, 200])
def test_an_estimate_takes_every_kept_shift(pairs):
    def value(x):
        generator = qml.matrix(X(0) + 2**0.5 * X(1) - x * Z(0) @ X(1))
        state = expm(1j * generator)[:, 0]
        return np.real(state.conj() @ qml.matrix(Y(0) @ Y(1)) @ state)

    halves = np.pi * (np.arange(pairs) + 0.5)
    differences = [value(1 + half / 2) - value(1 - half / 2) for half in halves]
    series = (2 * (-1) ** np.arange(pairs) / halves**2) @ differences
    rule = sps.Nyquist(max_shift=pairs * np.pi / 2)
    found = sps.estimate_gradient(ours(cross_resonance), rule=rule, seed=0)(pnp.array(1.0))
    assert (found.value, found.num_circuits) == (pytest.approx(series, abs=1e-10), 2 * pairs)


@pytest.mark.parametrize("rule, bias", [*RULES, (sps.Nyquist(60), 2e-2)], ids=repr)
@pytest.mark.parametrize("limits", [{}, {"max_circuits": 90}], ids=["free", "capped"])
def test_without_shots_the_error_bar_covers_whatever_is_drawn(rule, bias, limits):
    def circuit(x):
        qml.TrotterProduct(X(0) + x * Z(0) @ Y(1), 0.7, n=9, order=2)
        return cross_resonance(x)

    exact = truth(circuit, 1.0)
    for seed in (0, 1):
        found = sps.estimate_gradient(ours(circuit), rule=rule, seed=seed, **limits)(pnp.array(1.0))
        assert abs(found.value - exact) <= 6 * found.std_error + bias
        assert found.std_error < abs(exact) / 2


@pytest.mark.parametrize("shots", [None, 10**6])
def test_rounds_that_draw_the_same_shifts_do_not_claim_to_be_exact(shots):
    """With one draw in each of two rounds, both take the first shift two times in three."""
    options = {"rule": sps.Nyquist(), "num_samples": 2, "total_shots": shots}
    found = [
        sps.estimate_gradient(ours(cross_resonance), seed=seed, **options)(pnp.array(1.0))
        for seed in range(10)
    ]
    assert sum(abs(run.value - CROSS_RESONANCE) < 2 * run.std_error for run in found) >= 8


def test_nyquist_shifts_a_shared_coupling_at_once():
    def circuit(x):
        qml.X(0)
        qml.evolve(X(0) + 0.4 * Z(1) + x * X(0) @ X(1) + x * Y(0) @ Y(1) + x * Z(0) @ Z(1))
        return qml.expval(Z(0))

    def estimate(rule):
        return sps.estimate_gradient(ours(circuit), total_shots=40_000, rule=rule, seed=0)(
            pnp.array(0.3)
        )

    whole, by_term = estimate(sps.Nyquist()), estimate(sps.PauliInsertion())
    assert abs(whole.value - truth(circuit, 0.3)) < 4.5 * whole.std_error
    assert (by_term.std_error / whole.std_error) ** 2 > 1.5


def test_a_huge_shift_does_not_stall_a_wide_gate(monkeypatch):
    monkeypatch.setattr(nyquist, "MAX_WIDE_SHIFT", 10.0)

    drift, _ = model_a(11)

    def circuit(x):
        qml.exp(drift + x * Z(0), 1j)
        return qml.expval(Z(0))

    with pytest.warns(UserWarning, match="left out, which biases"):
        tapes = gradient_tapes(circuit, 0.5, rule=sps.Nyquist(), num_samples=1000)
    assert max(abs(tape[0].data[0]) for tape in tapes) < 12


@pytest.mark.parametrize("rule", [*EXACT_RULES, sps.Reflection()])
@pytest.mark.parametrize("gap", [0.0, 1e-14, 1e-9, 1e-5, 30.0])
def test_the_effective_generator_at_close_eigenvalues(rule, gap):
    drift, direction, observable = Z(0) + (1 + gap) * Z(1), X(0) @ X(1) + X(1), Y(1) + X(0) @ Y(1)

    def circuit(x):
        qml.exp(drift + x * direction, 1j)
        return qml.expval(observable)

    exact = frechet(drift, direction, 0.0, observable, [0, 1])
    assert jacobian(ours(circuit, rule=rule), 0.0) == pytest.approx(exact, abs=1e-11)


@pytest.mark.parametrize("rule, per_word", list(zip(EXACT_RULES, (2, 1), strict=True)))
def test_exact_rules_share_circuits_and_skip_absent_words(rule, per_word):
    def general(p):
        qml.SpecialUnitary(p, [0, 1])
        return qml.expval(Z(0))

    assert gradient_circuits(ours(general, rule=rule), np.linspace(0.1, 0.8, 15)) == 15 * per_word
    assert gradient_circuits(ours(cross_resonance, rule=rule), 1.0) == 3 * per_word


def test_the_hadamard_test_with_a_sparse_observable():
    observable = qml.SparseHamiltonian((Y(0) @ Y(1)).sparse_matrix(), [0, 1])

    def circuit(x):
        qml.exp(X(0) + 2**0.5 * X(1) - x * (Z(0) @ X(1)), 1j)
        return qml.expval(observable)

    assert jacobian(ours(circuit, rule=sps.HadamardTest(2)), 1.0) == pytest.approx(CROSS_RESONANCE)


def too_wide(x):
    qml.evolve(qml.sum(*map(X, range(6))) + x * Z(0))
    return qml.expval(Z(0))


@pytest.mark.parametrize(
    "qnode, match",
    [
        (ours(too_wide, rule=EXACT_RULES[0]), "limit is 5 wires.*stochastic rule"),
        (ours(too_wide, rule=sps.Reflection()), "Reflection cannot.*limit is 5 wires"),
        (ours(cross_resonance, rule=sps.Reflection(), lowering="native"), "hold a unitary"),
        (ours(cross_resonance, rule=sps.Overshifted(1e-9)), "rounding.*Raise max_shift"),
        (ours(too_wide, rule=EXACT_RULES[1]), "limit is 5 wires.*PauliInsertion"),
        (ours(cross_resonance, rule=sps.HadamardTest(1)), "aux_wire=1"),
        (ours(cross_resonance, wires=2, rule=sps.HadamardTest(2)), "Add a wire"),
        (ours(cross_resonance, rule=sps.Nyquist(), sampler="gauss"), "Set max_shift"),
        (ours(cross_resonance, rule=sps.Nyquist(0.1)), "allows no shift"),
    ],
)
def test_refusals(qnode, match):
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=match):
        jacobian(qnode, 0.5)
    assert not tracker.totals


@pytest.mark.parametrize(
    "make, value",
    [
        (sps.DriftLimited, 0),
        (sps.DriftLimited, "a"),
        (sps.Nyquist, np.nan),
        (sps.Overshifted, -1),
        (sps.Auto, -1),
        (sps.Auto, "cheap"),
        (sps.HadamardTest, [0, 1]),
    ],
)
def test_a_bad_setting_of_a_rule(make, value):
    with pytest.raises(ValueError, match=f"{make.__name__}: .* must be"):
        make(value)
