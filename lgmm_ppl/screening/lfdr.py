"""`screen`: flags from the mixture's local false discovery rate."""

import numpy as np
import pandas as pd

from lgmm_ppl.errors import check_between, warn
from lgmm_ppl.posterior.draws import Draws, pooled_draws
from lgmm_ppl.posterior.null import Null, local_fdr, null_mask, plugin_lfdr
from lgmm_ppl.screening.source import Source, fit_of, mixtures
from lgmm_ppl.screening.stepup import directions, step_up


def screen(source: Source, fdr: float = 0.05, null: Null = None, *, higher_is: str | None = None) -> pd.DataFrame:
    """Each centre's lFDR, whether the step-up rule flags it, and a flag's direction from the null components.

    source: a `Fit` for the paper's plug-in rule, or draws for lFDR averaged over the posterior.
    null: component numbers. By default the heaviest, or those that the draws were made with.
    higher_is: "better" or "worse", to have those words for "higher" and "lower".
    """
    table, notes = screen_quietly(source, fdr, null, higher_is)
    warn(notes)
    return table


def screen_quietly(source: Source, fdr: float, null: Null, higher_is: str | None) -> tuple[pd.DataFrame, list[str]]:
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
