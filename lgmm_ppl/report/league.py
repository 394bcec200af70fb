"""The report's table of all the centres."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgmm_ppl.report.findings import Findings, naming_rules, noun, places, sides
from lgmm_ppl.report.outcome import has_offset, measure, outcome_words, rate_text, result_text
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import amount, article, cell_text
from lgmm_ppl.screening.directions import direction_words
from lgmm_ppl.screening.measures.grades import UNCLEAR

Record = dict[str, Any]  # one centre's row of the table, by column


def records(found: Findings) -> list[Record]:
    """Flagged centres first, and of those the worse. Each has its place, every flag in words, and any doubt."""
    rules = naming_rules(found) | {"change_": "sudden change", "trend_": "steady drift"}
    table = found.centers.assign(**places(found), label=found.centers.index, exposure=found.view.totals.exposure)
    _, higher = direction_words(found.settings["higher_is"])
    is_unit_flagged = found.units.get("outlier_flagged", pd.Series(False, found.units.index))
    flagged_units = is_unit_flagged.groupby(level=0).sum()
    rows: list[Record] = [dict(row) for row in table.to_dict("records")]  # type: ignore[arg-type]
    for row in rows:
        row["flags"] = []
        for rule, words in rules.items():
            if row.get(f"{rule}flagged"):
                direction = row[f"{rule}direction"]
                row["flags"].append(f"{words} ({direction})")
        if flagged_units.get(row["label"], 0):
            row["flags"].append(f"{article(unit_noun(found.view).one)} stands apart")

        # A grade rests on the model and on earlier periods, so the centre's own result can point the other way.
        excess = row.get("observed", 0) - row.get("expected", 0)
        is_other_way = excess < 0 if row["grade"] == higher else excess > 0
        row["is_contradicted"] = row["grade"] in sides(found) and is_other_way

    order = {side: j for j, side in enumerate(sides(found))}
    return sorted(rows, key=lambda row: (not row["flags"], order.get(row["grade"], 2), -_clarity(row)))


def _clarity(row: Record) -> float:
    """|effect| / the width of its interval, or 0 if that has no width."""
    width = row["effect_upper"] - row["effect_lower"]
    return abs(row["effect"]) / (width or np.inf)


def headings(found: Findings) -> dict[str, str]:
    """The few columns that fit a page. The rest are on the cards."""
    is_mean = found.view.outcome_type == "amounts"
    rate = measure(found.view)

    columns = {"cases": "Exposure" if has_offset(found.view) else "Cases"}
    if is_mean:
        columns["crude_rate"] = "Mean"
    else:
        columns |= {"observed": "Observed", "expected": "Expected", "crude_rate": f"Crude {rate}"}
    if "expected" in found.centers:
        columns["direct_rate"] = f"Estimated {rate}"
    else:
        columns["effect"] = "Effect"
    columns |= {"grade": "Grade", "target_grade": "Against target", "rank": "Place"}

    present = {name: heading for name, heading in columns.items() if name in found.centers}
    return present | {"flags": "Flags"}


def cell(found: Findings, row: Record, name: str) -> tuple[object, str, str]:
    """A value to sort by, which is None if it is missing; a text; and perhaps an interval."""
    value = row[name]
    missing = (None, cell_text(None), "")
    if name == "flags":
        flags = "; ".join(value)
        return flags or None, flags, ""

    if isinstance(value, str):  # a grade
        if not value:
            return missing
        first, last = sides(found)
        place = [first, UNCLEAR, last].index(value)
        mark = " \u2020" if name == "grade" and row["is_contradicted"] else ""
        return place, value + mark, ""

    if not np.isfinite(value):
        return missing
    as_text = partial(rate_text, found.view) if name.endswith("_rate") else amount
    ends = [row[key] for key in (f"{name}_lower", f"{name}_upper") if pd.notna(row.get(key))]
    interval = " to ".join(as_text(end) for end in ends)
    return value, as_text(value), interval


def in_a_sentence(found: Findings, row: Record) -> str:
    """A centre's result beside a typical centre's, in words that follow "It had"."""
    view = found.view
    if np.isnan(row["crude_rate"]):
        return f"no cases{_in_latest_period(found)}"
    if "expected" not in row:
        return f"an effect of {row['effect']:+.3g} on the model's scale"

    own = result_text(found, row["observed"], row["cases"], row["exposure"])
    typical = rate_text(view, row["expected"] / row["exposure"])
    if view.outcome_type == "events":
        typical = f"{amount(row['expected'])} ({typical})"
    elif view.outcome_type == "amounts":
        typical = f"a mean of {typical}"
    else:
        typical = f"{amount(row['expected'])}, a {measure(view)} of {typical}"
    return f"{own}. With the same cases, a typical {noun(found).one} would have had {typical}"


def _in_latest_period(found: Findings) -> str:
    coding = found.view.coding
    return f" in {coding.periods[-1]}" if coding.period else ""


def what_was_measured(found: Findings) -> str:
    view = found.view
    totals = view.totals
    when = _in_latest_period(found)
    compared = noun(found).counted(int(totals.is_exposed.sum()))
    overall = result_text(found, totals.observed.sum(), totals.cases.sum(), totals.exposure.sum())

    text = f"This compares the {outcome_words(found)} in {compared}{when}. Together they had {overall}."
    if higher_is := found.settings["higher_is"]:
        text += f" Higher is {higher_is}."
    if without_cases := int((~totals.is_exposed).sum()):
        text += f" The table also lists {without_cases:,} with no cases{when}, which are not compared."
    return text
