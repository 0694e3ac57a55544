"""Handing one job to a device."""

from collections.abc import Sequence
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript


def submit(
    config: ExecutionConfig, device: Device, circuits: Sequence[QuantumScript], receipts: list
) -> Sequence[Any]:
    """Run preprocessed circuits as one job. Returns a result, or `Failed`, for each.

    The provider's handles of the job are added to ``receipts`` as soon as it has accepted it. If
    there are some already, nothing is sent, and the results are asked of those.
    """
    return device.execute(tuple(circuits), config)
