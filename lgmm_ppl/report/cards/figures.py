"""The figures that a card lists, each with its meaning in plain words."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.league import Record, cell
from lgmm_ppl.report.outcome import is_adjusted, measure, rate_text, rate_unit
from lgmm_ppl.report.verdict.drift import drift_text
from lgmm_ppl.report.verdict.grades import margin_words, target_words
from lgmm_ppl.report.words import amount, percent

_NOT_SHOWN = "no clear sign"


class Figure(NamedTuple):
    """One line of every card."""

    name: str
    meaning: str
    value: Callable[[Record], str | None]  # from a centre's row. None if it does not apply to that centre


def figures(found: Findings) -> list[Figure]:
    return [*_estimates(found), *_tests(found)]


def _estimates(found: Findings) -> Iterator[Figure]:
    view = found.view
    word = noun(found)
    what = measure(view)

    def from_table(name: str, after: str = "") -> Callable[[Record], str | None]:
        def value(row: Record) -> str | None:
            number, text, interval = cell(found, row, name)
            if number is None:
                return None
            return f"{text}{after} ({interval})" if interval else text

        return value

    yield Figure(
        "Grade", f"Whether the difference from the typical, or middle, {word.one} is clear.", from_table("grade")
    )
    if "direct_rate" in found.centers:
        typical = rate_text(view, view.typical_rate)
        cases = f" for all the {word.many}' cases together" if is_adjusted(view) else ""
        meaning = f"This {word.one}'s {what}{cases}, after allowing for chance. A typical {word.one}'s is {typical}."
        yield Figure(f"Estimated {what}", meaning, from_table("direct_rate", rate_unit(view)))
    if "target_grade" in found.centers:
        meaning = f"Whether that interval lies wholly to one side of the target. A typical {word.one} may miss it too."
        yield Figure(f"Against {target_words(found)}", meaning, from_table("target_grade"))
    first = "best" if found.settings["higher_is"] else "lowest"
    meaning = f"The rank by that estimate. Place 1 is the {first}."
    yield Figure("Place", meaning, from_table("rank", f" of {found.centers['rank'].count():,}"))


def _tests(found: Findings) -> Iterator[Figure]:
    """The flags. Each is given as yes or no, since a q-value by itself is easily read the wrong way round."""
    centers = found.centers
    many = noun(found).many
    rate = f"On average about {percent(found.settings['fdr'])} of such flags are false."
    meaning = f"Whether the result lies far outside the usual spread of {many}. It is much rarer than a clear grade."
    yield Figure("Stands apart?", meaning, partial(_yes_or_no, "outlier_", "outlier_p_value"))
    if "margin_flagged" in centers:
        name = f"Differs from typical by more than {margin_words(found)}?"
        meaning = f"That margin was set for this report. {rate}"
        yield Figure(name, meaning, partial(_yes_or_no, "margin_", "margin_error"))
    if found.shape.distinct_groups:
        which = "largest" if found.settings["null"] is None else "reference"
        meaning = f"The {many} fall into distinct groups. {rate}"
        yield Figure(f"Outside the {which} group?", meaning, partial(_yes_or_no, "", "lfdr"))
    if "change_flagged" in centers:
        meaning = "Whether the result is far from the forecast made from earlier periods."
        yield Figure(f"Changed suddenly in {found.view.coding.periods[-1]}?", meaning, partial(_change, found))
    if "trend_flagged" in centers:
        meaning = f"Whether the results have moved one way over the periods, relative to the other {many}."
        yield Figure("Drifted steadily?", meaning, partial(_drift, found))


def _yes_or_no(rule: str, evidence: str, row: Record) -> str | None:
    """A plain "no" would read as a finding that the centre is ordinary."""
    if pd.isna(row[evidence]):
        return None
    return f"yes, {row[f'{rule}direction']}" if row[f"{rule}flagged"] else _NOT_SHOWN


def _change(found: Findings, row: Record) -> str | None:
    if (answer := _yes_or_no("change_", "change_p_value", row)) is None:
        return None
    divisor = row["size"] if found.view.outcome_type == "amounts" else 1
    observed, forecast, lower, upper = (row[f"change_{name}"] for name in ("observed", "forecast", "lower", "upper"))
    text = (
        f"{answer}: {amount(observed / divisor)}, against a forecast of {amount(forecast / divisor)} "
        f"({amount(lower / divisor)} to {amount(upper / divisor)})"
    )
    if not row["change_flagged"] and not lower <= observed <= upper:
        text += f". Among so many {noun(found).many}, some miss their forecast by this much by chance"
    return text


def _drift(found: Findings, row: Record) -> str | None:
    """The size of a centre's drift and, if it is not flagged, why not."""
    if pd.isna(row["trend_slope"]):
        return None
    size = f"{drift_text(found, row['trend_slope'])} against the others"
    if row["trend_flagged"]:
        return f"yes, getting {row['trend_direction']}: {size}"
    if row["trend_q_value"] <= found.settings["fdr"]:
        return f"{_NOT_SHOWN}: {size}, which is mostly due to one period"
    return f"{_NOT_SHOWN}: {size}, which could be chance"
