"""The verdict on steady drift, and on how all the centres moved together."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.part import Part
from lgmm_ppl.report.words import article, by_direction, in_brief, percent, rate_text
from lgmm_ppl.screening.margin import ratio_measure
from lgmm_ppl.screening.totals import Totals


def who_has_drifted(found: Findings) -> Part | None:
    if "trend_flagged" not in found.centers:
        return None
    word, drifted, overall = noun(found), drifted_centers(found), overall_rates(found)
    rate, tested = percent(found.settings["fdr"]), found.centers["trend_p_value"].count()
    first, last = (f"{rate_text(found.fit, overall.iloc[j])} in {overall.index[j]}" for j in (0, -1))
    together = f"All {word.many} together went from {first} to {last}."
    question = f"Has {article(word.one)} drifted steadily, relative to the others?"
    if not tested:
        return Part("", question, f"That cannot be told, since too few have cases in three periods. {together}")
    if drifted.empty:
        answer = f"None is shown to have, of the {tested:,} that could be tested, at a false discovery rate of {rate}."
        return Part("", question, f"{answer} {together}")
    lead = (
        f"{len(drifted):,} {'has' if len(drifted) == 1 else 'have'} drifted steadily: {in_brief(drifted['direction'])}."
    )
    answer = f"Yes: {by_direction(drifted['direction'])}, at a false discovery rate of {rate}. {together}"
    return Part(lead, question, answer)


def overall_rates(found: Findings) -> pd.Series:
    """The crude rate of all the centres together, by period."""
    totals = Totals(found.fit, model_of(found.fit).values, every_period=True, of_units=True)
    sums = pd.DataFrame({"observed": totals.observed, "exposure": totals.exposure}, found.units.index)
    sums = sums.groupby(level=1).sum().reindex(model_of(found.fit).coding.periods)
    return sums["observed"] / sums["exposure"]


def drifted_centers(found: Findings) -> pd.DataFrame:
    """Worse first, and then the clearest."""
    table = found.centers[found.centers["trend_flagged"]]
    table = table.iloc[np.lexsort((table["trend_p_value"], table["trend_direction"] == "better"))]
    courses = [found.units["crude_rate"].loc[center].dropna().iloc[[0, -1]] for center in table.index]
    texts = [" to ".join(f"{rate_text(found.fit, rate)} in {when}" for when, rate in ends.items()) for ends in courses]
    sizes = [drift_text(found, slope) for slope in table["trend_slope"]]
    return pd.DataFrame({"direction": table["trend_direction"], "went from": texts, "against the others": sizes})


def drift_text(found: Findings, slope: float) -> str:
    measure = {"mean": "rate"}.get(name := str(ratio_measure(found.fit)), name)
    if ratio_measure(found.fit) is None:
        scale = "" if model_of(found.fit).description["link"] == "identity" else " on the model's scale"
        return f"{slope:+.3g} a period{scale}"
    change = abs(np.expm1(slope))
    return f"{measure} {'up' if slope > 0 else 'down'} {change:.{0 if change > 0.095 else 1}%} a period"
