"""A measured gradient or metric as a Torch tensor. Importing this file loads Torch."""

from collections.abc import Sequence
from typing import Any

import autoray
import torch

from ..arrays import Tensor
from ..underivable import refusing_gradient


class Measured(torch.Tensor):
    """A tensor whose graph only serves to raise an error in ``backward()``.

    It can be read, copied and stored like one that has no graph, and so can what is made of it.
    """

    def _plain(self) -> Tensor:
        return self.detach().as_subclass(torch.Tensor)

    def numpy(self, *, force: bool = False) -> Any:
        return self._plain().numpy(force=force)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        return self._plain().__array__(*args, **kwargs)

    def __float__(self) -> float:
        return float(self._plain())

    def __format__(self, specification: str) -> str:
        return format(self._plain(), specification)

    def __repr__(self, **_: Any) -> str:
        return repr(self._plain())

    def __deepcopy__(self, memo: dict) -> Tensor:
        return self._plain().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)


autoray.register_backend(Measured, "torch")


def as_measured(value: Tensor, causes: Sequence[Tensor], name: str) -> Tensor:
    """The value, tied to the traced tensors that it depends on."""
    error = ValueError(
        f"The loss holds {name}, which is measured at fixed parameters and cannot be "
        "differentiated. If it is meant as a constant, call .detach() on it."
    )
    return refusing_gradient(value, causes, error).as_subclass(Measured)
