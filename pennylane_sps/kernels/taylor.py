"""Steps of ``dψ/dt = −i Σ_j f_j(t) O_j ψ`` by Taylor series, to the last digits.

On a step, rescaled to [0, 1], each ``f_j`` is a polynomial ``Σ_m f_jm s^m``. The terms of
``ψ(s) = Σ_k ψ_k s^k`` then follow from ``(k + 1) ψ_{k+1} = −i Σ_j O_j Σ_m f_jm ψ_{k−m}``, and the
same recurrence for the norms says in advance how many are needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import sparse

from .cache import remembered
from .envelope import Envelope, interpolation, subdivided
from .pauli import PauliSum, is_identity

STEP_ERROR = 4e-15  # what a step may leave out of its polynomials and series: 18 roundings
_PHASE = 6.0  # radians in one step. Longer ones need fewer terms a radian, but lose digits.
_DEGREE = 16  # of the polynomials on a step. A step on which they do not fit is halved.
_MAX_ORDER = 64  # of the series. At the largest phase, 6ᵏ/k! is below the error from k = 38 on.
_BLOCK = 512  # steps that are planned together, which bounds the memory
_COMPLEX_BELOW = 64  # amplitudes for which one complex product beats a real one and its copies
_SPARSE_FROM = 128  # amplitudes from which the operators are kept as sparse matrices

_TO_POWERS = np.zeros((_DEGREE + 1, _DEGREE + 1))
for _k in range(_DEGREE + 1):
    _TO_POWERS[_k, : _k + 1] = Chebyshev.basis(_k, [0, 1]).convert(kind=Polynomial).coef


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices of at most ``size`` that cover ``range(count)``."""
    size = max(1, size)
    return (slice(first, first + size) for first in range(0, count, size))


@dataclass(frozen=True, eq=False)
class Operators:
    """The matrices ``O_j − centres[j]`` side by side, and bounds on their norms."""

    matrix: np.ndarray | sparse.csr_array
    centres: np.ndarray
    radii: np.ndarray

    @property
    def dimension(self) -> int:
        return self.matrix.shape[0]

    @cached_property
    def _turned(self) -> np.ndarray | None:
        return -1j * self.matrix if self.dimension < _COMPLEX_BELOW else None

    def apply(self, stacked: np.ndarray, out: np.ndarray) -> None:
        """For each step, ``−i Σ_j O_j φ_j``, from the ``φ_j`` one above the other."""
        if self._turned is None:
            inputs = np.ascontiguousarray(stacked.swapaxes(0, 1)).reshape(stacked.shape[1], -1)
            products = (self.matrix @ inputs.view(self.matrix.dtype)).view(complex)
            np.multiply(products.reshape(self.dimension, len(out), -1), -1j, out=out.swapaxes(0, 1))
        elif stacked.shape[2] == 1:
            np.matmul(stacked[:, :, 0], self._turned.T, out=out[:, :, 0])
        else:
            np.matmul(self._turned, stacked, out=out)


@remembered
def _centred(operator: PauliSum) -> tuple[sparse.csr_array, np.ndarray, float, float]:
    """The matrix less the centre of its spectrum, its stored entries, the centre and the radius."""
    # A large multiple of the identity would round off the diagonal, so it never enters the matrix.
    is_constant = np.array(list(map(is_identity, operator.words)))
    constant = operator.coefficients[is_constant].sum()
    matrix = PauliSum(operator.words, operator.coefficients * ~is_constant).sparse()
    diagonal = matrix.diagonal().real
    others = np.abs(matrix).sum(axis=1) - np.abs(diagonal)
    low, high = (diagonal - others).min(), (diagonal + others).max()  # Gershgorin's discs
    matrix = matrix - (low + high) / 2 * sparse.eye_array(len(diagonal), format="csr")
    matrix.eliminate_zeros()
    centre = constant + (low + high) / 2
    return matrix, matrix.data, centre, (high - low) / 2  # the cache sizes it by the entries


def radius(operator: PauliSum) -> float:
    """A bound on half the range of the eigenvalues."""
    return _centred(operator)[3]


def operators_for(sums: list[PauliSum]) -> Operators:
    matrices, _, centres, radii = zip(*map(_centred, sums), strict=True)
    matrix = sparse.hstack(matrices, format="csr")
    is_small = matrix.shape[0] < _SPARSE_FROM
    return Operators(matrix.toarray() if is_small else matrix, np.array(centres), np.array(radii))


class Steps(NamedTuple):
    """Steps between ``edges``, each with its polynomials and the terms that its series needs."""

    edges: np.ndarray
    polynomials: np.ndarray  # step, function, power; multiplied by the step's length
    orders: np.ndarray


