"""A funnel plot's points, its lines, and each centre's own test against the typical centre.

A line can depend only on the horizontal axis, so it is for a centre with the usual case mix.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.totals import Totals
from lgmm_ppl.fitting.view import View
from lgmm_ppl.screening.funnel import laws
from lgmm_ppl.screening.funnel.overdispersion import RootScale, between_variance

# These are choices.
_LINE_POINTS = 200
_LINE_MARGIN = 1.1
_MOST_ENUMERATED = 200  # trials. A larger centre's law is the binomial with the same mean and variance
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Funnel:
    """All that a funnel plot draws."""

    shown: np.ndarray  # (centres,): False where nothing is expected. The next three are of the centres shown
    x: np.ndarray  # the expected total; for differences, the size or the precision
    y: np.ndarray  # the observed ratio or difference
    own_cdf: np.ndarray  # the chance of a lower result at the typical centre, with the centre's own rows
    line_x: np.ndarray  # holds every x
    line_law: laws.Law  # of y times `line_unit`
    line_unit: np.ndarray  # the expected total for ratios, and 1 for differences
    line_scale: RootScale | None  # None for differences, which need no transformation
    line_variances: np.ndarray  # on that scale, by chance alone
    between: float  # the variance that overdispersion adds to them

    def limits(self, level: float) -> np.ndarray:
        """Lower and upper: (2, line_x)."""
        lower = self.line_law.ppf((1 - level) / 2)
        upper = self.line_law.ppf((1 + level) / 2)
        limits = np.array([lower, upper]) / self.line_unit
        return limits if self.line_scale is None else np.maximum(limits, 0)

    def overdispersed_limits(self, level: float) -> np.ndarray:
        """Never inside the exact limits, as the normal approximation would be for small counts."""
        half_width = ndtri((1 + level) / 2) * np.sqrt(self.line_variances + self.between)
        limits = np.array([-half_width, half_width])
        if self.line_scale is not None:
            limits = self.line_scale.totals(limits) / self.line_unit
        lower, upper = limits
        exact = self.limits(level)
        return np.array([np.minimum(lower, exact[0]), np.maximum(upper, exact[1])])

    def contradicted(self, level: float) -> np.ndarray:
        """The centres whose own test puts them on the other side of a line."""
        lower, upper = self.limits(level)[:, np.searchsorted(self.line_x, self.x)]
        is_outside = (self.y < lower - _ROUNDING * np.abs(lower)) | (self.y > upper + _ROUNDING * np.abs(upper))
        is_significant = np.abs(self.own_cdf - 0.5) > level / 2
        return is_outside != is_significant


def funnel_of(view: View, ratios: pd.DataFrame) -> Funnel:
    """`ratios` has the columns of `standardized_ratios`."""
    totals = view.totals
    shown = totals.is_exposed & (ratios["expected_sd"].to_numpy() > 0)
    if not shown.any():
        raise InputError("No events are expected of any centre, so there is no funnel to plot.")
    if "observed_ratio" in ratios:
        return _of_ratios(totals, view.typical_level, ratios[shown], shown)
    return _of_differences(totals, ratios[shown], shown)


def _of_differences(totals: Totals, ratios: pd.DataFrame, shown: np.ndarray) -> Funnel:
    sizes = totals.trials[shown]
    y = ratios["observed_difference"].to_numpy()
    variances = (ratios["expected_sd"].to_numpy() / sizes) ** 2
    x = sizes if totals.model.coding.options.known_se is None else 1 / variances
    line_x = _line_through(x)
    line_variances = np.average(variances * x, weights=x) / line_x
    return Funnel(
        shown=shown,
        x=x,
        y=y,
        own_cdf=laws.law_of("normal", 0 * y, variances).cdf(y),
        line_x=line_x,
        line_law=laws.law_of("normal", 0 * line_x, line_variances),
        line_unit=np.ones(len(line_x)),
        line_scale=None,
        line_variances=line_variances,
        between=between_variance(y, variances),
    )


def _of_ratios(totals: Totals, typical: float, ratios: pd.DataFrame, shown: np.ndarray) -> Funnel:
    kind = totals.outcome_type
    has_units = totals.model.coding.has_unit_effect or totals.rows.shared is not None
    has_independent_trials = kind == "events" and not has_units

    # Each centre's own law
    observed, expected, sds = ratios[["observed", "expected", "expected_sd"]].to_numpy().T
    total_variances = sds**2
    trials = totals.trials[shown]
    own_cdf = laws.law_of(totals.law, expected, total_variances, trials).cdf(observed)
    if has_independent_trials:
        own_cdf = _enumerated(totals, typical, shown, own_cdf)

    # The law along the lines, for a centre with the usual case mix
    line_x = _line_through(expected)
    line_trials = line_x * trials.sum() / expected.sum()
    if has_independent_trials:
        line_total_variances = line_x * total_variances.sum() / expected.sum()
    else:  # units do not average out in a large centre, as chance does
        line_total_variances = _usual_variance(expected, total_variances, line_x)

    # Overdispersion is measured on the root scale.
    if kind == "events":
        scale = RootScale(expected, trials)
        line_scale = RootScale(line_x, line_trials)
    else:
        scale = RootScale(expected, trials=None)
        line_scale = RootScale(line_x, trials=None)
    if kind == "amounts":  # by the delta method, Var sqrt(O / E) = Var(O) / (2 E)^2
        variances = total_variances / (2 * expected) ** 2
        line_variances = line_total_variances / (2 * line_x) ** 2
    else:
        variances = scale.variances
        line_variances = line_scale.variances

    return Funnel(
        shown=shown,
        x=expected,
        y=observed / expected,
        own_cdf=own_cdf,
        line_x=line_x,
        line_law=laws.law_of(totals.law, line_x, line_total_variances, line_trials),
        line_unit=line_x,
        line_scale=line_scale,
        line_variances=line_variances,
        between=between_variance(scale.excess(observed), variances),
    )


def _line_through(x: np.ndarray) -> np.ndarray:
    return np.union1d(x, np.geomspace(x.min() / _LINE_MARGIN, x.max() * _LINE_MARGIN, _LINE_POINTS))


def _usual_variance(expected: np.ndarray, variances: np.ndarray, at: np.ndarray) -> np.ndarray:
    """As a E + b E^2, which is exact whether centres differ in their number of rows or in the size of each row."""
    per_unit = variances / expected
    middle = expected.mean()
    # Least squares for variance / E = level + slope (E / middle - 1), in relative errors
    terms = np.column_stack([np.ones(len(expected)), expected / middle - 1]) / per_unit[:, None]
    level, slope = np.linalg.lstsq(terms, np.ones(len(expected)), rcond=_ROUNDING)[0]
    return at * np.clip(level + slope * (at / middle - 1), per_unit.min(), per_unit.max())


def _enumerated(totals: Totals, typical: float, shown: np.ndarray, own_cdf: np.ndarray) -> np.ndarray:
    """`own_cdf`, made exact for small centres whose rows' risks differ."""
    data = totals.data
    sizes = totals.trials.astype(int)
    has_several_rows = np.bincount(data.center, minlength=len(sizes)) > 1
    small = shown & (sizes <= _MOST_ENUMERATED) & has_several_rows
    if not small.any() or totals.model.description["family"] is None:  # a user's rows need not be binomial
        return own_cdf

    # Each trial's risk: (centres, trials), padded with zeros
    rows = np.flatnonzero(small[data.center])
    rows = rows[np.argsort(data.center[rows], kind="stable")]
    row_risks = totals.by_row(typical)[rows] / np.maximum(data.trials[rows], 1)
    risks = np.zeros((small.sum(), sizes[small].max()))
    is_trial = np.arange(risks.shape[1]) < sizes[small, None]
    risks[is_trial] = np.repeat(row_risks, data.trials[rows])

    exact = own_cdf.copy()
    exact[small[shown]] = laws.unequal_risks_cdf(risks, totals.observed[small])
    return exact
