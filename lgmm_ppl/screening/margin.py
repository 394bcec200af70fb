"""`exceedance`: flags for centres that lie beyond a margin around the typical centre."""

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, check_between
from lgmm_ppl.estimation.result import source_of
from lgmm_ppl.posterior.draws import Draws, pooled_draws
from lgmm_ppl.screening.source import Source, fit_of, typical_gamma
from lgmm_ppl.screening.stepup import directions, step_up

# What exp(gamma) multiplies, by link
RATIO_OF = {"logit": "odds", "log": "mean", "cloglog": "hazard"}


def exceedance(
    source: Source,
    *,
    ratio: float | None = None,
    difference: float | None = None,
    fdr: float = 0.05,
    higher_is: str | None = None,
) -> pd.DataFrame:
    """Each centre's probability of lying above and below a margin, with step-up flags. It works with one component.

    Give the margin as a `ratio` (of odds, rates or hazards, such as 1.25) or as a `difference` in gamma. A flag is
    false unless the centre lies beyond the margin on the side named; `margin_error` is the chance of that.
    """
    fit = fit_of(source)
    margin, typical = margin_in_gamma(ratio, difference, fit._description["link"]), typical_gamma(source)
    if isinstance(source, Draws):
        deviation = pooled_draws(source.idata, "gamma") - typical[:, None]
        below, above = (deviation < -margin).mean(axis=0), (deviation > margin).mean(axis=0)
    else:
        integral, middle = source_of(fit)[1].integral, typical[0] + fit._predictor.shift
        below = integral.grid.cdf(integral.masses, middle - margin)
        above = 1 - integral.grid.cdf(integral.masses, middle + margin)
    error = 1 - np.maximum(below, above)
    flagged = step_up(error, fdr)
    columns = {"p_below": below, "p_above": above, "margin_error": error, "flagged": flagged}
    return pd.DataFrame({**columns, "direction": directions(flagged, above > below, higher_is)}, fit.centers.index)


def margin_in_gamma(ratio: float | None, difference: float | None, link: object) -> float:
    if (ratio is None) == (difference is None):
        raise InputError("Give the margin as either a ratio or a difference.")
    if difference is not None:
        check_between("The margin's difference", difference, 0, np.inf)
        return difference
    check_between("The margin's ratio", ratio, 1, np.inf)
    if link in ("identity", "probit"):
        raise InputError(f"With the {link} link gamma is not the log of a ratio. Give the margin as a difference.")
    return float(np.log(np.asarray(ratio)))
