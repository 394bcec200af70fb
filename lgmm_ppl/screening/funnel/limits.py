"""A funnel plot's points, its lines, and each centre's own test against the typical centre.

A line can depend only on the horizontal axis, so it is for a centre with the usual case mix.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.screening.funnel import laws
from lgmm_ppl.screening.funnel.overdispersion import RootScale, between_variance
from lgmm_ppl.screening.source import Source
from lgmm_ppl.screening.totals import Totals, outcome_type

# These are choices.
_LINE_POINTS, _LINE_MARGIN = 200, 1.1
_MOST_ENUMERATED = 200  # trials. A larger centre's law is the binomial with the same mean and variance
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Funnel:
    shown: np.ndarray  # (centres,): False where nothing is expected. The next three are of the centres shown
    x: np.ndarray
    y: np.ndarray
    own_cdf: np.ndarray  # the chance of a lower result at the typical centre, with the centre's own rows
    line_x: np.ndarray  # holds every x
    line_law: laws.Law  # of y times `line_unit`
    line_unit: np.ndarray
    line_scale: RootScale | None  # None for differences, which need no transformation
    line_variances: np.ndarray  # on that scale, by chance alone
    between: float  # the variance that overdispersion adds to them

    def limits(self, level: float) -> np.ndarray:
        """Lower and upper: (2, line_x)."""
        limits = np.array([self.line_law.ppf(tail) for tail in ((1 - level) / 2, (1 + level) / 2)]) / self.line_unit
        return limits if self.line_scale is None else np.maximum(limits, 0)

    def overdispersed_limits(self, level: float) -> np.ndarray:
        """Never inside the exact limits, as the normal approximation would be for small counts."""
        excess = np.array([[-1], [1]]) * ndtri((1 + level) / 2) * np.sqrt(self.line_variances + self.between)
        lower, upper = excess if self.line_scale is None else self.line_scale.totals(excess) / self.line_unit
        exact = self.limits(level)
        return np.array([np.minimum(lower, exact[0]), np.maximum(upper, exact[1])])

    def contradicted(self, level: float) -> np.ndarray:
        """The centres whose own test puts them on the other side of a line."""
        lower, upper = self.limits(level)[:, np.searchsorted(self.line_x, self.x)]
        is_outside = (self.y < lower - _ROUNDING * np.abs(lower)) | (self.y > upper + _ROUNDING * np.abs(upper))
        return is_outside != (np.abs(self.own_cdf - 0.5) > level / 2)


def funnel_of(source: Source, ratios: pd.DataFrame) -> Funnel:
    """`ratios` has the columns of `standardized_ratios`."""
    values, typical = source.point_estimate
    totals = Totals(source.fit, values)
    shown = totals.is_exposed & (ratios["expected_sd"].to_numpy() > 0)
    if not shown.any():
        raise InputError("No events are expected of any centre, so there is no funnel to plot.")
    if "observed_ratio" in ratios:
        return _of_ratios(totals, typical, ratios[shown], shown)
    return _of_differences(totals, ratios[shown], shown)


def _of_differences(totals: Totals, ratios: pd.DataFrame, shown: np.ndarray) -> Funnel:
    sizes, y = totals.trials[shown], ratios["observed_difference"].to_numpy()
    variances = (ratios["expected_sd"].to_numpy() / sizes) ** 2
    x = sizes if model_of(totals.fit).coding.known_se is None else 1 / variances
    line_x = _line_through(x)
    on_line = np.average(variances * x, weights=x) / line_x
    own_cdf, law = laws.law_of("normal", 0 * y, variances).cdf(y), laws.law_of("normal", 0 * line_x, on_line)
    return Funnel(
        shown, x, y, own_cdf, line_x, law, np.ones(len(line_x)), None, on_line, between_variance(y, variances)
    )


def _of_ratios(totals: Totals, typical: float, ratios: pd.DataFrame, shown: np.ndarray) -> Funnel:
    observed, expected, sds = ratios[["observed", "expected", "expected_sd"]].to_numpy().T
    kind, trials, line_x = outcome_type(totals.fit), totals.trials[shown], _line_through(expected)
    has_units = model_of(totals.fit).coding.has_unit_effect
    line_trials, line_variance = (line_x * part.sum() / expected.sum() for part in (trials, sds**2))
    if has_units or kind != "events":  # units do not average out in a large centre, as chance does
        line_variance = _usual_variance(expected, sds**2, line_x)
    moments = (expected, sds**2), (line_x, line_variance)
    own, line = totals.law(*moments[0], trials), totals.law(*moments[1], line_trials)
    scale, line_scale = (
        RootScale(x, n if kind == "events" else None) for x, n in ((expected, trials), (line_x, line_trials))
    )
    own_cdf, variances, line_variances = own.cdf(observed), scale.variances, line_scale.variances
    if kind == "events" and not has_units:
        own_cdf = _enumerated(totals, typical, shown, own_cdf)
    elif kind == "amounts":  # by the delta method
        variances, line_variances = (variance / (2 * mean) ** 2 for mean, variance in moments)
    between = between_variance(scale.excess(observed), variances)
    return Funnel(
        shown, expected, observed / expected, own_cdf, line_x, line, line_x, line_scale, line_variances, between
    )


def _line_through(x: np.ndarray) -> np.ndarray:
    return np.union1d(x, np.geomspace(x.min() / _LINE_MARGIN, x.max() * _LINE_MARGIN, _LINE_POINTS))


def _usual_variance(expected: np.ndarray, variances: np.ndarray, at: np.ndarray) -> np.ndarray:
    """As a E + b E^2, which is exact whether centres differ in their number of rows or in the size of each row."""
    per_unit, middle = variances / expected, expected.mean()
    terms = np.column_stack([np.ones(len(expected)), expected / middle - 1]) / per_unit[:, None]
    level, slope = np.linalg.lstsq(terms, np.ones(len(expected)), rcond=_ROUNDING)[0]
    return at * np.clip(level + slope * (at / middle - 1), per_unit.min(), per_unit.max())


def _enumerated(totals: Totals, typical: float, shown: np.ndarray, own_cdf: np.ndarray) -> np.ndarray:
    """`own_cdf`, made exact for small centres whose rows' risks differ."""
    data, sizes = totals.data, totals.trials.astype(int)
    small = shown & (sizes <= _MOST_ENUMERATED) & (np.bincount(data.center, minlength=len(sizes)) > 1)
    if not small.any() or model_of(totals.fit).description["family"] is None:  # a user's rows need not be binomial
        return own_cdf
    rows = np.flatnonzero(small[data.center])
    rows = rows[np.argsort(data.center[rows], kind="stable")]
    risks = np.zeros((small.sum(), sizes[small].max()))
    by_row = totals.by_row(typical)[rows] / np.maximum(data.trials[rows], 1)
    risks[np.arange(risks.shape[1]) < sizes[small, None]] = np.repeat(by_row, data.trials[rows])
    exact = own_cdf.copy()
    exact[small[shown]] = laws.unequal_risks_cdf(risks, totals.observed[small])
    return exact
