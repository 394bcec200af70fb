"""What each centre's card says. The page's script lays a card out when it is opened."""

from typing import Any

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.league import Record, cell, headings, in_a_sentence
from lgmm_ppl.report.verdict.drift import drift_text
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import amount, cell_text, rate_text, ratio
from lgmm_ppl.screening.funnel.limits import funnel_of
from lgmm_ppl.screening.source import source_of
from lgmm_ppl.screening.totals import outcome_type

_MOST_UNITS = 60  # on a card, so that it prints on one page


def cards(found: Findings, rows: list[Record]) -> dict[str, Any]:
    coding, funnel, points = model_of(found.fit).coding, None, {}
    if "expected" in found.centers and (found.centers["expected_sd"] > 0).any():
        drawn, is_ratio = (
            funnel_of(source_of(found.draws or found.fit), found.centers),
            "observed_ratio" in found.centers,
        )
        points = dict(zip(found.centers.index[drawn.shown], _numbers(np.transpose([drawn.x, drawn.y])), strict=True))
        limits = [line for level in (0.95, 0.998) for line in _numbers(drawn.limits(level))]
        axes = ["Expected total", "Observed / expected"] if is_ratio else ["Size", "Observed less expected mean"]
        funnel = {"x": _numbers(drawn.line_x), "limits": limits, "level": int(is_ratio), "axes": axes}
    units = _unit_rows(found) if "cases" in found.units else {}
    is_mean = outcome_type(found.fit) == "amounts"
    figures = [
        headings(found)["cases"],
        "Total" if is_mean else "Observed",
        "Expected",
        "Mean" if is_mean else "Crude rate",
    ]
    return {
        "funnel": funnel,
        "periods": dict(zip(map(str, coding.periods), coding.lags, strict=True)),
        "isPercent": outcome_type(found.fit) == "events",
        "headings": [str(coding.period), *figures, "Smoothed"]
        if coding.period
        else [unit_noun(found.fit).one.capitalize(), *figures, "Grade"],
        "centers": {
            row["code"]: {
                "name": str(row["label"]),
                "sentences": _sentences(found, row),
                "facts": _facts(found, row),
                "point": points.get(row["label"]),
                **units.get(row["label"], {}),
            }
            for row in rows
        },
    }


def _numbers(values: Any) -> Any:
    """To four digits, and with None where there is no number."""
    if np.ndim(values):
        return [_numbers(value) for value in values]
    return float(f"{values:.4g}") if np.isfinite(values) else None


def _sentences(found: Findings, row: Record) -> list[str]:
    periods, one = model_of(found.fit).coding.periods, noun(found).one
    when = f"In {periods[-1]} it" if periods and not np.isnan(row["crude_rate"]) else "It"
    texts = [f"{when} had {in_a_sentence(found, row)}."]
    if row.get("expected_earlier") and outcome_type(found.fit) != "amounts":
        texts.append(
            f"In earlier periods it had {amount(row['observed_earlier'])}, where a typical {one} would have had "
            f"{amount(row['expected_earlier'])}. Those periods count towards its grade, and the older ones count less."
        )
    if row["is_contradicted"]:
        basis = "The grade rests on earlier periods" if periods else "The grade rests on the model"
        texts.append(f"\u2020 {basis}: this result alone lies on the other side of typical.")
    return texts


def _facts(found: Findings, row: Record) -> list[tuple[str, str]]:
    def estimate(name: str) -> str:
        _, text, interval = cell(found, row, name)
        return f"{text} ({interval})" if interval else text

    def chance(name: str) -> str:
        return cell_text(None) if np.isnan(row[name]) else "<0.001" if row[name] < 0.001 else f"{row[name]:.3f}"

    facts = [("Grade", estimate("grade")), ("Flags", "; ".join(row["flags"]) or "none")]
    estimates = {
        "target_grade": "Against the target",
        "direct_rate": "Estimate, for all the cases in the data",
        "smoothed_difference": "Smoothed difference from expected",
        "rank": "Place",
    }
    facts += [(words, estimate(name)) for name, words in estimates.items() if name in row]
    for name, words in {"observed_ratio": "Observed / expected", "smoothed_ratio": "The same, smoothed"}.items():
        if pd.notna(row.get(name)):
            facts.append(
                (words, f"{ratio(row[name])} ({ratio(row[f'{name}_lower'])} to {ratio(row[f'{name}_upper'])})")
            )
    if pd.notna(row.get("change_forecast")):
        ends = " to ".join(amount(row[f"change_{end}"]) for end in ("lower", "upper"))
        facts.append(("Total forecast from its own past", f"{amount(row['change_forecast'])} ({ends})"))
    if pd.notna(row.get("trend_slope")):
        doubt = "" if row["trend_flagged"] else ", which could be chance"
        facts.append(("Drift against the others", drift_text(found, row["trend_slope"]) + doubt))
    chances = {
        "outlier_q_value": "False discovery rate at which it stands apart",
        "lfdr": "Chance of being in the reference component (lFDR)",
        "margin_error": "Chance of not being beyond the margin",
    }
    return facts + [(words, chance(name)) for name, words in chances.items() if pd.notna(row.get(name))]


def _unit_rows(found: Findings) -> dict[object, dict[str, Any]]:
    """By centre: its table of units or periods and, for periods, the rates to draw."""
    fit, table, by_center = found.fit, found.units.copy(), {}
    text = table[["cases", "observed", "expected"]].map(amount)
    text["crude_rate"] = [rate_text(fit, rate) for rate in table["crude_rate"]]
    if found.smoothed_rates is None:
        text["last"] = table["grade"] + np.where(table["outlier_flagged"], ", stands apart", "")
    else:
        table["smoothed"], text["last"] = found.smoothed_rates, [rate_text(fit, rate) for rate in found.smoothed_rates]
    lines = np.column_stack([table.index.get_level_values(1).astype(str), text.to_numpy(str)])
    for center, own in table.groupby(level=0).indices.items():
        if found.smoothed_rates is None:
            own = own[np.lexsort((-table["cases"].to_numpy()[own], table["grade"].to_numpy()[own] == "unclear"))]
        shown = own[:_MOST_UNITS] if found.smoothed_rates is None else own[-_MOST_UNITS:]
        by_center[center] = {"rows": lines[shown].tolist(), "more": len(own) - len(shown)}
        if found.smoothed_rates is not None:
            by_center[center]["rates"] = _numbers(table[["crude_rate", "smoothed"]].to_numpy()[shown])
    return by_center
