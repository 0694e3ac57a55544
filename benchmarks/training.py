"""`sps.minimize` against tuned peers at an equal bill. Run ``python -m benchmarks.training PART``.

The parts are ``models`` (the default; it also draws docs/training.png), ``short``, ``qnodes``,
``time`` and ``tune``. Names of problems may follow.
"""

import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy.optimize import Bounds

import pennylane_sps as sps
from pennylane_sps.plan.arguments import Arguments
from pennylane_sps.training.bounds import Box
from pennylane_sps.training.descent import Descent, step
from pennylane_sps.training.measured import MeasuredCost
from pennylane_sps.training.pacing import Pacing
from pennylane_sps.training.recorded import RecordedCost
from pennylane_sps.training.scales import natural_scales

from .common import print_header, print_machine, print_row, verdict
from .training_models import CIRCUIT_COST, Machine
from .training_peers import adam, rosalin, spsa, tuned
from .training_problems import HELD_OUT, PROBLEMS, rotations

jax.config.update("jax_enable_x64", True)

SEEDS, TUNING_SEEDS = range(21), range(100, 116)
LABELS = {spsa: "SPSA", adam: "Adam on our gradients", rosalin: "ShotAdaptiveOptimizer"}
CHEMICAL_ACCURACY = 1.6e-3

# The peers' settings for each problem, from the search that the part `tune` runs.
TUNED = {
    "h4": {spsa: (0.04, 0.707, 100), adam: (0.2, 4, 0.75), rosalin: (1.5, 17.7)},
    "gate": {spsa: (0.2, 0.6, 200), adam: (0.6, 56.6, 2.12)},
    "chain": {spsa: (0.08, 0.424, 100), adam: (0.8, 25, 1.5), rosalin: (0.99, 25)},
    "rydberg": {spsa: (0.0849, 0.212, 283), adam: (0.212, 5.66, 1)},
    "fit": {spsa: (0.00707, 0.08, 100), adam: (0.2, 16, 1)},
    "rotations": {spsa: (0.01, 0.24, 100), adam: (0.6, 42.4, 4), rosalin: (1.5, 100)},
    "maxcut": {spsa: (0.0141, 0.12, 141), adam: (0.141, 32, 1.41), rosalin: (0.25, 100)},
    "histogram": {spsa: (0.53, 0.177, 200), adam: (0.3, 60, 3)},
}
SPSA_FOR_A_TENTH = {
    "h4": (0.113, 0.354, 100),
    "gate": (0.8, 0.6, 100),
    "chain": (0.08, 0.212, 100),
    "rydberg": (0.17, 0.212, 141),
    "fit": (0.0141, 0.16, 25),
    "rotations": (0.04, 0.48, 50),
}


@cache
def problem_of(name):
    return PROBLEMS[name]()


@cache
def limits_and_scales(name):
    """The scales are those that `sps.minimize` reads from the real QNode."""
    problem = problem_of(name)
    (start,) = problem.starts([0])
    box = Box(*(np.broadcast_to(end, start.shape) for end in problem.bounds))
    arguments = Arguments((problem.array(start),), 0)
    cost = RecordedCost(problem.cost(qml.device("default.qubit")), arguments, {})
    return box, natural_scales(cost, start, box)


def on_model(name, seed, share=1.0):
    """The steps of `sps.minimize` on a model: the bill after each, and the best point so far."""
    problem, (box, scales) = problem_of(name), limits_and_scales(name)
    machine, (start,) = Machine(problem.model, [seed, 1]), problem.starts([seed])
    pacing = Pacing(machine, len(start), share * problem.budget, CIRCUIT_COST)
    state, history = Descent.starting_at(start, scales), [(0, start)]
    while pacing.next_step(machine.bill):
        state, _ = step(state, machine, box, pacing, machine.bill, machine.rng)
        history.append((machine.bill, state.best))
    return history


