"""The outlier test for units within their centres, and how the variation divides between centres, units and chance."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.fitting.view import View
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.centers import peaks
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.combining import Combination
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.likelihood.tails import tails_of_units
from lgmm_ppl.screening.usual.roots import followed, relative_roots
from lgmm_ppl.screening.usual.tails import Evidence, OutlierTest, tail_test
from lgmm_ppl.support.threads import serial_blas

_FEWEST_UNITS = 4  # a choice
_POINTS = 2001  # across the range of gamma; a choice
_OUTLYING_SHARE = 0.05  # of the centres; a choice
_OUTLYING_SDS = 5.0  # the scale of their Cauchy law, in the centres' sds; a choice
_LEFT_OUT_RATE = 0.05  # the q-value at which a centre's most extreme unit is left out of its gamma; a choice


@serial_blas()
def unit_outlier_test(view: View) -> tuple[OutlierTest, list[str]]:
    """The test of centres, applied to each unit's level less its centre's gamma as the other units show it."""
    at = reference_integral(view.estimate.gaussian)
    coding = view.coding
    if coding.unit is None:
        other = " For periods, use lgmm.changes." if coding.period is not None else ""
        raise InputError(f"level='unit' needs a fit with units, as in (1 | hospital/surgeon).{other}")
    if set(dict(view.estimate.settings.fixed)) - set(coding.names):
        view.check_nothing_fixed("The outlier test estimates the units' spread itself, and")

    # An outlier lies beyond its own shrunken gamma, so the grid reaches past every centre's own peak.
    whole = view.totals
    has_peak = whole.is_exposed & ~whole.is_at_bound
    wide = followed(at.rough_if_costly().curves.without_gradients(), has_peak)
    own_gammas = peaks(wide)[0][has_peak]
    reach = np.concatenate([at.grid.nodes, own_gammas - at.mixture.sds, own_gammas + at.mixture.sds])
    low = max(reach.min(), wide.breaks[0])
    high = min(reach.max(), wide.breaks[-1])
    grid = np.linspace(low, high, _POINTS)

    likelihood = layers_of(wide.likelihood)
    curves, span = likelihood.unit_curves(at.curves.theta)
    prior = _log_prior(at, grid)
    noise = likelihood.laws(at.curves.theta)[0]  # the law of a unit's effect
    assert noise
    tails, notes = tails_of_units(noise)
    by_center = wide.values @ wide.interpolator(grid)  # log-likelihoods: (centres, grid)

    totals = view.totals_of("units")
    # A centre's only unit is the centre, so only the test of centres applies to it.
    units_in_center = np.bincount(likelihood.owner, totals.is_exposed)
    tested = totals.is_exposed & (units_in_center[likelihood.owner] > 1)
    if tested.sum() < _FEWEST_UNITS:
        return OutlierTest.of_nobody(len(tested)), ["Too few units share a centre to see their usual spread."]

    def test_without(left_out: np.ndarray) -> tuple[OutlierTest, np.ndarray]:
        """The test, and how well the centre's other units agree with each other and with the population."""

        def from_others(part: Combination, centers: slice) -> np.ndarray:
            """For each unit j, the mean and sd of its centre's gamma given the other units, and their agreement.

            log p(gamma | others) = log prior + l_centre(gamma) - l_j(gamma) - l_left_out(gamma) + a constant
            """
            own = part.smoothed.values @ chebyshev.interpolator(part.breaks, grid)
            first_unit = np.searchsorted(likelihood.owner, centers.start)
            is_out = left_out[first_unit : first_unit + len(own)]
            logs = prior + by_center[centers]
            logs[part.owner[is_out]] -= own[is_out]
            logs = logs[part.owner] - own * ~is_out[:, None]  # a unit that is left out is not taken away twice
            agreement = logsumexp(logs, axis=1) + own.max(axis=1)
            return np.column_stack([_mean_and_sd(logs, grid), agreement])

        means, sds, agreement = np.concatenate(likelihood.by_blocks(curves, span, from_others)).T
        roots, scale = relative_roots(curves, tested, means, sds)
        return tail_test(Evidence(roots, scale, tested, totals.is_at_bound, tails)), agreement

    # An outlier pulls its centre's gamma along, and the centre's other units would then seem to lie the other way.
    # So each centre leaves out the suspect without which the rest agree best.
    test, agreement = test_without(np.zeros(len(tested), bool))
    suspects = pd.Series(agreement).where(test.q_values <= _LEFT_OUT_RATE)
    place_in_center = suspects.groupby(likelihood.owner).rank(method="first", ascending=False)
    left_out = place_in_center.to_numpy() == 1
    if left_out.any():
        test, _ = test_without(left_out)
    return test, notes


def _log_prior(at: Integral, grid: np.ndarray) -> np.ndarray:
    """The centres' law, with a share of outliers. Without them, all the units of an outlier would lie to one side."""
    _, [mean], [sd] = at.mixture
    usual = at.parameterization.evaluate(at.position, at.hyper, grid).log_density
    outlying = np.log(_OUTLYING_SHARE) + stats.cauchy.logpdf(grid, mean, _OUTLYING_SDS * sd)
    return np.logaddexp(usual, outlying)


def _mean_and_sd(logs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(distributions, 2), from their log densities on an even grid."""
    masses = softmax(logs, axis=1)
    centred = grid - grid.mean()
    means = masses @ centred
    variances = np.maximum(masses @ centred**2 - means**2, np.diff(grid)[0] ** 2)
    return np.column_stack([means + grid.mean(), np.sqrt(variances)])


class Variation(NamedTuple):
    """Shares of the variance of a typical centre's own result. They sum to 1."""

    centers: float
    units: float
    chance: float


def variation(view: View) -> Variation:
    typical = view.typical_level
    totals = view.totals
    with_units = totals.expected(typical, "variance")
    alone = totals.of_independent_rows(typical, "variance")
    known = with_units > 0
    signal = np.median(view.reliability[known])
    by_chance = min(np.median(alone[known] / with_units[known]), 1)
    return Variation(centers=signal, units=(1 - signal) * (1 - by_chance), chance=(1 - signal) * by_chance)
