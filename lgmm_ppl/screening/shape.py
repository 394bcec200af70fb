"""Whether a mixture's components are distinct groups, and if they are not, what shape they describe."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp, ndtr

from lgmm_ppl.fitting.result import Fit, estimate_of
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.screening.source import Source
from lgmm_ppl.screening.usual.law import component_logs

# These are choices. `python -m inference.shapes` measures how often the first calls groups distinct.
DISTINCT_SHARE = 0.9  # of the draws, in which the density must have several peaks
_FEW = 0.1  # the largest weight of "a few" centres
_TAIL_SDS = 2.5  # a tail is measured out to the quantile that a bell curve has at this many sds
_LONG = 1.05  # a tail's length over a bell curve's
_LOPSIDED = 1.25  # one tail's length over the other's
_LEAST_DIP = 1e-3  # in log density, below which a valley is rounding error
_AROUND = np.sinh(np.linspace(-2.5, 2.5, 61))  # where each component is looked at, in its own sds
_TABULATED = np.sinh(np.linspace(-5, 5, 1001))

Form = Literal["bell", "few below", "few above", "peaks", "lower tail", "upper tail", "both tails", "other"]


class Shape(NamedTuple):
    peaked_share: float  # of the draws, whose density has several peaks; without draws, 0 or 1
    peaks: int  # of the fit's density
    form: Form  # of the fit's density, with gamma rising to the right

    @property
    def distinct_groups(self) -> bool:
        return self.peaked_share >= DISTINCT_SHARE


def shape_of(source: Source) -> Shape:
    fit = source.fit
    if fit.components == 1:
        return Shape(0.0, 1, "bell")
    standard = component_logs(estimate_of(fit).integral, _TABULATED)
    [points], [logs] = _log_densities(Source(fit).mixtures, standard)
    share = float((_count_peaks(_log_densities(source.mixtures, standard)[1]) > 1).mean())
    peaks = int(_count_peaks(logs[None])[0])
    return Shape(share, peaks, _form(fit, peaks, points, np.exp(logs)))


def _log_densities(mixture: Mixture, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising points that resolve every component, and the log density at them. Both are (draws, points)."""
    weights, means, sds = (part[..., None] for part in mixture)
    points = np.sort((means + sds * _AROUND).reshape(len(means), -1))
    return points, logsumexp(np.interp((points[:, None] - means) / sds, _TABULATED, standard), 1, weights / sds)


def _count_peaks(logs: np.ndarray) -> np.ndarray:
    """One more than the valleys, which are runs of points with higher ground on both sides."""
    left, right = np.maximum.accumulate(logs, axis=1), np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
    in_valley = np.minimum(left, right) - logs > _LEAST_DIP
    return 1 + (in_valley[:, 1:] & ~in_valley[:, :-1]).sum(axis=1)


def _form(fit: Fit, peaks: int, points: np.ndarray, density: np.ndarray) -> Form:
    if peaks > 1:
        weights = fit.mixture["weight"].to_numpy()
        if weights[0] > 1 - _FEW or weights[-1] > 1 - _FEW:
            return "few above" if weights[0] > weights[-1] else "few below"
        return "peaks"
    cdf = cumulative_trapezoid(density, points, initial=0)
    lowest, low, median, high, highest = np.interp(ndtr([-_TAIL_SDS, -1, 0, 1, _TAIL_SDS]), cdf / cdf[-1], points)
    lower, upper = np.array([median - lowest, highest - median]) / (_TAIL_SDS * (high - low) / 2)
    if max(lower, upper) < _LONG:
        return "other"
    if min(lower, upper) > _LONG and max(lower / upper, upper / lower) < _LOPSIDED:
        return "both tails"
    return "lower tail" if lower > upper else "upper tail"
