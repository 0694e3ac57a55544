"""Reading all the quantities that a basis holds, with the covariance of their noise."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pennylane.measurements import MeasurementProcess

from ...arrays import fingerprint
from ...devices.capabilities import Capabilities
from .bases import Basis
from .settings import SampledSetting
from .tallies import Tally, moments_of, samples_in, sampling_of

# A basis with more quantities than this has its noise described by so many random combinations.
_MOST_COMPONENTS = 256


class Share(NamedTuple):
    """What one basis adds to its circuit's quantities.

    Attributes:
        mean: an entry for each quantity.
        noise: rows whose products ``noise.T @ noise`` are an unbiased estimate of the mean's
            covariance. They are NaN after a single shot.
        shots: how many it took, or 0 if it is exact.
    """

    mean: np.ndarray
    noise: np.ndarray
    shots: int


def share_measurement(basis: Basis, device: Capabilities) -> MeasurementProcess:
    """What to measure after the basis's gates."""
    if device.needs_moments:
        return moments_of(basis, np.eye(basis.mixing.shape[1]), None)
    return sampling_of(basis, None, device)


def share_from(result: Any, shots: int, basis: Basis, device: Capabilities) -> Share:
    """The share in the result of that measurement."""
    if not device.needs_moments:
        return _from_tally(basis, Tally.of(samples_in(result, 1, len(basis.sources))))
    mean, covariance = result[0], result[1:]
    if not np.isfinite(covariance).all():
        return Share(mean, np.full((1, len(mean)), np.nan), shots)
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > 1e-14 * variances.max()  # the rest is rounding
    return Share(mean, (directions[:, kept] * np.sqrt(variances[kept])).T, shots)


@lru_cache(maxsize=1024)
def _each_quantity(basis: Basis) -> SampledSetting:
    return SampledSetting(basis, np.eye(basis.mixing.shape[1]))


def _from_tally(basis: Basis, tally: Tally) -> Share:
    counts, shots = np.bincount(tally.shots[0]), tally.shots.size
    mean = basis.sums(tally.bits, counts[None].astype(float))[0] / shots
    scales = np.sqrt(counts / (shots * (shots - 1) or np.nan))
    if len(mean) <= _MOST_COMPONENTS:
        values = _each_quantity(basis).values(tally.bits)
        values -= values[0]  # so that a value on which all shots agree gets exactly no noise
        return Share(mean, compressed(scales[:, None] * (values - counts @ values / shots)), shots)
    # Random signs keep the covariance unbiased. They come from the data, so that a run repeats.
    signs = np.random.default_rng(fingerprint([counts])).choice([-1, 1], len(counts))
    rows = np.arange(len(counts)) % _MOST_COMPONENTS
    factors = np.zeros((rows.max() + 1, len(counts)))
    factors[rows, np.arange(len(counts))] = signs * scales
    factors -= np.outer(factors.sum(axis=1), counts / shots)
    return Share(mean, basis.sums(tally.bits, factors), shots)


def compressed(noise: np.ndarray) -> np.ndarray:
    """The same covariance, in no more rows than there are quantities."""
    if len(noise) > noise.shape[1] and np.isfinite(noise).all():
        noise = np.asarray(np.linalg.qr(noise, mode="r"))
    return noise[noise.any(axis=1)]


def pooled(shares: list[Share]) -> Share:
    """The mean of the shares of one circuit that was sent several times."""
    if len(shares) == 1:
        return shares[0]
    noise = compressed(np.concatenate([share.noise for share in shares]) / len(shares))
    return Share(
        np.mean([share.mean for share in shares], axis=0),
        noise,
        sum(share.shots for share in shares),
    )
