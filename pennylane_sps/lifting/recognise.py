"""Recognising PennyLane's evolution gates, and lifting them into operations of ours."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from .. import arrays
from ..algebra.exponent import Exponent
from ..algebra.polynomial import Expression, Polynomial
from ..algebra.reader import Flag, Marks, Reader
from ..evolutions.unitary import PauliEvolution
from ..host.rebinding import unwrapped
from ..kernels import pauli
from ..lowering.choice import Lowering, check_dense
from .lindblad import LindbladEvolution, lift_lindblad
from .pulses import lift_pulse

_STATIC = (
    qml.ops.Exp,
    qml.ApproxTimeEvolution,
    qml.CommutingEvolution,
    qml.TrotterProduct,
    qml.SpecialUnitary,
)

Stretches = list[tuple[int, float]]


class Lifted(NamedTuple):
    """An operation, and for each of its parameters whether it is trainable."""

    op: Operator
    flags: list[bool]


def is_evolution(op: Operator) -> bool:
    """Whether `lift` takes the operation: an evolution, under any adjoints, powers and controls."""
    kinds = (*_STATIC, LindbladEvolution, qml.pulse.ParametrizedEvolution)
    return isinstance(unwrapped(op)[0], kinds)


def lift(op: Operator, flags: Sequence[Flag], marks: Marks, lowering: Lowering) -> Lifted:
    """Our gate for an operation for which `is_evolution` holds.

    Args:
        op: the user's operation, with its wrappers.
        flags: what the tape says about each of ``op.data``; empty if it says nothing.
        marks: decides about the values that have no flag.
        lowering: what the device is to receive.
    """
    core, wrappers = unwrapped(op)
    if isinstance(core, qml.pulse.ParametrizedEvolution):
        return Lifted(*lift_pulse(core, wrappers, flags, marks, lowering))
    if isinstance(core, LindbladEvolution):
        if wrappers:
            raise ValueError(
                f"{op.name}: a channel has no adjoint, power or controlled form. Apply "
                "LindbladEvolution directly."
            )
        return Lifted(*lift_lindblad(core, flags, marks))
    reader = Reader(core.name, flags, marks)
    exponent = _exponent(reader, *_read(core, reader), core)
    for wrapper in wrappers:
        exponent = _wrapped(exponent, wrapper)
    return _gate(op, reader, exponent, lowering)


def lift_by_generator(op: Operator, marks: Marks, lowering: Lowering) -> Lifted:
    """Write an ordinary gate ``exp(iθG)`` as an evolution."""
    reader = Reader(op.name, [], marks)
    angle = reader.scalar(op.data[0])
    generator = Reader(op.name, [], Marks(lambda _: False, lambda _: False))
    exponent = _exponent(reader, [angle * generator.operator(op.generator())], [(0, 1.0)], op)
    return _gate(op, reader, exponent, lowering)


def _gate(op: Operator, reader: Reader, exponent: Exponent, lowering: Lowering) -> Lifted:
    if lowering.kind == "unitary":
        check_dense(exponent.origin, len(op.wires))
    window = 0.0, float(len(exponent.schedule))
    gate = PauliEvolution(
        *reader.values, *window, wires=op.wires, exponent=exponent, lowering=lowering
    )
    if len({len(value) for value in reader.values if getattr(value, "ndim", 0)}) > 1:
        raise ValueError(f"{op.name}: its broadcast parameters differ in length. Make them equal.")
    exponent.check(reader.values)
    return Lifted(gate, [*reader.trainable, False, False])


def _exponent(
    reader: Reader, groups: list[Expression], schedule: Stretches, op: Operator
) -> Exponent:
    polynomial, owners = Polynomial.from_groups(groups, len(reader.values), op.wires)
    exponent = Exponent(polynomial, owners, origin=op.name).scheduled(schedule)
    exponent = _collapsed(exponent) if len(groups) > 1 else exponent
    if not reader.settle(polynomial):
        raise exponent.not_unitary()
    return exponent


def _collapsed(exponent: Exponent) -> Exponent:
    """The exponent as one exact evolution if all its factors commute, or else as it is."""
    old = exponent.polynomial
    if pauli.anticommutation(old.words).any():
        return exponent
    groups, scales = zip(*exponent.schedule, strict=True)
    totals = np.bincount(groups, scales)[exponent.groups]
    words = tuple(dict.fromkeys(old.words))
    merge = np.array([[word == other for other in words] for word in old.words])
    new = replace(old, words=words, matrix=(old.matrix * totals) @ merge)
    return Exponent(new, np.zeros(len(words), dtype=int), origin=exponent.origin)


def _read(op: Operator, reader: Reader) -> tuple[list[Expression], Stretches]:
    """The groups of the exponent X of ``exp(iX)``, and their order in time."""
    minus = Expression.number(-1)
    if isinstance(op, qml.ops.Exp):
        sign = minus if isinstance(op, qml.ops.Evolution) else Expression.number(-1j)
        return [sign * reader.scalar(op.data[0]) * reader.operator(op.base)], [(0, 1.0)]
    if isinstance(op, qml.SpecialUnitary):
        words = [dict(zip(op.wires, w, strict=True)) for w in pauli.all_words(len(op.wires))[1:]]
        pairs = zip(reader.vector(op.data[0]), words, strict=True)
        terms = [angle * Expression({((), PauliWord(word)): 1}) for angle, word in pairs]
        return [Expression.total(terms)], [(0, 1.0)]
    settings = op.hyperparameters
    steps = settings.get("n", 1)
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"{op.name}: the number of steps n must be a positive integer: {steps!r}.")
    if isinstance(op, qml.TrotterProduct):
        terms = [reader.operator(term) for term in _with_data(settings["base"], op.data[:-1])]
        time = reader.scalar(op.data[-1])
        step = _suzuki(settings["order"], len(terms), 1 / steps)[::-1]
        return [time * term for term in terms], step * steps
    written = settings["hamiltonian"]
    if isinstance(op, qml.CommutingEvolution):
        time = reader.scalar(op.data[0])
        hamiltonian = reader.operator(_with_data(written, op.data[1:]))
    else:
        hamiltonian = reader.operator(_with_data(written, op.data[:-1]))
        time = reader.scalar(op.data[-1])
    # These two rotate about each word of pauli_rep in turn, and leave out the identity.
    by_word = {word: Expression() for word in written.pauli_rep}
    for (monomial, word), value in (minus * time * hamiltonian).items():
        by_word.setdefault(word, Expression())[monomial, word] = value
    groups = [group for word, group in by_word.items() if word] or [Expression()]
    return groups, [(index, 1 / steps) for index in range(len(groups))] * steps


def _with_data(hamiltonian: Operator, data: tuple) -> Operator:
    """The Hamiltonian with the template's own values.

    A template's ``map_wires`` copies its Hamiltonian deeply, and autograd cannot follow the copy.
    """
    if all(a is b for a, b in zip(hamiltonian.data, data, strict=True)):
        return hamiltonian
    return qml.ops.functions.bind_new_parameters(hamiltonian, data)


def _suzuki(order: int, num_terms: int, time: float) -> Stretches:
    """One step of the Suzuki formula, with the factors as they are written, left to right."""
    if order == 1:
        return [(term, time) for term in range(num_terms)]
    if order == 2:
        half = _suzuki(1, num_terms, time / 2)
        return half + half[::-1]
    outer = 1 / (4 - 4 ** (1 / (order - 1)))
    sides = 2 * _suzuki(order - 2, num_terms, outer * time)
    return sides + _suzuki(order - 2, num_terms, (1 - 4 * outer) * time) + sides


def _wrapped(exponent: Exponent, wrapper: Operator) -> Exponent:
    """The exponent of a gate under one adjoint, control or power."""
    if isinstance(wrapper, qml.ops.Adjoint):
        return exponent.inverse()
    if isinstance(wrapper, qml.ops.Controlled):
        return exponent.controlled(wrapper.control_values)
    if arrays.is_traced(wrapper.z) or qml.math.ndim(wrapper.z) or arrays.is_complex(wrapper.z):
        raise ValueError(
            f"{exponent.origin}: the exponent of qml.pow must be one fixed real number. To train "
            "it, multiply the gate's time by it instead."
        )
    return exponent.power(arrays.to_numpy(wrapper.z))