def steps_through(envelope: Envelope, radii: np.ndarray, knots: np.ndarray) -> Steps:
    """Steps from the first of the sorted ``knots`` to the last, which end at each of them.

    ``radii`` bounds, for each function of the envelope, the norm of what it multiplies.
    """
    inner = envelope.edges[1:-1]
    cuts = np.union1d(knots, inner[(inner > knots[0]) & (inner < knots[-1])])
    panels = envelope.panels_at(cuts[:-1])
    # Fractions of a panel keep more digits than times late in a long pulse.
    lows, highs = (
        (ends - envelope.edges[panels]) / envelope.widths[panels] for ends in (cuts[:-1], cuts[1:])
    )
    phases = (envelope.peaks @ radii) * envelope.widths
    counts = np.ceil((highs - lows) * np.maximum(phases / _PHASE, envelope.degrees / 4)[panels])
    starts, counts, done = cuts[:-1], np.maximum(counts, 1).astype(int), []
    while len(panels):
        owners, low, high = subdivided(counts)
        panels, spans = panels[owners], (highs - lows)[owners]
        starts = starts[owners] + low * spans * envelope.widths[panels]
        lows, highs = lows[owners] + low * spans, lows[owners] + high * spans
        blocks = chunks(len(panels), _BLOCK)
        found = [
            _expanded(envelope, radii, panels[block], lows[block], highs[block]) for block in blocks
        ]
        polynomials, orders = map(np.concatenate, zip(*found, strict=True))
        good = orders > 0
        done.append((starts[good], polynomials[good], orders[good]))
        panels, starts, lows, highs = (field[~good] for field in (panels, starts, lows, highs))
        counts = np.full(len(panels), 2)
    starts, polynomials, orders = map(np.concatenate, zip(*done, strict=True))
    order, length = np.argsort(starts), np.flatnonzero(polynomials.any(axis=(0, 1))).max(initial=0)
    edges = np.append(starts[order], cuts[-1])
    return Steps(edges, polynomials[order, :, : length + 1], orders[order])


def _expanded(
    envelope: Envelope, radii: np.ndarray, panels: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The polynomials of some steps, and their orders: 0 for a step that is too long."""
    points, to_series = interpolation(_DEGREE)
    fractions = lows[:, None] + np.outer(highs - lows, points)
    values = envelope.within(panels.repeat(len(points)), fractions.ravel())
    series = values.reshape(*fractions.shape, -1).transpose(0, 2, 1) @ to_series.T
    lengths = ((highs - lows) * envelope.widths[panels])[:, None, None]
    noise = 2e-15 * envelope.peaks[panels][:, :, None]
    series[(np.abs(series) < noise) | (np.abs(series) * lengths * radii[:, None] < STEP_ERROR)] = 0
    # The constant term is kept whatever its size: it also makes the global phase.
    series[:, :, 0] = values.reshape(*fractions.shape, -1).transpose(0, 2, 1) @ to_series[0]
    polynomials = (series * lengths) @ _TO_POWERS
    sizes = np.ascontiguousarray((radii @ np.abs(polynomials)).T[::-1])
    norms = np.zeros((_DEGREE + _MAX_ORDER + 1, len(panels)))
    norms[_DEGREE] = 1
    for k in range(_MAX_ORDER):
        norms[_DEGREE + k + 1] = (sizes * norms[k : k + _DEGREE + 1]).sum(axis=0) / (k + 1)
    tails = np.cumsum(norms[: _DEGREE - 1 : -1], axis=0)[::-1]
    orders = np.maximum((tails > STEP_ERROR).sum(axis=0), 1)
    # The last orders must be negligible, and the terms no larger than their phase explains.
    is_good = (orders <= _MAX_ORDER - 8) & (tails[0] < np.exp(_PHASE + 1))
    return polynomials, orders * (is_good & ~series[:, :, -2:].any(axis=(1, 2)))


def terms(
    operators: Operators, polynomials: np.ndarray, order: int, states: np.ndarray
) -> np.ndarray:
    """The series of several steps at once, without the global phase of the ``centres``.

    Each step has its own polynomials, and states of shape ``(dimension, columns)``. The result
    has the axes step, power, dimension, column.
    """
    count, dimension, columns = states.shape
    found = np.empty((count, order, dimension, columns), dtype=complex)
    found[:, 0] = states
    real = found.reshape(count, order, -1).view(float)
    length = np.flatnonzero(polynomials.any(axis=(0, 1))).max(initial=0) + 1
    weights = polynomials[:, :, length - 1 :: -1] / np.arange(1, order)[:, None, None, None]
    weights = np.ascontiguousarray(weights)
    mixed = np.empty((count, polynomials.shape[1], 2 * dimension * columns))
    stacked = mixed.view(complex).reshape(count, -1, columns)
    for k in range(1, order):
        used = min(k, length)
        np.matmul(weights[k - 1, :, :, length - used :], real[:, k - used : k], out=mixed)
        operators.apply(stacked, found[:, k])
    return found


def phases(operators: Operators, polynomials: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The global phase that `terms` leaves out, at a fraction of the way through each step."""
    powers = np.arange(1, polynomials.shape[-1] + 1)
    integrals = (operators.centres @ polynomials) * fractions[:, None] ** powers / powers
    return np.exp(-1j * integrals.sum(axis=1))
