"""What each centre's card says. The page's script lays a card out when it is opened."""

import numpy as np
import pandas as pd

from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.league import Record, cell, headings, in_a_sentence
from lgmm_ppl.report.verdict.drift import drift_text
from lgmm_ppl.report.verdict.power import chances_for_its_size
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import amount, rate_text, ratio
from lgmm_ppl.screening.funnel.limits import funnel_of

_MOST_UNITS = 60  # on a card, so that it prints on one page
# The headings of a card's figures, by their columns in the table of centres
_ESTIMATES = {
    "target_grade": "Against the target",
    "direct_rate": "Estimate, for all the cases in the data",
    "smoothed_difference": "Smoothed difference from expected",
    "rank": "Place",
}
_RATIOS = {"observed_ratio": "Observed / expected", "smoothed_ratio": "The same, smoothed"}
_CHANCES = {
    "outlier_q_value": "False discovery rate at which it stands apart",
    "lfdr": "Chance of being in the reference component (lFDR)",
    "margin_error": "Chance of not being beyond the margin",
}


def cards(found: Findings, rows: list[Record]) -> dict[str, object]:
    """The data for the page's script: what all the cards share, and then each centre's own, by its code."""
    coding = found.view.coding
    funnel = None
    points: dict[object, object] = {}
    if "expected" in found.centers and (found.centers["expected_sd"] > 0).any():
        funnel, points = _funnel(found)
    units = _unit_rows(found) if "cases" in found.units else {}

    centers = {}
    for row in rows:
        label = row["label"]
        centers[row["code"]] = {
            "name": str(label),
            "sentences": _sentences(found, row),
            "facts": _facts(found, row),
            "point": points.get(label),
            **units.get(label, {}),
        }
    return {
        "funnel": funnel,
        "periods": dict(zip(map(str, coding.periods), coding.lags, strict=True)),
        "isPercent": found.view.outcome_type == "events",
        "headings": _unit_headings(found),
        "centers": centers,
    }


def _funnel(found: Findings) -> tuple[dict[str, object], dict[object, object]]:
    """The funnel's limits and axes, which every card draws, and each centre's point in it."""
    funnel = funnel_of(found.view, found.centers)
    is_ratio = "observed_ratio" in found.centers
    xlabel = "Expected total" if is_ratio else "Size"
    ylabel = "Observed / expected" if is_ratio else "Observed less expected mean"
    limits = [_rounded(line) for level in (0.95, 0.998) for line in funnel.limits(level)]
    shared = {"x": _rounded(funnel.line_x), "limits": limits, "level": int(is_ratio), "axes": [xlabel, ylabel]}

    labels = found.centers.index[funnel.shown]
    points = _rounded(np.transpose([funnel.x, funnel.y]))
    return shared, dict(zip(labels, points, strict=True))


def _unit_headings(found: Findings) -> list[str]:
    """The headings of a card's table of units or periods."""
    view = found.view
    cases = headings(found)["cases"]
    if view.outcome_type == "amounts":
        figures = [cases, "Total", "Expected", "Mean"]
    else:
        figures = [cases, "Observed", "Expected", "Crude rate"]
    if view.coding.period:
        return [str(view.coding.period), *figures, "Smoothed"]
    return [unit_noun(view).one.capitalize(), *figures, "Grade"]


def _rounded(values: np.ndarray) -> list[object]:
    """An array as nested lists, to four digits, and with None where there is no number."""
    if np.ndim(values) > 1:
        return [_rounded(row) for row in values]
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]


