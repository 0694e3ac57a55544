"""Trading an evolution's accuracy for fewer gates, on a machine that states its errors.

The product replaces the gate before anything is differentiated. So the gradient is exactly that of
the forward circuit, and its circuits are no deeper.
"""

import math
import warnings
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from pennylane.operation import Operator

from .. import arrays
from ..algebra.exponent import Exponent
from ..algebra.polynomial import Polynomial
from ..kernels.pauli import PauliSum
from ..lowering.blocks import MAX_WIRES, Block, Factors, Probe, factors_of, layers_of
from ..lowering.choice import terms_commute
from ..tapes.rows import row
from .counting import two_qubit_gates
from .unitary import PauliEvolution

# A measured word feels the errors on its own wire and the two beside it, not those far away.
_NEIGHBOURHOOD = 3
_HOPELESS = 0.9  # a product that would lose this share to noise is not tried, which ends the search

Piece = tuple[PauliEvolution, list[int]]  # a gate, and which parameters of the whole gate it has


@dataclass(frozen=True)
class _Errors:
    """The share of a gradient that noise takes, and the relative error that a product adds."""

    noise: float
    product: float = 0.0

    @property
    def total(self) -> float:
        """Noise shrinks the result and a product turns it, so they add as at right angles."""
        return math.hypot(self.noise, self.product)


def shortened(gate: Operator) -> list[Piece] | None:
    """The product of narrower gates with the least total error, or None if the gate has less."""
    if not _may_shorten(gate):
        return None
    plain = gate.rebuilt(*map(arrays.to_numpy, gate.data))
    layers = layers_of(gate.exponent.words)
    if len(layers) < 2:
        return None
    device = gate.lowering.device
    assert device.gate_errors is not None
    felt = _NEIGHBOURHOOD / len(gate.wires)
    least_decay, decay = device.gate_errors.least_decay, device.gate_errors.decay

    def lost(total_decay: float) -> float:
        return -math.expm1(-felt * total_decay)

    rows = gate.exponent.schedule[0][1] * np.atleast_2d(gate.exponent.coefficients(plain.variables))
    probes = [
        Probe(PauliSum(gate.exponent.words, point), layers) for point in np.unique(rows, axis=0)
    ]
    # Compiling takes no batch, and the gates depend little on the values.
    strongest = int(np.abs(rows).sum(axis=1).argmax())
    typical = plain if plain.batch_size is None else row(plain, strongest)
    with warnings.catch_warnings(action="ignore"):  # that the gate's own lowering approximates
        unshortened = typical.rebuilt(*typical.data, lowering=replace(gate.lowering, _warned=[]))
        whole = best = _Errors(lost(decay([unshortened])))
    chosen: tuple[Factors, int] | None = None
    for order in (layers, layers[::-1]):
        for sweeps in count(1):
            factors = factors_of(order, sweeps)
            gates = [_piece(typical, *factor)[0] for factor in factors]
            cost = two_qubit_gates(gates, device)
            at_least = lost(max(cost, sweeps) * least_decay)
            if at_least >= min(best.total, _HOPELESS):
                break
            product = felt**0.5 * max(probe.error(factors) for probe in probes)
            if _Errors(at_least, product).total < best.total:  # only then is it worth compiling
                errors = _Errors(lost(decay(gates)), product)
                if errors.total < best.total:
                    best, chosen = errors, (factors, cost)
    if chosen is None:
        return None
    factors, cost = chosen
    gate.lowering.warn_once(
        f"{gate.origin} on {len(gate.wires)} wires is approximated by a Trotter product of "
        f"{cost:,} two-qubit gates, which has the least total error on this back end: about "
        f"{best.noise:.0%} from noise and {best.product:.0%} from the product, against "
        f"{whole.noise:.0%} from noise for the accurate gate. The forward circuit and the gradient "
        "are both those of the product. Set trotter_error to choose the accuracy yourself."
    )
    return [_piece(gate, *factor) for factor in factors]


def _may_shorten(gate: Operator) -> bool:
    return (
        isinstance(gate, PauliEvolution)
        and gate.lowering.minds_noise
        and 2 < len(gate.wires) <= MAX_WIRES
        and len(gate.exponent.schedule) == 1  # a product that the user wrote is kept
        and not arrays.is_abstract(*gate.data)
        and not terms_commute(gate)
    )


def _piece(gate: PauliEvolution, block: Block, share: float) -> Piece:
    """So much of the evolution under one block, with the variables that occur in it."""
    whole = gate.exponent.polynomial
    matrix = whole.matrix.real[:, block.members]
    rows = np.flatnonzero(matrix.any(axis=1)).tolist() or [0]
    variables = sorted({index for k in rows for index in whole.monomials[k]})
    monomials = tuple(tuple(map(variables.index, whole.monomials[k])) for k in rows)
    words = block.words_of(whole.words)
    polynomial = Polynomial(words, len(variables), monomials, matrix[rows].astype(complex))
    schedule = ((0, share * gate.exponent.schedule[0][1]),)
    piece = PauliEvolution(
        *(gate.data[index] for index in variables),
        *gate.span,
        wires=gate.wires.subset(block.places),
        exponent=Exponent(polynomial, np.zeros(len(words), dtype=int), schedule, gate.origin),
        lowering=gate.lowering,
    )
    return piece, [*variables, -2, -1]
