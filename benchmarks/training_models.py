"""Fast NumPy models of a cost, with the circuits and the multinomial shot noise of a device."""

from dataclasses import dataclass

import numpy as np
import pennylane as qml
from scipy.linalg import orth

from pennylane_sps.training.objective import Survey

CIRCUIT_COST = 100


@dataclass(frozen=True)
class Layer:
    """``exp(−i·time·(drift + Σ_j x[columns[j]]·controls[j]))``."""

    time: float
    drift: qml.operation.Operator | None = None
    controls: tuple = ()
    columns: tuple = ()


@dataclass(frozen=True)
class Reading:
    """One circuit: commuting observables, measured after so many layers."""

    depth: int
    observables: tuple


class Model:
    """The sum of the readings or, given ``data``, the sum of their squared residuals."""

    def __init__(self, num_wires, state, layers, readings, data=None):
        def dense(op):
            return qml.matrix(op, wire_order=range(num_wires)).astype(complex)

        terms = [
            layer.time * np.array([*map(dense, (layer.drift or 0 * qml.I(0), *layer.controls))])
            for layer in layers
        ]
        kept = _reachable(state, np.concatenate(terms))
        self.state = kept.conj().T @ np.asarray(state, complex)
        self.terms = [kept.conj().T @ stack @ kept for stack in terms]
        self.columns = [np.array(layer.columns, int) for layer in layers]
        self.norms = [np.linalg.norm(stack, 2, axis=(1, 2)) for stack in self.terms]
        self.spectra = [np.linalg.eigh(stack.sum(axis=0)) for stack in self.terms]
        self.depths = [reading.depth for reading in readings]
        self.outcomes = [_outcomes([*map(dense, one.observables)], kept) for one in readings]
        self.data = None if data is None else np.reshape(data, (len(readings), -1))

    def probabilities(self, points):
        """For each reading, an array of the shape (points, outcomes)."""
        points, found = np.atleast_2d(points), []
        states = [np.tile(self.state, (len(points), 1))]
        for depth in range(len(self.terms)):
            states.append(self._evolved(depth, states[-1], points))
        for depth, (basis, starts, _) in zip(self.depths, self.outcomes, strict=True):
            weights = np.add.reduceat(np.abs(states[depth] @ basis) ** 2, starts, axis=1)
            found.append(weights / weights.sum(axis=1, keepdims=True))
        return found

    def means(self, points):
        """Of the shape (points, readings, observables)."""
        pairs = zip(self.probabilities(points), self.outcomes, strict=True)
        return np.stack([weights @ values for weights, (*_, values) in pairs], axis=1)

    def exact(self, points):
        """The cost at each point, without noise."""
        means = self.means(points)
        return (means if self.data is None else (means - self.data) ** 2).sum(axis=(1, 2))

    def sampled(self, points, shots, rng):
        """The sampled `means`, and the covariance of one shot, which has one more axis.

        ``shots`` has the shape (points, readings).
        """
        means, covariances = [], []
        for k, weights in enumerate(self.probabilities(points)):
            values, count = self.outcomes[k][2], shots[:, k, None]
            seen = rng.multinomial(shots[:, k], weights) / count
            means.append(mean := seen @ values)
            squares = (values.T * seen[:, None]) @ values - mean[:, None] * mean[..., None]
            covariances.append(squares * (count / (count - 1))[..., None])
        return np.stack(means, axis=1), np.stack(covariances, axis=1)

    def _evolved(self, depth, states, points):
        terms, norms = self.terms[depth], self.norms[depth]
        sizes = np.c_[np.ones(len(points)), points[:, self.columns[depth]]]
        if np.count_nonzero(norms) == 1:
            levels, basis = self.spectra[depth]
            phases = np.exp(-1j * sizes[:, [norms.argmax()]] * levels)
            return (states @ basis.conj() * phases) @ basis.T
        matrices = (sizes @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
        steps, states = int((np.abs(sizes) @ norms).max() / 4) + 1, states[..., None]
        if steps > 3:
            levels, bases = np.linalg.eigh(matrices if terms.imag.any() else matrices.real)
            return (bases @ (np.exp(-1j * levels)[..., None] * (bases.conj().mT @ states)))[..., 0]
        for _ in range(steps):  # a Taylor series, in steps with a norm of 4 at most
            term = states
            for order in range(1, 23):
                term = matrices @ term * (-1j / steps / order)
                states = states + term
        return states[..., 0]


class Machine:
    """A model behind the optimiser's `Objective`, with a count of its bill.

    The shots of a point go to the readings of an energy by the deviations seen so far. The peers
    get the same help.
    """

    def __init__(self, model, seed):
        self.model, self.rng, self.bill = model, np.random.default_rng(seed), 0
        self.num_circuits = len(model.depths)
        self.least_shots, self.is_linear = 2 * self.num_circuits, model.data is None
        self._shares = np.full(self.num_circuits, 1 / self.num_circuits)

    def allows(self, point):
        return True

    def values(self, points, shots):
        """An unbiased estimate of the cost at each point, from so many shots for each."""
        return self._costs(*self._measure(points, np.full(len(points), shots)))

    def survey(self, points, shots):
        means, covariances, dealt = self._measure(points, shots)
        weights = np.ones_like(means[0]) if self.is_linear else 2 * (means[0] - self.model.data)
        variances = np.maximum(np.einsum("ra,prab,rb->pr", weights, covariances, weights), 0)
        return Survey(
            value=self._costs(means, covariances, dealt)[0],
            std_error=np.sqrt(np.sum(variances[0] / dealt[0])),
            measured=means.reshape(len(points), -1),
            weights=weights.ravel(),
            deviation=np.sqrt(variances[1:].mean(axis=0)).sum(),
            classical_gradient=np.zeros(points.shape[1]),
            bend=None if self.is_linear else lambda _, changes: 2 * changes @ changes.T,
        )

    def _measure(self, points, shots):
        dealt = 2 + np.outer(shots - self.least_shots, self._shares).astype(int)
        self.bill += dealt.sum() + CIRCUIT_COST * dealt.size
        means, covariances = self.model.sampled(points, dealt, self.rng)
        deviations = np.sqrt(np.abs(covariances[..., 0, 0]).mean(axis=0))
        if self.is_linear and deviations.any():
            self._shares += 0.3 * (deviations / deviations.sum() - self._shares)
        return means, covariances, dealt

    def _costs(self, means, covariances, dealt):
        if self.is_linear:
            return means.sum(axis=(1, 2))
        bias = np.einsum("praa,pr->p", covariances, 1 / dealt)
        return ((means - self.model.data) ** 2).sum(axis=(1, 2)) - bias


def _reachable(state, matrices):
    """Orthonormal columns that span all states which the matrices can make. Symmetry saves time."""
    span, size = np.array(state, float)[:, None], 0
    while span.shape[1] > size:
        size, images = span.shape[1], np.hstack([span, *(matrices @ span)])
        span = orth(np.hstack([images.real, images.imag]), rcond=1e-8)
    return span


def _outcomes(matrices, kept):
    """A common eigenbasis, where each distinct outcome starts in it, and the outcomes' values."""
    mixed, basis = np.linalg.eigh(sum(np.exp(k / 3) * matrix for k, matrix in enumerate(matrices)))
    is_reached = np.abs(kept.conj().T @ basis).max(axis=0) > 1e-9
    mixed, basis = mixed[is_reached], basis[:, is_reached]
    starts = np.flatnonzero(np.diff(mixed, prepend=-np.inf) > 1e-9)
    first = basis[:, starts]
    values = [np.sum(first.conj() * (matrix @ first), axis=0).real for matrix in matrices]
    return kept.T @ basis.conj(), starts, np.transpose(values)
