"""The speed of pulse gradients beside backpropagation: ``python -m benchmarks.pulses``.

Every gradient is jitted, runs on ``default.qubit`` without shots, and is checked against the
sensitivity equations, integrated by SciPy. Times are by the clock, because the processor's time on
other threads is counted too coarsely for a call of a millisecond. ``--baseline DIRECTORY`` also
times the default rule of another checkout of this package, in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import pennylane_sps as sps

from .common import X, Y, Z, check, print_header, print_machine, print_row, verdict

jax.config.update("jax_enable_x64", True)


class Case(NamedTuple):
    hamiltonian: qml.pulse.ParametrizedHamiltonian
    parameters: list
    duration: float
    observable: qml.operation.Operator
    pieces: int = 1  # of equal length, between which the shapes jump
    has_targets: bool = True
    most_ratio: float = 5  # the target for a warm call, beside one of backpropagation


def transmons():
    rng, duration = np.random.default_rng(0), 100.0
    frequencies, bins = [5.95, 6.05], qml.pulse.pwc(duration)
    hamiltonian = qml.pulse.transmon_interaction(frequencies, [(0, 1)], 0.005, wires=[0, 1])
    for wire, frequency in enumerate(frequencies):
        hamiltonian += qml.pulse.transmon_drive(bins, bins, frequency, wires=[wire])
    parameters = [rng.uniform(0, size, 10) for size in (0.02, 2 * np.pi) * 2]
    return Case(hamiltonian, parameters, duration, Z(0) @ Z(1), pieces=10)


def boxes():
    def shape(p, t):
        heights, rises, falls = p.reshape(3, 3)
        return heights @ (jax.nn.sigmoid(20 * (t - rises)) - jax.nn.sigmoid(20 * (t - falls)))

    rng, duration = np.random.default_rng(0), 2 * np.pi
    controls = [Z(0), X(1), Y(1), Z(1), Z(0) @ X(1)]
    edges = np.sort(rng.uniform(0.3, duration - 0.3, (5, 6)))
    parameters = [np.concatenate([rng.uniform(-1, 1, 3), row[::2], row[1::2]]) for row in edges]
    hamiltonian = X(0) + Z(1) + qml.dot([shape] * 5, controls)
    return Case(hamiltonian, parameters, duration, Z(0) @ Z(1))


def atoms(count, spacing, has_targets=True):
    def gaussian(p, t):
        return p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2))

    hamiltonian = qml.pulse.rydberg_interaction([[spacing * k, 0] for k in range(count)])
    hamiltonian += qml.pulse.rydberg_drive(gaussian, 0.0, 0.0, wires=range(count))
    return Case(hamiltonian, [np.array([2.0, 0.85, 0.3])], 1.75, Z(0), has_targets=has_targets)


def network(width, is_deep):
    """A shape of ``width`` tanh units and, if it ``is_deep``, a second layer of as many."""

    def shape(p, t):
        slopes, offsets, outputs = p[: 3 * width].reshape(3, width)
        units = jnp.tanh(slopes * t + offsets)
        if is_deep:
            units = jnp.tanh(p[3 * width :].reshape(width, width) @ units / width**0.5)
        return outputs @ units / width**0.5

    weights = np.random.default_rng(0).normal(size=3 * width + is_deep * width**2)
    return Case(Z(0) @ Z(1) + X(1) + shape * X(0), [weights], 2.0, Z(0), most_ratio=20)


# Pairs of a smaller and a larger network: the time must grow no faster than the weights.
NETWORKS = {
    "one layer": {"90 weights": (30, False), "900 weights": (300, False)},
    "two layers": {"990 weights": (30, True), "10,918 weights": (103, True)},
}
CASES = {
    "two transmons": transmons,
    "soft boxes": boxes,
    "3 atoms": lambda: atoms(3, 5.0),
    "6 atoms": lambda: atoms(6, 8.0),
    "10 atoms": lambda: atoms(10, 8.0, has_targets=False),
    **{name: partial(network, *size) for pair in NETWORKS.values() for name, size in pair.items()},
}


def oracle(case, direction):
    """The derivative along one direction, from the ODE for the state and its change."""
    hamiltonian, wires = case.hamiltonian, case.hamiltonian.wires
    flat, unflatten = ravel_pytree(case.parameters)
    functions = hamiltonian.coeffs_parametrized

    def amplitudes(x, t):
        by_shape = getattr(hamiltonian, "reorder_fn", lambda p, _: p)(unflatten(x), functions)
        return jnp.array([f(p, t) for f, p in zip(functions, by_shape, strict=True)])

    both = jax.jit(lambda t: jnp.array(jax.jvp(lambda x: amplitudes(x, t), [flat], [direction])))
    drift = hamiltonian.H_fixed().sparse_matrix(wires)
    controls = [op.sparse_matrix(wires) for op in hamiltonian.ops_parametrized]
    if len(wires) < 5:
        drift, controls = drift.toarray(), [control.toarray() for control in controls]

    def motion(t, y, low, high):
        values, slopes = np.array(both(min(max(t, low + 1e-12), high - 1e-12)))
        pair = y.reshape(-1, 2)
        driven = np.array([control @ pair for control in controls])
        change = drift @ pair + np.tensordot(values, driven, 1)
        change[:, 1] += slopes @ driven[:, :, 0]
        return -1j * change.ravel()

    y, edges = np.eye(1, 2 * drift.shape[0], dtype=complex)[0], np.linspace(0, 1, case.pieces + 1)
    for span in case.duration * np.column_stack([edges[:-1], edges[1:]]):
        y = solve_ivp(motion, span, y, "DOP853", span[1:], args=span, rtol=1e-12, atol=1e-13).y[
            :, 0
        ]
    return 2 * np.real(y[::2].conj() @ (case.observable.sparse_matrix(wires) @ y[1::2]))


class Timing(NamedTuple):
    first: float
    warm: float
    circuits: int
    gradient: list


def timing(case, repeats, diff_method="stochastic-shift", **options):
    """Warm calls are at other parameters than the last call's, so that nothing can be reused."""
    device = qml.device("default.qubit")

    @qml.qnode(device, diff_method=diff_method, gradient_kwargs=options)
    def circuit(parameters):
        qml.evolve(case.hamiltonian)(parameters, case.duration)
        return qml.expval(case.observable)

    gradient, seconds, found = jax.jit(jax.grad(circuit)), [], []
    with qml.Tracker(device) as tracker:
        for call in range(1 + repeats):
            parameters = [array * (1 + 1e-3 * call) for array in case.parameters]
            start = time.perf_counter()
            found.append(jax.block_until_ready(gradient(parameters)))
            seconds.append(time.perf_counter() - start)
            tracker.active = False  # counting is slow, and the first call is enough
    circuits = tracker.totals["executions"]
    return Timing(
        seconds[0], min(seconds[1:] or seconds), circuits, ravel_pytree(found[0])[0].tolist()
    )


