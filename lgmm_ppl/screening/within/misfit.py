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
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of, model_of
from lgmm_ppl.likelihood import centers
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.screening.totals import Totals, outcome_type

# These are choices. `python -m inference.misfit` measures how often they warn without need.
_LEVEL = 0.005  # of all the tests together
_LEAST_WIDENING = 1.05  # of a large centre's interval, under which the misfit is not worth a warning
_LARGE = 0.9  # the quantile of the centres that counts as large
_FACTOR_SHARE = 0.5  # of the rows' own effect that a factor must show to be named in their place
_STEP = 1e-4  # in sds of gamma, for a mean's slope


class Misfit(NamedTuple):
    column: str | None  # None for single rows
    p_value: float
    sd: float  # of the effect left out, on gamma's scale
    widening: tuple[float, float]  # how many times wider the median centre's interval should be, and a large one's
    remedy: str


class _Cells(NamedTuple):
    column: str | None  # as a formula needs it
    codes: np.ndarray  # (rows,)
    is_time: bool = False


def misfit(fit: Fit) -> Misfit | None:
    """The one that matters most. A fit with units or periods has that variation in its model, and is not tested."""
    design, estimate = design_of(fit), estimate_of(fit)
    candidates = [] if design.units is not None else list(_candidates(fit, design))
    if not candidates:
        return None
    try:
        scores, information = _row_scores(fit)
    except InputError:  # a user's model need not have a mean and a variance
        return None
    tests = [_tested(fit, cells, scores, information, estimate.likelihood.traced.terms) for cells in candidates]
    found = [t for t in tests if t and t.p_value < _LEVEL / len(tests) and t.widening[1] > _LEAST_WIDENING]
    return max(found, key=lambda t: (t.widening[1] - 1) * (1 if t.column else _FACTOR_SHARE), default=None)


def _candidates(fit: Fit, design: Design) -> Iterator[_Cells]:
    rows, traced = design.rows, estimate_of(fit).likelihood.traced
    has_known_variance = traced.outcome_size == traced.terms and not model_of(fit).tally.time_at_risk
    if has_known_variance and (outcome_type(fit) != "events" or rows.trials.max() > 1) and rows.sizes.max() > 1:
        yield _Cells(None, np.arange(len(rows.y)))
    for factor in design.factors:
        yield _Cells(factor.text, factor.codes, looks_like_periods(factor.levels))


def _row_scores(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each row's score and information for gamma, at its centre's own estimate. Both are 0 where that has none."""
    gaussian, totals = estimate_of(fit).gaussian, Totals(fit, model_of(fit).values)
    at, data, step = reference_integral(gaussian), totals.data, _STEP * gaussian.sd
    width = np.ptp(at.curves.breaks)
    wider = [at.curves.breaks[0] - width, *at.curves.breaks, at.curves.breaks[-1] + width]
    own = centers.peaks(at.curves.without_gradients().on(wider))[0]
    values = at.parameterization.decode(at.position, at.hyper)[0]
    mean, variance, moved = (
        row_moments(at.parameterization.traced, data, values, own + shift, moment)
        for shift, moment in ((0, "mean"), (0, "variance"), (step, "mean"))
    )
    usable = (totals.is_exposed & ~totals.is_at_bound)[data.center] & (variance > 0)
    slope = (moved - mean) / step
    weight = np.divide(slope, variance, out=np.zeros(len(mean)), where=usable)
    return weight * (model_of(fit).tally.events(data.y) - mean), weight * slope


def _tested(fit: Fit, cells: _Cells, scores: np.ndarray, information: np.ndarray, terms: int) -> Misfit | None:
    rows, kind = design_of(fit).rows, outcome_type(fit)
    keys, cell = np.unique(rows.center * (cells.codes.max() + 1) + cells.codes, return_inverse=True)
    scores, weights, sizes = (np.bincount(cell, by_row) for by_row in (scores, information, rows.trials))
    known = weights > 0
    owner = np.unique(keys[known] // (cells.codes.max() + 1), return_inverse=True)[1]
    scores, weights, sizes = scores[known], weights[known], sizes[known]

    def summed(by_cell: np.ndarray) -> np.ndarray:
        return np.bincount(owner, by_cell)

    total, freedom = summed(weights), summed(np.ones(len(owner))) - 1
    if freedom.sum() <= terms:
        return None
    q = summed(scores**2 / weights) - summed(scores) ** 2 / total
    # Given their total, events vary a little more between cells than the binomial variance says.
    expected = freedom * (summed(sizes) / np.maximum(summed(sizes) - 1, 1) if kind == "events" else 1)
    # Small counts and skewed outcomes make Q more variable than a chi-square.
    by_theory = 2 * expected.sum() + (kind != "amounts") * (summed(1 / weights) * freedom / (freedom + 1)).sum()
    excess, per_variance = q - expected, total - summed(weights**2) / total
    between = max(excess.sum() / per_variance.sum(), 0)
    variance = max(by_theory, np.sum((excess - between * per_variance) ** 2) * (kind == "amounts"))
    p_value = stats.gamma.sf(q.sum(), expected.sum() ** 2 / variance, scale=variance / expected.sum())
    widening = np.quantile(np.sqrt(1 + between * summed(weights**2) / total), [0.5, _LARGE])
    return Misfit(
        cells.column and cells.column.strip("`"),
        float(p_value),
        between**0.5,
        (widening[0], widening[1]),
        _remedy(fit, cells),
    )


def _remedy(fit: Fit, cells: _Cells) -> str:
    formula = design_of(fit).formula
    center = ":".join(map(quoted, formula.center_parts or [model_of(fit).coding.center]))
    nested = regrouped(formula.text, formula.fixed.groups, f"(1 | {center}/{cells.column or 'row'})")
    use = f'the formula "{nested}".'
    if model_of(fit).description["model"]:
        use = f"a model with unit effects, such as models/robust_units.py, and {use}"
    if cells.column is None:
        return (
            "If the rows are periods, name their column with period (--period). Otherwise add a column named row, "
            f"with a different value in each row, and use {use}"
        )
    if cells.is_time and not model_of(fit).description["model"]:
        column = cells.column.strip("`")
        return (
            f'To compare centres in the latest {column}, set period (--period) to "{column}". To compare averages '
            f"over the whole time, use {use}"
        )
    return f"Use {use}"
