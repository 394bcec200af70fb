"""Each unit's or period's own figures, on the outcome's scale."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.units import level_intervals
from lgmm_ppl.fitting.view import View
from lgmm_ppl.model.data import unit_owners
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.screening.directions import directions
from lgmm_ppl.screening.measures.grades import UNCLEAR


def unit_figures(view: View, higher_is: str | None) -> pd.DataFrame:
    """`expected` is at the typical centre of the unit's period. A period's `smoothed_rate` is at its lasting level."""
    fitted = view.model
    totals = view.totals_of("units")
    owner, lag = unit_owners(view.estimate.likelihood.data)
    level = np.full(len(owner), view.typical_level)
    if fitted.coding.period:
        level = np.asarray(regressed(level, view.values["persistence"] ** lag, fitted.origin + fitted.shift))
    columns = {
        "cases": totals.cases,
        "observed": totals.observed,
        "expected": totals.expected(level),
        "crude_rate": totals.crude_rate,
    }
    table = pd.DataFrame(columns, view.units.index)

    if fitted.coding.period:
        smoothed = totals.expected(level + view.units["effect"].to_numpy())
        exposure = np.where(totals.is_exposed, totals.exposure, np.nan)
        return table.assign(smoothed_rate=smoothed / exposure)

    # The 95% interval of each unit's level, less the typical centre's
    lower, upper = level_intervals(view.estimate.integral) + fitted.center_terms_part[owner] - view.plugin.typical_level
    has_width = upper - lower > 1e-6 * view.estimate.gaussian.sd
    is_clear = ((lower > 0) | (upper < 0)) & has_width
    grade = np.where(is_clear, directions(view, is_clear, lower > 0, higher_is), UNCLEAR)
    return table.assign(grade=np.where(totals.is_exposed, grade, ""))
