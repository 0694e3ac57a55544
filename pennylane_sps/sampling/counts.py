"""How many split times each integral gets."""

from dataclasses import dataclass
from typing import NamedTuple

from .draws import Sampler
from .paths import Path


class SplitTimes(NamedTuple):
    """How many split times to draw, and the most distinct ones to keep: each costs circuits."""

    drawn: int
    most: int


@dataclass(frozen=True)
class Sampling:
    """The way in which split times are chosen.

    Attributes:
        sampler: where they are put.
        num_samples: how many the user asked for, if any.
        is_exact: whether to take just enough Gauss nodes to make each integral exact.
    """

    sampler: Sampler
    num_samples: int | None = None
    is_exact: bool = False

    def wanted(self, path: Path, shots: int | None) -> int:
        """The split times that an integral deserves, when each of its signs has so many shots."""
        if self.num_samples:
            return self.num_samples
        return path.exact_count() if self.is_exact else path.default_count(self.sampler, shots)

    def affordable(self, path: Path, count: int, most: float) -> SplitTimes:
        """As near to ``count`` split times as ``most`` distinct ones allow."""
        path.check(self.sampler, count)
        most = int(min(path.most_nodes(count), most))
        count = path.reduced(self.sampler, count, most)
        return SplitTimes(count, min(path.most_nodes(count), most))


EXACT = Sampling("gauss", is_exact=True)
