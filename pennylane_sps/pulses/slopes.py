"""The derivatives of a pulse's Hamiltonian, in the three forms that the rules ask for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..gates.base import Term
from ..gates.directions import distinct_directions
from ..kernels.envelope import DEGREE
from ..kernels.pauli import PauliSum, is_identity
from ..kernels.taylor import chunks
from ..sampling.nodes import gauss_nodes
from ..sampling.paths import Point, Sum
from .derivatives import generic
from .timeline import PulseTerm, gauss_counts, gauss_rule, timeline
from .waveform import Waveform

_ROUNDING = 1e-13  # a word's share of a derivative that is only the rounding error of a sum
# The share of the window that a shifted pulse takes for a kick. No result depends on it.
_PAUSE = 1 / 16
_MATRIX_ENTRIES = 2**20  # of the propagators that are held at once: 16 MiB

# A spectral range is integrated over so many cells of a panel, each by this rule. That makes 72
# points, for the 65 coefficients of the square of a series of degree 32.
_CELLS, _RULE = 24, gauss_nodes(3)
_BASIS = chebvander(2 * (np.arange(_CELLS)[:, None] + _RULE.positions).ravel() / _CELLS - 1, DEGREE)


class Direction(NamedTuple):
    """A waveform that can be shifted, and what `Shift` wants to know of it."""

    waveform: Waveform
    bandwidth: float
    columns: np.ndarray
    factors: np.ndarray
    moved: np.ndarray  # for each word


@dataclass(frozen=True, eq=False)
class Slopes:
    """``∂f_j/∂θ`` for the functions of a waveform: a smooth part, and kicks at some times.

    The gate runs through the whole window and ends at ``stop``; backwards if ``sign`` is −1. Its
    exponent is ``−∫H dt``.
    """

    forward: Waveform  # that of the gate, whose propagator may be known
    waveform: Waveform  # the same, on the panels of the derivatives
    series: np.ndarray  # panel, degree, function, column
    kick_times: np.ndarray
    kicks: np.ndarray  # time, function, column

    @cached_property
    def _areas(self) -> np.ndarray:
        """For each function and column, a bound on the integral of the smooth part's size."""
        return np.tensordot(self.waveform.envelope.widths, np.abs(self.series).sum(axis=1), 1)

    @cached_property
    def _controls(self) -> np.ndarray:
        """The coefficients ``(function, word)``, with 0 for the identity: no result sees it."""
        return self.waveform.controls * [not is_identity(word) for word in self.waveform.words]

    def terms(self, stop: float, sign: float) -> list[Term]:
        """The `Term` of each word's smooth part, and of each word of each kick."""
        envelope, words = self.waveform.envelope, self.waveform.words
        found: list[Term] = []
        least = _ROUNDING * np.abs(self._controls).max(axis=1) @ self._areas
        # Words that the same functions drive, as a global drive does, share one timeline.
        driven = self._controls * self._areas.any(axis=1, keepdims=True)
        for unit, slots, scales in distinct_directions(driven):
            series = -np.einsum("pkjc,j->pkc", self.series[:, :, unit != 0], unit[unit != 0])
            areas = envelope.widths @ np.abs(series).sum(axis=1)
            columns = np.flatnonzero(areas * np.abs(scales).max() > least)
            if columns.size:
                slopes = envelope.holding(series[:, :, columns])
                path, means = timeline(slopes, self.waveform.phases, envelope.degrees, sign)
                for slot, scale in zip(slots.tolist(), scales, strict=True):
                    scaled = slopes.holding(scale * slopes.series)
                    found.append(
                        PulseTerm(words[slot], slot, path, columns, abs(scale) * means, scaled)
                    )
        for time, kick in zip(self.kick_times, self.kicks, strict=True):
            where = Point(sign) if time == stop else Sum(np.array([time]), np.array([sign]))
            factors = -self._controls.T @ kick
            present = np.abs(factors) > _ROUNDING * np.abs(factors).max(axis=0)
            found += [
                Term(words[slot], slot, where, np.flatnonzero(in_column), factors[slot, in_column])
                for slot, in_column in enumerate(present)
                if in_column.any()
            ]
        return found

    def generators(self, stop: float, sign: float) -> np.ndarray:
        """``Y = −∫ U(stop, t) ∂H(t) U(stop, t)† dt``, a matrix for each column."""
        (last,) = self.forward.driven.propagators(np.array([stop]))
        return -sign * last @ self._seen_from_start @ last.conj().T

    @cached_property
    def _seen_from_start(self) -> np.ndarray:
        """``∫ U(t)† ∂H(t) U(t) dt``."""
        waveform = self.forward
        envelope, (functions, columns) = self.waveform.envelope, np.nonzero(self._areas)
        slopes = envelope.holding(self.series[:, :, functions, columns])
        counts = gauss_counts(self.waveform.phases, np.maximum(envelope.degrees, slopes.degrees))
        rule = gauss_rule(envelope.edges[:-1], envelope.edges[1:], counts)
        weights = np.zeros((len(rule.weights), *self._areas.shape))
        weights[:, functions, columns] = slopes(rule.positions) * rule.weights[:, None]
        times = np.append(rule.positions, self.kick_times)
        weights = np.vstack([weights, self.kicks])
        dimension = waveform.driven.dimension
        total = np.zeros((weights.shape[2], dimension**2), dtype=complex)
        for part in chunks(len(times), _MATRIX_ENTRIES // dimension**2):
            matrices = waveform.driven.propagators(times[part])
            inverses = matrices.conj().transpose(0, 2, 1)
            for function in np.flatnonzero(weights[part].any(axis=(0, 2))):
                operator = PauliSum(waveform.words, self._controls[function]).dense()
                left = (inverses.reshape(-1, dimension) @ operator).reshape(matrices.shape)
                total += weights[part, function].T @ (left @ matrices).reshape(len(matrices), -1)
        return total.reshape(-1, dimension, dimension)

    def directions(self) -> Iterator[Direction]:
        """A waveform ``f + τ·∂f/∂θ`` for each derivative. Parallel ones share theirs."""
        count, num_columns = self._areas.shape
        # With the widths, the smooth part has the unit of the kicks, and neither hides the other.
        widths = self.waveform.envelope.widths[:, None, None, None]
        smooth = (widths * self.series).reshape(-1, count, num_columns)
        flat = np.concatenate([smooth, self.kicks]).reshape(-1, num_columns)
        # Columns are parallel if four generic sums of their entries are, which is quicker to test.
        sketch = np.sin(np.outer([1, 2, 3, 5], generic(len(flat)) * 1000)) @ flat
        for _, columns, factors in distinct_directions(sketch):
            series, kicks = (
                field[..., columns[0]] / factors[0] for field in (self.series, self.kicks)
            )
            bandwidth, by_word = self._extent(series, kicks)
            if bandwidth:
                size = by_word.max()
                waveform = self._shiftable(series / size, kicks / size)
                moved = by_word > _ROUNDING * size
                yield Direction(waveform, bandwidth / size, columns, factors * size, moved)

    def _extent(self, series: np.ndarray, kicks: np.ndarray) -> tuple[float, np.ndarray]:
        """Bounds on ``∫ Ω(V(t)) dt``, and for each word on ``∫ |v(t)| dt``."""
        active = np.flatnonzero(series.any(axis=(1, 2)))
        functions = np.flatnonzero(series.any(axis=(0, 1)) | kicks.any(axis=0))
        controls = self._controls[functions]
        slots = np.flatnonzero(controls.any(axis=0))
        values = (_BASIS @ series[active][..., functions]).reshape(-1, len(functions))
        values = np.hstack([values.T, kicks[:, functions].T])
        squares = (controls[:, slots].T @ values) ** 2
        groups = np.unique(self._groups[slots])[:, None] == self._groups[slots]
        by_group = np.sqrt(groups.astype(float) @ squares).sum(axis=0)
        by_control = self.waveform.radii[functions] @ np.abs(values)
        squares = np.vstack([4 * np.minimum(by_control, by_group) ** 2, squares])
        smooth, kicked = np.split(squares, [len(active) * len(_BASIS)], axis=1)
        # The root of a mean square is at least the mean, and has no corners to integrate.
        cells = np.sqrt(smooth.reshape(-1, len(_RULE.weights)) @ _RULE.weights)
        widths = self.waveform.envelope.widths[active].repeat(_CELLS) / _CELLS
        totals = cells.reshape(len(squares), -1) @ widths + np.sqrt(kicked).sum(axis=1)
        return totals[0], np.bincount(slots, totals[1:], len(self.waveform.words))

    @cached_property
    def _groups(self) -> np.ndarray:
        """A label for each word, which X, Y and Z of one wire share: their norms add in squares."""
        words = self.waveform.words
        keys = [word if len(word.strip("I")) != 1 else str(len(word.lstrip("I"))) for word in words]
        return np.unique(keys, return_inverse=True)[1]

    def _shiftable(self, series: np.ndarray, kicks: np.ndarray) -> Waveform:
        """The waveform with one derivative as its shift. It pauses while a kick's shift acts."""
        waveform = self.waveform
        envelope = waveform.envelope.holding(
            np.concatenate([waveform.envelope.series, series], axis=2)
        )
        if (acts := kicks.any(axis=1)).any():
            width = _PAUSE * np.ptp(envelope.edges)
            values = np.hstack([0 * kicks[acts], kicks[acts] / width])
            envelope = envelope.paused(self.kick_times[acts], width, values)
        return Waveform(waveform.words, waveform.controls, envelope, waveform.solver_options)
