"""The centres that are named, one line each: by which question, and by how much in the user's units."""

import numpy as np
import pandas as pd

from lgmm_ppl.report.findings import Findings, is_named, naming_rules
from lgmm_ppl.report.words import amount

MOST_LISTED = 10  # at the head of the report and of the printed summary
_NEXT_TO_NONE = 0.01  # expected events, under which a ratio says more about the model than the centre; a choice
_RULES = {"funnel": "exact funnel", "overdispersed": "overdispersed funnel", "srtr": "SRTR's rule"}


def named_centers(found: Findings) -> pd.DataFrame:
    """Worse first, then outliers, and then the farthest from the typical centre: direction, result and questions."""
    rules = naming_rules(found)
    table = found.centers[is_named(found)]
    directions = table[[f"{rule}direction" for rule in rules]]
    is_better = (directions == "better").any(axis=1)
    order = np.lexsort((-table["effect"].abs(), ~table["outlier_flagged"], is_better))  # by the last key first
    table = table.iloc[order]

    rows = []
    for row in table.to_dict("records"):
        reasons = {words: row[f"{rule}direction"] for rule, words in rules.items() if row.get(f"{rule}flagged")}
        distinct_directions = dict.fromkeys(reasons.values())
        rows.append((" and ".join(distinct_directions), _result(found, row), "; ".join(reasons)))
    return pd.DataFrame(rows, index=table.index, columns=["direction", "result", "named because"])


def changed_centers(found: Findings) -> pd.DataFrame:
    """The most surprising first. For amounts, the figures are means."""
    table = found.centers[found.centers["change_flagged"]].sort_values("change_p_value", kind="stable")
    divisor = table["size"] if found.view.outcome_type == "amounts" else 1

    def as_text(column: str) -> pd.Series:
        return (table[column] / divisor).map(amount)

    ends = zip(as_text("change_lower"), as_text("change_upper"), strict=True)
    columns = {
        "direction": table["change_direction"],
        "observed": as_text("change_observed"),
        "forecast": as_text("change_forecast"),
        "95% forecast": [f"{lower} to {upper}" for lower, upper in ends],
    }
    return pd.DataFrame(columns)


def _result(found: Findings, row: dict[str, float]) -> str:
    if "expected" not in row:
        return f"effect {row['effect']:+.3g} on the model's scale"
    observed = row["observed"]
    expected = row["expected"]
    if found.view.outcome_type != "amounts":
        what = " events" if found.view.model.tally.time_at_risk else ""
        if expected < _NEXT_TO_NONE:
            return f"{amount(observed)}{what} against under {_NEXT_TO_NONE:g} expected"
        return f"{amount(observed)}{what} against {amount(expected)} expected ({row['observed_ratio']:.2f} times)"
    mean = observed / row["size"]
    typical = expected / row["size"]
    what = "mean " if row["size"] > 1 else ""
    return f"{what}{amount(mean)} against {amount(typical)} expected ({mean - typical:+,.3g})"


def disagreements(found: Findings) -> pd.DataFrame | None:
    """The centres that a conventional rule flags and this analysis does not, or the reverse, the most extreme first."""
    if (rules := found.conventional) is None:
        return None
    flags = rules[[f"{rule}_flagged" for rule in _RULES]]
    named = is_named(found)

    # SRTR's rule looks only upwards, so its silence about a low centre is no disagreement.
    is_low = rules["observed"] < rules["expected"]
    is_silent = ~flags.assign(srtr_flagged=flags["srtr_flagged"] | is_low)
    differs = np.where(named, is_silent.any(axis=1), flags.any(axis=1))
    distances = rules.loc[differs, "overdispersed_z"].abs()
    centers = distances.sort_values(ascending=False, kind="stable").index

    rule_names = np.array(list(_RULES.values()))
    flagged_by = [", ".join(rule_names[is_flagged]) or "none" for is_flagged in flags.loc[centers].to_numpy()]
    flags_here = named_centers(found)["named because"]
    columns = {
        "observed": rules.loc[centers, "observed"].map(amount),
        "expected": rules.loc[centers, "expected"].map(amount),
        "grade here": found.centers.loc[centers, "grade"],
        "flag here": flags_here.reindex(centers, fill_value="none"),
        "conventional flags": flagged_by,
    }
    return pd.DataFrame(columns, index=centers)


def conventional_counts(found: Findings) -> dict[str, int] | None:
    """How many centres each conventional rule flags."""
    if (rules := found.conventional) is None:
        return None
    return {words: int(rules[f"{rule}_flagged"].sum()) for rule, words in _RULES.items()}
