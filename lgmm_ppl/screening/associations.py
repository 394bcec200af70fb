"""Whether gamma goes with the centres' size or case mix, which a fit without centre terms assumes it does not."""

import ast
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from lgmm_ppl.data.formula.grammar import names_in, source
from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.estimation.profile import absolute_inverse
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of
from lgmm_ppl.likelihood import centers

# These are choices.
_LEVEL = 0.01  # of each of the two tests
_FEWEST_CENTERS = 10
_LEAST_LEFT = 0.02  # of a term's variance, once the covariates have taken their part, for it to be tested
_ROUNDING = 1e-8  # a standardized column that varies less is constant


def association_notes(fit: Fit) -> list[str]:
    design, gaussian = design_of(fit), estimate_of(fit).gaussian
    if design.coding.center_recipe or len(design.labels) < _FEWEST_CENTERS:
        return []
    rows, notes = design.rows, []
    sizes, size_term = _sizes(fit)
    if word := _trend(fit, np.log(np.maximum(sizes, sizes[sizes > 0].min()))):
        notes.append(
            f"Larger centres tend to have {word} effects. Small centres are then shrunk towards the wrong value, and "
            f'their intervals too often miss. To allow for it, set center_terms (--center-terms) to "{size_term}".'
        )
    risks = np.bincount(rows.center, rows.X @ gaussian.integral.curves.theta[: rows.X.shape[1]]) / rows.sizes
    varies = rows.X.shape[1] and any(
        np.ptp(column - (np.bincount(rows.center, column) / rows.sizes)[rows.center]) > _ROUNDING for column in rows.X.T
    )
    if varies and (word := _trend(fit, risks)):
        names = [
            name for name in names_in(*design.formula.fixed.variables.values()) if name in design.coding.recipe.types
        ]
        terms = " + ".join(f"mean({name if name.isidentifier() else f'`{name}`'})" for name in names)
        notes.append(
            f"Centres whose cases have a higher predicted outcome tend to have {word} effects, which biases the risk "
            f'adjustment. To allow for it, set center_terms (--center-terms) to "{terms}", leaving out any column '
            "that is "
            "constant within centres."
        )
    return notes


def _sizes(fit: Fit) -> tuple[np.ndarray, str]:
    """Each centre's size, and the centre term that is its log."""
    design = design_of(fit)
    rows, formula = design.rows, design.formula
    if design.coding.known_se:
        return np.bincount(rows.center, rows.columns["known_se"] ** -2), f"log(sum(`{design.coding.known_se}`^-2))"
    if formula.response == "cbind":
        return np.bincount(rows.center, rows.trials), f"log(sum({_trials(*formula.outcome)}))"
    if design.kind == "count" and formula.fixed.offsets:
        return np.bincount(rows.center, np.exp(rows.offset)), f"log(sum({_exposure(formula.fixed.offsets)}))"
    return rows.sizes, "log(n())"


def _trials(events: ast.expr, others: ast.expr) -> str:
    """The text of events + others, which for cbind(y, n - y) is n."""
    if isinstance(others, ast.BinOp) and isinstance(others.op, ast.Sub) and source(others.right) == source(events):
        return source(others.left)
    return f"{source(events)} + {source(others)}"


def _exposure(offsets: Sequence[ast.expr]) -> str:
    """The text of exp(offset), which for log(expected) is expected."""
    match offsets:
        case [ast.Call(func=ast.Name(id="log"), args=[exposure], keywords=[])]:
            return source(exposure)
    return f"exp({' + '.join(map(source, offsets))})"


def _trend(fit: Fit, term: np.ndarray) -> str | None:
    """The score test for adding a centre term to the one-component fit: its direction, if it is clear.

    The score is sum_i z_i s_i, where s_i is the posterior mean slope of centre i's curve. Its variance is raised if
    the s_i vary more than a bell curve implies, so that other shapes and outliers are not taken for a trend.
    """
    gaussian = estimate_of(fit).gaussian
    integral = reference_integral(gaussian)
    information, scores = centers.information(integral), centers.posterior_mean(integral, integral.curves.values, 1)
    weights = information / (1 + information * integral.mixture.sds[0] ** 2)
    z = term - np.average(term, weights=weights)
    shared = (weights * z) @ centers.shifts(integral)  # with theta, whose estimates have taken up part of any trend
    alone = weights @ z**2
    variance = alone - shared @ absolute_inverse(gaussian.solution.point.hessian) @ shared
    if np.ptp(term) < _ROUNDING or not variance > _LEAST_LEFT * alone:
        return None
    statistic = z @ scores / np.sqrt(variance * max(1, z**2 @ scores**2 / alone))
    return ("higher" if statistic > 0 else "lower") if 2 * ndtr(-abs(statistic)) < _LEVEL else None
