"""What each operation of JAX can do to a pulse shape: stay smooth, make a peak, or switch.

Samples of a shape miss a box or a peak that is shorter than their step, and two edges that cancel.
The shape's code does not hide them. Each comparison behind a box is still a plain step in time, and
the exponent of a Gaussian is a parabola, however narrow the Gaussian is.

A *switch* is a discrete decision, such as a comparison or a rounding. Its *outcome* changes when a
smooth number, its *level*, passes a fixed value. Between the switches a shape is smooth. Only the
operations listed here may act on the time: a list of those that switch could never be complete.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..arrays import Tensor

# These make no feature that is narrower than those of their operands.
_SMOOTH = """
    add add_any sub neg mul square sin cos dot_general conv_general_dilated fft
    reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp
    real imag conj complex nextafter copy device_put name optimization_barrier stop_gradient
    reshape squeeze transpose rev broadcast_in_dim concatenate split pad slice select_n
    dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub scatter-mul
    cholesky lu triangular_solve tridiagonal_solve custom_linear_solve
"""
# These hold at single instants, as in a guard against 0/0, or else follow from an earlier switch.
_EQUALITIES = "eq ne eq_to is_finite"
# These are smooth, and change most while their operand is of the order of 1.
_OF_UNIT_SCALE = """
    exp exp2 expm1 sinh cosh tanh logistic erf erfc erf_inv asin acos atan asinh acosh atanh
    bessel_i0e bessel_i1e lgamma digamma polygamma zeta igamma igammac regularized_incomplete_beta
