"""The optimisers that `sps.minimize` is compared with, on the models, and their tuning.

Each takes a problem, a row of parameters for each start, a seed and its own settings. It returns
a list of pairs: the bill so far, and the present point of every start.
"""

from functools import cache

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

import pennylane_sps as sps

from .training_models import CIRCUIT_COST, Machine


def spsa(problem, starts, seed, gain, spread, shots):
    """Spall's SPSA with his exponents.

    ``gain`` is the first step size, ``spread`` the first perturbation, ``shots`` a circuit's mean.
    """
    machine, x = Machine(problem.model, seed), np.array(starts)
    price = 2 * machine.num_circuits * (int(shots) + CIRCUIT_COST)
    steps, history = problem.budget // price, [(0, x)]
    for k in range(steps):
        shift = spread / (k + 1) ** 0.101 * machine.rng.choice([-1.0, 1.0], x.shape)
        points = _inside(problem, np.r_[x + shift, x - shift])
        ahead, behind = np.split(machine.values(points, int(shots) * machine.num_circuits), 2)
        size = gain * (1 + k / (1 + steps / 10)) ** -0.602
        x = _inside(problem, x - size * (ahead - behind)[:, None] / (2 * shift))
        history.append(((k + 1) * price, x))
    return history


def adam(problem, starts, seed, stepsize, steps, momentum):
    """Adam on a model of `sps.estimate_gradient` with `sps.Auto`, and a step that falls to 0.

    The budget is cut into ``steps`` equal gradients. ``momentum`` is ``1/(1 − β₁)``.
    """
    circuits, variances, residual = _measured_gradient(problem)
    x, rng, steps = np.array(starts), np.random.default_rng(seed), max(round(steps), 1)
    shots, history = problem.budget // steps - CIRCUIT_COST * circuits, [(0, x)]
    mean, square, kept = 0, 0, 1 - 1 / max(momentum, 1)
    for k in range(steps if shots >= 2 * circuits else 0):
        gradient = _noisy_gradient(problem.model, x, shots, variances, residual, rng)
        mean, square = kept * mean + (1 - kept) * gradient, 0.99 * square + 0.01 * gradient**2
        move = mean / (1 - kept ** (k + 1)) / np.sqrt(square / (1 - 0.99 ** (k + 1)))
        x = _inside(problem, x - stepsize * (1 - k / steps) * move)
        history.append(((k + 1) * (problem.budget // steps), x))
    return history


@cache
def _measured_gradient(problem):
    """The circuits of one real gradient, its variances × shots, and the residual's norm there.

    An energy's noise is taken at a minimum, where it decides the final error. A loss's is taken at
    the start, and later scaled by the residual.
    """
    model, (x,) = problem.model, problem.starts([0])
    if model.data is None:
        limits = np.broadcast_to(np.transpose(problem.bounds), (len(x), 2))
        slope = lambda point: _slopes(model, point[None]).sum(axis=2)[0]  # noqa: E731
        x = minimize(lambda point: model.exact(point)[0], x, jac=slope, bounds=limits, tol=1e-3).x
    cost, shots = problem.cost(qml.device("default.qubit", seed=0)), problem.budget // 20
    gradient = sps.estimate_gradient(cost, total_shots=shots, rule=sps.Auto(), seed=0, argnum=0)
    found = gradient(problem.array(x))
    residual = None if model.data is None else model.exact(x)[0] ** 0.5
    return found.num_circuits, np.array(found.std_error) ** 2 * shots, residual


def _slopes(model, points, step=1e-3):
    """The exact derivatives of the means, of the shape (points, parameters, means)."""
    shifts = step * np.eye(points.shape[1])
    ahead, behind = (
        model.means((points[:, None] + sign * shifts).reshape(-1, len(shifts))) for sign in (1, -1)
    )
    return (ahead - behind).reshape(*points.shape, -1) / (2 * step)


def _noisy_gradient(model, points, shots, variances, residual, rng):
    slopes, noise = (
        _slopes(model, points),
        rng.normal(size=points.shape) * (variances / shots) ** 0.5,
    )
    if model.data is None:
        return slopes.sum(axis=2) + noise
    # The values get half as many shots again, free of charge.
    dealt = np.full((len(points), len(model.depths)), max(shots // 2 // len(model.depths), 2))
    residuals = (model.sampled(points, dealt, rng)[0] - model.data).reshape(len(points), -1)
    sizes = np.linalg.norm(residuals, axis=1, keepdims=True) / residual
    return 2 * np.einsum("pdm,pm->pd", slopes, residuals) + sizes * noise


def rosalin(problem, starts, seed, stepsize, min_shots):
    """The update of `qml.ShotAdaptiveOptimizer`, on the noise and the circuits of `adam`.

    ``stepsize`` is in units of 1/L, where L bounds the Hamiltonian's norm. PennyLane
    runs every parameter with the largest count of shots; here each pays only for those it uses.
    """
    circuits, variances, _ = _measured_gradient(problem)
    lipschitz = sum(np.abs(values).max() for *_, values in problem.model.outcomes)
    variances, rate = variances / len(variances), min(stepsize, 1.9) / lipschitz  # of one shot
    x, rng, rows = np.array(starts), np.random.default_rng(seed), np.arange(len(starts))
    fewest = max(int(min_shots), 2) * circuits // len(variances)
    shots, bills = np.full(x.shape, fewest), np.zeros(len(x))
    mean, history = 0, [(0, x)]
    while (
        is_paid := (bills := bills + shots.sum(axis=1) + CIRCUIT_COST * circuits) <= problem.budget
    ).any():
        gradient = _noisy_gradient(problem.model, x, shots, variances, None, rng)
        x, k = x - rate * gradient * is_paid[:, None], len(history)
        mean = 0.99 * mean + 0.01 * gradient
        squares, load = (mean / (1 - 0.99**k)) ** 2, rate * lipschitz
        wanted = np.ceil(2 * load * variances / ((2 - load) * (squares + 1e-6 * 0.99 ** (k - 1))))
        gains = ((1 - load / 2) * squares - load * variances / (2 * wanted)) / wanted
        shots = np.maximum(np.minimum(wanted, wanted[rows, gains.argmax(axis=1), None]), fewest)
        history.append((np.median(np.minimum(bills, problem.budget)), x))
    return history


def _inside(problem, points):
    """Within the bounds or, for a run that has diverged, within reach of the model."""
    return np.clip(np.clip(points, *problem.bounds), -20, 20)


def tuned(peer, problem, starts, guess):
    """The settings with the least median of the true final error.

    From ``guess``, it changes one or two settings at a time while that helps: first by factors of
    2, and then of √2.
    """

    @cache
    def error(powers):
        settings = np.multiply(guess, 2.0 ** np.array(powers))
        return np.median(problem.errors(peer(problem, starts, 0, *settings)[-1][1]))

    units, best = np.eye(len(guess)), np.zeros(len(guess))
    for moves in ([*units, *(units[0] + units[1:]), *(units[0] - units[1:])], units / 2):
        while True:
            nearby = (best + sign * move for move in moves for sign in (1, -1))
            better = next((p for p in nearby if error(tuple(p)) < error(tuple(best))), None)
            if better is None:
                break
            best = better
    return np.multiply(guess, 2.0**best)