def baseline_timing(name, directory):
    environment = os.environ | {"PYTHONPATH": directory}
    code = "import sys, pennylane_sps; sys.path.insert(0, ''); import benchmarks.pulses as p"
    code += f"; print(p.json.dumps(p.timing(p.CASES[{name!r}](), 1)))"
    run = subprocess.run(
        [sys.executable, "-P", "-c", code], env=environment, stdout=subprocess.PIPE, check=True
    )
    return Timing(*json.loads(run.stdout))


def measure(name, baseline):
    case = CASES[name]()
    direction = np.random.default_rng(1).normal(size=ravel_pytree(case.parameters)[0].size)
    direction /= np.abs(direction).sum()
    expected = oracle(case, direction)
    found = {
        "backpropagation": timing(case, 10, "backprop"),
        "`Auto`": timing(case, 10, rule=sps.Auto()),
    }
    if case.has_targets:
        found["default rule"] = timing(case, 5)
    if case.has_targets and baseline:
        found["default rule of the baseline"] = baseline_timing(name, baseline)
    for method, timed in found.items():
        along = direction @ timed.gradient
        if method in ("`Auto`", "default rule"):
            check(along, expected, 1e-8 * max(1, abs(expected)), f"{method} on {name}")
        times = f"{timed.first:.2f} s", f"{1e3 * timed.warm:.1f} ms"
        print_row(name, method, *times, f"{timed.circuits:,}", f"{abs(along - expected):.0e}")
    return case, found


def report(name, case, found):
    def row(what, ratio, target, holds):
        print_row(
            name, what, f"{ratio:.3g}", *((target, verdict(holds)) if case.has_targets else "  ")
        )

    stock, auto = found["backpropagation"], found["`Auto`"]
    ratio = auto.warm / stock.warm
    row("`Auto` / backpropagation, warm", ratio, f"≤ {case.most_ratio}", ratio <= case.most_ratio)
    row(
        "`Auto` / backpropagation, first",
        auto.first / stock.first,
        "≤ 1",
        auto.first <= stock.first,
    )
    if old := found.get("default rule of the baseline"):
        ratio = old.warm / found["default rule"].warm
        row("default rule: baseline / ours", round(ratio), "≥ 10", ratio >= 10)


def report_growth(name, small, large):
    """Each size is a case with its timings."""
    weights = large[0].parameters[0].size / small[0].parameters[0].size
    for method in ("`Auto`", "default rule"):
        ratio = large[1][method].warm / small[1][method].warm
        what = f"{method}, larger / smaller"
        print_row(name, what, f"{ratio:.3g}", f"≤ {weights:.0f}", verdict(ratio <= weights))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="case")
    parser.add_argument("--baseline", help="another checkout of this package")
    arguments = parser.parse_args()
    print_machine()
    timing(atoms(2, 9.0), 0, "backprop")  # so that no first call pays for starting JAX
    print_header("program", "method", "first call", "warm", "circuits", "error")
    results = {name: measure(name, arguments.baseline) for name in arguments.cases}
    print_header("program", "ratio", "measured", "target", "")
    for name, (case, found) in results.items():
        report(name, case, found)
    for name, pair in NETWORKS.items():
        if pair.keys() <= results.keys():
            report_growth(name, *map(results.get, pair))


if __name__ == "__main__":
    main()
