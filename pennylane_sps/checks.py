"""Checks of the values of options."""

from typing import Any

import numpy as np


def is_integer(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_choice(name: str, value: object, valid: tuple) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in valid):
        raise ValueError(
            f"{name}={value!r} is not valid. Choose from {', '.join(map(repr, valid))}."
        )


def check_count(name: str, value: Any) -> None:
    if value is not None and not (is_integer(value) and value > 0):
        raise ValueError(f"{name}={value!r} is not valid. Give a positive integer.")


def check_size(name: str, value: Any) -> None:
    is_number = is_integer(value) or isinstance(value, float | np.floating)
    if value is not None and not (is_number and 0 < value < np.inf):
        raise ValueError(f"{name}={value!r} is not valid. Give a positive number.")
