"""`outliers`: the centres that stand apart from the usual spread of centres."""

import numpy as np
import pandas as pd

from lgmm_ppl.errors import check_between, check_choice, warn
from lgmm_ppl.estimation.estimate import GaussianFit, reference_integral
from lgmm_ppl.estimation.profile import absolute_inverse
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.likelihood import centers
from lgmm_ppl.likelihood.tails import tails_of_centers
from lgmm_ppl.screening.directions import direction_words, directions
from lgmm_ppl.screening.usual.roots import signed_roots
from lgmm_ppl.screening.usual.tails import Evidence, OutlierTest, tail_test
from lgmm_ppl.screening.within.units import unit_outlier_test
from lgmm_ppl.support.public import public
from lgmm_ppl.support.threads import serial_blas

# These are choices.
FEWEST_CENTERS = 4
ROUGH = 100.0  # times the integral's usual error, which is ample for a p-value
_MOST_LEVERAGE = 0.9  # at 1, a residual would be scaled up without limit
_LEAST_INFORMATION = 1e-12  # as a share of the prior's, so that a flat curve can be divided by


@public
def outliers(fit: Fit, fdr: float = 0.05, *, higher_is: str | None = None, level: str = "center") -> pd.DataFrame:
    """Flag the centres that stand apart from the usual spread of centres. One outlier among a dozen is enough.

    Centres may differ for real, along one bell curve that may be skewed. A centre's p-value is the chance that a usual
    centre with the same patients would give a result as extreme. With `component_df`, or another law in a model
    of your own, the usual centres have that law's tails. The result does not depend on the fit's number of components.

    Parameters
    ----------
    fit : Fit
    fdr : float
        The false discovery rate.
    higher_is : {"better", "worse"}, optional
        What a higher outcome means, to have those words in place of "higher" and "lower".
    level : {"center", "unit"}
        With "unit", test whether each unit stands apart within its centre. A centre's only unit is not tested.

    Returns
    -------
    pandas.DataFrame
        By centre or unit: `p_value`; `q_value`, the smallest false discovery rate at which it would be flagged;
        `flagged`; and a flag's `direction`. A centre with no trials or no follow-up is not tested, and has no p-value.

    Examples
    --------
    Deaths after infant heart surgery in 12 hospitals, from the Bristol Royal Infirmary Inquiry:

    >>> deaths = [41, 25, 24, 23, 25, 42, 24, 53, 26, 25, 58, 31]
    >>> operations = [143, 187, 323, 122, 164, 405, 239, 482, 195, 177, 581, 301]
    >>> table = {"hospital": range(1, 13), "deaths": deaths, "operations": operations}
    >>> fit = lgmm.fit("cbind(deaths, operations - deaths) ~ (1 | hospital)", table, components=1)
    >>> lgmm.outliers(fit).query("flagged").index.tolist()
    [1]
    """
    check_between("fdr", fdr)
    direction_words(higher_is)
    check_choice("level", level, ("center", "unit"))
    view = view_of(fit, takes_draws=False)
    test, notes = outlier_test(view) if level == "center" else unit_outlier_test(view)
    warn(notes)
    return outlier_table(test, view, fdr, higher_is, level)


def outlier_table(
    test: OutlierTest, view: View, fdr: float, higher_is: str | None, level: str = "center"
) -> pd.DataFrame:
    flagged = test.q_values <= fdr
    columns = {"p_value": test.p_values, "q_value": test.q_values, "flagged": flagged}
    return pd.DataFrame(
        {**columns, "direction": directions(view, flagged, test.is_higher, higher_is)},
        (view.centers if level == "center" else view.units).index,
    )


@serial_blas()
def outlier_test(view: View) -> tuple[OutlierTest, list[str]]:
    """The test of the one-component fit's curves."""
    view.check_nothing_fixed("The outlier test estimates the centres' spread itself, and", mixture_only=True)
    gaussian = view.estimate.gaussian
    tested = view.is_compared
    notes = view.unexposed_notes()
    if tested.sum() < FEWEST_CENTERS:
        note = f"The outlier test needs {FEWEST_CENTERS} centres or more to see their usual spread, so it flags nobody."
        return OutlierTest.of_nobody(len(tested)), [*notes, note]
    shifts, leverages = leverage_shifts(gaussian)
    curves = reference_integral(gaussian).rough(ROUGH).curves.without_gradients()
    roots, scale = signed_roots(curves, tested, shifts)
    power = 1 - round(leverages[tested].mean(), 2)  # rounded, since a power of exactly 1 is much quicker
    at_bound = view.totals_of("all").is_at_bound
    tails, doubts = tails_of_centers(gaussian.integral)
    return tail_test(Evidence(roots, scale, tested, at_bound, tails, power)), [*notes, *doubts]


def leverage_shifts(gaussian: GaussianFit) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients were fitted to these centres. As in a regression, each residual is scaled up by its leverage."""
    integral = reference_integral(gaussian)
    _, [mean], [sd] = integral.mixture
    information = centers.information(integral) + _LEAST_INFORMATION / sd**2
    residuals = (integral.gamma - mean) * (1 + 1 / (sd**2 * information))  # with the shrinkage undone
    leverages = _leverages(gaussian, 1 / (sd**2 + 1 / information))
    reach = np.abs(centers.peaks(integral.curves)[0] - mean)  # where a curve is nearly straight, that overshoots
    return np.clip(residuals, -reach, reach) * (1 / np.sqrt(1 - leverages) - 1), leverages


def _leverages(gaussian: GaussianFit, precisions: np.ndarray) -> np.ndarray:
    """The share of each centre's residual variance that beta absorbs. Terms that vary between centres raise it."""
    beta = slice(gaussian.integral.parameterization.traced.terms)
    shifts = centers.shifts(reference_integral(gaussian))[:, beta]
    shifts -= precisions @ shifts / precisions.sum()
    covariance = absolute_inverse(gaussian.solution.point.hessian)[beta, beta]
    return np.minimum(precisions * np.einsum("ij,jk,ik->i", shifts, covariance, shifts), _MOST_LEVERAGE)
