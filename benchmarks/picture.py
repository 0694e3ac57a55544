"""Draws ``docs/error.png``: the error of a gradient against its shots."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pennylane_sps as sps

from .shots import CASES, check_scores

BUDGETS = np.geomspace(1e3, 1e7, 5).astype(int)


def main():
    case, _ = CASES["shared coupling"]
    figure, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
    for name, rule in (
        ("the paper's rule (default)", sps.PauliInsertion()),
        ("sps.Auto()", sps.Auto()),
    ):
        runs = [case.runs(3, int(shots), rule=rule) for shots in BUDGETS]
        check_scores([case.scores(repeats) for repeats in runs], name)
        errors = [np.mean([run.std_error for run in repeats]) for repeats in runs]
        circuits = sorted({repeats[0].num_circuits for repeats in runs})
        span = f"{circuits[0]}" + f" to {circuits[-1]:,}" * (len(circuits) > 1)
        axes.loglog(BUDGETS, errors, "o-", label=f"{name}: {span} circuits")
    differences = [case.central_difference(shots) ** 0.5 for shots in BUDGETS]
    label = "central difference, step tuned on the truth: 2 circuits"
    axes.loglog(BUDGETS, differences, "s--", color="grey", label=label)
    axes.set(
        xlabel="shots", ylabel="RMS error of the gradient", title="exp(i(H + θ(XX + YY + ZZ)))"
    )
    axes.legend(frameon=False, fontsize=9)
    figure.savefig(Path(__file__).parents[1] / "docs" / "error.png", dpi=110)


if __name__ == "__main__":
    main()