def curve(problem, history, bills):
    """The true errors of a history at some bills."""
    places = np.searchsorted([bill for bill, _ in history], bills, side="right") - 1
    return np.array([problem.errors(history[place][1]) for place in places])


def spread(errors):
    low, median, high = np.quantile(errors, [0.25, 0.5, 0.75])
    return f"{median:.3g} ({low:.2g} to {high:.2g})"


def models(names):
    """Medians and quartiles of the true final error. Every figure here is from a model."""
    print_header("problem", "parameters", "bill", "`minimize`", *LABELS.values(), "ratio", "")
    drawn = {}
    for name in names:
        problem = problem_of(name)
        bills, starts = np.linspace(0, problem.budget, 41), problem.starts(SEEDS)
        ours = np.hstack([curve(problem, on_model(name, seed), bills) for seed in SEEDS])
        peers = {
            peer: curve(problem, peer(problem, starts, 1, *settings), bills)
            for peer, settings in TUNED[name].items()
        }
        ratio = np.median(ours[-1]) / min(np.median(errors[-1]) for errors in peers.values())
        cells = [f"{np.median(peers[peer][-1]):.3g}" if peer in peers else "" for peer in LABELS]
        title = name + " (held out)" * (PROBLEMS[name] in HELD_OUT)
        figures = starts.shape[1], f"{problem.budget:,}", spread(ours[-1]), *cells, f"{ratio:.2f}"
        print_row(title, *figures, verdict(ratio <= 1))
        drawn[name] = bills, ours, peers
    if "h4" in drawn:
        reached = drawn["h4"][1][-1] < CHEMICAL_ACCURACY
        print(
            f"\nH4 within 1.6 mHa: {reached.sum()} of {len(SEEDS)},", verdict(reached.mean() > 0.5)
        )
    if len(drawn) == len(PROBLEMS):
        draw(drawn)


def draw(drawn):
    titles = {
        "h4": "H4, 14 amplitudes (Ha)",
        "gate": "a CNOT, 24 amplitudes",
        "fit": "a fit to data",
    }
    figure, panels = plt.subplots(1, 3, figsize=(9.6, 3.2), layout="constrained")
    for panel, (name, title) in zip(panels, titles.items(), strict=True):
        bills, ours, peers = drawn[name]
        panel.semilogy(bills / 1e6, np.median(ours, axis=1), lw=2.5, label="sps.minimize, untuned")
        panel.fill_between(bills / 1e6, *np.quantile(ours, [0.25, 0.75], axis=1), alpha=0.2, lw=0)
        for peer, errors in peers.items():
            panel.semilogy(
                bills / 1e6, np.median(errors, axis=1), "--", label=f"{LABELS[peer]}, tuned"
            )
        panel.set(title=title, xlabel="shots + 100 × circuits (millions)")
    panels[0].set_ylabel(f"true error, median of {len(SEEDS)} runs")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "training.png", dpi=100)


