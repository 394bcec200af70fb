"""Each unit's or period's own figures, on the outcome's scale."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import estimate_of
from lgmm_ppl.fitting.units import level_intervals
from lgmm_ppl.model.data import unit_owners
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.screening.measures.grades import UNCLEAR
from lgmm_ppl.screening.source import Source
from lgmm_ppl.screening.stepup import directions
from lgmm_ppl.screening.totals import Totals


def unit_figures(source: Source, higher_is: str | None) -> pd.DataFrame:
    """`expected` is at the typical centre of the unit's period. A period's `smoothed_rate` is at its lasting level."""
    fit, fitted, (values, typical) = source.fit, source.fitted, source.point_estimate
    totals, (owner, lag) = Totals(fit, values, None, True, True), unit_owners(estimate_of(fit).likelihood.data)
    level = np.full(len(owner), typical)
    if fitted.coding.period:
        level = np.asarray(regressed(level, values["persistence"] ** lag, fitted.origin + fitted.shift))
    columns = {"cases": totals.cases, "observed": totals.observed, "expected": totals.expected(level)}
    table = pd.DataFrame(columns | {"crude_rate": totals.crude_rate}, fit.units.index)
    if fitted.coding.period:
        exposure = np.where(totals.is_exposed, totals.exposure, np.nan)
        return table.assign(smoothed_rate=totals.expected(level + fit.units["effect"].to_numpy()) / exposure)
    distances = (
        level_intervals(estimate_of(fit).integral) + fitted.center_terms_part[owner] - Source(fit).point_estimate[1]
    )
    is_clear = ((distances[0] > 0) | (distances[1] < 0)) & (
        distances[1] - distances[0] > 1e-6 * estimate_of(fit).gaussian.sd
    )
    grade = np.where(is_clear, directions(fit, is_clear, distances[0] > 0, higher_is), UNCLEAR)
    return table.assign(grade=np.where(totals.is_exposed, grade, ""))
