"""`outliers`: the centres that stand apart from the usual spread of centres."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr

from lgmm_ppl.errors import check_between, warn
from lgmm_ppl.estimation.estimate import GaussianFit, reference_integral
from lgmm_ppl.estimation.profile import absolute_inverse
from lgmm_ppl.fitting.result import Fit, estimate_of
from lgmm_ppl.likelihood import centers
from lgmm_ppl.screening.anchored import Scale, usual_distributions
from lgmm_ppl.screening.stepup import direction_words, directions
from lgmm_ppl.support.threads import serial_blas

FEWEST_CENTERS = 4
# Where there are no outliers, the outer components still take some of the usual centres' tails, so small p-values are
# about 1.5 times too small. `python -m inference.outliers` measures the rates that this correction gives.
CALIBRATION = 0.7
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class OutlierTest:
    p_values: np.ndarray  # (centres,), two-sided
    is_higher: np.ndarray
    grid: np.ndarray  # of the model's site gamma, which leaves out any centre terms' part
    usual: np.ndarray  # the masses on it of a usual centre's gamma


def outliers(fit: Fit, fdr: float = 0.05, *, higher_is: str | None = None) -> pd.DataFrame:
    """Flag the centres that stand apart from the usual spread of centres. One outlier among a dozen is enough.

    Centres may differ for real, along one bell curve. A centre's p-value is the chance that a usual centre with the
    same patients would give a result as extreme. The result does not depend on the fit's number of components.

    Parameters
    ----------
    fit : Fit
    fdr : float
        The false discovery rate.
    higher_is : {"better", "worse"}, optional
        What a higher outcome means, to have those words in place of "higher" and "lower".

    Returns
    -------
    pandas.DataFrame
        By centre: `p_value`; `q_value`, the smallest false discovery rate at which it would be flagged; `flagged`;
        and a flag's `direction`.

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
    test, notes = outlier_test(fit)
    warn(notes)
    return outlier_table(test, fit, fdr, higher_is)


def outlier_table(test: OutlierTest, fit: Fit, fdr: float, higher_is: str | None) -> pd.DataFrame:
    """Benjamini and Hochberg's rule."""
    q_values = test.p_values
    if not np.isnan(q_values).any():
        q_values = np.minimum(stats.false_discovery_control(test.p_values) / CALIBRATION, 1)
    columns = {"p_value": test.p_values, "q_value": q_values, "flagged": q_values <= fdr}
    return pd.DataFrame(
        {**columns, "direction": directions(fit, q_values <= fdr, test.is_higher, higher_is)}, fit.centers.index
    )


@serial_blas()
def outlier_test(fit: Fit) -> tuple[OutlierTest, list[str]]:
    """p_i = 2 min(t_i, 1 - t_i), where t_i is the mean of Phi(-r_i(gamma)) over a usual gamma, given the other centres.

    r_i(gamma) = sign(own estimate - gamma) sqrt(2 (l_i(own estimate) - l_i(gamma))) is the signed root of the
    likelihood ratio along the centre's curve, which is close to standard normal for any family.
    """
    gaussian, count = estimate_of(fit).gaussian, len(fit.centers)
    if count < FEWEST_CENTERS:
        note = f"The outlier test needs {FEWEST_CENTERS} centres or more to see their usual spread, so it flags nobody."
        return OutlierTest(np.full(count, np.nan), np.zeros(count, bool), np.zeros(0), np.zeros(0)), [note]
    integral = reference_integral(gaussian)
    _, [mean], [sd] = integral.mixture
    information = centers.information(integral) + 1e-12 / sd**2
    residuals = (integral.gamma - mean) * (1 + 1 / (sd**2 * information))  # with the shrinkage undone
    noise, middle = float(np.quantile(information, 0.75) ** -0.5), float(np.median(residuals))
    spread = min(max(1.48 * float(np.median(np.abs(residuals - middle))), noise), 4 * sd)
    scale = Scale(mean + float(np.clip(middle, -2 * sd, 2 * sd)), spread, noise)

    grid = scale.grid()
    curves = centers.around_peaks(integral.curves, grid[0], grid[-1])
    estimates, tops = centers.peaks(curves)
    # The coefficients were fitted to these centres. As in a regression, each residual is scaled up by its leverage.
    leverages = _leverages(gaussian, 1 / (sd**2 + 1 / information))
    reach = np.abs(estimates - mean)  # where a skewed curve is nearly straight, undoing the shrinkage overshoots
    pushes = np.clip(residuals, -reach, reach) * (1 / np.sqrt(1 - leverages) - 1)
    logs = curves.at(grid - pushes[:, None])
    roots = np.sign((estimates + pushes)[:, None] - grid) * np.sqrt(2 * np.maximum(tops[:, None] - logs, 0))
    likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200))

    usual = usual_distributions(likelihoods, np.argsort(residuals), scale, 1 - round(leverages.mean(), 2))
    above, below = ((usual * ndtr(sign * roots)).sum(axis=1) for sign in (-1, 1))
    return OutlierTest(np.minimum(2 * np.minimum(above, below), 1), above < below, grid, usual.mean(axis=0)), []


def _leverages(gaussian: GaussianFit, precisions: np.ndarray) -> np.ndarray:
    """The share of each centre's residual variance that beta absorbs. Terms that vary between centres raise it."""
    beta = slice(gaussian.integral.parameterization.traced.terms)
    shifts = centers.shifts(reference_integral(gaussian))[:, beta]
    shifts -= precisions @ shifts / precisions.sum()
    covariance = absolute_inverse(gaussian.solution.point.hessian)[beta, beta]
    return np.minimum(precisions * np.einsum("ij,jk,ik->i", shifts, covariance, shifts), _MOST_LEVERAGE)
