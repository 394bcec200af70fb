"""What agencies publish of a risk model for binary rows: its c-statistic and its calibration."""

from typing import NamedTuple

import pandas as pd
from scipy import stats

from lgmm_ppl.fitting.result import Fit, design_of
from lgmm_ppl.screening.source import Source
from lgmm_ppl.screening.totals import Totals, outcome_type

_BINS = 10  # as in Hosmer and Lemeshow's table


class RiskModel(NamedTuple):
    c_statistic: float
    calibration: pd.DataFrame  # by tenth of predicted risk: rows, predicted and observed


def risk_model(fit: Fit) -> RiskModel | None:
    """Each row's risk is that at the typical centre, so the centres' effects take no credit."""
    if outcome_type(fit) != "events" or design_of(fit).rows.trials.max() > 1 or not len(fit.coefficients):
        return None
    values, typical = Source(fit).point_estimate
    totals = Totals(fit, values, every_period=True)
    used = totals.data.trials > 0
    risks, y = totals.by_row(typical)[used].round(12), totals.data.y[used]
    c_statistic = (stats.rankdata(risks)[y == 1].mean() - (y.sum() + 1) / 2) / (y == 0).sum()
    bins = (stats.rankdata(risks, "min") - 1) * _BINS // len(risks)
    grouped = pd.DataFrame({"predicted": risks, "observed": y}).groupby(bins)
    return RiskModel(float(c_statistic), grouped.mean().assign(rows=grouped.size()))
