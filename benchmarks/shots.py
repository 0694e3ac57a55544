"""What a shot buys: mean squared error × shots, over seeded repeats. Lower is better."""

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_sps as sps

from .common import X, Y, Z, check, frechet, print_header, print_machine, print_row, verdict

RNG = np.random.default_rng(0)
DEVICE = qml.device("default.qubit", seed=0)
SHOTS = 10_000
REPEATS = 1000
YY = Y(0) @ Y(1)


def matrix(op):
    return qml.matrix(op, wire_order=[0, 1])


def score(run, exact, repeats=REPEATS):
    """MSE × shots with its standard error, and the circuits and shots of a run by the tracker."""
    with qml.Tracker(DEVICE) as tracker:
        run()
    shots = tracker.totals["shots"]
    squares = np.array([np.sum((np.array(run()) - exact) ** 2) for _ in range(repeats)]) * shots
    return squares.mean(), squares.std() / np.sqrt(repeats), tracker.totals["executions"]


def show(name, found, *more):
    mean, error, circuits = found
    print_row(name, f"{mean:.3g} ± {error:.2g}", circuits, *more)
    return mean


def budgeted(circuit, x, estimator="full", shots=SHOTS, **options):
    gradient = sps.grad(qml.QNode(circuit, DEVICE), estimator, shots, seed=RNG, **options)
    return lambda: gradient(pnp.array(x))


def by_transform(transform, circuit, x, shots, **options):
    gradient = transform(qml.QNode(circuit, DEVICE, shots=shots), **options)
    return lambda: gradient(pnp.array(x))


def shifted_values(generator, word, observable):
    """C₊(s) and C₋(s) on a fine grid, from matrices alone."""
    x, a = matrix(generator), matrix(observable)
    turns = [expm(sign * 1j * np.pi / 4 * matrix(word)) for sign in (1, -1)]
    grid = (np.arange(400) + 0.5) / 400
    states = np.array(
        [[(expm(1j * s * x) @ t @ expm(1j * (1 - s) * x))[:, 0] for s in grid] for t in turns]
    )
    return np.einsum("...i,ij,...j", states.conj(), a, states).real


def papers_algorithms(generator, terms):
    """The exact MSE × shots of the paper's three algorithms, with a fresh s for every sample."""
    weights = np.array([weight for weight, _ in terms])
    plus, minus = np.array([shifted_values(generator, word, YY) for _, word in terms]).transpose(
        1, 0, 2
    )
    total, norm = weights @ (plus - minus), np.abs(weights).sum()
    noise = (2 - plus**2 - minus**2).mean(axis=1)
    every_term = 2 * len(terms) * (weights**2 @ noise + total.var())
    pair_square = (2 - 2 * plus * minus).mean(axis=1)
    one_term = 2 * (norm * np.abs(weights) @ pair_square - total.mean() ** 2)
    return every_term, one_term, 4 * norm**2 - total.mean() ** 2


def compare_estimators(circuit, x, generator, terms, repeats):
    exact = frechet(generator, [qml.dot(*zip(*terms, strict=True))], YY, 2)[0]
    names = ("full", "doubly-stochastic", "single-measurement")
    scores = [
        show(f'"{name}"', score(budgeted(circuit, x, name), exact, n))
        for name, n in zip(names, repeats, strict=True)
    ]
    for name, value in zip(names, papers_algorithms(generator, terms), strict=True):
        print_row(f"the paper's plain {name} (closed form)", f"{value:.3g}", SHOTS)
    return exact, scores[0]


