"""The report's table of all the centres, and the few that its first screen names."""

from typing import Any

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import design_of, model_of
from lgmm_ppl.report.findings import Findings, naming_rules, noun, places, sides
from lgmm_ppl.report.words import amount, cell_text, outcome_words, rate_text, result_text
from lgmm_ppl.screening.measures.grades import UNCLEAR
from lgmm_ppl.screening.stepup import direction_words
from lgmm_ppl.screening.totals import Totals, outcome_type

Record = dict[str, Any]
_CLEAREST = 5  # on each side


def records(found: Findings) -> list[Record]:
    """Flagged centres first, and of those the worse. Each has its place, every flag in words, and any doubt."""
    rules = naming_rules(found) | {"change_": "sudden change", "trend_": "steady drift"}
    table = found.centers.assign(**places(found), label=found.centers.index)
    higher = direction_words(found.settings["higher_is"])[1]
    within = found.units.get("outlier_flagged", pd.Series(False, found.units.index)).groupby(level=0).sum()
    rows: list[Record] = [dict(row) for row in table.to_dict("records")]  # type: ignore[arg-type]
    for row in rows:
        row["flags"] = [
            f"{words} ({row[f'{rule}direction']})" for rule, words in rules.items() if row.get(f"{rule}flagged")
        ]
        row["flags"] += ["a unit stands apart"] if within.get(row["label"], 0) else []
        gap = (row.get("observed", 0) - row.get("expected", 0)) * (1 if row["grade"] == higher else -1)
        row["is_contradicted"] = row["grade"] in sides(found) and gap < 0
    order = {side: j for j, side in enumerate(sides(found))}
    return sorted(rows, key=lambda row: (not row["flags"], order.get(row["grade"], 2), -_clarity(row)))


def _clarity(row: Record) -> float:
    return abs(row["effect"]) / ((row["effect_upper"] - row["effect_lower"]) or np.inf)


def headings(found: Findings) -> dict[str, str]:
    """The few columns that fit a page. The rest are on the cards."""
    is_mean, has_ratios = outcome_type(found.fit) == "amounts", "expected" in found.centers
    known = {
        "cases": "Exposure"
        if design_of(found.fit).kind == "count" and design_of(found.fit).formula.fixed.offsets
        else "Cases",
        **({} if is_mean else {"observed": "Observed", "expected": "Expected"}),
        "crude_rate": "Mean" if is_mean else "Crude rate",
        **({"direct_rate": "Estimated mean" if is_mean else "Estimated rate"} if has_ratios else {"effect": "Effect"}),
        "grade": "Grade",
        "target_grade": "Against target",
        "rank": "Place",
    }
    return {name: heading for name, heading in known.items() if name in found.centers} | {"flags": "Flags"}


def cell(found: Findings, row: Record, name: str) -> tuple[object, str, str]:
    """A value to sort by, which is None if it is missing; a text; and perhaps an interval."""
    if name == "flags":
        return "; ".join(row[name]) or None, "; ".join(row[name]), ""
    if isinstance(row[name], str):
        order = [sides(found)[0], UNCLEAR, sides(found)[1]]
        mark = " \u2020" if name == "grade" and row["is_contradicted"] else ""
        return (order.index(row[name]), row[name] + mark, "") if row[name] else (None, cell_text(None), "")
    if not np.isfinite(row[name]):
        return None, cell_text(None), ""
    texts = [row[key] for key in (name, f"{name}_lower", f"{name}_upper") if pd.notna(row.get(key))]
    texts = [rate_text(found.fit, value) if name.endswith("_rate") else amount(value) for value in texts]
    return row[name], texts[0], " to ".join(texts[1:])


def in_a_sentence(found: Findings, row: Record) -> str:
    fit, one = found.fit, noun(found).one
    if np.isnan(row["crude_rate"]):
        return "no cases" + (f" in {model_of(fit).coding.periods[-1]}" if model_of(fit).coding.period else "")
    if "expected" not in row:
        return f"an effect of {row['effect']:+.3g} on the model's scale"
    text = result_text(fit, row["observed"], row["cases"], row["crude_rate"])
    if outcome_type(fit) == "amounts":
        return f"{text}; a typical {one} would have had {amount(row['expected'] / row['cases'])}"
    share = f" ({rate_text(fit, row['expected'] / row['cases'])})" if outcome_type(fit) == "events" else ""
    return f"{text}; a typical {one} would have had {amount(row['expected'])}{share}"


def clearest(found: Findings, rows: list[Record]) -> dict[str, tuple[int, list[Record]]]:
    """For each clear grade, how many have it, and the few of which it is surest. Any that stand apart come first."""
    ranked = sorted(rows, key=lambda row: (not row["outlier_flagged"], -_clarity(row)))
    graded = {side: [row for row in ranked if row["grade"] == side] for side in sides(found)}
    return {side: (len(own), own[:_CLEAREST]) for side, own in graded.items() if own}


def what_was_measured(found: Findings) -> str:
    fit, totals = found.fit, Totals(found.fit, model_of(found.fit).values)
    when = f" in {model_of(fit).coding.periods[-1]}" if model_of(fit).coding.period else ""
    overall = result_text(fit, totals.observed.sum(), totals.cases.sum(), totals.observed.sum() / totals.exposure.sum())
    meaning = f" Higher is {found.settings['higher_is']}." if found.settings["higher_is"] else ""
    others = int((~totals.is_exposed).sum())
    rest = f" The table also lists {others:,} with no cases{when}, which are not compared." if others else ""
    compared = noun(found).counted(int(totals.is_exposed.sum()))
    return f"This compares the {outcome_words(fit)} in {compared}{when}. Together they had {overall}.{meaning}{rest}"
