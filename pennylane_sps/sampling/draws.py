"""The random numbers of one gradient."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from ..arrays import Tensor, fingerprint

Sampler = Literal["stratified", "uniform", "gauss"]
Seed = int | np.random.Generator | None


class Draws:
    """The random numbers of one gradient.

    An integer seed is mixed with the circuit's values. PennyLane passes the same seed at every
    step of an optimisation; this way the steps differ, and the whole run still repeats exactly.

    Args:
        sampler: how the paths are to place their split times.
        seed: the user's seed.
        values: returns the circuit's numbers. It is called only if something is drawn.
    """

    def __init__(self, sampler: Sampler, seed: Seed, values: Callable[[], list[Tensor]]) -> None:
        self.sampler = sampler
        self._seed = seed
        self._values = values
        self._num_traced = 0

    @cached_property
    def rng(self) -> np.random.Generator:
        if self._seed is None or isinstance(self._seed, np.random.Generator):
            return np.random.default_rng(self._seed)
        return np.random.default_rng([self._seed, fingerprint(self._values())])

    def uniform(self, count: int) -> np.ndarray:
        """A vector of independent numbers between 0 and 1."""
        return self.rng.random(count)


class TracedDraws(Draws):
    """Draws under ``jax.jit``: made each time the compiled function runs, not once at tracing."""

    @cached_property
    def rng(self) -> np.random.Generator:
        raise ValueError(
            "This choice of rule, sampler and shots picks its circuits at random, which cannot be "
            "done while jax.jit traces the gradient transform. Put the jit around jax.grad of a "
            "QNode with diff_method, on a device with an integer seed."
        )

    def uniform(self, count: int) -> Tensor:
        import jax

        self._num_traced += 1
        stream, dtype = self._num_traced, jax.dtypes.canonicalize_dtype(float)

        def draw(*values: Tensor) -> np.ndarray:
            concrete = Draws(self.sampler, self._seed, lambda: [stream, *values])
            return concrete.uniform(count).astype(dtype)

        values = jax.lax.stop_gradient(self._values())
        shape = jax.ShapeDtypeStruct((count,), dtype)
        return jax.pure_callback(draw, shape, *values, vmap_method="sequential")
