"""The error bars and the bias of losses on a budget.

The truth comes from PennyLane's own forward values, and from differences of them.
"""

import sys

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

import pennylane_sps as sps

from .circuits import slope
from .common import X, Y, Z, print_header, print_machine, print_row, verdict

RNG = np.random.default_rng(0)
DEVICE = qml.device("default.qubit", seed=0)


def time_series():
    """Least squares on 10 values: two qubits at five times."""

    @qml.qnode(DEVICE)
    def signal(p, t):
        qml.evolve(p[0] * X(0) + p[1] * Z(0) @ X(1) + 0.5 * Z(0), t)
        return qml.expval(Z(0)), qml.expval(Z(1))

    def series(p):
        return pnp.stack([pnp.stack(signal(p, t)) for t in np.linspace(0.4, 2, 5)])

    data = np.array(series(np.array([0.8, 0.5])))
    return lambda p: pnp.mean((series(p) - data) ** 2)


def classifier():
    """The cross-entropy of a batch of 8 points."""

    @qml.qnode(DEVICE)
    def chances(p, x):
        qml.RY(x, 0)
        qml.evolve(p[0] * Y(0) + p[1] * X(0) @ X(1) + 0.4 * Z(0), 1.0)
        return qml.probs(0)

    inputs = np.linspace(0.2, 2.9, 8)
    labels = np.eye(2)[(inputs > 1.5).astype(int)]
    return lambda p: -pnp.sum(labels * pnp.log(chances(p, inputs))) / len(inputs)


def fidelity():
    """The infidelity of a gate of three slices, with penalties on a population and on the power."""

    def pulse(amplitudes):
        for amplitude in amplitudes:
            qml.evolve(0.5 * Z(0) + amplitude * X(0), 0.6)

    @qml.qnode(DEVICE)
    def overlap(amplitudes):
        return sps.gate_fidelity(lambda: pulse(amplitudes), X(0), wires=[0], ancillas=[1])

    @qml.qnode(DEVICE)
    def excited(amplitudes):
        pulse(amplitudes[:2])
        return qml.expval(qml.Projector([1], 0))

    return lambda p: 1 - overlap(p) + excited(p) ** 2 + 0.05 * pnp.sum(p**2)


def truths(loss, point):
    point = np.array(point)
    return loss(point), np.array([slope(loss, point, unit) for unit in np.eye(len(point))])


def runs(estimate, point, count):
    """The values and the standard errors of many estimates."""
    found = [estimate(pnp.array(point)) for _ in range(count)]
    return np.array([run.value for run in found]), np.array([run.std_error for run in found])


def coverage(count):
    print_header(
        f"coverage of 95% intervals, {count} runs", "shots", "gradient, by entry", "value", "92–98%"
    )
    auto = {"rule": sps.Auto()}
    for name, loss, point, shots, options in (
        ("time series, far from the fit", time_series(), [0.5, 0.9], 20_000, auto),
        ("time series, at the fit", time_series(), [0.8, 0.5], 20_000, auto),
        ("the same, `PauliInsertion`", time_series(), [0.8, 0.5], 20_000, {}),
        (
            'the same, `"single-measurement"`',
            time_series(),
            [0.8, 0.5],
            2000,
            auto | {"estimator": "single-measurement"},
        ),
        ("classifier", classifier(), [0.3, 0.4], 20_000, auto),
        ("classifier", classifier(), [0.3, 0.4], 2000, auto),
        ("fidelity with penalties", fidelity(), [0.9, 0.4, 1.1], 20_000, auto),
    ):
        estimates = (
            sps.estimate_value(loss, shots, seed=RNG),
            sps.estimate_gradient(loss, total_shots=shots, seed=RNG, **options),
        )
        rates = []
        for estimate, truth in zip(estimates, truths(loss, point), strict=True):
            values, errors = runs(estimate, point, count)
            rates.append(np.ravel(np.mean(np.abs(values - truth) <= 1.96 * errors, axis=0)))
        cells = [", ".join(f"{rate:.1%}" for rate in part) for part in rates[::-1]]
        holds = all(0.92 <= rate <= 0.98 for rate in np.concatenate(rates))
        print_row(name, f"{shots:,}", *cells, verdict(holds))


def bias(count):
    """One qubit, so that many runs are cheap. The outcome has the probability 0.23."""

    @qml.qnode(DEVICE)
    def chance(x):
        qml.RX(x, 0)
        return qml.probs(0)

    losses = {
        "(1 − p)²": lambda x: (1 - chance(x)[1]) ** 2,
        "−log p": lambda x: -pnp.log(chance(x)[1]),
    }
    print_header(
        f"bias × shots, {count} runs", "shots", "gradient", "its bias / its error", "value"
    )
    for name, loss in losses.items():
        for shots in (50, 200, 800):
            value, gradient = loss(1.0), slope(loss, 1.0, 1.0)
            slopes, _ = runs(sps.estimate_gradient(loss, total_shots=shots, seed=RNG), 1.0, count)
            values, _ = runs(sps.estimate_value(loss, shots, seed=RNG), 1.0, count)
            cells = [
                f"{shots * errors.mean():.1f} ± {shots * errors.std() / count**0.5:.1f}"
                for errors in (slopes - gradient, values - value)
            ]
            ratio = abs(slopes.mean() - gradient) / slopes.std()
            print_row(name, shots, cells[0], f"{ratio:.2f}", cells[1])


def main(count=400):
    print_machine()
    coverage(count)
    bias(5 * count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
