"""A test for variation within centres that the model leaves out.

A centre's rows are divided into cells: single rows, or the levels of a factor. Cochran's Q compares the cells' own
estimates of gamma within each centre, and DerSimonian and Laird's formula turns its excess into a variance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from lgmm_ppl.data.design import Design
from lgmm_ppl.data.formula.parser import quoted, regrouped
from lgmm_ppl.data.periods import looks_like_periods
from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.fitting.view import View
from lgmm_ppl.likelihood import centers
from lgmm_ppl.model.outcomes import row_moments

# These are choices. `python -m inference.misfit` measures how often they warn without need.
_LEVEL = 0.005  # of all the tests together
_LEAST_WIDENING = 1.05  # of a large centre's interval, under which the misfit is not worth a warning
_LARGE = 0.9  # the quantile of the centres that counts as large
_FACTOR_SHARE = 0.5  # of the rows' own effect that a factor must show to be named in their place
_STEP = 1e-4  # in sds of gamma, for a mean's slope


class Misfit(NamedTuple):
    """The test of one division into cells."""

    column: str | None  # None for single rows
    p_value: float
    sd: float  # of the effect left out, on gamma's scale
    widening: tuple[float, float]  # how many times wider the median centre's interval should be, and a large one's
    remedy: str  # advice on what to fit instead


class _Cells(NamedTuple):
    """A division of the rows, by a factor or into single rows."""

    column: str | None  # as a formula needs it
    codes: np.ndarray  # (rows,)
    is_time: bool = False  # whether the factor's levels look like periods


def misfit(view: View) -> Misfit | None:
    """The one that matters most. A fit with units or periods has that variation in its model, and is not tested."""
    design = view.design
    if design.units is not None:
        return None
    candidates = list(_candidates(view, design))
    if not candidates:
        return None
    try:
        scores, information = _row_scores(view)
    except InputError:  # a user's model need not have a mean and a variance
        return None

    terms = view.estimate.likelihood.traced.terms
    level = _LEVEL / len(candidates)  # Bonferroni's
    found = []
    for cells in candidates:
        test = _tested(view, cells, scores, information, terms)
        if test and test.p_value < level and test.widening[1] > _LEAST_WIDENING:
            found.append(test)
    return max(found, key=_importance, default=None)


def _importance(test: Misfit) -> float:
    excess = test.widening[1] - 1
    return excess if test.column else excess * _FACTOR_SHARE


def _candidates(view: View, design: Design) -> Iterator[_Cells]:
    rows = design.rows
    traced = view.estimate.likelihood.traced
    has_known_variance = traced.outcome_size == traced.terms and not view.model.tally.time_at_risk
    is_binary = view.outcome_type == "events" and rows.trials.max() <= 1
    if has_known_variance and not is_binary and rows.sizes.max() > 1:
        yield _Cells(column=None, codes=np.arange(len(rows.y)))
    for factor in design.factors:
        yield _Cells(column=factor.text, codes=factor.codes, is_time=looks_like_periods(factor.levels))


def _row_scores(view: View) -> tuple[np.ndarray, np.ndarray]:
    """Each row's score and information for gamma, at its centre's own estimate. Both are 0 where that has none.

    score = slope (y - mean) / variance
    information = slope^2 / variance, where the slope is that of the mean in gamma
    """
    gaussian = view.estimate.gaussian
    totals = view.totals
    data = totals.data
    at = reference_integral(gaussian)

    # A centre's own estimate may lie far beyond its shrunken one.
    breaks = at.curves.breaks
    width = np.ptp(breaks)
    wider = at.curves.without_gradients().on([breaks[0] - width, *breaks, breaks[-1] + width])
    own_gamma, _ = centers.peaks(wider)

    traced = at.parameterization.traced
    values, _ = at.parameterization.decode(at.position, at.hyper)
    step = _STEP * gaussian.sd
    mean = row_moments(traced, data, values, own_gamma, "mean")
    variance = row_moments(traced, data, values, own_gamma, "variance")
    slope = (row_moments(traced, data, values, own_gamma + step, "mean") - mean) / step

    has_estimate = totals.is_exposed & ~totals.is_at_bound
    usable = has_estimate[data.center] & (variance > 0)
    weight = np.divide(slope, variance, out=np.zeros(len(mean)), where=usable)
    residuals = view.model.tally.events(data.y) - mean
    return weight * residuals, weight * slope


def _tested(view: View, cells: _Cells, scores: np.ndarray, information: np.ndarray, terms: int) -> Misfit | None:
    """With each cell's score s and information w, and sums over the cells of centre i,

    Q_i = sum s^2 / w - (sum s)^2 / sum w
    tau^2 = sum_i (Q_i - E Q_i) / sum_i (sum w - sum w^2 / sum w)

    The p-value is from the gamma distribution that has the mean and variance of sum_i Q_i.
    """
    rows = view.design.rows
    kind = view.outcome_type
    n_codes = cells.codes.max() + 1
    keys, cell = np.unique(rows.center * n_codes + cells.codes, return_inverse=True)
    weights = np.bincount(cell, information)
    known = weights > 0
    weights = weights[known]
    scores = np.bincount(cell, scores)[known]
    sizes = np.bincount(cell, rows.trials)[known]
    _, owner = np.unique(keys[known] // n_codes, return_inverse=True)

    def summed(by_cell: np.ndarray) -> np.ndarray:
        return np.bincount(owner, by_cell)

    freedom = summed(np.ones(len(owner))) - 1
    if freedom.sum() <= terms:
        return None
    total = summed(weights)
    q = summed(scores**2 / weights) - summed(scores) ** 2 / total

    expected = freedom
    if kind == "events":  # given their total, events vary a little more between cells than the binomial variance says
        trials = summed(sizes)
        expected = freedom * (trials / np.maximum(trials - 1, 1))
    excess = q - expected
    per_variance = total - summed(weights**2) / total  # the rise in E Q_i for each unit of tau^2
    tau_squared = max(excess.sum() / per_variance.sum(), 0)

    # Small counts and skewed outcomes make Q more variable than a chi-square.
    mean = expected.sum()
    if kind == "amounts":
        variance = max(2 * mean, np.sum((excess - tau_squared * per_variance) ** 2))
    else:
        variance = 2 * mean + (summed(1 / weights) * freedom / (freedom + 1)).sum()
    p_value = stats.gamma.sf(q.sum(), mean**2 / variance, scale=variance / mean)

    widenings = np.sqrt(1 + tau_squared * summed(weights**2) / total)
    of_median, of_large = np.quantile(widenings, [0.5, _LARGE])
    return Misfit(
        column=cells.column and cells.column.strip("`"),
        p_value=float(p_value),
        sd=tau_squared**0.5,
        widening=(of_median, of_large),
        remedy=_remedy(view, cells),
    )


def _remedy(view: View, cells: _Cells) -> str:
    formula = view.design.formula
    center = ":".join(map(quoted, formula.center_parts or [view.coding.center]))
    nested = regrouped(formula.text, formula.fixed.groups, f"(1 | {center}/{cells.column or 'row'})")
    use = f'the formula "{nested}".'
    if view.description["model"]:
        use = f"a model with unit effects, such as models/robust_units.py, and {use}"
    if cells.column is None:
        return (
            "If the rows are periods, name their column with period (--period). Otherwise add a column named row, "
            f"with a different value in each row, and use {use}"
        )
    if cells.is_time and not view.description["model"]:
        column = cells.column.strip("`")
        return (
            f'To compare centres in the latest {column}, set period (--period) to "{column}". To compare averages '
            f"over the whole time, use {use}"
        )
    return f"Use {use}"
