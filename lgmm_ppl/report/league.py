"""The report's table of all the centres."""

import numpy as np
import pandas as pd

from lgmm_ppl.report.findings import Findings, is_named
from lgmm_ppl.report.words import amount, cell_text, ratio

_CHANCES = ("outlier_q_value", "lfdr", "margin_error")


def headings(centers: pd.DataFrame) -> dict[str, str]:
    known = {
        "size": "Rows",
        "observed": "Observed",
        "expected": "Expected",
        "observed_ratio": "Observed / expected",
        "observed_difference": "Observed \u2212 expected",
        "smoothed_ratio": "Smoothed ratio",
        "smoothed_difference": "Smoothed difference",
        "standardized_rate": "Standardized rate",
        "effect": "Effect",
        "grade": "Grade",
        "rank": "Rank",
        "outlier_q_value": "Outlier q",
        "outlier_direction": "Outlier flag",
        "change_direction": "Change flag",
        "lfdr": "lFDR",
        "direction": "lFDR flag",
        "margin_error": "Margin error",
        "margin_direction": "Margin flag",
    }
    unused = {"effect"} if "expected" in centers else set()
    unused |= {"lfdr", "direction"} if centers["lfdr"].isna().all() else set()
    return {name: heading for name, heading in known.items() if name in centers and name not in unused}


def rows(found: Findings) -> list[dict[str, object]]:
    """Flagged centres first. Each cell has a value to sort by, a text, and perhaps an interval."""
    table, columns = found.centers.assign(is_named=is_named(found)), headings(found.centers)
    keys = [name for name in _CHANCES if name in table]
    table = table.sort_values(["is_named", *keys], ascending=[False, *[True] * len(keys)], kind="stable")

    def text(name: str, value: object) -> str:
        if not isinstance(value, float) or not np.isfinite(value):
            return cell_text(value)
        if name in _CHANCES:
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        return ratio(value) if name.endswith("_ratio") else amount(value)

    def cell(row: dict[str, object], name: str) -> tuple[object, str, str]:
        ends = [text(name, row[end]) for end in (f"{name}_lower", f"{name}_upper") if pd.notna(row.get(end))]
        return row[name], text(name, row[name]), " to ".join(ends)

    records = zip(table.index, table.to_dict("records"), strict=True)
    return [
        {"label": label, "flagged": row["is_named"], "cells": [cell(row, name) for name in columns]}
        for label, row in records
    ]
