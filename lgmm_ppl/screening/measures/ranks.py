"""`ranks`: a league table's order, and how uncertain it is."""

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.view import tail_quantiles
from lgmm_ppl.support.public import public

_DRAWS_AT_ONCE = 250  # to spare memory
_TIE_DIGITS = 10  # centres that agree to this many digits share a rank; a choice


@public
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
    return rank_table(view_of(source))


def rank_table(view: View) -> pd.DataFrame:
    is_compared = view.is_compared
    labels = view.centers.index[is_compared]
    count = len(labels)
    draws = view.gamma_draws
    if not is_compared.all():  # selecting copies the draws
        draws = draws[:, is_compared]

    # Each centre's place in each draw, from 1
    places = np.empty(draws.shape, np.int32)
    for start in range(0, len(draws), _DRAWS_AT_ONCE):
        part = slice(start, start + _DRAWS_AT_ONCE)
        order = draws[part].argsort(axis=1)
        np.put_along_axis(places[part], order, np.arange(1, count + 1), axis=1)
    lower, upper = tail_quantiles(places).astype(int)

    estimate = view.mean_gamma[is_compared] - view.mean_gamma.mean()
    scale = np.abs(estimate).max() or 1
    rank = stats.rankdata(np.round(estimate / scale, _TIE_DIGITS)).astype(int)

    tenth = max(count // 10, 1)
    columns = {
        "rank": rank,
        "lower": np.minimum(lower, rank),
        "upper": np.maximum(upper, rank),
        "p_lowest_tenth": (places <= tenth).mean(axis=0),
        "p_highest_tenth": (places > count - tenth).mean(axis=0),
    }
    return pd.DataFrame(columns, labels).reindex(view.centers.index)
