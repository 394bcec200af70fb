"""The centres that are named, one line each: by which question, and by how much in the user's units."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.report.findings import Findings, is_named, naming_rules
from lgmm_ppl.report.words import amount
from lgmm_ppl.screening.totals import outcome_type

MOST_LISTED = 10  # at the head of the report and of the printed summary
_NEXT_TO_NONE = 0.01  # expected events, under which a ratio says more about the model than the centre; a choice
_RULES = {"funnel": "exact funnel", "overdispersed": "overdispersed funnel", "srtr": "SRTR's rule"}


def named_centers(found: Findings) -> pd.DataFrame:
    """Worse first, then outliers, and then the farthest from the typical centre: direction, result and questions."""
    table = found.centers[is_named(found)]
    is_better = (table[[f"{rule}direction" for rule in naming_rules(found)]] == "better").any(axis=1)
    table = table.iloc[np.lexsort((-table["effect"].abs(), ~table["outlier_flagged"], is_better))]
    rows, questions = [], naming_rules(found)
    for row in table.to_dict("records"):
        asked = {words: row[f"{rule}direction"] for rule, words in questions.items() if row.get(f"{rule}flagged")}
        rows.append((" and ".join(dict.fromkeys(asked.values())), _result(found, row), "; ".join(asked)))
    return pd.DataFrame(rows, table.index, ["direction", "result", "named because"])


def changed_centers(found: Findings) -> pd.DataFrame:
    """The most surprising first. For amounts, the figures are means."""
    table = found.centers[found.centers["change_flagged"]].sort_values("change_p_value", kind="stable")
    rows = table["size"] if outcome_type(found.fit) == "amounts" else 1
    text = {name: (table[f"change_{name}"] / rows).map(amount) for name in ("observed", "forecast", "lower", "upper")}
    interval = [f"{lower} to {upper}" for lower, upper in zip(text.pop("lower"), text.pop("upper"), strict=True)]
    return pd.DataFrame({"direction": table["change_direction"], **text, "95% forecast": interval})


def _result(found: Findings, row: dict[str, float]) -> str:
    if "expected" not in row:
        return f"effect {row['effect']:+.3g} on the model's scale"
    observed, expected = row["observed"], row["expected"]
    if outcome_type(found.fit) != "amounts":
        what = " events" if model_of(found.fit).tally.time_at_risk else ""
        if expected < _NEXT_TO_NONE:
            return f"{amount(observed)}{what} against under {_NEXT_TO_NONE:g} expected"
        return f"{amount(observed)}{what} against {amount(expected)} expected ({row['observed_ratio']:.2f} times)"
    mean, typical = observed / row["size"], expected / row["size"]
    what = "mean " if row["size"] > 1 else ""
    return f"{what}{amount(mean)} against {amount(typical)} expected ({mean - typical:+,.3g})"


def disagreements(found: Findings) -> pd.DataFrame | None:
    """The centres on which a conventional rule differs from this analysis, the most extreme first."""
    if (rules := found.conventional) is None:
        return None
    flags, named = rules[[f"{rule}_flagged" for rule in _RULES]], is_named(found)
    # SRTR's rule looks only upwards, so its silence about a low centre is no disagreement.
    silent = ~flags.assign(srtr_flagged=flags["srtr_flagged"] | (rules["observed"] < rules["expected"]))
    differ = rules.index[np.where(named, silent.any(axis=1), flags.any(axis=1))]
    differ = rules.loc[differ, "overdispersed_z"].abs().sort_values(ascending=False, kind="stable").index
    columns = {
        "observed": rules.loc[differ, "observed"].map(amount),
        "expected": rules.loc[differ, "expected"].map(amount),
        "named here": named[differ],
        "flagged by": [
            ", ".join(np.array(list(_RULES.values()))[row]) or "none" for row in flags.loc[differ].to_numpy()
        ],
    }
    return pd.DataFrame(columns, differ)


def conventional_counts(found: Findings) -> dict[str, int] | None:
    rules = found.conventional
    return None if rules is None else {words: int(rules[f"{rule}_flagged"].sum()) for rule, words in _RULES.items()}
