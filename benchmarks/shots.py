"""What a shot buys: variance × shots, and the circuits that it takes. Lower is better.

Our figures are the mean of ``std_error²`` over seeded runs, which is much steadier than their
scatter. Each is checked against that scatter, around a value from ``expm_frechet``.
"""

from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_sps as sps

from .common import X, Y, Z, frechet, print_header, print_machine, print_row, verdict

RNG = np.random.default_rng(0)
DEVICE = qml.device("default.qubit", seed=0)
SHOTS = 10_000
YY = Y(0) @ Y(1)
RULES = [
    sps.PauliInsertion(),
    sps.Auto(),
    sps.Reflection(),
    sps.Overshifted(),
    sps.Nyquist(),
    sps.EffectiveGenerator(),
    sps.HadamardTest("aux"),
]
ESTIMATORS = ("full", "doubly-stochastic", "single-measurement")
STEPS = np.geomspace(0.01, 3, 80)


@dataclass
class Case:
    """⟨observable⟩ after ``exp(i(drift + Σ x_j directions[j]))``."""

    drift: qml.operation.Operator
    directions: list
    point: list
    observable: qml.operation.Operator = YY
    num_wires: int = 2

    def circuit(self, x):
        terms = (qml.s_prod(x[j], direction) for j, direction in enumerate(self.directions))
        qml.exp(qml.sum(self.drift, *terms), 1j)
        return qml.expval(self.observable)

    def __post_init__(self):
        self.generator = self.drift + qml.dot(self.point, self.directions)
        self.exact = frechet(self.generator, self.directions, self.observable, self.num_wires)

    def runs(self, count, shots=SHOTS, estimator="full", **options):
        qnode = qml.QNode(self.circuit, DEVICE)
        estimate = sps.estimate_gradient(qnode, estimator, shots, seed=RNG, **options)
        return [estimate(pnp.array(self.point)) for _ in range(count)]

    def scores(self, runs):
        return np.array([(run.value - self.exact) / run.std_error for run in runs])

    def central_difference(self, shots):
        """Its mean squared error in closed form, with each step tuned on the truth."""
        x, a, *directions = (
            qml.matrix(op, wire_order=range(self.num_wires))
            for op in (self.generator, self.observable, *self.directions)
        )
        total = 0.0
        for v, exact in zip(directions, self.exact, strict=True):
            states = expm(1j * (x + np.outer([1, -1], STEPS)[..., None, None] * v))[..., 0]
            plus, minus = np.einsum("...i,ij,...j", states.conj(), a, states).real
            noise = (2 - plus**2 - minus**2) / (shots / 2 / len(directions)) / (2 * STEPS) ** 2
            total += np.min(((plus - minus) / (2 * STEPS) - exact) ** 2 + noise)
        return total


def check_scores(scores, what):
    """The errors must be those that the error bars announce."""
    ratio = np.mean(np.square(scores))
    if ratio > 1 + 5 * np.sqrt(2 / np.size(scores)):
        raise SystemExit(f"{what}: the squared errors are {ratio:.2f} times those announced.")


def score(case, count=40, **options):
    runs = case.runs(count, **options)
    check_scores(case.scores(runs), options)
    return np.mean([np.sum(run.std_error**2) for run in runs]) * SHOTS, runs[0].num_circuits


CROSSTALK, ZX = X(0) + 2**0.5 * X(1), Z(0) @ X(1)
EIGHT = [X(0), ZX, Y(1), Z(0), X(0) @ Z(1), Y(0), Z(1), Y(0) @ Z(1)]
COUPLING = X(0) @ X(1) + YY + Z(0) @ Z(1)
# Each with the variance × shots of reflections, in closed form.
CASES = {
    "one coefficient": (Case(CROSSTALK, [ZX], [-1.0]), 2.42),
    "the time": (Case(0 * qml.I(0), [X(0) - ZX], [0.7]), 4.32),
    "eight terms": (
        Case(X(1) + 0.5 * Z(0) @ Z(1), [qml.dot(np.geomspace(1, 0.01, 8), EIGHT)], [0.6]),
        6.48,
    ),
    "shared coupling": (Case(X(0) + 0.7 * Z(1) + 0.4 * Y(1), [COUPLING], [0.5], Z(0)), 11.4),
    "three parameters": (Case(CROSSTALK, [ZX, Y(0), Z(1)], [-1.0, 0.4, 0.3]), 18.1),
}


