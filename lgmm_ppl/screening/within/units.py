"""The outlier test for units within their centres, and how the variation divides between centres, units and chance."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.fitting.result import Fit, check_nothing_fixed, estimate_of, model_of
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.centers import peaks
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.combining import Combination
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.screening.measures.reliability import reliability
from lgmm_ppl.screening.source import Source
from lgmm_ppl.screening.totals import Totals
from lgmm_ppl.screening.usual.law import tails_of_units
from lgmm_ppl.screening.usual.roots import followed, relative_roots
from lgmm_ppl.screening.usual.tails import OutlierTest, tail_test
from lgmm_ppl.support.threads import serial_blas

_FEWEST_UNITS = 4  # a choice
_POINTS = 2001  # across the range of gamma; a choice
_OUTLYING_SHARE, _OUTLYING_SDS = 0.05, 5.0  # of the centres, and their scale; choices
_LEFT_OUT_RATE = 0.05  # the q-value at which a centre's most extreme unit is left out of its gamma; a choice


@serial_blas()
def unit_outlier_test(fit: Fit) -> tuple[OutlierTest, list[str]]:
    """The test of centres, applied to each unit's level less its centre's gamma as the other units show it."""
    at, coding = reference_integral(estimate_of(fit).gaussian), model_of(fit).coding
    if coding.unit is None:
        other = " For periods, use lgmm.changes." if coding.period is not None else ""
        raise InputError(f"level='unit' needs a fit with units, as in (1 | hospital/surgeon).{other}")
    if set(dict(estimate_of(fit).settings.fixed)) - set(coding.names):
        check_nothing_fixed(fit, "The outlier test estimates the units' spread itself, and")
    whole = Totals(fit, model_of(fit).values)
    has_peak = whole.is_exposed & ~whole.is_at_bound
    wide = followed(
        at.rough_if_costly().curves.without_gradients(), has_peak
    )  # an outlier lies beyond its own shrunken gamma
    likelihood, reach = (
        layers_of(wide.likelihood),
        np.append(at.grid.nodes, peaks(wide)[0][has_peak] + [[-1], [1]] * at.mixture.sds),
    )
    grid = np.linspace(max(reach.min(), wide.breaks[0]), min(reach.max(), wide.breaks[-1]), _POINTS)
    (curves, span), prior = likelihood.unit_curves(at.curves.theta), _log_prior(at, grid)
    noise = likelihood.laws(at.curves.theta)[0]
    assert noise
    (tails, notes), by_center = tails_of_units(noise), wide.values @ wide.interpolator(grid)

    totals = Totals(fit, model_of(fit).values, of_units=True)
    # A centre's only unit is the centre, so only the test of centres applies to it.
    tested = totals.is_exposed & (np.bincount(likelihood.owner, totals.is_exposed)[likelihood.owner] > 1)
    if tested.sum() < _FEWEST_UNITS:
        return OutlierTest.of_nobody(len(tested)), ["Too few units share a centre to see their usual spread."]

    def test_without(left_out: np.ndarray) -> tuple[OutlierTest, np.ndarray]:
        """The test, and how well the centre's other units agree with each other and with the population."""

        def from_others(part: Combination, centers: slice) -> np.ndarray:
            own = part.smoothed.values @ chebyshev.interpolator(part.breaks, grid)
            is_out = left_out[np.searchsorted(likelihood.owner, centers.start) :][: len(own)]
            logs = prior + by_center[centers]
            logs[part.owner[is_out]] -= own[is_out]
            logs = logs[part.owner] - own * ~is_out[:, None]
            return np.column_stack([_mean_and_sd(logs, grid), logsumexp(logs, axis=1) + own.max(axis=1)])

        means, sds, agreement = np.concatenate(likelihood.by_blocks(curves, span, from_others)).T
        return tail_test(*relative_roots(curves, tested, means, sds), tested, totals.is_at_bound, tails), agreement

    # An outlier pulls its centre's gamma along, and the centre's other units would then seem to lie the other way.
    first, agreement = test_without(np.zeros(len(tested), bool))
    suspects = pd.Series(agreement).where(first.q_values <= _LEFT_OUT_RATE)
    left_out = suspects.groupby(likelihood.owner).rank(method="first", ascending=False).to_numpy() == 1
    return test_without(left_out)[0] if left_out.any() else first, notes


def _log_prior(at: Integral, grid: np.ndarray) -> np.ndarray:
    """The centres' law, with a share of outliers. Without them, all the units of an outlier would lie to one side."""
    _, [mean], [sd] = at.mixture
    usual = at.parameterization.evaluate(at.position, at.hyper, grid).log_density
    return np.logaddexp(usual, np.log(_OUTLYING_SHARE) + stats.cauchy.logpdf(grid, mean, _OUTLYING_SDS * sd))


def _mean_and_sd(logs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(distributions, 2), from their log densities on an even grid."""
    masses, centred = softmax(logs, axis=1), grid - grid.mean()
    means = masses @ centred
    variances = np.maximum(masses @ centred**2 - means**2, np.diff(grid)[0] ** 2)
    return np.column_stack([means + grid.mean(), np.sqrt(variances)])


class Variation(NamedTuple):
    """Shares of the variance of a typical centre's own result. They sum to 1."""

    centers: float
    units: float
    chance: float


def variation(fit: Fit) -> Variation:
    values, typical = Source(fit).point_estimate
    totals = Totals(fit, values)
    with_units, alone = totals.expected(typical, "variance"), totals.of_independent_rows(typical, "variance")
    known = with_units > 0
    signal, by_chance = np.median(reliability(fit)[known]), min(np.median(alone[known] / with_units[known]), 1)
    return Variation(signal, (1 - signal) * (1 - by_chance), (1 - signal) * by_chance)
