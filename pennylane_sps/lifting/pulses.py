"""Lifting a ``qml.pulse`` program."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from .. import arrays
from ..algebra.polynomial import IDENTITY, Expression, Polynomial
from ..algebra.reader import DECLARED, Flag, Marks, Reader
from ..arrays import Tensor
from ..kernels.pauli import MAX_DENSE_WIRES
from ..lowering.choice import Lowering
from ..pulses.base import Pulse
from ..pulses.evolution import PulseEvolution
from ..pulses.program import NAME, NOT_HERMITIAN, Program, not_unitary
from ..pulses.rydberg import AnalogEvolution, Drive, refuse_to_integrate
from ..pulses.shapes import real_variables, trace
from .drives import read_drive

Variables = list[tuple[Tensor, bool]]  # arrays, and whether each is trainable


def lift_pulse(
    op: Operator, wrappers: list[Operator], flags: Sequence[Flag], marks: Marks, lowering: Lowering
) -> tuple[Pulse, list[bool]]:
    """Our gate for a ``ParametrizedEvolution``, and whether each of its parameters is trained.

    Args:
        op: the pulse, with its parameters and times.
        wrappers: the operations around it; only ``qml.adjoint`` is allowed.
        flags: what the tape says about each of ``op.data``.
        marks: decides about the values that have no flag.
        lowering: what the device is to receive.
    """
    _check(op, wrappers, lowering)
    ends = [arrays.unless_traced(op.t[0]), arrays.unless_traced(op.t[-1])]
    if not arrays.is_abstract(*ends) and arrays.to_numpy(ends[0]) > arrays.to_numpy(ends[1]):
        raise _refusal("its times must increase", "To run it backwards, use qml.adjoint")
    given = zip(op.data, [*flags, *[None] * len(op.data)], strict=False)
    variables = [(datum, marks.trains(datum) if flag is None else flag) for datum, flag in given]
    if (device := lowering.device.analog) is None:
        kind: type[Pulse] = PulseEvolution
        program: Program | Drive
        program, others = _program(op, marks)
    else:
        program, captured = read_drive(op, device)
        kind, others = AnalogEvolution, _closed_over(captured, marks)
    data = [
        (datum, trains)
        for array, trains in variables + others
        for datum in real_variables(array, marks.keeps_arrays)
    ]
    data += [(end, arrays.is_traced(end)) for end in ends[:: (-1) ** len(wrappers)]]
    values, trainable = zip(*data, strict=True)
    gate = kind(*values, wires=op.wires, program=program, lowering=lowering)
    return gate, list(trainable)


def hidden_in_shapes(op: Operator) -> list[Tensor]:
    """The traced values that the shapes close over, if no parameter shows that JAX is at work.

    A ``transmon_drive`` of plain numbers has no parameters, and holds the numbers in its shape.
    """
    shapes = op.H.coeffs_parametrized
    if op.t is None or shapes in ([], [refuse_to_integrate]) or arrays.framework(*op.data) == "jax":
        return []
    return trace(partial(_amplitudes, op.H), op.data)[1]


def _refusal(cause: str, way_out: str) -> ValueError:
    return ValueError(f"{NAME}: {cause}. {way_out}.")


def _check(op: Operator, wrappers: list[Operator], lowering: Lowering) -> None:
    if op.t is None:
        raise _refusal("it has no parameters and time", "Call it: qml.evolve(H)(params, t)")
    if op.hyperparameters["return_intermediate"]:
        raise _refusal("return_intermediate is not supported", "Use one circuit for each time")
    if lowering.device.analog and (wrappers or lowering.kind in ("trotter", "unitary")):
        raise _refusal("an analog device runs it only as it is", "Leave out lowering and wrappers")
    is_wide = len(op.wires) > MAX_DENSE_WIRES
    if lowering.kind == "trotter" or (lowering.kind == "unitary" and is_wide):
        raise _refusal(
            f"it has no Trotter lowering, and no dense one past {MAX_DENSE_WIRES} wires",
            'Use lowering="native", or slice the pulse with sps.piecewise_evolution',
        )
    for wrapper in wrappers:
        if not isinstance(wrapper, qml.ops.Adjoint):
            raise ValueError(
                f"{wrapper.name}: of the wrappers, a pulse program supports only qml.adjoint. "
                "Repeat the gate, or put the control into its Hamiltonian."
            )


def _program(op: Operator, marks: Marks) -> tuple[Program, Variables]:
    """The program, and its variables besides the operation's own parameters.

    The Hamiltonian is a polynomial in its traced numbers and its functions of time. The shapes are
    the real and imaginary parts of the monomials.
    """
    hamiltonian, reader = op.H, Reader(NAME, [], marks)
    fixed = zip(hamiltonian.coeffs_fixed, hamiltonian.ops_fixed, strict=True)
    terms = [reader.scalar(coefficient) * reader.operator(term) for coefficient, term in fixed]
    controls = [reader.operator(term) for term in hamiltonian.ops_parametrized]
    if any(map(qml.math.ndim, reader.values)):
        raise _refusal("its Hamiltonian cannot be broadcast", "Use jax.vmap")
    for index, control in enumerate(controls, len(reader.values)):
        terms.append(Expression({((index,), IDENTITY): 1}) * control)
    count = len(reader.values) + len(controls)
    polynomial, _ = Polynomial.from_groups([Expression.total(terms)], count, op.wires)
    if not np.isfinite(polynomial.matrix).all():
        raise _refusal("it has a NaN or infinite coefficient", "Check the Hamiltonian")
    rows: list[np.ndarray] = []

    def monomials(arguments: list[Tensor], time: Tensor) -> Tensor:
        import jax.numpy as jnp

        parameters, numbers = arguments[: len(op.data)], arguments[len(op.data) :]
        factors, parts = numbers + _amplitudes(hamiltonian, parameters, time), []
        for monomial, row in zip(polynomial.monomials, polynomial.matrix, strict=True):
            value = math.prod((factors[index] for index in monomial), start=jnp.ones((), float))
            is_complex = arrays.is_complex(value)
            parts.extend([value.real, value.imag] if is_complex else [value])
            rows.extend([row, 1j * row] if is_complex else [row])
        return jnp.stack(parts)

    shapes, captured = trace(monomials, [*op.data, *reader.values])
    shapes.inspect()
    matrix = np.array(rows)
    # With nothing to cancel it, an imaginary part is known to be wrong before the values are.
    spoils = np.abs(matrix.imag) > NOT_HERMITIAN * np.abs(matrix).max()
    is_real = len(rows) == len(polynomial.monomials) and not reader.values
    if is_real and (spoils.sum(axis=0) == 1).any():
        raise not_unitary()
    others = [*zip(reader.values, reader.trainable, strict=True), *_closed_over(captured, marks)]
    is_plain = not others and not any(map(arrays.is_complex, op.data))
    sizes = [qml.math.shape(datum) for datum in op.data]
    written = partial(_as_written, hamiltonian, sizes, op.odeint_kwargs) if is_plain else None
    return Program(polynomial.words, matrix, shapes, written, op.odeint_kwargs), others


def _closed_over(captured: list[Tensor], marks: Marks) -> Variables:
    """The traced values that the shapes close over, as variables. Integers are not trained."""
    if captured and marks is DECLARED:
        raise _refusal(
            "a pulse shape closes over a traced value, which a transform applied by hand loses",
            'Pass it as a parameter of the shape, or use diff_method="stochastic-shift"',
        )
    return [(value, value.dtype.kind in "fc") for value in captured]


def _amplitudes(hamiltonian: Any, parameters: list[Tensor], time: Tensor) -> list[Tensor]:
    """The value of each of the Hamiltonian's functions at one time."""
    import jax.numpy as jnp

    functions: list[Callable] = hamiltonian.coeffs_parametrized
    # Transmon and Rydberg drives share parameters among their functions.
    if reorder := getattr(hamiltonian, "reorder_fn", None):
        parameters = reorder(parameters, functions)
    if len(parameters) != len(functions):
        raise _refusal("it has more or fewer parameters than shapes", "Give one for each shape")
    return [
        jnp.reshape(f(parameter, time), ())
        for f, parameter in zip(functions, parameters, strict=True)
    ]


def _as_written(
    hamiltonian: Any,
    sizes: list[tuple],
    options: dict,
    values: np.ndarray,
    window: list[float],
    wires: Wires,
) -> Operator:
    """The user's own operation, with the parameters of these ``sizes`` cut from ``values``."""
    edges = pairwise(accumulate(map(math.prod, sizes), initial=0))
    parameters = [values[a:b].reshape(size) for (a, b), size in zip(edges, sizes, strict=True)]
    native = qml.pulse.ParametrizedEvolution(hamiltonian, parameters, window, **options)
    if wires == hamiltonian.wires:
        return native
    return native.map_wires(dict(zip(hamiltonian.wires, wires, strict=True)))