def rules():
    cases, designed = zip(*CASES.values(), strict=True)
    print_header("variance × shots (circuits)", *CASES)
    found = {}
    rows = {f"`{type(rule).__name__}`": {"rule": rule} for rule in RULES}
    rows |= {f'`"{name}"`': {"estimator": name} for name in ESTIMATORS[1:]}
    for name, options in rows.items():
        scores = [score(case, **options) for case in cases]
        found[name] = np.array([variance for variance, _ in scores])
        print_row(name, *(f"{variance:.3g} ({circuits})" for variance, circuits in scores))
    differences = (case.central_difference(SHOTS) * SHOTS for case in cases)
    print_row("tuned central difference", *(f"{error:.3g}" for error in differences))
    off = np.abs(found["`Reflection`"] / designed - 1).max()
    ratio = (found.pop("`Auto`") / np.min(list(found.values()), axis=0)).max()
    print(f"\nReflection, off its closed form: {off:.1%} (target 5%): {verdict(off <= 0.05)}")
    print(f"Auto / the best fixed rule: {ratio:.2f} (target 1.1): {verdict(ratio <= 1.1)}")


def random_case(num_wires):
    def word():
        letters = "I" * num_wires
        while not letters.strip("I"):
            letters = "".join(RNG.choice(list("IXYZ"), num_wires))
        return qml.prod(*(getattr(qml, letter)(wire) for wire, letter in enumerate(letters)))

    def terms(count):
        return qml.dot(RNG.normal(size=count) / count**0.5, [word() for _ in range(count)])

    while True:  # until the gradient is not 0 by symmetry
        case = Case(terms(3 * num_wires), [terms(RNG.integers(1, 5))], [0.5], word(), num_wires)
        if abs(case.exact[0]) > 1e-6:
            return case


def random_gates():
    cases = [random_case(1 + index % 4) for index in range(100)]
    print_header(
        "100 random gates: median ratio of squared errors (share of wins)",
        "shots",
        "to `PauliInsertion`",
        "to a tuned central difference",
        "median circuits",
    )
    for shots in (10**3, 10**4, 10**6):
        errors = {"difference": np.array([case.central_difference(shots) for case in cases])}
        for rule in RULES[:4]:
            name, runs = type(rule).__name__, [case.runs(1, shots, rule=rule) for case in cases]
            check_scores(
                [case.scores(found) for case, found in zip(cases, runs, strict=True)], name
            )
            errors[name] = np.array([run.std_error[0] ** 2 for (run,) in runs])
            ratios = [errors[name] / errors[other] for other in ("PauliInsertion", "difference")]
            cells = [f"{np.median(ratio):.2f} ({np.mean(ratio < 1):.0%})" for ratio in ratios]
            circuits = np.median([run.num_circuits for (run,) in runs])
            print_row(f"`{name}`", f"{shots:,}", *cells, f"{circuits:.0f}")


def coverage():
    case = Case(CROSSTALK, [ZX + 0.3 * Y(0)], [-1.0], YY + 0.5 * Z(0))
    print_header("coverage of 95% intervals, 400 runs", *ESTIMATORS)
    for label, options in (
        ("200 shots", {"shots": 200}),
        ("10,000 shots", {}),
        ('10,000 shots, `"uniform"`, `num_samples=16`', {"sampler": "uniform", "num_samples": 16}),
        ("10,000 shots, `Auto`", {"rule": sps.Auto()}),
    ):
        scores = (case.scores(case.runs(400, estimator=name, **options)) for name in ESTIMATORS)
        print_row(label, *(f"{np.mean(np.abs(found) <= 1.96):.1%}" for found in scores))


def main():
    print_machine()
    rules()
    random_gates()
    coverage()


if __name__ == "__main__":
    main()