def stock_differences(circuit, x, exact):
    """Central differences at the best of several steps. With one parameter, SPSA is the same."""
    for name, transform, options in (
        ("finite_diff", qml.gradients.finite_diff, {"approx_order": 2, "strategy": "center"}),
        ("spsa_grad", qml.gradients.spsa_grad, {"sampler_rng": RNG}),
    ):
        runs = {
            h: by_transform(transform, circuit, x, SHOTS // 2, h=h, **options)
            for h in (0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0)
        }
        best = min(runs, key=lambda h: score(runs[h], exact, 100)[0])
        show(f"`{name}`, best step {best}", score(runs[best], exact, 400))


def target(name, ratio, holds, goal):
    print(f"\n{name}: {ratio:.2f} (target {goal}): {verdict(holds)}")


def one_coefficient():
    drift, word = X(0) + 2**0.5 * X(1), Z(0) @ X(1)

    def circuit(x):
        qml.exp(drift + qml.s_prod(x, word), 1j)
        return qml.expval(YY)

    print_header("one coefficient: cross-resonance, c = √2", "MSE × shots", "circuits")
    exact, full = compare_estimators(circuit, -1.0, drift - word, [(1.0, word)], (5000, 600, 600))
    stock_differences(circuit, -1.0, exact)
    floor = 4 * np.mean(1 - shifted_values(drift - word, word, YY) ** 2)
    print_row("shot-noise floor", f"{floor:.3g}", "")
    target('"full" / floor', full / floor, full <= 1.1 * floor, "≤ 1.1")


def time_without_crosstalk():
    """With c = 0 the generator has two eigenvalues, so the ordinary rule applies to the time."""
    generator, angle = X(0) - Z(0) @ X(1), np.pi / 4

    def circuit(t):
        qml.exp(generator, 1j * t)
        return qml.expval(YY)

    def as_rotation(t):  # the same gate, as one rotation in a turned basis
        qml.PauliRot(-angle, "YX", [0, 1])
        qml.RX(-2 * 2**0.5 * t, 0)
        qml.PauliRot(angle, "YX", [0, 1])
        return qml.expval(YY)

    check(
        qml.matrix(as_rotation, [0, 1])(0.7),
        qml.matrix(circuit, [0, 1])(0.7),
        1e-12,
        "The rotation",
    )
    print_header("the time: cross-resonance, c = 0", "MSE × shots", "circuits")
    terms = [(1.0, X(0)), (-1.0, Z(0) @ X(1))]
    exact, _ = compare_estimators(circuit, 0.7, 0.7 * generator, terms, (1000, 600, 600))
    show(
        "`param_shift`",
        score(by_transform(qml.gradients.param_shift, as_rotation, 0.7, SHOTS // 2), exact),
    )

    stock_differences(as_rotation, 0.7, exact)


def geometric_weights():
    words = [X(0), Z(0) @ X(1), Y(1), Z(0), X(0) @ Z(1), Y(0), Z(1), Y(0) @ Z(1)]
    terms = list(zip(np.geomspace(1, 0.01, 8), words, strict=True))
    drift, direction = X(1) + 0.5 * Z(0) @ Z(1), qml.dot(*zip(*terms, strict=True))

    def circuit(x):
        qml.exp(drift + qml.s_prod(x, direction), 1j)
        return qml.expval(YY)

    print_header("eight terms, weights from 1 to 0.01", "MSE × shots", "circuits")
    exact, full = compare_estimators(circuit, 0.6, drift + 0.6 * direction, terms, (1000, 200, 200))
    equal = by_transform(sps.stochastic_shift, circuit, 0.6, SHOTS // 16, seed=RNG)
    stock_differences(circuit, 0.6, exact)
    ratio = show("equal shots per term (`stochastic_shift`)", score(equal, exact)) / full
    target('equal shots / "full"', ratio, ratio >= 2, "≥ 2")


def shared_coupling():
    drift, coupling = X(0) + 0.7 * Z(1) + 0.4 * Y(1), X(0) @ X(1) + YY + Z(0) @ Z(1)

    def circuit(x):
        qml.exp(drift + qml.s_prod(x, coupling), 1j)
        return qml.expval(Z(0))

    exact = frechet(drift + 0.5 * coupling, [coupling], Z(0), 2)[0]
    print_header("shared coupling θ(XX + YY + ZZ)", "MSE × shots", "circuits")
    by_term, whole = (
        show(f"`{type(rule).__name__}`", score(budgeted(circuit, 0.5, rule=rule), exact, 2000))
        for rule in (sps.PauliInsertion(), sps.Nyquist())
    )
    target("insertion / Nyquist", by_term / whole, by_term >= 1.8 * whole, "≥ 1.8")


def deterministic_rules():
    """Three parameters of one two-qubit gate; the squared errors of the three are added."""
    import jax

    jax.config.update("jax_enable_x64", True)
    drift, words = X(0) + 2**0.5 * X(1), [Z(0) @ X(1), Y(0), Z(1)]
    x = np.array([-1.0, 0.4, 0.3])
    exact = frechet(drift + qml.dot(x, words), words, YY, 2)

    def circuit(p):
        qml.exp(drift + qml.dot(p, words), 1j)
        return qml.expval(YY)

    def special(p):
        names = qml.ops.qubit.special_unitary.pauli_basis_strings(2)
        unit = np.eye(15)[[names.index(name) for name in ("XI", "IX", "ZX", "YI", "IZ")]]
        qml.SpecialUnitary(unit[0] + 2**0.5 * unit[1] + p @ unit[2:], [0, 1])
        return qml.expval(YY)

    def pulse(p):
        controls = qml.dot([qml.pulse.constant] * 3, [-word for word in words])
        qml.evolve(-drift + controls)(p, 1.0)
        return qml.expval(YY)

    print_header(
        "three parameters of one gate", "MSE × shots", "circuits", "shots for an error of 0.01"
    )
    for rule in (
        sps.PauliInsertion(),
        sps.Nyquist(),
        sps.EffectiveGenerator(),
        sps.HadamardTest(2),
    ):
        found = score(budgeted(circuit, x, rule=rule), exact, 400)
        show(f"`{type(rule).__name__}`", found, f"{found[0] / 1e-4:,.0f}")
    for name, function, method in (
        ('`SpecialUnitary`, "parameter-shift"', special, "parameter-shift"),
        ("`pulse_odegen`", pulse, qml.gradients.pulse_odegen),
    ):
        found = stock_rule(function, method, jax.numpy.array(x), exact)
        show(name, found, f"{found[0] / 1e-4:,.0f}")


def stock_rule(circuit, method, x, exact, repeats=150):
    """These are slow, so a shot vector does the repeating. The forward circuit is not counted."""
    import jax

    qnode = qml.QNode(circuit, DEVICE, diff_method=method, shots=[SHOTS // 30] * repeats)
    with qml.Tracker(DEVICE) as tracker:
        found = np.array(jax.jacfwd(qnode)(x))
    circuits = tracker.totals["executions"] - 1
    squares = np.sum((found - exact) ** 2, axis=1) * circuits * (SHOTS // 30)
    return squares.mean(), squares.std() / np.sqrt(repeats), circuits


def coverage():
    drift, word = X(0) + 2**0.5 * X(1), Z(0) @ X(1)

    def circuit(x):
        qml.exp(drift + qml.s_prod(x, word + 0.3 * Y(0)), 1j)
        return qml.expval(YY + 0.5 * Z(0))

    exact = frechet(drift - word - 0.3 * Y(0), [word + 0.3 * Y(0)], YY + 0.5 * Z(0), 2)[0]
    names = ("full", "doubly-stochastic", "single-measurement")
    print_header("coverage of 95% intervals (± 1%)", *names)
    for label, shots, options in (
        ("200 shots", 200, {}),
        ("10⁴ shots", SHOTS, {}),
        ("10⁴ shots, `num_samples=8`", SHOTS, {"num_samples": 8}),
        (
            '10⁴ shots, `"uniform"`, `num_samples=16`',
            SHOTS,
            {"sampler": "uniform", "num_samples": 16},
        ),
    ):
        rates = []
        for name in names:
            estimate = sps.estimate_gradient(
                qml.QNode(circuit, DEVICE), name, shots, seed=RNG, **options
            )
            runs = [estimate(pnp.array(-1.0)) for _ in range(500)]
            rates.append(np.mean([abs(run.value - exact) <= 1.96 * run.std_error for run in runs]))
        print_row(label, *(f"{rate:.1%}" for rate in rates))


def main():
    print_machine()
    one_coefficient()
    time_without_crosstalk()
    geometric_weights()
    shared_coupling()
    deterministic_rules()
    coverage()


if __name__ == "__main__":
    main()
