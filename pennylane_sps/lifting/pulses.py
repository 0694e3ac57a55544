"""Lifting a ``qml.pulse`` program."""

import math
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..algebra.polynomial import Expression, Polynomial
from ..algebra.reader import Flag, Marks, Reader
from ..gates.lowering.choice import Lowering
from ..gates.pulse.evolution import MAX_DENSE_WIRES, PulseEvolution
from ..gates.pulse.program import Program

_NAME = "ParametrizedEvolution"


def lift_pulse(
    op: Operator, wrappers: list[Operator], flags: Sequence[Flag], marks: Marks, lowering: Lowering
) -> tuple[PulseEvolution, list[bool]]:
    program = _program(op, lowering)
    values, trainable = [], []
    for datum, flag in zip(op.data, [*flags, *[None] * len(op.data)], strict=False):
        entries = qml.math.reshape(datum, (-1,))
        values += [entries[k] for k in range(len(entries))]
        trainable += [marks.trains(datum) if flag is None else flag] * len(entries)
    ends = [arrays.unless_traced(op.t[0]), arrays.unless_traced(op.t[-1])]
    if not arrays.is_abstract(*ends) and ends[0] > ends[1]:
        raise ValueError(f"{_NAME}: its times must increase. To run it backwards, use qml.adjoint.")
    for wrapper in wrappers:
        if not isinstance(wrapper, qml.ops.Adjoint):
            raise ValueError(
                f"{wrapper.name}: of the wrappers, a pulse program supports only qml.adjoint. "
                "Repeat the gate, or put the control into its Hamiltonian."
            )
        ends.reverse()
    gate = PulseEvolution(*values, *ends, wires=op.wires, program=program, lowering=lowering)
    return gate, [*trainable, *map(arrays.is_traced, ends)]


def _program(op: Operator, lowering: Lowering) -> Program:
    import jax

    def refuse(cause: str, way_out: str) -> ValueError:
        return ValueError(f"{_NAME}: {cause}. {way_out}.")

    if op.t is None:
        raise refuse("it has no parameters and time", "Call it: qml.evolve(H)(params, t)")
    if op.hyperparameters["return_intermediate"]:
        raise refuse("return_intermediate is not supported", "Use one circuit for each time")
    if lowering.kind == "trotter" or (
        lowering.kind == "unitary" and len(op.wires) > MAX_DENSE_WIRES
    ):
        raise refuse(
            f"it has no Trotter lowering, and no dense one past {MAX_DENSE_WIRES} wires",
            'Use lowering="native", or slice the pulse with sps.piecewise_evolution',
        )
    hamiltonian = op.H
    reader = Reader(_NAME, [], Marks(arrays.is_traced, arrays.is_traced))
    fixed = zip(hamiltonian.coeffs_fixed, hamiltonian.ops_fixed, strict=True)
    terms = [reader.scalar(coefficient) * reader.operator(term) for coefficient, term in fixed]
    controls = [reader.operator(term) for term in hamiltonian.ops_parametrized]
    untracked = (
        "a traced value enters the Hamiltonian other than through its parameters",
        "Pass it as a parameter, for instance of qml.pulse.constant",
    )
    if reader.values:
        raise refuse(*untracked)
    for index, control in enumerate(controls):
        terms.append(Expression({((index,), word): c for (_, word), c in control.items()}))
    polynomial, _ = Polynomial.from_groups([Expression.total(terms)], len(controls), op.wires)
    if np.abs(polynomial.matrix.imag).max() > 1e-6 * np.abs(polynomial.matrix).max():
        raise refuse("it is not unitary", "Make every term Hermitian")
    if not np.isfinite(polynomial.matrix).all():
        raise refuse("it has a NaN or infinite coefficient", "Check the Hamiltonian")
    zeros = [0.0] * len(controls)
    shapes = tuple(qml.math.shape(datum) for datum in op.data)
    program = Program(
        hamiltonian,
        polynomial.words,
        polynomial.real_part(zeros),
        polynomial.jacobian(zeros).T,
        shapes,
        op.odeint_kwargs,
    )
    traced = jax.make_jaxpr(program.amplitudes)(np.zeros(sum(map(math.prod, shapes))), 0.0)
    if any(map(arrays.is_traced, traced.consts)):
        raise refuse(*untracked)
    return program
