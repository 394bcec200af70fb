"""`exceedance`: flags for centres that lie beyond a margin around the typical centre."""

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, check_between, warn
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import close_call_note, close_calls, step_up
from lgmm_ppl.screening.directions import directions
from lgmm_ppl.support.public import public

_RATIO_OF: dict[str | None, str] = {"logit": "odds", "log": "mean", "cloglog": "hazard"}


@public
def exceedance(
    source: Fit | Draws,
    *,
    ratio: float | None = None,
    difference: float | None = None,
    fdr: float = 0.05,
    higher_is: str | None = None,
) -> pd.DataFrame:
    """Flag the centres that differ from the typical one by an amount that matters. It works with one component.

    Parameters
    ----------
    source : Fit or Draws
    ratio : float, optional
        The margin as a ratio of odds, rates or hazards, such as 1.25.
    difference : float, optional
        The margin as a difference in gamma. Give one of the two.
    fdr : float
        The false discovery rate. A flag is false unless the centre lies beyond the margin on the side named.
    higher_is : {"better", "worse"}, optional
        What a higher outcome means, to have those words in place of "higher" and "lower".

    Returns
    -------
    pandas.DataFrame
        By centre: `p_below` and `p_above`, its chances of lying beyond the margin; `margin_error`, 1 less the larger of
        them; `flagged`; and `direction`.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> fit = lgmm.fit(sim.formula, sim.data)
    >>> bool(lgmm.exceedance(fit, ratio=1.25)["flagged"].any())
    True
    """
    table, notes = exceedance_with_notes(view_of(source), ratio, difference, fdr, higher_is)
    warn(notes)
    return table


def exceedance_with_notes(
    view: View, ratio: float | None, difference: float | None, fdr: float, higher_is: str | None
) -> tuple[pd.DataFrame, list[str]]:
    margin = margin_in_gamma(ratio, difference, view.description["link"])
    sides = view.beyond(margin)
    below, above = (np.where(view.is_compared, side.mean(axis=0), np.nan) for side in sides)
    error = 1 - np.maximum(below, above)
    flagged = step_up(error, fdr)
    is_close = close_calls(error, np.where(above > below, sides[1], sides[0]) == 0, fdr)
    notes = close_call_note(view.centers.index, is_close, flagged, "the margin")
    columns = {"p_below": below, "p_above": above, "margin_error": error, "flagged": flagged}
    return pd.DataFrame(
        {**columns, "direction": directions(view, flagged, above > below, higher_is)}, view.centers.index
    ), notes


def ratio_measure(view: View) -> str | None:
    """What exp(gamma) multiplies."""
    fitted = view.model
    return "hazard" if fitted.tally.time_at_risk else _RATIO_OF.get(fitted.description["link"])


def margin_in_gamma(ratio: float | None, difference: float | None, link: object) -> float:
    if (ratio is None) == (difference is None):
        raise InputError("Give the margin as either a ratio or a difference.")
    if difference is not None:
        check_between("The margin's difference", difference, 0, np.inf)
        return difference
    check_between("The margin's ratio", ratio, 1, np.inf)
    check_has_ratios(link, "the margin")
    return float(np.log(np.asarray(ratio)))


def has_ratios(link: object) -> bool:
    """A user's own link or model is trusted to."""
    return link not in ("identity", "probit")


def check_has_ratios(link: object, what: str) -> None:
    if not has_ratios(link):
        raise InputError(f"With the {link} link gamma is not the log of a ratio. Give {what} as a difference.")