def short(names):
    """A tenth of each budget, against SPSA tuned for that. From the models."""
    print_header("problem", "bill", "`minimize`", "SPSA", "ratio")
    for name in (name for name in names if name in SPSA_FOR_A_TENTH):
        problem = replace(problem_of(name), budget=problem_of(name).budget // 10)
        ours = np.median(problem.errors([on_model(name, seed, 0.1)[-1][1] for seed in SEEDS]))
        found = spsa(problem, problem.starts(SEEDS), 1, *SPSA_FOR_A_TENTH[name])[-1][1]
        peer = np.median(problem.errors(found))
        print_row(name, f"{problem.budget:,}", f"{ours:.3g}", f"{peer:.3g}", f"{ours / peer:.2f}")


def qnodes(names, seeds=range(3)):
    """`sps.minimize` itself on default.qubit, and how well the model describes those runs.

    The scores are the steps' measured costs less the model's exact ones, over their error bars.
    """
    print_header("problem", "true errors", "steps", "circuits", "RMS score", "error bar / model's")
    for name in names:
        problem, errors, scores, bars = problem_of(name), [], [], []
        for seed, start in zip(seeds, problem.starts(seeds), strict=True):
            cost, bounds = problem.cost(qml.device("default.qubit", seed=seed)), problem.bounds
            result = sps.minimize(
                cost, problem.array(start), problem.budget, bounds=Bounds(*bounds), seed=seed
            )
            history, machine = result.history, Machine(problem.model, seed)
            errors += [*problem.errors(np.array(result.x))]
            scores += [*(history.fun - problem.model.exact(history.x)) / history.std_error]
            shots = np.diff(history.bill)[-1] - CIRCUIT_COST * machine.num_circuits
            final = np.tile(history.x[-1], (2, 1)), np.full(2, shots)
            bars += [result.std_error / [machine.survey(*final) for _ in range(9)][-1].std_error]
            if result.bill > problem.budget or abs(scores[-1]) > 5:
                raise SystemExit(f"{name}: the bill or the reported value is wrong in {result}.")
        listed, score = ", ".join(f"{error:.3g}" for error in errors), np.mean(np.square(scores))
        counts = result.nit, f"{result.num_circuits:,}"
        print_row(name, listed, *counts, f"{score**0.5:.2f}", f"{np.median(bars):.2f}")


class Stopwatch:
    """Adds up the processor time of one function of a module or class, while in a block."""

    def __init__(self, owner, name):
        self.owner, self.name, self.seconds = owner, name, 0.0

    def __enter__(self):
        self.function = getattr(self.owner, self.name)

        def timed(*args, **kwargs):
            start = time.process_time()
            result = self.function(*args, **kwargs)
            self.seconds += time.process_time() - start
            return result

        setattr(self.owner, self.name, timed)
        return self

    def __exit__(self, *_):
        setattr(self.owner, self.name, self.function)


def own_time(_names):
    """Milliseconds a circuit over the first steps, for rotations on five wires of default.qubit."""

    def stop(state):
        if state.nit == 2:
            raise StopIteration

    header = "parameters", "all of `minimize`", "simulating", "recording", "the optimiser", ""
    print_header(*header, "a plain QNode")
    for depth in (1, 5, 50):
        problem = rotations(depth=depth)
        cost, (start,) = problem.cost(qml.device("default.qubit", seed=0)), problem.starts([0])
        with (
            Stopwatch(sps, "minimize") as whole,
            Stopwatch(MeasuredCost, "_measured") as simulating,
            Stopwatch(MeasuredCost, "forward") as recording,
        ):
            result = sps.minimize(cost, start, 4_000_000, callback=stop, seed=0)
        with Stopwatch(qml.QNode, "__call__") as plain:
            for k in range(5):
                qml.QNode(cost.func, cost.device, shots=200)(start + k)
        rest = whole.seconds - simulating.seconds - recording.seconds
        parts = np.array([whole.seconds, simulating.seconds, recording.seconds, rest])
        cells = [f"{1e3 * part / result.num_circuits:.2f}" for part in parts]
        print_row(len(start), *cells, verdict(rest < parts[1]), f"{1e3 * plain.seconds / 15:.2f}")


def tune(names):
    """Search from the stored settings for better ones, on starts that no table uses."""
    for name in names:
        problem = problem_of(name)
        for peer, guess in TUNED[name].items():
            print(name, LABELS[peer], tuned(peer, problem, problem.starts(TUNING_SEEDS), guess))
        if name in SPSA_FOR_A_TENTH:
            problem, guess = replace(problem, budget=problem.budget // 10), SPSA_FOR_A_TENTH[name]
            print(name, "a tenth", tuned(spsa, problem, problem.starts(TUNING_SEEDS), guess))


if __name__ == "__main__":
    parts = {"models": models, "short": short, "qnodes": qnodes, "time": own_time, "tune": tune}
    part, *chosen = sys.argv[1:] or ["models"]
    print_machine()
    parts[part](chosen or list(PROBLEMS))
