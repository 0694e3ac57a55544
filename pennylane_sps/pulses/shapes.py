"""The user's functions of time, traced by JAX once and compiled once for each form."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
from cachetools import LRUCache, cached
from scipy import sparse

from .. import arrays
from ..arrays import Tensor
from ..kernels.envelope import DEGREE
from .interpreter import Dependence, Findings, Interpreter, Value

# JAX compiles anew for every shape of array, so the times are padded to chunks of these lengths.
# They are 8 and 2 panels of a fit; the longer is for results with few numbers at each time.
MANY, FEW = 8 * (DEGREE + 1), 2 * (DEGREE + 1)

Matrix: TypeAlias = np.ndarray | sparse.sparray

_NUM_COMPILED = 128  # functions that are kept: a program needs up to eight


def _in_double_precision() -> Any:
    import jax

    return jax.enable_x64() if hasattr(jax, "enable_x64") else jax.experimental.enable_x64()


class Code(NamedTuple):
    """The shapes as JAX code, for use in a function that `Shapes.mapped` compiles."""

    jaxpr: Any
    constants: list  # of the jaxpr; None for one that is a variable

    def __call__(self, values: Tensor, time: Tensor) -> Tensor:
        """The vector of the functions at one time."""
        import jax

        inputs = [value.array for value in self._inputs(values, time)]
        count = len(self.constants)
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])[0]

    def opened(
        self, values: Tensor, time: Tensor, interpreter: Interpreter
    ) -> tuple[Tensor, Findings]:
        """The same by an interpreter, and what that has found."""
        (functions,) = interpreter.run(self.jaxpr, self._inputs(values, time))
        return functions.array, interpreter.findings()

    def _inputs(self, values: Tensor, time: Tensor) -> list[Value]:
        """The constants of the jaxpr, then its arguments."""
        closed = zip(self.jaxpr.constvars, self.constants, strict=True)
        arguments = [var.aval for var in self.jaxpr.invars[:-1]]
        avals = [*arguments, *(var.aval for var, constant in closed if constant is None)]
        edges = pairwise(accumulate(map(_num_variables, avals), initial=0))
        variables = [
            Value(_array(values[low:high], aval), Dependence.VARIABLES)
            for (low, high), aval in zip(edges, avals, strict=True)
        ]
        captured = iter(variables[len(arguments) :])
        constants = [
            next(captured) if constant is None else Value(constant, Dependence.NOTHING)
            for constant in self.constants
        ]
        return [*constants, *variables[: len(arguments)], Value(time, Dependence.TIME)]


@dataclass(frozen=True, eq=False)
class Shapes:
    """Real functions of a time and of a flat vector of real variables.

    The variables are the entries of the arguments, then of the traced values that the functions
    close over; a complex array gives its real parts, then its imaginary ones.
    """

    code: Code
    form: Hashable  # equal for jaxprs that compute the same
    num_variables: int
    resolution: float  # the relative rounding error of the user's numbers

    @property
    def num_functions(self) -> int:
        return int(self.code.jaxpr.outvars[0].aval.shape[0])

    def __call__(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The functions, with the shape ``(time, function)``."""
        return self.mapped(Code.__call__, MANY, [values], [times])

    def slopes(self, values: np.ndarray, times: np.ndarray, tangents: Matrix) -> np.ndarray:
        """The derivatives along the columns of ``tangents``: ``(time, function, column)``."""
        return self.derivatives(Code.__call__, self.num_functions, values, tangents, [times])

    @cached(LRUCache(_NUM_COMPILED), lambda self: self.form, lock=threading.Lock())
    def inspect(self) -> bool:
        """Refuse code that cannot be opened. Returns whether a variable could move a jump."""
        import jax

        interpreter = Interpreter()
        with _in_double_precision():
            examples = (jax.ShapeDtypeStruct(shape, float) for shape in [(self.num_variables,), ()])
            jax.eval_shape(partial(self.code.opened, interpreter=interpreter), *examples)
        return interpreter.has_moving_features

    def derivatives(
        self,
        function: Callable,
        num_outputs: int,
        values: np.ndarray,
        tangents: Matrix,
        rows: Sequence[np.ndarray],
    ) -> np.ndarray:
        """The derivatives of the vector ``function(code, values, *row)`` along ``tangents``.

        With more columns than outputs, each output is pulled back through the code once, which
        costs about as much as the code itself. The result has the shape ``(row, output, column)``.
        """
        num_columns = tangents.shape[1]
        if num_columns > num_outputs:
            jacobian = self._by_reverse_mode(_pulled_back, FEW, [values], rows, function)
            if jacobian is not None:
                flat = jacobian.reshape(-1, len(values)) @ tangents
                return flat.reshape(len(jacobian), num_outputs, num_columns)
        chunk = MANY if num_columns == 1 else FEW
        dense = tangents if isinstance(tangents, np.ndarray) else tangents.toarray()
        return self.mapped(_pushed_forward, chunk, [values, dense], rows, function)

    def largest_slopes(self, values: np.ndarray, times: np.ndarray, tangents: Matrix) -> np.ndarray:
        """For each column, a bound on the absolute values of `slopes`, which need not be stored."""
        if tangents.shape[1] > self.num_functions:
            blocks = np.resize(times, (-(-len(times) // FEW), FEW))
            by_block = self._by_reverse_mode(_largest_pulled_back, 1, [values], [blocks])
            if by_block is not None:
                return by_block.max(axis=0) @ abs(tangents)
        return np.abs(self.slopes(values, times, tangents)).max(axis=(0, 1))

    def _by_reverse_mode(self, *arguments: Any) -> np.ndarray | None:
        """The result of `mapped`, or None where only forward mode gives the derivatives."""
        try:
            result = self.mapped(*arguments)
        except ValueError:  # JAX cannot pull back through a while_loop
            return None
        # Reverse mode also carries a NaN out of the branch that jnp.where does not take.
        return result if np.isfinite(result).all() else None

    def mapped(
        self,
        function: Callable,
        chunk: int,
        shared: Sequence[np.ndarray],
        rows: Sequence[np.ndarray],
        *static: Hashable,
    ) -> Any:
        """Compile ``function(*static, code, *shared, *row)``, and apply it to each row.

        Args:
            function: returns an array, or a tree of them.
            chunk: the number of rows of one compiled call.
            shared: the arguments that all rows share.
            rows: the other arguments, each with one entry for every row along its first axis.
            static: arguments that are compiled in.

        Returns:
            The function's results, with the rows along a new first axis.
        """
        import jax

        count = len(rows[0])
        chunks = (np.arange(-(-count // chunk) * chunk) % count).reshape(-1, chunk)
        with _in_double_precision():
            calls = [(self.code.constants, shared, [row[part] for row in rows]) for part in chunks]
            compiled = self._compiled(function, static, calls[0])
            results = [compiled(*arguments) for arguments in calls]
            return jax.tree.map(
                lambda *parts: np.concatenate(list(map(np.asarray, parts)))[:count], *results
            )

    def _key(self, function: Callable, static: tuple, example: tuple) -> Hashable:
        _, shared, rows = example
        return self.form, function, static, *(array.shape for array in (*shared, *rows))

    @cached(LRUCache(_NUM_COMPILED), _key, lock=threading.Lock())
    def _compiled(self, function: Callable, static: tuple, example: tuple) -> Callable:
        import jax

        jaxpr = self.code.jaxpr

        def for_one_row(constants: list, shared: Sequence[Tensor], row: list[Tensor]) -> Any:
            return function(*static, Code(jaxpr, constants), *shared, *row)

        return jax.jit(jax.vmap(for_one_row, (None, None, 0))).lower(*example).compile()


def _pushed_forward(
    function: Callable, code: Code, values: Tensor, tangents: Tensor, *row: Tensor
) -> Tensor:
    import jax

    def along(tangent: Tensor) -> Tensor:
        return jax.jvp(lambda moved: function(code, moved, *row), (values,), (tangent,))[1]

    return jax.vmap(along, 1, 1)(tangents)


def _pulled_back(function: Callable, code: Code, values: Tensor, *row: Tensor) -> Tensor:
    import jax

    return jax.jacrev(lambda moved: function(code, moved, *row))(values)


def _largest_pulled_back(code: Code, values: Tensor, times: Tensor) -> Tensor:
    import jax

    return abs(jax.vmap(partial(jax.jacrev(code), values))(times)).max(axis=(0, 1))


def trace(function: Callable, arguments: Sequence[Tensor]) -> tuple[Shapes, list[Tensor]]:
    """Trace the real vector ``function(arguments, time)``.

    Returns:
        The shapes, and the traced values that the function closes over.
    """
    import jax

    is_single = jax.dtypes.canonicalize_dtype(float) == np.float32
    with _in_double_precision():
        kinds = [complex if arrays.is_complex(argument) else float for argument in arguments]
        examples = list(map(jax.ShapeDtypeStruct, map(qml.math.shape, arguments), kinds))
        try:
            closed = jax.make_jaxpr(function)(examples, jax.ShapeDtypeStruct((), float))
        except TypeError as error:
            error.add_note(
                "ParametrizedEvolution: JAX cannot trace a pulse shape. Write it with jax.numpy. "
                "If autograd or Torch trains a number in it, such as the phase of a drive, use "
                "jax.grad, or slice the pulse with sps.piecewise_evolution."
            )
            raise
    captured = [constant for constant in closed.consts if isinstance(constant, jax.core.Tracer)]
    constants = [
        None if isinstance(constant, jax.core.Tracer) else np.array(constant)
        for constant in closed.consts
    ]
    is_single = is_single or any(value.dtype in (np.float32, np.complex64) for value in captured)
    shapes = Shapes(
        Code(closed.jaxpr, constants),
        (_form(closed.jaxpr), *(constant is None for constant in constants)),
        sum(map(_num_variables, [*examples, *captured])),
        float(np.finfo(np.float32 if is_single else float).eps),
    )
    return shapes, captured


def _num_variables(array: Any) -> int:
    return math.prod(array.shape) * (2 if array.dtype.kind == "c" else 1)


def real_variables(array: Tensor, keeps_arrays: bool) -> list[Tensor]:
    """The real variables of an array, as numbers or, if it ``keeps_arrays``, as vectors."""
    if arrays.is_complex(array):
        parts = qml.math.real(array), qml.math.imag(array)
        return [variable for part in parts for variable in real_variables(part, keeps_arrays)]
    if not qml.math.ndim(array):
        return [array]
    if arrays.framework(array) != "jax":
        return list(qml.math.reshape(array, (-1,)))
    if keeps_arrays and array.size:
        return [array.ravel()]
    # JAX is slow to index. To iterate over a traced array, it would even compile each slice anew.
    flat = array.ravel() if arrays.is_traced(array) else np.ravel(array)
    return [flat[index] for index in range(len(flat))]


def _array(flat: Tensor, aval: Any) -> Tensor:
    if aval.dtype.kind == "c":
        flat = flat[: len(flat) // 2] + 1j * flat[len(flat) // 2 :]
    return flat.reshape(aval.shape).astype(aval.dtype)


def _form(jaxpr: Any) -> Hashable:
    """A cache key that is equal for jaxprs that compute the same from their inputs and constants.

    The user's function cannot be the key: it may be a new object at every call, or read a global
    that has changed since the last one.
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
        (equation.primitive, *map(name, equation.invars), setting(sorted(equation.params.items())))
        for equation in jaxpr.eqns
    )
    return *(str(var.aval) for var in inputs), *equations, *map(name, jaxpr.outvars)
