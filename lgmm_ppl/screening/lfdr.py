"""`screen`: flags from the mixture's local false discovery rate."""

import numpy as np
import pandas as pd

from lgmm_ppl.errors import check_between, warn
from lgmm_ppl.posterior.draws import Draws, pooled_draws
from lgmm_ppl.posterior.lfdr import Null, local_fdr, null_mask, plugin_lfdr
from lgmm_ppl.screening.source import Source, fit_of, mixtures
from lgmm_ppl.screening.stepup import directions, step_up


def screen(source: Source, fdr: float = 0.05, null: Null = None, *, higher_is: str | None = None) -> pd.DataFrame:
    """Flag the centres that lie outside the reference group, by the paper's lFDR rule (section 5).

    Parameters
    ----------
    source : Fit or Draws
        A fit gives the paper's plug-in rule. Draws average the lFDR over the posterior, which is safer.
    fdr : float
        The false discovery rate.
    null : int or list of int, optional
        The components that form the reference group. The default is the heaviest, or those given to the draws.
    higher_is : {"better", "worse"}, optional
        What a higher outcome means, to have those words in place of "higher" and "lower".

    Returns
    -------
    pandas.DataFrame
        By centre: `lfdr`, the chance that it belongs to the reference group; `flagged`; and a flag's `direction`.
        With one component there is no lFDR, and no flag.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> fit = lgmm.fit(sim.formula, sim.data)
    >>> flags = lgmm.screen(fit, fdr=0.05, null=1)
    >>> set(flags[flags["flagged"]]["direction"])
    {'higher'}
    """
    table, notes = screen_with_notes(source, fdr, null, higher_is)
    warn(notes)
    return table


def screen_with_notes(source: Source, fdr: float, null: Null, higher_is: str | None) -> tuple[pd.DataFrame, list[str]]:
    check_between("fdr", fdr)
    fit, notes = fit_of(source), []
    null = source.null if null is None and isinstance(source, Draws) else null
    weights, means, _ = mixtures(source)
    mask = null_mask(weights, null)
    if fit.components == 1:
        lfdr, gamma = np.full(len(fit.centers), np.nan), fit.centers["gamma"].to_numpy()[None]
        notes.append(
            "With one component there is no lFDR, so it flags nobody. A margin can still be tested (exceedance)."
        )
    elif isinstance(source, Draws):
        lfdr = local_fdr(pooled_draws(source.idata, "membership"), mask).mean(axis=0)
        gamma = pooled_draws(source.idata, "gamma_mean")
    else:
        lfdr = plugin_lfdr(fit, null)
        gamma = fit.centers["gamma"].to_numpy()[None]
    if (doubt := 1 - mask.mean(axis=0).max()) > fdr / 2:
        notes.append(
            f"Another component is the heaviest in {doubt:.0%} of draws, so which centres are usual is itself in doubt "
            "and fewer can be flagged. If you know which group is the reference, name it with the null option."
        )
    reference = (mask * weights * means).sum(axis=1) / (mask * weights).sum(axis=1)
    flagged, is_higher = step_up(lfdr, fdr), (gamma - reference[:, None]).mean(axis=0) > 0
    columns = {"lfdr": lfdr, "flagged": flagged, "direction": directions(flagged, is_higher, higher_is)}
    return pd.DataFrame(columns, fit.centers.index), notes
