"""Whether a mixture's components are distinct groups, and if they are not, what shape they describe."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp, ndtr

from lgmm_ppl.fitting.view import View
from lgmm_ppl.likelihood.mixture import Mixture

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
    """What the density of gamma looks like."""

    peaked_share: float  # of the draws, whose density has several peaks; without draws, 0 or 1
    peaks: int  # of the fit's density
    form: Form  # of the fit's density, with gamma rising to the right

    @property
    def distinct_groups(self) -> bool:
        return self.peaked_share >= DISTINCT_SHARE


def shape_of(view: View) -> Shape:
    if view.components == 1:
        return Shape(peaked_share=0.0, peaks=1, form="bell")
    standard = view.component_logs(_TABULATED)

    _, logs_by_draw = _log_densities(view.mixtures, standard)
    peaked_share = float((_count_peaks(logs_by_draw) > 1).mean())

    [points], [logs] = _log_densities(view.tabulated_mixture, standard)
    peaks = int(_count_peaks(logs[None])[0])
    return Shape(peaked_share=peaked_share, peaks=peaks, form=_form(view, peaks, points, np.exp(logs)))


def _log_densities(mixture: Mixture, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising points that resolve every component, and the log density at them. Both are (draws, points).

    g(x) = sum_c pi_c / sigma_c f((x - mu_c) / sigma_c), where `standard` is log f at `_TABULATED`
    """
    weights, means, sds = (part[..., None] for part in mixture)
    points = np.sort((means + sds * _AROUND).reshape(len(means), -1))
    z = (points[:, None] - means) / sds
    component_logs = np.interp(z, _TABULATED, standard)
    return points, logsumexp(component_logs, axis=1, b=weights / sds)


def _count_peaks(logs: np.ndarray) -> np.ndarray:
    """One more than the valleys, which are runs of points with higher ground on both sides."""
    left = np.maximum.accumulate(logs, axis=1)
    right = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
    in_valley = np.minimum(left, right) - logs > _LEAST_DIP
    return 1 + (in_valley[:, 1:] & ~in_valley[:, :-1]).sum(axis=1)


def _form(view: View, peaks: int, points: np.ndarray, density: np.ndarray) -> Form:
    if peaks > 1:
        weights = view.mixture["weight"].to_numpy()
        if weights[0] > 1 - _FEW or weights[-1] > 1 - _FEW:
            return "few above" if weights[0] > weights[-1] else "few below"
        return "peaks"

    cdf = cumulative_trapezoid(density, points, initial=0)
    levels = ndtr([-_TAIL_SDS, -1, 0, 1, _TAIL_SDS])
    lowest, low, median, high, highest = np.interp(levels, cdf / cdf[-1], points)

    # Each tail's length, over that of a bell curve whose middle is as wide
    bell_tail = _TAIL_SDS * (high - low) / 2
    lower = (median - lowest) / bell_tail
    upper = (highest - median) / bell_tail
    if max(lower, upper) < _LONG:
        return "other"
    if min(lower, upper) > _LONG and max(lower / upper, upper / lower) < _LOPSIDED:
        return "both tails"
    return "lower tail" if lower > upper else "upper tail"
