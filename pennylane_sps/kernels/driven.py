"""Evolution under ``H(t) = Σ_j [f_j(t) + τ·g_j(t)] O_j``, for batches of windows and shifts τ.

On a few wires all steps are taken at once, as matrices. On more, the states pass through the steps
in turn.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from . import taylor
from .envelope import Envelope, summed
from .pauli import PauliSum
from .taylor import chunks

_CHUNK = 2**12  # amplitudes that run through the recurrence together: 64 KiB, for the cache
_MATRIX_CHUNK = 2**20  # entries of the propagators that are held at once: 16 MiB
_MAX_TERM_BYTES = 2**27  # past this, the series of the steps are made anew at each use
_MAX_STORED_BYTES = 2**29  # past this, no propagators are stored, and the states take the steps
_ALWAYS_DENSE = 512  # entries of a step's matrices that cost less than one turn of a Python loop


class Driven:
    """Integrates one time-dependent Hamiltonian.

    Args:
        sums: the operators ``O_j``.
        envelope: the ``f_j`` and then, if the Hamiltonian can be shifted, the ``g_j``.
    """

    def __init__(self, sums: list[PauliSum], envelope: Envelope) -> None:
        self._sums, self.envelope = sums, envelope
        self.operators = taylor.operators_for(sums)
        self.dimension = self.operators.dimension

    def evolve(
        self, starts: np.ndarray, stops: np.ndarray, shifts: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Apply ``U(stop, start)`` to states of the shape ``(dimension, batch or 1, rest)``.

        ``starts``, ``stops`` and ``shifts`` have an entry for each circuit, or one for all.
        """
        size = max(states.shape[1], len(starts))
        starts, stops, shifts = (
            np.broadcast_to(setting, size) for setting in (starts, stops, shifts)
        )
        if not shifts.any() and self._prefers_propagator(starts, stops, states):
            return self._turned(stops, self._turned(starts, states, inverse=True))
        evolved = np.array(
            np.broadcast_to(states, (self.dimension, size, states.shape[2])), complex
        )
        # The largest shift sets the steps, so those of very different sizes go apart.
        magnitudes = np.frexp(1 + np.abs(shifts) * self._shift_ratio)[1] // 2
        kinds = np.sign(stops - starts).astype(int) * (1 + magnitudes)
        for kind in np.unique(kinds[kinds != 0]):
            chosen, sign = np.flatnonzero(kinds == kind), np.sign(kind)
            inputs = states if states.shape[1] == 1 else states[:, chosen]
            forwards = self if sign > 0 else self._backwards
            evolved[:, chosen] = forwards._run(
                sign * starts[chosen], sign * stops[chosen], shifts[chosen], inputs
            )
        return evolved

    def propagators(self, times: np.ndarray) -> np.ndarray:
        """Without a shift, the matrices from the start of the envelope to each of the times."""
        steps = self._steps
        which = np.searchsorted(steps.edges[1:-1], times, side="right")
        fractions = (times - steps.edges[which]) / np.diff(steps.edges)[which]
        if self._terms is not None:
            parts = _evaluated(self._terms, which, fractions)
        else:
            parts = np.empty((len(times), self.dimension, self.dimension), dtype=complex)
            needed, local = np.unique(which, return_inverse=True)
            for part, terms in self._matrix_terms(steps.polynomials[needed], steps.orders[needed]):
                chosen = (part.start <= local) & (local < part.stop)
                parts[chosen] = _evaluated(terms, local[chosen] - part.start, fractions[chosen])
        phases = taylor.phases(self.operators, steps.polynomials[which], fractions)
        return (parts * phases[:, None, None]) @ self._stored[which]

    @cached_property
    def _backwards(self) -> "Driven":
        """The integrator for ``−H(−t)``, which runs this pulse in reverse."""
        mirrored = self.envelope.mirrored()
        return Driven(self._sums, mirrored.holding(-mirrored.series))

    @cached_property
    def _shift_ratio(self) -> float:
        """The phase that a unit of shift adds, beside that of the Hamiltonian itself."""
        areas = (self.envelope.widths @ self.envelope.peaks).reshape(-1, len(self._sums))
        unshifted, *added = areas @ self.operators.radii
        return sum(added) / (1 + unshifted)

    def _steps_for(self, knots: np.ndarray, largest_shift: float) -> taylor.Steps:
        radii = np.outer([1, largest_shift], self.operators.radii).ravel()
        return taylor.steps_through(self.envelope, radii[: self.envelope.series.shape[2]], knots)

    def _shifted(self, polynomials: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        count = len(self._sums)
        unshifted, added = polynomials[..., :count, :], polynomials[..., count:, :]
        return unshifted + np.reshape(shift, (-1, 1, 1)) * added if added.size else unshifted

    @cached_property
    def _steps(self) -> taylor.Steps:
        steps = self._steps_for(self.envelope.edges[[0, -1]], 0.0)
        return steps._replace(polynomials=self._shifted(steps.polynomials, 0.0))

    def _prefers_propagator(
        self, starts: np.ndarray, stops: np.ndarray, states: np.ndarray
    ) -> bool:
        """Whether to multiply by stored matrices, and not take the states through the steps.

        A part of the pulse is one of many that a gradient asks for, and all share the matrices.
        """
        is_part = np.abs(stops - starts).min() < np.ptp(self.envelope.edges)
        pays = is_part or states[0].size >= self.dimension or self.dimension**2 <= _ALWAYS_DENSE
        return pays and 16 * self.dimension**2 * len(self._steps.edges) <= _MAX_STORED_BYTES

    def _matrix_terms(
        self, polynomials: np.ndarray, orders: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        identity = np.eye(self.dimension)
        for part in chunks(len(orders), _CHUNK // self.dimension**2):
            starts = np.broadcast_to(identity, (len(orders[part]), *identity.shape))
            yield part, taylor.terms(self.operators, polynomials[part], orders[part].max(), starts)

    @cached_property
    def _terms(self) -> np.ndarray | None:
        """The series of every step's matrix, if there is room for them."""
        _, polynomials, orders = self._steps
        shape = len(orders), orders.max(), self.dimension, self.dimension
        if 16 * np.prod(shape) > _MAX_TERM_BYTES:
            return None
        found = np.zeros(shape, dtype=complex)
        for part, terms in self._matrix_terms(polynomials, orders):
            found[part, : terms.shape[1]] = terms
        return found

    def _step_matrices(self, polynomials: np.ndarray, orders: np.ndarray) -> Iterator[np.ndarray]:
        phases = taylor.phases(self.operators, polynomials, np.ones(len(orders)))
        for part, terms in self._matrix_terms(polynomials, orders):
            yield terms.sum(axis=1) * phases[part, None, None]

    @cached_property
    def _stored(self) -> np.ndarray:
        """The propagator at the start of each step."""
        _, polynomials, orders = self._steps
        if self._terms is None:
            matrices = np.concatenate(list(self._step_matrices(polynomials, orders)))
        else:
            phases = taylor.phases(self.operators, polynomials, np.ones(len(orders)))
            matrices = self._terms.sum(axis=1) * phases[:, None, None]
        stored = np.empty_like(matrices)
        stored[0] = np.eye(self.dimension)
        for index, matrix in enumerate(matrices[:-1]):
            np.dot(matrix, stored[index], out=stored[index + 1])
        return stored

    def _turned(self, times: np.ndarray, states: np.ndarray, inverse: bool = False) -> np.ndarray:
        """The states under `propagators`, or under their inverses."""
        distinct, which = np.unique(times, return_inverse=True)
        if len(distinct) == 1 and distinct[0] == self.envelope.edges[0]:
            return states if inverse else states.repeat(len(times) // states.shape[1], axis=1)
        turned = np.empty((self.dimension, len(times), states.shape[2]), dtype=complex)
        for block in chunks(len(distinct), _MATRIX_CHUNK // self.dimension**2):
            matrices = self.propagators(distinct[block])
            matrices = matrices.conj().transpose(0, 2, 1) if inverse else matrices
            if len(distinct) == 1:
                turned[:] = np.tensordot(matrices[0], states, 1)
                break
            entries = np.flatnonzero((block.start <= which) & (which < block.stop))
            for part in chunks(len(entries), _MATRIX_CHUNK // self.dimension**2):
                chosen = entries[part]
                inputs = (states if states.shape[1] == 1 else states[:, chosen]).swapaxes(0, 1)
                turned[:, chosen] = (matrices[which[chosen] - block.start] @ inputs).swapaxes(0, 1)
        return turned

    def _run(
        self, starts: np.ndarray, stops: np.ndarray, shifts: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """`evolve`, for windows that all run forwards."""
        is_one_window = np.ptp(starts) == np.ptp(stops) == 0
        if is_one_window and self.dimension**2 * len(shifts) < _ALWAYS_DENSE * states.shape[2]:
            steps = self._steps_for(np.array([starts[0], stops[0]]), np.abs(shifts).max())
            matrices = np.array([self._whole(steps, shift) for shift in shifts])
            return (matrices @ states.swapaxes(0, 1)).swapaxes(0, 1)
        if states.shape[1] == 1 and np.ptp(starts) == np.ptp(shifts) == 0:
            return self._swept(starts[:1], stops, shifts[:1], states)
        evolved = np.empty((self.dimension, len(starts), states.shape[2]), dtype=complex)
        states, order = np.broadcast_to(states, evolved.shape), np.argsort(starts)
        for part in chunks(len(order), 4 * _CHUNK // states[:, 0].size):
            chosen = order[part]
            evolved[:, chosen] = self._swept(
                starts[chosen], stops[chosen], shifts[chosen], states[:, chosen]
            )
        return evolved

    def _whole(self, steps: taylor.Steps, shift: float) -> np.ndarray:
        """The matrix of all the steps at one shift, multiplied out in pairs."""
        product = np.eye(self.dimension)
        for matrices in self._step_matrices(self._shifted(steps.polynomials, shift), steps.orders):
            while len(matrices) > 1:
                pairs = matrices[1::2] @ matrices[:-1:2]
                matrices = np.concatenate([pairs, matrices[2 * len(pairs) :]])
            product = matrices[0] @ product
        return product

    def _swept(
        self, starts: np.ndarray, stops: np.ndarray, shifts: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Take the states through the steps, each from its start. The starts must be sorted.

        A single state may have many stops.
        """
        steps = self._steps_for(np.union1d(starts, stops), np.abs(shifts).max())
        current = np.array(states.swapaxes(0, 1), dtype=complex)
        evolved = np.empty((len(stops), *current.shape[1:]), dtype=complex)
        joins, leaves = (
            np.searchsorted(steps.edges, times, side="right") - 1 for times in (starts, stops)
        )
        polynomials = np.stack(
            [self._shifted(steps.polynomials, shift) for shift in shifts], axis=1
        )
        every = polynomials.reshape(-1, *polynomials.shape[2:])
        phases = taylor.phases(self.operators, every, np.ones(len(every)))
        phases = phases.reshape(len(polynomials), -1, 1, 1)
        counts = np.searchsorted(joins, np.arange(len(polynomials)), side="right")
        ends = set(leaves.tolist())
        for index, (order, n) in enumerate(
            zip(steps.orders.tolist(), counts.tolist(), strict=True)
        ):
            terms = taylor.terms(self.operators, polynomials[index, :n], order, current[:n])
            np.multiply(terms.sum(axis=1), phases[index, :n], out=current[:n])
            if index + 1 in ends:
                done = np.flatnonzero(leaves == index + 1)
                evolved[done] = current[done % len(current)]
        return evolved.swapaxes(0, 1)


def _evaluated(terms: np.ndarray, which: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The series of the steps ``which``, at a fraction of the way through each."""
    powers = np.vander(fractions, terms.shape[1], increasing=True)
    real = terms.reshape(*terms.shape[:2], -1).view(float)
    return summed(powers, which, real).view(complex).reshape(len(which), *terms.shape[2:])
