"""Whether gamma goes with the centres' size or case mix, which a fit without centre terms assumes it does not."""

import re

import numpy as np
from scipy.special import ndtr

from lgmm_ppl.data.formula.grammar import names_in
from lgmm_ppl.estimation.estimate import reference_integral
from lgmm_ppl.estimation.profile import absolute_inverse
from lgmm_ppl.fitting.view import View
from lgmm_ppl.likelihood import centers

# These are choices.
_LEVEL = 0.01  # of each of the two tests
_FEWEST_CENTERS = 10
_LEAST_LEFT = 0.02  # of a term's variance, once the covariates have taken their part, for it to be tested
_ROUNDING = 1e-8  # a standardized column that varies less is constant


def association_notes(view: View) -> list[str]:
    design = view.design
    if design.coding.center_recipe or len(design.labels) < _FEWEST_CENTERS:
        return []
    return [*_size_note(view), *_case_mix_note(view)]


def _size_note(view: View) -> list[str]:
    sizes, size_term = _sizes(view)
    smallest = sizes[sizes > 0].min()
    word = _trend(view, np.log(np.maximum(sizes, smallest)))
    if word is None:
        return []
    return [
        f"Larger centres tend to have {word} effects. Small centres are then shrunk towards the wrong value, and "
        f'their intervals too often miss. To allow for it, set center_terms (--center-terms) to "{size_term}".'
    ]


def _case_mix_note(view: View) -> list[str]:
    design = view.design
    rows = design.rows
    has_cases = np.bincount(rows.center, design.cases) > 0
    weights = np.where(has_cases[rows.center], design.cases, 1)

    def center_means(by_row: np.ndarray) -> np.ndarray:
        return np.bincount(rows.center, weights * by_row) / np.bincount(rows.center, weights)

    varies_within = any(np.ptp(column - center_means(column)[rows.center]) > _ROUNDING for column in rows.X.T)
    if not varies_within:
        return []
    beta = view.estimate.gaussian.integral.curves.theta[: rows.X.shape[1]]
    word = _trend(view, center_means(rows.X @ beta))
    if word is None:
        return []

    variables = design.formula.fixed.variables.values()
    columns = [name for name in names_in(*variables) if name in design.coding.recipe.types]
    written = [name if name.isidentifier() else f"`{name}`" for name in columns]
    terms = " + ".join(f"mean({name})" for name in written)
    return [
        f"Centres whose cases have a higher predicted outcome tend to have {word} effects, which biases the risk "
        f'adjustment. To allow for it, set center_terms (--center-terms) to "{terms}", leaving out any column '
        "that is constant within centres."
    ]


def _sizes(view: View) -> tuple[np.ndarray, str]:
    """Each centre's size, and the centre term that is its log."""
    design = view.design
    rows = design.rows
    if design.known_se:
        is_one_name = re.fullmatch(r"[\w.]+|`[^`]*`", design.known_se)
        errors = design.known_se if is_one_name else f"({design.known_se})"
        return np.bincount(rows.center, rows.columns["known_se"] ** -2), f"log(sum({errors}^-2))"
    if design.coding.cases:
        return np.bincount(rows.center, design.cases), f"log(sum({design.coding.cases}))"
    return rows.sizes, "log(n())"


def _trend(view: View, term: np.ndarray) -> str | None:
    """The score test for adding a centre term to the one-component fit: its direction, if it is clear.

    The score is sum_i z_i s_i, where s_i is the posterior mean slope of centre i's curve. Its variance is raised if
    the s_i vary more than a bell curve implies, so that other shapes and outliers are not taken for a trend.
    """
    gaussian = view.estimate.gaussian
    integral = reference_integral(gaussian)
    information = centers.information(integral)
    scores = centers.posterior_mean(integral, integral.curves.values, 1)
    weights = information / (1 + information * integral.mixture.sds[0] ** 2)
    z = term - np.average(term, weights=weights)
    shared = (weights * z) @ centers.shifts(integral)  # with theta, whose estimates have taken up part of any trend
    alone = weights @ z**2
    variance = alone - shared @ absolute_inverse(gaussian.solution.point.hessian) @ shared
    if np.ptp(term) < _ROUNDING or not variance > _LEAST_LEFT * alone:
        return None
    inflation = max(1, z**2 @ scores**2 / alone)
    statistic = z @ scores / np.sqrt(variance * inflation)
    p_value = 2 * ndtr(-abs(statistic))
    if p_value < _LEVEL:
        return "higher" if statistic > 0 else "lower"
    return None