def _sentences(found: Findings, row: Record) -> list[str]:
    periods = found.view.coding.periods
    one = noun(found).one
    when = f"In {periods[-1]} it" if periods and not np.isnan(row["crude_rate"]) else "It"
    texts = [f"{when} had {in_a_sentence(found, row)}."]
    if row.get("expected_earlier") and found.view.outcome_type != "amounts":
        texts.append(
            f"In earlier periods it had {amount(row['observed_earlier'])}, where a typical {one} would have had "
            f"{amount(row['expected_earlier'])}. Those periods count towards its grade, and the older ones count less."
        )
    if row["is_contradicted"]:
        basis = "The grade rests on earlier periods" if periods else "The grade rests on the model"
        texts.append(f"\u2020 {basis}: this result alone lies on the other side of typical.")
    if chances := chances_for_its_size(found, found.centers.index.get_loc(row["label"])):
        texts.append(chances)
    return texts


def _facts(found: Findings, row: Record) -> list[tuple[str, str]]:
    """A card's figures, each after its heading. One that does not apply to this centre is left out."""
    facts = [("Grade", _with_interval(found, row, "grade")), ("Flags", "; ".join(row["flags"]) or "none")]
    for name, heading in _ESTIMATES.items():
        if name in row:
            facts.append((heading, _with_interval(found, row, name)))

    for name, heading in _RATIOS.items():
        if pd.notna(row.get(name)):
            lower = ratio(row[f"{name}_lower"])
            upper = ratio(row[f"{name}_upper"])
            facts.append((heading, f"{ratio(row[name])} ({lower} to {upper})"))

    if pd.notna(row.get("change_forecast")):
        forecast = amount(row["change_forecast"])
        lower = amount(row["change_lower"])
        upper = amount(row["change_upper"])
        facts.append(("Total forecast from its own past", f"{forecast} ({lower} to {upper})"))

    if pd.notna(row.get("trend_slope")):
        facts.append(("Drift against the others", _drift(found, row)))

    for name, heading in _CHANCES.items():
        if pd.notna(row.get(name)):
            chance = "<0.001" if row[name] < 0.001 else f"{row[name]:.3f}"
            facts.append((heading, chance))
    return facts


def _with_interval(found: Findings, row: Record, name: str) -> str:
    _, text, interval = cell(found, row, name)
    return f"{text} ({interval})" if interval else text


def _drift(found: Findings, row: Record) -> str:
    """The size of a centre's drift and, if it is not flagged, why not."""
    size = drift_text(found, row["trend_slope"])
    if row["trend_flagged"]:
        return size
    if row["trend_q_value"] <= found.settings["fdr"]:
        return f"{size}, which is mostly due to one period"
    return f"{size}, which could be chance"


def _unit_rows(found: Findings) -> dict[object, dict[str, object]]:
    """By centre: its table of units or periods and, for periods, the rates to draw."""
    view = found.view
    table = found.units.copy()
    are_periods = found.smoothed_rates is not None
    text = table[["cases", "observed", "expected"]].map(amount)
    text["crude_rate"] = [rate_text(view, rate) for rate in table["crude_rate"]]
    if found.smoothed_rates is None:
        text["grade"] = table["grade"] + np.where(table["outlier_flagged"], ", stands apart", "")
    else:
        table["smoothed"] = found.smoothed_rates
        text["smoothed"] = [rate_text(view, rate) for rate in found.smoothed_rates]
    labels = table.index.get_level_values(1).astype(str)
    lines = np.column_stack([labels, text.to_numpy(str)])

    by_center: dict[object, dict[str, object]] = {}
    for center, own in table.groupby(level=0).indices.items():
        if are_periods:  # the latest
            shown = own[-_MOST_UNITS:]
        else:  # those with a clear grade first, and then the largest
            is_unclear = table["grade"].to_numpy()[own] == "unclear"
            cases = table["cases"].to_numpy()[own]
            order = np.lexsort((-cases, is_unclear))
            shown = own[order][:_MOST_UNITS]
        by_center[center] = {"rows": lines[shown].tolist(), "more": len(own) - len(shown)}
        if are_periods:
            rates = table[["crude_rate", "smoothed"]].to_numpy()
            by_center[center]["rates"] = _rounded(rates[shown])
    return by_center
