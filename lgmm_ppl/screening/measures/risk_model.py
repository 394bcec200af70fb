"""What agencies publish of a risk model for binary rows: its c-statistic and its calibration."""

from typing import NamedTuple

import pandas as pd
from scipy import stats

from lgmm_ppl.fitting.view import View

_BINS = 10  # as in Hosmer and Lemeshow's table


class RiskModel(NamedTuple):
    """How well the covariates alone predict the rows' outcomes."""

    c_statistic: float  # the chance that a row with an event has a higher risk than a row without
    calibration: pd.DataFrame  # by tenth of predicted risk: rows, predicted and observed


def risk_model(view: View) -> RiskModel | None:
    """Each row's risk is that at the typical centre, so the centres' effects take no credit."""
    if view.outcome_type != "events" or view.design.rows.trials.max() > 1 or not len(view.coefficients):
        return None
    totals = view.totals_of("all")
    used = totals.data.trials > 0
    risks = totals.by_row(view.typical_level)[used].round(12)
    y = totals.data.y[used]

    # Mann and Whitney's c = (the events' mean rank - (n_1 + 1) / 2) / n_0
    n_1 = y.sum()
    n_0 = (y == 0).sum()
    mean_rank = stats.rankdata(risks)[y == 1].mean()
    c_statistic = (mean_rank - (n_1 + 1) / 2) / n_0

    bins = (stats.rankdata(risks, "min") - 1) * _BINS // len(risks)  # equal risks share a bin
    grouped = pd.DataFrame({"predicted": risks, "observed": y}).groupby(bins)
    calibration = grouped.mean().assign(rows=grouped.size())
    return RiskModel(c_statistic=float(c_statistic), calibration=calibration)
