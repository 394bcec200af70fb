"""The outlier test for units within their centres, and how the variation divides between centres, units and chance."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.layers.combining import Combination
from lgmm_ppl.likelihood.layers.likelihood import LayeredLikelihood
from lgmm_ppl.screening.source import point_estimate, reliability
from lgmm_ppl.screening.totals import Totals
from lgmm_ppl.screening.usual.roots import relative_roots
from lgmm_ppl.screening.usual.tails import OutlierTest, tail_test
from lgmm_ppl.screening.within.others import fine_grid, log_population, mean_and_sd
from lgmm_ppl.support.threads import serial_blas

_FEWEST_UNITS = 4  # a choice
_LEFT_OUT_RATE = 0.05  # the q-value at which a centre's most extreme unit is left out of its gamma; a choice


@serial_blas()
def unit_outlier_test(fit: Fit) -> tuple[OutlierTest, list[str]]:
    """The test of centres, applied to each unit's level less its centre's gamma as the other units show it."""
    at, coding = reference_integral(estimate_of(fit).gaussian), model_of(fit).coding
    if coding.unit is None:
        other = " For periods, use lgmm.changes." * (coding.period is not None)
        raise InputError(f"level='unit' needs a fit with units, as in (1 | hospital/surgeon).{other}")
    likelihood, grid = at.curves.likelihood, fine_grid(at)
    assert isinstance(likelihood, LayeredLikelihood)
    curves, span = likelihood.without_gradients().unit_curves(at.curves.theta)
    prior, whole = log_population(at)(grid), at.curves.interpolator(grid)

    totals = Totals(fit, model_of(fit).values, of_units=True)
    # A centre's only unit is the centre, so only the test of centres applies to it.
    tested = totals.is_exposed & (np.bincount(likelihood.owner, totals.is_exposed)[likelihood.owner] > 1)
    if tested.sum() < _FEWEST_UNITS:
        return OutlierTest.of_nobody(len(tested)), ["Too few units share a centre to see their usual spread."]

    def test_without(left_out: np.ndarray) -> OutlierTest:
        def from_others(part: Combination, centers: slice) -> np.ndarray:
            own = part.smoothed.values @ chebyshev.interpolator(part.breaks, grid)
            is_out = left_out[np.searchsorted(likelihood.owner, centers.start) :][: len(own)]
            logs = prior + at.curves.values[centers] @ whole
            logs[part.owner[is_out]] -= own[is_out]
            return mean_and_sd(logs[part.owner] - own * ~is_out[:, None], grid)

        means, sds = np.concatenate(likelihood.by_blocks(curves, span, from_others)).T
        return tail_test(*relative_roots(curves, tested, means, sds), tested, totals.is_at_bound)

    # An outlier pulls its centre's gamma along, and the centre's other units would then seem to lie the other way.
    first = test_without(np.zeros(len(tested), bool))
    most_extreme = pd.Series(first.p_values).groupby(likelihood.owner).rank(method="first").to_numpy() == 1
    left_out = most_extreme & (first.q_values <= _LEFT_OUT_RATE)
    return test_without(left_out) if left_out.any() else first, []


class Variation(NamedTuple):
    """Shares of the variance of a typical centre's own result. They sum to 1."""

    centers: float
    units: float
    chance: float


def variation(fit: Fit) -> Variation:
    values, typical = point_estimate(fit)
    totals = Totals(fit, values)
    with_units, alone = totals.expected(typical, "variance"), totals.of_independent_rows(typical, "variance")
    known = with_units > 0
    signal, by_chance = np.median(reliability(fit)[known]), min(np.median(alone[known] / with_units[known]), 1)
    return Variation(signal, (1 - signal) * (1 - by_chance), (1 - signal) * by_chance)