"""
_SINGULAR_AT_ZERO = "div log sqrt rsqrt cbrt"  # of the last operand

_HIGH_POWER = 32  # the n-th power narrows a peak by about √n, so a lower one cannot hide it
_ROUNDING = 32 * np.finfo(float).eps  # the relative gap of two numbers that are meant to be equal
_MAX_SORTED = 64  # sorting n numbers is opened into n(n − 1)/2 switches


class Recorder(Protocol):
    """Is told of the switches and the possible peaks of the operations that are opened."""

    def switch(self, level: Tensor, outcome: Tensor, jumps: bool = True) -> Tensor:
        """Note a switch, and return the outcome to go on with. Unless it ``jumps``, it bends."""

    def distance(self, distance: Tensor) -> None:
        """Note a number that comes near 0, or passes it, where the result changes fastest."""


def opened(recorder: Recorder, equation: Any, operands: list[Tensor]) -> list[Tensor] | None:
    """The results of an operation on the time, with every switch passed through the recorder.

    Returns None for an operation that is not known here.
    """
    name = equation.primitive.name
    if name in _PLAIN:
        return evaluated(equation, operands)
    if name not in _OPENERS or (results := _OPENERS[name](recorder, equation, *operands)) is None:
        return None
    results = results if isinstance(results, list) else [results]
    pairs = zip(results, equation.outvars, strict=True)
    return [result.astype(variable.aval.dtype) for result, variable in pairs]


def evaluated(equation: Any, operands: list[Tensor]) -> list[Tensor]:
    """The results of one equation of a jaxpr, as JAX computes them."""
    functions, settings = equation.primitive.get_bind_params(equation.params)
    results = equation.primitive.bind(*functions, *operands, **settings)
    return list(results) if equation.primitive.multiple_results else [results]


def _gap(first: Tensor, second: Tensor) -> Tensor:
    """``first − second``, or 0 if they differ only by rounding."""
    import jax.numpy as jnp

    gap = first - second
    return jnp.where(abs(gap) > _ROUNDING * jnp.minimum(abs(first), abs(second)), gap, 0)


def _exceeds(recorder: Recorder, first: Tensor, second: Tensor, jumps: bool) -> Tensor:
    """The switch behind a maximum. Two equal functions must not flip it by their rounding."""
    recorder.distance(gap := _gap(first, second))
    return recorder.switch(first - second, gap > 0, jumps)


def _larger(recorder: Recorder, first: Tensor, second: Tensor, sign: int = 1) -> Tensor:
    """The larger of two numbers, or the smaller if the sign is −1."""
    import jax.numpy as jnp

    return jnp.where(_exceeds(recorder, sign * first, sign * second, jumps=False), first, second)


def _comparison(recorder: Recorder, equation: Any, first: Tensor, second: Tensor) -> Tensor:
    recorder.distance(_gap(first, second))
    return recorder.switch(first - second, *evaluated(equation, [first, second]))


def _maximum(recorder: Recorder, equation: Any, first: Tensor, second: Tensor) -> Tensor:
    return _larger(recorder, first, second, _sign_of(equation))


def _sign_of(equation: Any) -> int:
    """+1 for an operation that looks for the largest number, and −1 for the smallest."""
    return 1 if equation.primitive.name.endswith("max") else -1


def _clamp(recorder: Recorder, equation: Any, low: Tensor, value: Tensor, high: Tensor) -> Tensor:
    return _larger(recorder, _larger(recorder, value, low), high, -1)


def _running_maximum(recorder: Recorder, equation: Any, values: Tensor) -> Tensor:
    import jax

    def larger(first: Tensor, second: Tensor) -> Tensor:
        return _larger(recorder, first, second, _sign_of(equation))

    settings = equation.params
    return jax.lax.associative_scan(larger, values, settings["reverse"], settings["axis"])


def _tournament(recorder: Recorder, equation: Any, values: Tensor) -> Tensor:
    """The largest or smallest number along some axes, or its index, by comparing in pairs."""
    import jax.numpy as jnp

    axes, sign = equation.params["axes"], _sign_of(equation)
    wants_index = equation.primitive.name.startswith("arg")
    values = jnp.moveaxis(values, axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    indices = jnp.indices(values.shape)[0]
    while len(values) > 1:
        paired = len(values) // 2 * 2
        second_wins = _exceeds(recorder, sign * values[1::2], sign * values[:paired:2], wants_index)
        values, indices = (
            jnp.concatenate([jnp.where(second_wins, field[1::2], field[:paired:2]), field[paired:]])
            for field in (values, indices)
        )
    return (indices if wants_index else values)[0]


def _sort(recorder: Recorder, equation: Any, *arrays: Tensor) -> list[Tensor] | None:
    """Each key's place follows from comparing it with every other."""
    import jax.numpy as jnp

    axis = equation.params["dimension"]
    keys = jnp.moveaxis(arrays[0], axis, 0)
    if equation.params["num_keys"] > 1 or len(keys) > _MAX_SORTED:
        return None
    earlier, later = np.triu_indices(len(keys), 1)
    swapped = _exceeds(recorder, keys[earlier], keys[later], jumps=len(arrays) > 1).astype(int)
    ranks = jnp.indices(keys.shape)[0].at[earlier].add(swapped).at[later].add(-swapped)
    order = jnp.moveaxis(jnp.argsort(ranks, axis=0), 0, axis)
    return [jnp.take_along_axis(array, order, axis) for array in arrays]


def _by_sign(recorder: Recorder, equation: Any, value: Tensor) -> Tensor:
    """The absolute value, the sign, and the bits of a number, from which JAX reads its sign."""
    import jax.numpy as jnp

    name = equation.primitive.name
    if jnp.iscomplexobj(value):
        recorder.distance(abs(value))
        return evaluated(equation, [value])[0]
    recorder.distance(value)
    if name == "sign":
        return recorder.switch(value, jnp.sign(value))
    is_negative = recorder.switch(value, jnp.signbit(value), jumps=name != "abs")
    if name == "abs":
        return jnp.where(is_negative, -value, value)
    return evaluated(equation, [jnp.where(is_negative, -abs(value), abs(value))])[0]


def _rounding(recorder: Recorder, equation: Any, value: Tensor) -> Tensor:
    return recorder.switch(value.real, *evaluated(equation, [value]))


