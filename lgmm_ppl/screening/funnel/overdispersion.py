"""Spiegelhalter's (2005) allowance for real variation between centres. Arrays in, arrays out.

It works on the scale on which chance has a constant variance: arcsin sqrt(O / n) for events out of n trials, and
sqrt(O / E) otherwise. These are FunnelPlotR's "PR" and "CQC" methods.
"""

from dataclasses import dataclass

import numpy as np

WINSORIZED = 0.1  # the share of z-scores pulled in at each end, as in that paper


@dataclass(frozen=True, eq=False)
class RootScale:
    """The scale on which the chance variance of a centre's total does not depend on its mean."""

    expected: np.ndarray  # all above 0
    trials: np.ndarray | None  # None unless the outcome is events out of trials

    @property
    def variances(self) -> np.ndarray:
        """By chance alone, for binomial or Poisson totals."""
        sizes = self.expected if self.trials is None else self.trials
        return 1 / (4 * sizes)

    def excess(self, totals: np.ndarray) -> np.ndarray:
        """How far the totals lie above the expected ones, on this scale."""
        if self.trials is None:
            return np.sqrt(totals / self.expected) - 1
        return _angle(totals / self.trials) - _angle(self.expected / self.trials)

    def totals(self, excess: np.ndarray) -> np.ndarray:
        """The inverse of `excess`, held to the totals that are possible."""
        if self.trials is None:
            return self.expected * np.maximum(1 + excess, 0) ** 2
        angle = np.clip(_angle(self.expected / self.trials) + excess, 0, np.pi / 2)
        return self.trials * np.sin(angle) ** 2


def _angle(share: np.ndarray) -> np.ndarray:
    return np.arcsin(np.sqrt(np.minimum(share, 1)))


def between_variance(excess: np.ndarray, variances: np.ndarray, winsorize: float = WINSORIZED) -> float:
    """The additive variance, from the indicators less their target, and their variances by chance.

    tau^2 = (sum z_i^2 - (n - 1)) / (sum w_i - sum w_i^2 / sum w_i), with winsorised z_i and w_i = 1 / variance
    """
    if len(excess) < 2:
        return 0.0
    z = excess / np.sqrt(variances)
    lowest, highest = np.quantile(z, [winsorize, 1 - winsorize])
    z = np.clip(z, lowest, highest)
    weights = 1 / variances
    tau_squared = (z @ z - (len(z) - 1)) / (weights.sum() - weights @ weights / weights.sum())
    return max(0.0, float(tau_squared))
