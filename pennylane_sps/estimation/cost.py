"""What an experiment would cost, without running it."""

from itertools import compress

from ..evolutions.counting import two_qubit_gates
from ..host.recording import quietly
from .estimators import Allocation
from .problem import Problem
from .result import Cost


def cost_of_rounds(problem: Problem, rounds: list[Allocation]) -> Cost:
    costs = [own.cost for own in rounds]
    with quietly():
        deepest = _deepest(problem, rounds)
    return Cost(
        sum(own.num_circuits for own in costs),
        sum(own.total_shots for own in costs),
        sum(own.num_jobs for own in costs),
        deepest,
        _rules(problem),
    )


def _deepest(problem: Problem, rounds: list[Allocation]) -> int:
    device = problem.capabilities
    forward = [two_qubit_gates([op], device) for op in problem.operations]
    circuits = {
        (reading.site, table.replacement, settings)
        for own in rounds
        for reading, table, shots in zip(problem.readings, own.table, own.shots, strict=True)
        for settings in compress(
            zip(*(s.tolist() for s in table.settings), strict=True), shots.flat
        )
    }
    changes = (
        0
        if site is None
        else two_qubit_gates(replacement.sent(*settings), device)
        - sum(forward[index] for index in (site.index, *site.others))
        for site, replacement, settings in circuits
    )
    return sum(forward) + max(changes, default=0)


def _rules(problem: Problem) -> tuple[str, ...]:
    names: dict[int, set[str]] = {}
    for site in problem.sites:
        for index in (site.index, *site.others):
            names.setdefault(index, set()).update(own.rule for own in site.recipes if own.rule)
    return tuple(" + ".join(sorted(own)) for _, own in sorted(names.items()) if own)
