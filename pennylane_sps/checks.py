"""Checks of the values of options."""

from concurrent.futures import Executor
from typing import Any

import numpy as np


def is_integer(value: object) -> bool:
    """Whether the value is an integer of Python or NumPy. True and False are not."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_choice(name: str, value: object, valid: tuple) -> None:
    """Refuse an option that is not one of the ``valid`` values, with the same type."""
    if not any(type(value) is type(choice) and value == choice for choice in valid):
        raise ValueError(
            f"{name}={value!r} is not valid. Choose from {', '.join(map(repr, valid))}."
        )


def check_count(name: str, value: Any) -> None:
    """Refuse an option that is neither None nor a positive integer."""
    if value is not None and not (is_integer(value) and value > 0):
        raise ValueError(f"{name}={value!r} is not valid. Give a positive integer.")


def check_size(name: str, value: Any) -> None:
    """Refuse an option that is neither None nor a finite positive number."""
    is_number = is_integer(value) or isinstance(value, float | np.floating)
    if value is not None and not (is_number and 0 < value < np.inf):
        raise ValueError(f"{name}={value!r} is not valid. Give a positive number.")


def check_executor(executor: object) -> None:
    """Refuse an ``executor`` that is neither None nor of the standard library's kind."""
    if not (executor is None or isinstance(executor, Executor)):
        raise ValueError(
            f"executor={executor!r} is not a concurrent.futures.Executor. For a Dask client, pass "
            "client.get_executor()."
        )
