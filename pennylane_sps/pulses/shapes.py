"""The user's functions of time, traced by JAX once and compiled once for each form."""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pennylane as qml
from cachetools import LRUCache, cached

from .. import arrays
from ..arrays import Tensor
from ..kernels import envelope
from ..kernels.dips import GRID, dips
from .switches import distances, marker

_CHUNK = GRID  # JAX compiles anew for every array shape, so it only ever sees this one


def _in_double_precision() -> Any:
    import jax

    return jax.enable_x64() if hasattr(jax, "enable_x64") else jax.experimental.enable_x64()


@dataclass(frozen=True, eq=False)
class Shapes:
    """Real functions of a time and of a flat vector of real variables.

    The variables are the entries of the arguments, then of the traced values that the functions
    close over; a complex array gives its real parts, then its imaginary ones.
    """

    jaxpr: Any
    constants: tuple  # of the jaxpr; None for one that is traced, and so a variable
    form: Hashable  # equal for jaxprs that compute the same
    resolution: float  # the relative rounding error of the user's numbers

    @property
    def num_functions(self) -> int:
        return int(self.jaxpr.outvars[0].aval.shape[0])

    def __call__(
        self, values: np.ndarray, times: np.ndarray, tangents: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The functions at each time, and their derivatives along the columns of ``tangents``."""
        found, slopes, _ = self._evaluated(values, times, tangents)
        return found, slopes

    def fit(
        self,
        values: np.ndarray,
        window: Iterable[float],
        tangent: np.ndarray | None = None,
        hints: Iterable[float] = (),
    ) -> envelope.Envelope:
        """With a break at every switch, on panels that resolve the derivative along ``tangent``."""
        tangents = None if tangent is None else tangent[:, None]

        def functions(times: np.ndarray, is_marked: bool = True) -> np.ndarray:
            found, slopes, marks = self._evaluated(values, times, tangents)
            along = [] if tangent is None else [slopes[..., 0]]
            return np.column_stack([found, marks * is_marked, *along])

        start, stop = window
        hints = [*hints, *self.peaks(values, start, stop)]
        try:
            fitted = envelope.fit(functions, start, stop, hints)
        except envelope.TooRough:  # switches may leave no trace, as in cos(ωt mod 2π)
            fitted = envelope.fit(partial(functions, is_marked=False), start, stop, hints)
        return fitted.holding(fitted.series[..., : self.num_functions])

    def peaks(self, values: np.ndarray, start: float, stop: float) -> np.ndarray:
        """Times within every feature that a scan of the window might step over."""
        return dips(lambda times: self._mapped(Shapes._distances, times, values)[0], start, stop)

    def _evaluated(
        self, values: np.ndarray, times: np.ndarray, tangents: np.ndarray | None
    ) -> list[np.ndarray]:
        tangents = np.zeros((len(values), 1)) if tangents is None else tangents
        return self._mapped(Shapes._with_slopes, times, values, tangents)

    def _with_slopes(self, time: Tensor, fixed: list, values: Tensor, tangents: Tensor) -> tuple:
        """The functions, their derivatives and the `marker` of their switches."""
        import jax

        def functions(own: Tensor) -> Tensor:
            constants, inputs = self._inputs(fixed, own, time)
            return jax.core.eval_jaxpr(self.jaxpr, constants, *inputs)[0]

        along = jax.vmap(lambda own: jax.jvp(functions, (values,), (own,)), 1, (None, 1))
        return *along(tangents), marker(self.jaxpr, *self._inputs(fixed, values, time))

    def _distances(self, time: Tensor, fixed: list, values: Tensor) -> tuple:
        return (distances(self.jaxpr, *self._inputs(fixed, values, time)),)

    def _mapped(self, method: Callable, times: np.ndarray, *others: Any) -> list[np.ndarray]:
        """The results of a method for one time, at each of the times."""
        padded = np.resize(times, -(-len(times) // _CHUNK) * _CHUNK).reshape(-1, _CHUNK)
        others = [own for own in self.constants if own is not None], *others
        with _in_double_precision():
            compiled = self._compiled(method, padded[0], *others)
            parts = zip(*(compiled(own, *others) for own in padded), strict=True)
            return [np.concatenate(own)[: len(times)] for own in parts]

    @cached(
        LRUCache(128),
        lambda self, method, *example: (self.form, method, example[-1].shape),
        lock=threading.Lock(),
    )
    def _compiled(self, method: Callable, *example: Any) -> Callable:
        import jax

        axes = 0, *[None] * (len(example) - 1)
        return jax.jit(jax.vmap(partial(method, self), axes)).lower(*example).compile()

    def _inputs(self, fixed: list, values: Tensor, time: Tensor) -> tuple[list, list]:
        """The constants and the arguments of the jaxpr."""
        closed = zip(self.jaxpr.constvars, self.constants, strict=True)
        arguments = [var.aval for var in self.jaxpr.invars[:-1]]
        avals = [*arguments, *(var.aval for var, own in closed if own is None)]
        sizes = (math.prod(aval.shape) * (1 + (aval.dtype.kind == "c")) for aval in avals)
        edges = pairwise(accumulate(sizes, initial=0))
        inputs = [_array(values[a:b], aval) for (a, b), aval in zip(edges, avals, strict=True)]
        traced, others = iter(inputs[len(arguments) :]), iter(fixed)
        constants = [next(traced if own is None else others) for own in self.constants]
        return constants, [*inputs[: len(arguments)], time]


def trace(function: Callable, arguments: Sequence[Tensor]) -> tuple[Shapes, list[Tensor]]:
    """For a real vector ``function(arguments, time)``. Also returns the values it closes over."""
    import jax

    is_single = jax.dtypes.canonicalize_dtype(float) == np.float32
    with _in_double_precision():
        kinds = [complex if arrays.is_complex(own) else float for own in arguments]
        examples = map(jax.ShapeDtypeStruct, map(qml.math.shape, arguments), kinds)
        closed = jax.make_jaxpr(function)(list(examples), jax.ShapeDtypeStruct((), float))
    is_traced = [isinstance(own, jax.core.Tracer) for own in closed.consts]
    pairs = list(zip(closed.consts, is_traced, strict=True))
    captured = [own for own, traced in pairs if traced]
    is_single = is_single or any(own.dtype in (np.float32, np.complex64) for own in captured)
    shapes = Shapes(
        closed.jaxpr,
        tuple(None if traced else np.array(own) for own, traced in pairs),
        (_form(closed.jaxpr), *is_traced),
        float(np.finfo(np.float32 if is_single else float).eps),
    )
    return shapes, captured


def entries(array: Tensor) -> list[Tensor]:
    """The real variables that an array stands for."""
    if arrays.is_complex(array):
        return entries(qml.math.real(array)) + entries(qml.math.imag(array))
    if not qml.math.ndim(array):
        return [array]
    if arrays.framework(array) == "jax" and not arrays.is_traced(array):
        return list(np.ravel(array))  # JAX is slow to index
    return list(qml.math.reshape(array, (-1,)))


def _array(flat: Tensor, aval: Any) -> Tensor:
    if aval.dtype.kind == "c":
        flat = flat[: len(flat) // 2] + 1j * flat[len(flat) // 2 :]
    return flat.reshape(aval.shape).astype(aval.dtype)


def _form(jaxpr: Any) -> Hashable:
    """What a jaxpr computes from its inputs and constants.

    A function can be new at every call, or read a global that has changed, so it is no key itself.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    outputs = (var for equation in jaxpr.eqns for var in equation.outvars)
    numbers = {id(var): number for number, var in enumerate([*inputs, *outputs])}

    def name(var: Any) -> Hashable:
        if id(var) in numbers:
            return numbers[id(var)]
        return str(var.aval), np.asarray(var.val).tobytes()

    def setting(value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return type(value), *map(setting, value)
        if hasattr(value, "consts") and not value.consts:
            return _form(value.jaxpr)
        return value if isinstance(value, Hashable) else object()

    equations = (
        (own.primitive, *map(name, own.invars), setting(sorted(own.params.items())))
        for own in jaxpr.eqns
    )
    return *(str(var.aval) for var in inputs), *equations, *map(name, jaxpr.outvars)
