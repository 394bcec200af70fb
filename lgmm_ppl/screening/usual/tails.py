"""The core of the outlier test: from curves to p-values and q-values. Arrays in, arrays out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri_exp

from lgmm_ppl.likelihood.tails import Tails
from lgmm_ppl.screening.usual.population import usual_distributions
from lgmm_ppl.screening.usual.scale import Scale

_LEAST_LOG = -200.0  # subnormal numbers would slow every product


class Evidence(NamedTuple):
    """What the test reads."""

    roots: np.ndarray  # (centres, grid)
    scale: Scale
    tested: np.ndarray  # (centres,), as is the next
    at_bound: np.ndarray
    tails: Tails  # of the usual centres
    power: float = 1.0  # the share of the centres' degrees of freedom that the coefficients leave


@dataclass(frozen=True, eq=False)
class OutlierTest:
    """Each centre's test against the usual centres, and the distribution of those."""

    p_values: np.ndarray  # (centres,), two-sided; NaN where a centre is not tested
    is_higher: np.ndarray  # (centres,): whether the smaller tail is the upper one
    grid: np.ndarray  # of the model's site gamma, which leaves out any centre terms' part
    usual_without_own: np.ndarray  # (centres, grid): the masses of a usual centre's gamma, given the other centres
    evidence: Evidence | None = None  # None if nobody was tested

    @classmethod
    def of_nobody(cls, count: int) -> "OutlierTest":
        return cls(
            p_values=np.full(count, np.nan),
            is_higher=np.zeros(count, bool),
            grid=np.zeros(0),
            usual_without_own=np.zeros((count, 0)),
        )

    @property
    def usual(self) -> np.ndarray:
        """The masses on the grid of a usual centre's gamma."""
        return self.usual_without_own.mean(axis=0)

    @property
    def tested(self) -> np.ndarray:
        return ~np.isnan(self.p_values)

    @property
    def q_values(self) -> np.ndarray:
        """Benjamini and Hochberg's, among the centres that were tested."""
        q_values = self.p_values.copy()
        if self.tested.any():
            q_values[self.tested] = stats.false_discovery_control(self.p_values[self.tested])
        return q_values


def tail_test(evidence: Evidence) -> OutlierTest:
    """Each centre against the usual centres, whose distribution is estimated from the others.

    `roots` holds each curve on `scale.grid` as the signed root of its likelihood ratio, which is close to standard
    normal for any family: r_i(gamma) = sign(own estimate - gamma) sqrt(2 (l_i(own estimate) - l_i(gamma))).
    A centre that is not `tested` still informs the population, unless its roots are all 0.
    """
    roots, scale, tested, at_bound, tails, power = evidence
    logs = -(roots[:, scale.is_near] ** 2) / 2
    likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG))
    usual = usual_distributions(likelihoods, scale, power, tails)
    two_sided, is_higher = _p_values(roots, at_bound, usual)
    return OutlierTest(
        p_values=np.where(tested, two_sided, np.nan),
        is_higher=is_higher,
        grid=scale.grid,
        usual_without_own=usual,
        evidence=evidence,
    )


def with_other_curve(test: OutlierTest, center: int, roots: np.ndarray, at_bound: bool) -> OutlierTest:
    """If one centre had these roots. Its usual distribution leaves it out, so only its tails need be summed again.

    The other centres keep their p-values, and the evidence is that of the real outcomes.
    """
    p_values = test.p_values.copy()
    is_higher = test.is_higher.copy()
    own = [center]
    p_values[own], is_higher[own] = _p_values(roots[None], np.array([at_bound]), test.usual_without_own[own])
    return replace(test, p_values=p_values, is_higher=is_higher)


def _p_values(roots: np.ndarray, at_bound: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """p_i = 2 min(t_i, 1 - t_i), where t_i is the mean of Phi(-r_i(gamma)) over a usual gamma. Also whether t_i < 1/2.

    A centre `at_bound` has no events or only events. Phi(-|r|) would be several times too small for it, but its
    likelihood exp(-r^2 / 2) is the exact chance of a result so extreme. Half of that is its mid-p tail.
    """
    # At a bound, the score s is such that Phi(-|s|) = exp(-r^2 / 2) / 2.
    log_mid_p = -(roots[at_bound] ** 2) / 2 - np.log(2)
    scores = roots.copy()
    scores[at_bound] = -np.sign(roots[at_bound]) * ndtri_exp(log_mid_p)

    above = (usual * ndtr(-scores)).sum(axis=1)  # t_i
    below = (usual * ndtr(scores)).sum(axis=1)  # 1 - t_i, with all its digits
    two_sided = np.minimum(2 * np.minimum(above, below), 1)
    return two_sided, above < below
