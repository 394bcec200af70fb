"""`ranks`: a league table's order, and how uncertain it is."""

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.screening.source import Source, source_of, tail_quantiles
from lgmm_ppl.screening.totals import is_compared

_DRAWS_AT_ONCE = 250  # to spare memory
_TIE_DIGITS = 10  # centres that agree to this many digits share a rank; a choice


def ranks(source: Fit | Draws) -> pd.DataFrame:
    """Each centre's rank by its risk-adjusted effect, with its uncertainty.

    Parameters
    ----------
    source : Fit or Draws
        A fit takes its estimates as known, so its intervals are a little too short with few centres.

    Returns
    -------
    pandas.DataFrame
        By centre: `rank`, where 1 is the lowest gamma and equal centres share their middle place; its 95% interval,
        `lower` to `upper`; and `p_lowest_tenth` and `p_highest_tenth`. A tenth is rounded down, to 1 centre at least.
        A centre with no cases has no rank.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> table = lgmm.ranks(lgmm.fit(sim.formula, sim.data, components=1))
    >>> round(float(table["p_lowest_tenth"].sum()), 6)
    4.0
    """
    return rank_table(source_of(source))


def rank_table(source: Source) -> pd.DataFrame:
    everyone, draws, is_open = source.fit.centers, source.gamma_draws, is_compared(source.fit)
    labels, draws = everyone.index[is_open], draws if is_open.all() else draws[:, is_open]
    places, tenth = np.empty(draws.shape, np.int32), max(len(labels) // 10, 1)
    for start in range(0, len(draws), _DRAWS_AT_ONCE):
        part = slice(start, start + _DRAWS_AT_ONCE)
        np.put_along_axis(places[part], draws[part].argsort(axis=1), np.arange(1, len(labels) + 1), axis=1)
    estimate = source.mean_gamma[is_open] - source.mean_gamma.mean()
    rank = stats.rankdata(np.round(estimate / (np.abs(estimate).max() or 1), _TIE_DIGITS)).astype(int)
    lower, upper = tail_quantiles(places).astype(int)
    columns = {"rank": rank, "lower": np.minimum(lower, rank), "upper": np.maximum(upper, rank)}
    columns["p_lowest_tenth"] = (places <= tenth).mean(axis=0)
    columns["p_highest_tenth"] = (places > len(labels) - tenth).mean(axis=0)
    return pd.DataFrame(columns, labels).reindex(everyone.index)
