"""The channel that `LindbladEvolution` is lifted into, and how ``default.mixed`` applies it."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import qubit_mixed
from pennylane.operation import Channel
from pennylane.wires import WiresLike

from .. import arrays
from ..algebra.exponent import Exponent
from ..arrays import Tensor
from ..gates.static import StaticGate
from ..host.recording import quietly
from ..tapes.rows import row
from .unitary import dense_generators


def two_sided(left: Tensor, right: Tensor) -> Tensor:
    """The matrix of ``ρ ↦ left·ρ·right`` on the flattened ρ."""
    outer = arrays.product(left[:, None, :, None], qml.math.T(right)[None, :, None, :])
    return arrays.reshape(outer, (left.shape[0] ** 2,) * 2)


def untrainable_noise() -> ValueError:
    return ValueError(
        "LindbladEvolution: its time and its jump operators cannot be trained, because they change "
        "the noise, and no rotation of the qubits measures that. Train only the coefficients of "
        "the Hamiltonian, and make the rest plain numbers."
    )


class NoisyEvolution(StaticGate, Channel):
    """The channel ``exp(s(i[X, ·] + D))``. Parameters: the variables of X, then D, start, stop."""

    grad_method = None

    def __init__(self, *data: Tensor, wires: WiresLike, exponent: Exponent) -> None:
        self.hyperparameters.update(exponent=exponent)
        super().__init__(*data, wires=wires)

    @property
    def name(self) -> str:
        # default.mixed accepts operations by name, and then dispatches on their type.
        return "QubitChannel"

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.variables) + (2, 0, 0)

    @property
    def broadcasts(self) -> bool:
        return False

    @property
    def noise_strength(self) -> float:
        if arrays.is_abstract(self.data[-3]):
            return np.nan
        return float(np.abs(arrays.to_numpy(self.data[-3])).sum(axis=0).max())

    def _extras(self, scale: float = 1.0) -> tuple[Tensor, ...]:
        return (scale * self.data[-3],)

    def directions(self, tangents: np.ndarray) -> tuple[Tensor, np.ndarray]:
        if tangents[-3].any():
            raise untrainable_noise()
        return super().directions(tangents)

    def superoperator(self) -> Tensor:
        """The channel as a matrix on the flattened density matrix."""
        dissipator, start, stop = (arrays.unless_traced(datum) for datum in self.data[-3:])
        (generator,) = dense_generators(self)
        identity = np.eye(2 ** len(self.wires))
        commutator = two_sided(generator, identity) - two_sided(identity, generator)
        return arrays.expm(arrays.product(stop - start, arrays.add(1j * commutator, dissipator)))

    @staticmethod
    def compute_kraus_matrices(*data: Tensor, exponent: Exponent) -> list[np.ndarray]:
        if any(map(arrays.is_traced, data)):
            raise ValueError(
                "The Kraus matrices of LindbladEvolution are not differentiable. Use default.mixed."
            )
        dimension = 2 ** len(exponent.words[0])
        with quietly():
            gate = NoisyEvolution(*data, wires=range(len(exponent.words[0])), exponent=exponent)
        choi = gate.superoperator().reshape((dimension,) * 4).transpose(0, 2, 1, 3)
        weights, vectors = np.linalg.eigh(choi.reshape(dimension**2, -1))
        kept = np.flatnonzero(weights > 1e-15)
        return [np.sqrt(weights[k]) * vectors[:, k].reshape(dimension, -1) for k in kept]


@qubit_mixed.apply_operation.register
def _apply(op: NoisyEvolution, state: Tensor, is_state_batched: bool = False, **_: Any) -> Tensor:
    if op.batch_size is not None:
        inputs = state if is_state_batched else [state] * op.batch_size
        return arrays.stack([_apply(row(op, b), inputs[b]) for b in range(op.batch_size)])
    num_wires = (len(state.shape) - is_state_batched) // 2
    axes = [is_state_batched + side + wire for side in (0, num_wires) for wire in op.wires]
    order = [*axes, *(axis for axis in range(len(state.shape)) if axis not in axes)]
    arranged = qml.math.transpose(state, order)
    evolved = arrays.contract(op.superoperator(), arrays.reshape(arranged, (2 ** len(axes), -1)))
    return qml.math.transpose(arrays.reshape(evolved, arranged.shape), np.argsort(order).tolist())
