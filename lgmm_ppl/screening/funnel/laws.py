"""The law of a centre's total by chance alone, from the mean and variance that the model gives it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import stats
from scipy.special import betainc, gammainc

_POISSON_WITHIN = 1e-7  # of a variance over its mean from 1; a choice, as is the next
_SEARCHED = 40  # how many sds, and as many events more, a quantile can lie above the mean


class Law(Protocol):
    """A distribution for each centre, with SciPy's names for the cdf and the quantiles."""

    def cdf(self, totals: np.ndarray, /) -> np.ndarray: ...
    def ppf(self, level: float, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Counts:
    """Binomial, Poisson or negative binomial, as the variance is below, at or above the mean.

    `cdf` is the mid-p one, which counts half the chance of the total itself. `ppf` joins its values by straight lines,
    so a whole number lies beyond a quantile exactly when its mid-p tail is under that level.
    """

    mean: np.ndarray
    variance: np.ndarray

    def cdf(self, totals: np.ndarray) -> np.ndarray:
        return 1 - (self._at_least(totals) + self._at_least(totals + 1)) / 2

    def ppf(self, level: float) -> np.ndarray:
        # Bisect to two neighbouring whole numbers, and interpolate between them.
        low = np.zeros(len(self.mean))
        high = np.ceil(self.mean + _SEARCHED * (1 + np.sqrt(self.variance)))
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            is_below = self.cdf(middle) < level
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        below = self.cdf(low)
        above = self.cdf(low + 1)
        return low + np.clip((level - below) / np.maximum(above - below, np.finfo(float).eps), 0, 1)

    def _at_least(self, totals: np.ndarray) -> np.ndarray:
        """P(total >= k), in which I is the regularized incomplete beta function.

        binomial: I_p(k, n - k + 1), with p = 1 - variance / mean and n = mean / p
        negative binomial: I_q(k, r), with q = 1 - mean / variance and r = mean^2 / (variance - mean)
        Poisson: the regularized lower incomplete gamma function of k, at the mean
        """
        count = np.maximum(totals, 1)  # k
        gap = 1 - self.variance / self.mean
        is_binomial = gap > 0
        is_poisson = np.abs(gap) < _POISSON_WITHIN
        size = self.mean / np.where(is_poisson, 1, np.abs(gap))  # n or r
        others = np.where(is_binomial, size - count + 1, size)
        chance = np.where(is_binomial, gap, 1 - self.mean / self.variance)  # p or q
        beta_tail = np.where(others > 0, betainc(count, others, chance), 0)
        tail = np.where(is_poisson, gammainc(count, self.mean), beta_tail)
        return np.where(totals > 0, tail, 1)


@dataclass(frozen=True, eq=False)
class Events:
    """Out of a number of trials. The rarer of events and non-events is counted, as it has the nearer bound."""

    mean: np.ndarray
    variance: np.ndarray
    trials: np.ndarray

    @property
    def _is_common(self) -> np.ndarray:
        return self.mean > self.trials / 2

    @property
    def _rarer(self) -> Counts:
        mean = np.minimum(self.mean, self.trials - self.mean)
        return Counts(mean=np.maximum(mean, self.variance * 1e-9), variance=self.variance)

    def cdf(self, totals: np.ndarray) -> np.ndarray:
        below = self._rarer.cdf(np.where(self._is_common, self.trials - totals, totals))
        return np.where(self._is_common, 1 - below, below)

    def ppf(self, level: float) -> np.ndarray:
        totals = np.where(self._is_common, self.trials - self._rarer.ppf(1 - level), self._rarer.ppf(level))
        return np.clip(totals, 0, self.trials)


def law_of(kind: str, mean: np.ndarray, variance: np.ndarray, trials: np.ndarray | None = None) -> Law:
    """The kind is "events", which are out of `trials`, "counts", "amounts", which are skewed, or "normal"."""
    if kind == "events":
        assert trials is not None
        return Events(mean, variance, trials)
    if kind == "counts":
        return Counts(mean, variance)
    if kind == "normal":
        return stats.norm(mean, variance**0.5)
    return stats.gamma(mean**2 / variance, scale=variance / mean)


def unequal_risks_cdf(risks: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The exact mid-p cdf of a sum of Bernoulli trials. `risks` is (centres, trials), padded with zeros.

    Trial j, with risk p_j, gives P_j(k) = (1 - p_j) P_j-1(k) + p_j P_j-1(k - 1).
    """
    masses = np.zeros((risks.shape[1] + 1, len(risks)))
    masses[0] = 1
    for done, risk in enumerate(risks.T, 1):
        moved = masses[:done] * risk
        masses[:done] -= moved
        masses[1 : done + 1] += moved
    mid_p = masses.cumsum(axis=0) - masses / 2
    return mid_p[totals.astype(int), np.arange(len(risks))]
