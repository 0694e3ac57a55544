"""Jobs that a provider did not finish."""

import re
from dataclasses import dataclass

# Providers give most reasons as free text. These words mark a fault of the job, not of the machine.
_WOULD_RECUR = re.compile(r"invalid|valid(at|\b)|compil|transpil|not supported|unsupported", re.I)


@dataclass(frozen=True)
class Failed:
    """Stands for the result of a circuit that certainly gave none.

    It is not for a circuit whose fate is unknown, as after a timeout: that raises.
    """

    reason: str
    may_retry: bool = True  # not if the provider refused it as invalid, or someone cancelled it

    @staticmethod
    def because(reason: str) -> "Failed":
        """A failure that may be tried again, unless the reason blames the job itself."""
        return Failed(reason, may_retry=not _WOULD_RECUR.search(reason))


class JobFailedError(RuntimeError):
    """A job failed more often than ``retries`` allows, or was refused or cancelled."""