def _conversion(recorder: Recorder, equation: Any, value: Tensor) -> Tensor:
    if np.issubdtype(equation.params["new_dtype"], np.integer):
        return _rounding(recorder, equation, value)
    return evaluated(equation, [value])[0]


def _remainder(recorder: Recorder, equation: Any, dividend: Tensor, divisor: Tensor) -> Tensor:
    import jax.numpy as jnp

    (remainder,) = evaluated(equation, [dividend, divisor])
    quotient = jnp.round((dividend - remainder) / divisor)
    return remainder + (quotient - recorder.switch(dividend / divisor, quotient)) * divisor


def _angle(recorder: Recorder, equation: Any, y: Tensor, x: Tensor) -> Tensor:
    """The angle jumps by 2π where the point crosses the negative x axis."""
    import jax.numpy as jnp

    recorder.distance(jnp.hypot(x, y))
    recorder.distance(y)
    is_below = jnp.signbit(y).astype(float)
    turns = is_below - recorder.switch(y, is_below)
    return evaluated(equation, [y, x])[0] + 2 * np.pi * turns * (x < 0)


def _peaked(distances: Callable[..., list[Tensor]]) -> Callable[..., list[Tensor]]:
    """The opener of an operation with no switch. ``distances`` gets its settings and operands."""

    def opener(recorder: Recorder, equation: Any, *operands: Tensor) -> list[Tensor]:
        for distance in distances(equation.params, *operands):
            recorder.distance(distance)
        return evaluated(equation, list(operands))

    return opener


def _from_zero(value: Tensor) -> list[Tensor]:
    """The distance from 0 and, for a complex number, from the branch cut along the real axis."""
    return [abs(value), value.imag] if value.dtype.kind == "c" else [value]


def _of_power(settings: dict, base: Tensor, *exponent: Tensor) -> list[Tensor]:
    import jax.numpy as jnp

    (power,) = exponent or [settings["y"]]
    if not exponent and 0 <= power < _HIGH_POWER:
        return []
    is_singular = (jnp.real(power) < 0) | (jnp.real(power) % 1 != 0)
    singular = [distance * is_singular for distance in _from_zero(base)]
    return [*singular, 1 + abs(power * jnp.log(abs(base)))]


def _of_tangent(settings: dict, angle: Tensor) -> list[Tensor]:
    import jax.numpy as jnp

    return _from_zero(jnp.cos(angle))


def _eigensystem(recorder: Recorder, equation: Any, matrix: Tensor) -> list[Tensor]:
    """Eigenvalues bend, and eigenvectors turn, where two eigenvalues come close."""
    vectors, eigenvalues = evaluated(equation, [matrix])
    recorder.distance(eigenvalues[..., 1:] - eigenvalues[..., :-1])
    return [vectors, eigenvalues]


_PLAIN = frozenset(f"{_SMOOTH} {_EQUALITIES}".split())
_OPENERS_BY_KIND: dict[str, Callable] = {
    "lt le gt ge lt_to le_to": _comparison,
    "max min": _maximum,
    "clamp": _clamp,
    "cummax cummin": _running_maximum,
    "reduce_max reduce_min argmax argmin": _tournament,
    "sort": _sort,
    "abs sign bitcast_convert_type": _by_sign,
    "floor ceil round": _rounding,
    "convert_element_type": _conversion,
    "rem": _remainder,
    "atan2": _angle,
    "eigh": _eigensystem,
    _OF_UNIT_SCALE: _peaked(lambda _, *operands: [1 + abs(operands[-1].real)]),
    _SINGULAR_AT_ZERO: _peaked(lambda _, *operands: _from_zero(operands[-1])),
    "log1p": _peaked(lambda _, value: _from_zero(1 + value)),
    "pow integer_pow": _peaked(_of_power),
    "tan": _peaked(_of_tangent),
}
_OPENERS = {name: opener for names, opener in _OPENERS_BY_KIND.items() for name in names.split()}
