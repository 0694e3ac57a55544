"""A seeded sample of whole programs, and checks that the generator and its judge have teeth."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest
from generated.axes import AXES
from generated.draw import draw
from generated.judge import WrongResult, judge
from generated.program import Gate, Measurement, Number, Program
from generated.refusals import REFUSALS, manual
from generated.script import script
from generated.shrink import shrink

import pennylane_sps as sps

SAMPLE = 150
FIRST = SAMPLE * int(os.environ.get("SPS_SEED", 0))
PLAIN = Program(
    gates=(Gate("evolve", (0,), (Number(), Number(), Number(1.0, (0,))), ("Z", "X")),),
    measurements=(Measurement("expval", (0,), (Number(),), ("Z",)),),
    point=(0.7,),
    num_wires=2,
    preparation="none",
)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST, FIRST + SAMPLE))
def test_program(seed):
    assert judge(draw(seed)) in ("right", "refused")


def values_of(program, axis):
    if axis == "wrapper":
        return [wrapper for gate in program.gates for wrapper in gate.wrappers]
    if axis == "shape":
        return [gate.shape for gate in program.gates if gate.kind == "pulse"]
    if hasattr(program.gates[0], axis):
        return [getattr(gate, axis) for gate in program.gates]
    counted = {
        "batch size": program.batch_shape or [0],
        "measurement": [measurement.kind for measurement in program.measurements],
        "measurements": [len(program.measurements)],
    }
    return counted.get(axis) or [getattr(program, axis, program.option(axis))]


def test_every_value_of_every_axis_is_drawn_and_few_programs_may_be_refused():
    programs = list(map(draw, range(2000)))
    sure = [p for p in programs if not any(refusal.applies(p) for refusal in REFUSALS)]
    assert len(sure) > 0.9 * len(programs)
    for axis, chances in AXES.items():
        assert {value for p in programs for value in values_of(p, axis)} == set(chances), axis
    assert {0.0, 1.0} < {value for program in sure for value in program.point}
    places = {
        (bool(gate.words), gate.batched > 0, bool(gate.numbers[gate.batched].parameters))
        for program in sure
        for gate in program.gates
        if gate.batched is not None
    }
    assert len(places) == 8  # in an evolution or not, in the first number or not, trained or not


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: refusal.quotation[:40])
def test_the_manual_lists_every_refusal(refusal):
    assert refusal.quotation in manual()


def test_a_refusal_that_the_manual_does_not_list_fails(monkeypatch):
    lindblad = replace(PLAIN.gates[0], kind="Lindblad")
    program = replace(PLAIN, gates=(lindblad,), device="default.mixed", rule="Reflection()")
    assert judge(program) == "refused"
    unlisted = [replace(refusal, quotation="No page says this.") for refusal in REFUSALS]
    monkeypatch.setattr("generated.judge.REFUSALS", unlisted)
    with pytest.raises(ValueError, match="Reflection"):
        judge(program)


@pytest.mark.parametrize(
    ("changes", "epsilon"),
    [
        ({}, 1e-4),
        ({"entry": "hessian"}, 1e-4),
        ({"entry": "metric"}, 1e-4),
        ({"entry": "transform", "framework": "torch", "bits": 32}, 1e-2),
        ({"shots": 4000}, 0.5),
        ({"entry": "budget", "options": (("total_shots", 20_000),)}, 0.3),
    ],
    ids=str,
)
def test_a_biased_rule_fails(monkeypatch, changes, epsilon):
    program = replace(PLAIN, **changes)
    assert judge(program) == "right"
    monkeypatch.setattr(sps, "PauliInsertion", lambda: sps.DriftLimited(epsilon))
    with pytest.raises(WrongResult, match="values") as failure:
        judge(program)
    assert script(program) in failure.value.__notes__[0]


def test_a_failure_shrinks_to_its_cause(monkeypatch):
    monkeypatch.setattr(sps, "Auto", lambda: sps.DriftLimited(0.1))
    cause = replace(PLAIN, rule="Auto()", preparation="rotations")
    gates = (*cause.gates, Gate("CNOT", (0, 1), wrappers=("adjoint",)))
    assert shrink(replace(cause, gates=gates, labels=("b", "a", "c"), unit=1e3)) == cause


@pytest.mark.slow
def test_a_seed_gives_the_same_script_in_another_process():
    code = "from generated.draw import draw; print([draw(seed) for seed in range(50)])"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == str([draw(seed) for seed in range(50)])
