"""Observables with trainable parameters."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from .. import arrays
from ..algebra.polynomial import Polynomial, sum_operator
from ..algebra.reader import Marks, Reader
from ..arrays import Tensor
from ..kernels.pauli import expand_sparse
from ..tapes.parameters import with_observable
from ..tapes.postprocessing import Postprocess, only
from ..underivable import forbid_derivative

_MAX_PADDED_WIRES = 4  # each of the 4ⁿ words becomes a value that JAX must trace
_MAX_DENSE_SUM_WIRES = 7  # on more, default.qubit measures a sum by its sparse matrix


class Padded(qml.ops.Sum):
    """An observable, plus Pauli words whose coefficients are 0 but carry its derivative.

    Under ``jax.jit`` a matrix may be a mere argument, or be differentiated later. This way the
    words cost circuits only if it is.
    """


def unpadded(tape: QuantumScript) -> QuantumScript:
    """The tape as a device should run it."""
    if not any(isinstance(mp.obs, Padded) for mp in tape.measurements):
        return tape
    measurements = [
        with_observable(mp, mp.obs.operands[0]) if isinstance(mp.obs, Padded) else mp
        for mp in tape.measurements
    ]
    return QuantumScript(tape.operations, measurements, tape.shots)


def without_sparse(
    mp: MeasurementProcess, marked: list[bool], tape: QuantumScript
) -> tuple[MeasurementProcess, list[bool]]:
    """Write each ``SparseHamiltonian`` in the observable as a sum of Pauli words.

    It stays where a simulator can take it as it is: in an exact expectation value outside
    ``jax.jit``, alone or in a wide sum, unless a rule must differentiate its coefficient.
    ``marked`` says which of the observable's data are trained, before and after.
    """
    if not any(map(issparse, mp.obs.data)):
        return mp, marked
    values = tape.get_parameters(trainable_only=False)
    if isinstance(mp, ExpectationMP) and not tape.shots and not arrays.is_abstract(*values):
        needs_rule = any(marked) and not _is_trained_sum(mp.obs)
        is_wide = len(mp.wires) > _MAX_DENSE_SUM_WIRES and not needs_rule
        if is_wide or isinstance(mp.obs, qml.SparseHamiltonian):
            return mp, marked
    leaves, structure = qml.pytrees.flatten(
        mp.obs, is_leaf=lambda part: isinstance(part, qml.SparseHamiltonian)
    )
    flags = [[flag] for flag in marked]
    places = (index for index, datum in enumerate(mp.obs.data) if issparse(datum))
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, qml.SparseHamiltonian):
            terms = expand_sparse(leaf.sparse_matrix())
            coefficients = np.real_if_close(list(terms.values()))
            leaves[index] = sum_operator(tuple(terms), coefficients.tolist(), leaf.wires)
            flags[next(places)] = [False] * len(terms)
    obs = qml.pytrees.unflatten(leaves, structure)
    return with_observable(mp, obs), [flag for part in flags for flag in part]


def linear_in_parameters(
    mp: MeasurementProcess, marked: list[bool], marks: Marks
) -> tuple[MeasurementProcess, list[bool]]:
    """Rewrite the observable so that whatever is trained in it is a real coefficient.

    ``marked`` says which of the observable's data are trained. The new measurement is returned
    with the same list for its data.
    """
    obs = mp.obs
    pairs = zip(obs.data, marked, _are_coefficients(obs), strict=True)
    awkward = [d for d, flag, is_plain in pairs if flag and not is_plain]
    if not awkward:
        return mp, marked
    is_hidden = arrays.is_abstract(*awkward) and any(map(qml.math.ndim, awkward))
    if is_hidden:
        constant = _constant(obs)
        is_trainable = any("int" not in str(datum.dtype) for datum in awkward)
        if not (is_trainable and isinstance(mp, ExpectationMP | VarianceMP)) or (
            len(obs.wires) > _MAX_PADDED_WIRES
        ):
            for datum in awkward:
                forbid_derivative(datum, _untrainable(obs))
            return with_observable(mp, _constant(obs, awkward)), marked
    elif not isinstance(mp, ExpectationMP | VarianceMP):
        return mp, marked
    reader = Reader(f"The observable {obs.name}", marked, marks)
    polynomial, _ = Polynomial.from_groups([reader.operator(obs)], len(reader.values), obs.wires)
    coefficients = polynomial.real_part(reader.values)
    if is_hidden:
        coefficients = coefficients - qml.math.detach(coefficients)
    words = polynomial.words
    expanded = sum_operator(words, [coefficients[k] for k in range(len(words))], obs.wires)
    if is_hidden:
        flags = [False] * len(marked) + [True] * len(words)
        return with_observable(mp, Padded(constant, expanded)), flags
    return with_observable(mp, expanded), [True] * len(words)


def _untrainable(obs: Operator) -> ValueError:
    return ValueError(
        f"Under jax.jit, the matrix of the observable {obs.name} can be trained only in qml.expval "
        f"or qml.var, on up to {_MAX_PADDED_WIRES} wires. Write it as a sum of Pauli words."
    )


def _constant(obs: Operator, only: list[Tensor] | None = None) -> Operator:
    """The observable with its data detached from the framework: all, or ``only`` these."""
    data = [
        qml.math.detach(datum) if only is None or any(datum is chosen for chosen in only) else datum
        for datum in obs.data
    ]
    return qml.ops.functions.bind_new_parameters(obs, data)


def _are_coefficients(op: Operator) -> list[bool]:
    """For each datum, whether it is a real number that multiplies a term."""
    if isinstance(op, qml.ops.SProd):
        is_real = not (qml.math.ndim(op.scalar) or arrays.is_complex(op.scalar))
        return [is_real, *_are_coefficients(op.base)]
    if isinstance(op, qml.ops.Sum):
        return [flag for term in op.operands for flag in _are_coefficients(term)]
    return [False] * len(op.data)


def _terms(op: Operator) -> list[tuple[Tensor, Operator]]:
    """The coefficient and the operator of each term of a sum."""
    if isinstance(op, qml.ops.SProd):
        return [(arrays.product(op.scalar, c), term) for c, term in _terms(op.base)]
    if isinstance(op, qml.ops.Sum):
        return [pair for term in op.operands for pair in _terms(term)]
    return [(1.0, op)]


def by_terms(tape: QuantumScript) -> tuple[QuantumScript, Postprocess]:
    """Measure each term of a trained observable, and leave its coefficient to the framework.

    The forward circuit then holds the coefficients' derivatives, which cost no circuit.
    """
    measurements: list[MeasurementProcess] = []
    places: dict[Operator, int] = {}
    sums: list[int | list[tuple[Tensor, int | None]]] = []
    for mp in tape.measurements:
        is_trained = isinstance(mp, ExpectationMP) and _is_trained_sum(mp.obs)
        if not is_trained:
            sums.append(len(measurements))
            measurements.append(mp)
            continue
        terms: list[tuple[Tensor, int | None]] = []
        for coefficient, term in _terms(mp.obs):
            if not isinstance(term, qml.Identity) and term not in places:
                places[term] = len(measurements)
                measurements.append(qml.expval(term))
            terms.append((coefficient, places.get(term)))
        sums.append(terms)
    if not places:
        return tape, only

    def combine(result: Any) -> Any:
        measured = result if len(measurements) > 1 else [result]
        ones = np.ones(() if tape.batch_size is None else tape.batch_size)

        def total(terms: list[tuple[Tensor, int | None]]) -> Tensor:
            parts = [arrays.product(c, ones if k is None else measured[k]) for c, k in terms]
            return reduce(arrays.add, parts)

        found = tuple(measured[part] if isinstance(part, int) else total(part) for part in sums)
        return found if len(found) > 1 else found[0]

    def postprocess(results: Sequence[Any]) -> Any:
        is_vector = tape.shots.has_partitioned_shots
        return tuple(map(combine, results[0])) if is_vector else combine(results[0])

    return QuantumScript(tape.operations, measurements, tape.shots), postprocess


def _is_trained_sum(obs: Operator | None) -> bool:
    if obs is None or isinstance(obs, Padded):
        return False
    pairs = zip(obs.data, _are_coefficients(obs), strict=True)
    return any(is_plain and arrays.is_traced(datum) for datum, is_plain in pairs)


def with_tensor_types(tape: QuantumScript, result: Any) -> Any:
    """The result, with a PennyLane tensor for each sum whose coefficients are such tensors.

    That is the type which "parameter-shift" returns.
    """
    marked = [
        isinstance(mp, ExpectationMP)
        and mp.obs is not None
        and any(isinstance(d, qml.numpy.tensor) and d.requires_grad for d in mp.obs.data)
        for mp in tape.measurements
    ]

    def converted(entry: Any) -> Any:
        values = tuple(
            qml.numpy.array(value) if is_marked and arrays.framework(value) == "numpy" else value
            for is_marked, value in zip(marked, entry if len(marked) > 1 else [entry], strict=True)
        )
        return values if len(marked) > 1 else values[0]

    if not any(marked):
        return result
    return tuple(map(converted, result)) if tape.shots.has_partitioned_shots else converted(result)
