"""Jobs that a provider did not finish."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Failed:
    """Stands for the result of a circuit that certainly gave none.

    It is not for a circuit whose fate is unknown, as after a timeout: that raises.
    """

    reason: str
    may_retry: bool = True  # not if the provider refused it as invalid, or someone cancelled it


class JobFailedError(RuntimeError):
    """A job failed more often than ``retries`` allows, or was refused or cancelled."""
