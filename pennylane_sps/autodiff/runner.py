"""The device and the settings of one call of a QNode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import VarianceMP
from pennylane.tape import QuantumScript

from ..gates.base import Gate
from ..host.internals import without_cache
from ..plan.cones import core_of
from ..plan.options import Options
from ..running.sending import Preprocess, Sender


@dataclass(frozen=True)
class Runner:
    """Runs tapes of plain numbers as the QNode asks.

    Attributes:
        device: where they run.
        options: the QNode's ``gradient_kwargs``.
        config: PennyLane's settings, such as ``max_diff`` and how to measure in mid-circuit.
        program: the device's preprocessing, followed by PennyLane's cache if that is on.
    """

    device: Device
    options: Options
    config: ExecutionConfig
    program: Preprocess

    @property
    def max_diff(self) -> int:
        return self.config.derivative_order

    def send(self, tapes: Sequence[QuantumScript], *, cached: bool) -> list[Any]:
        """One result for each tape. If ``cached``, equal circuits may share one result."""
        return self._sender(cached)(tapes)

    def check(self, tapes: Sequence[QuantumScript]) -> None:
        """Refuse tapes that the device cannot take. Nothing runs."""
        self._sender(cached=False).check(tapes)

    def _sender(self, cached: bool) -> Sender:
        program = self.program if cached else without_cache(self.program)
        # Told of a framework, a simulator would compute in it, and so perhaps in 32 bits.
        config = replace(self.config, interface="numpy")
        return Sender(self.device, self.options, lambda *_: (program, config))

    def splits_shots(self, tapes: Sequence[QuantumScript]) -> bool:
        """Whether a circuit may be sent several times, for shots that one run cannot take."""
        has_shots = any(tape.shots for tape in tapes)
        return has_shots and self.options.billing_on(self.device).most is not None

    def may_cache_derivatives(self, tapes: Sequence[QuantumScript]) -> bool:
        """Whether there is a cache, and the circuits that differentiate these tapes can use it.

        With shots, equal circuits would share them. That would tie split times together, and bias
        the derivative of a variance, which multiplies two results.
        """
        if without_cache(self.program) is self.program or self.splits_shots(tapes):
            return False
        sampled = [item for tape in tapes if tape.shots for item in tape]
        return not any(isinstance(core_of(item), Gate | VarianceMP) for item in sampled)
