"""The verdict on steady drift, and on how all the centres moved together."""

import numpy as np
import pandas as pd

from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.outcome import rate_text, rate_unit
from lgmm_ppl.report.verdict.part import Part, Row, named_by
from lgmm_ppl.report.words import article, by_direction, percent
from lgmm_ppl.screening.margin import ratio_measure


def who_has_drifted(found: Findings) -> Part | None:
    if "trend_flagged" not in found.centers:
        return None
    word = noun(found)
    drifted = drifted_centers(found)
    rate = percent(found.settings["fdr"])
    tested = found.centers["trend_p_value"].count()
    together = f"All {word.many} together went from {_first_to_last(found, overall_rates(found))}."
    question = f"Has {article(word.one)} drifted steadily, relative to the others?"
    row = Row("Drifted steadily", named_by(drifted["direction"]), section="changes")
    if not tested:
        row = row._replace(otherwise="not tested, with so few cases")
        return Part(row, question, f"That cannot be told, since too few have cases in three periods. {together}")
    if drifted.empty:
        answer = f"None is shown to have, of the {tested:,} that could be tested, at a false discovery rate of {rate}."
        return Part(row, question, f"{answer} {together}")
    answer = f"Yes: {by_direction(drifted['direction'])}, at a false discovery rate of {rate}. {together}"
    return Part(row, question, answer)


def overall_rates(found: Findings) -> pd.Series:
    """The crude rate of all the centres together, by period."""
    totals = found.view.totals_of("units")
    sums = pd.DataFrame({"observed": totals.observed, "exposure": totals.exposure}, found.units.index)
    sums = sums.groupby(level=1).sum().reindex(found.view.coding.periods)
    return sums["observed"] / sums["exposure"]


def drifted_centers(found: Findings) -> pd.DataFrame:
    """Worse first, and then the clearest."""
    table = found.centers[found.centers["trend_flagged"]]
    is_better = table["trend_direction"] == "better"
    table = table.iloc[np.lexsort((table["trend_p_value"], is_better))]
    crude_rates = found.units["crude_rate"]
    columns = {
        "direction": table["trend_direction"],
        "went from": [_first_to_last(found, crude_rates.loc[center].dropna()) for center in table.index],
        "against the others": [drift_text(found, slope) for slope in table["trend_slope"]],
    }
    return pd.DataFrame(columns)


def _first_to_last(found: Findings, rates: pd.Series) -> str:
    """Rates by period, as in "4.0% in 2016 to 6.5% in 2020"."""
    first = rate_text(found.view, rates.iloc[0])
    last = rate_text(found.view, rates.iloc[-1])
    unit = rate_unit(found.view)
    return f"{first} in {rates.index[0]} to {last} in {rates.index[-1]}{',' * bool(unit)}{unit}"


def drift_text(found: Findings, slope: float) -> str:
    """A slope in words: a percentage if exp(slope) is a ratio, and otherwise a difference."""
    measure = ratio_measure(found.view)
    if measure is None:
        scale = "" if found.view.description["link"] == "identity" else " on the model's scale"
        return f"{slope:+.3g} a period{scale}"

    what = "rate" if measure == "mean" else measure
    way = "up" if slope > 0 else "down"
    change = abs(np.expm1(slope))  # |exp(slope) - 1|
    decimals = 0 if change > 0.095 else 1
    return f"{what} {way} {change:.{decimals}%} a period"
