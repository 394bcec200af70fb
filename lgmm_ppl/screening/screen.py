"""`screen`: flags from the mixture's local false discovery rate, whose formula is in `posterior/lfdr.py`."""

import numpy as np
import pandas as pd

from lgmm_ppl.errors import check_between, warn
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import Null, View, view_of
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import close_call_note, close_calls, local_fdr, null_components, null_mask, step_up
from lgmm_ppl.screening.directions import directions
from lgmm_ppl.support.public import public

_RIVAL_WEIGHT = 2 / 3  # of the heaviest component's, above which another weighs about the same; a choice


@public
def screen(source: Fit | Draws, fdr: float = 0.05, null: Null = None, *, higher_is: str | None = None) -> pd.DataFrame:
    """Flag the centres that lie outside the reference component, by the paper's lFDR rule (section 5).

    Parameters
    ----------
    source : Fit or Draws
        A fit gives the paper's plug-in rule. Draws average the lFDR over the posterior, which is safer.
    fdr : float
        The false discovery rate.
    null : int or list of int, optional
        The components that form the reference. The default is the fit's heaviest, or those given to the draws.
    higher_is : {"better", "worse"}, optional
        What a higher outcome means, to have those words in place of "higher" and "lower".

    Returns
    -------
    pandas.DataFrame
        By centre: `lfdr`, the chance that it belongs to the reference; `flagged`; and a flag's `direction`.
        With one component there is no lFDR, and no flag. A warning names any centre whose flag is within the draws'
        Monte Carlo error of the threshold.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> fit = lgmm.fit(sim.formula, sim.data)
    >>> flags = lgmm.screen(fit, fdr=0.05, null=1)
    >>> set(flags[flags["flagged"]]["direction"])
    {'higher'}
    """
    table, notes = screen_with_notes(view_of(source), fdr, null, higher_is)
    warn(notes)
    return table.drop(columns="close_call")


def screen_with_notes(view: View, fdr: float, null: Null, higher_is: str | None) -> tuple[pd.DataFrame, list[str]]:
    check_between("fdr", fdr)
    notes = []
    null = view.null if null is None else null
    weights, means, _ = view.mixtures
    mask = view.mixture.index.isin(null_components(view, null))[None]
    by_draw = np.full((1, len(view.centers)), np.nan)
    if view.components == 1:
        notes.append("With one component there is no lFDR, so it flags nobody. Try lgmm.outliers, or lgmm.exceedance.")
    else:
        mask = null_mask(view, view.memberships, null) if view.has_draws else mask
        by_draw = local_fdr(view.memberships, mask)
    if null is None and (rival := rival_reference(view)):
        [chosen] = null_components(view, None)
        shares = view.mixture["weight"]
        notes.append(
            f"Components {chosen} and {rival} weigh about the same ({shares[chosen]:.0%} and {shares[rival]:.0%}). "
            f"Component {chosen} was taken as the reference, so an lFDR flag says only that a centre is not in it. "
            f"With the null option set to {rival}, the other component's centres would be flagged."
        )
    reference = (mask * weights * means).sum(axis=1) / (mask * weights).sum(axis=1)
    lfdr = np.where(view.is_compared, by_draw.mean(axis=0, dtype=float), np.nan)
    flagged = step_up(lfdr, fdr)
    is_higher = view.mean_residual > reference.mean()
    columns = {"lfdr": lfdr, "flagged": flagged, "direction": directions(view, flagged, is_higher, higher_is)}
    is_close = close_calls(lfdr, by_draw, fdr)
    notes += close_call_note(view.centers.index, is_close, flagged, "lFDR")
    return pd.DataFrame(columns | {"close_call": is_close}, view.centers.index), notes


def rival_reference(view: View) -> int | None:
    """The second heaviest component, if it weighs about as much as the heaviest."""
    weights = view.mixture["weight"].sort_values(ascending=False)
    return int(weights.index[1]) if len(weights) > 1 and weights.iloc[1] > _RIVAL_WEIGHT * weights.iloc[0] else None
