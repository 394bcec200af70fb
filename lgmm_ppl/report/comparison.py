"""The tables of a sensitivity study, and its words. They say first which flags survive every alternative."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lgmm_ppl.report.words import Noun

_RULES = {"outlier_": "stands apart", "margin_": "beyond the margin", "": "outside the reference (lFDR)"}
_MOST_IN_HEADLINE = 8
_UNDECIDED = "too close to call under"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The tables of a `Sensitivity`, which documents them."""

    fits: pd.DataFrame
    tests: pd.DataFrame
    coefficients: pd.DataFrame
    centers: pd.DataFrame
    agreement: pd.DataFrame
    notes: tuple[str, ...]
    noun: Noun
    mixture: pd.DataFrame
    higher_is: str | None = None
    _source: Path | None = None  # the file that was read


def rules(study: Comparison) -> dict[str, str]:
    """The prefix of each rule's columns, and what its flag says."""
    return {rule: words for rule, words in _RULES.items() if f"{rule}direction" in study.centers}


def flags(study: Comparison) -> pd.DataFrame:
    """One line for each centre and rule that any alternative flags, those that survive first."""
    lines = []
    for rule, words in rules(study).items():
        directions = study.centers[f"{rule}direction"].unstack("alternative", sort=False)
        directions = directions.drop(columns=_not_applying(study, rule))
        for center in study.agreement.index[study.agreement[f"{rule}flagged_by"] > 0]:
            own = directions.loc[center].dropna()
            agreed = study.agreement.loc[center]
            raised = own[own != ""]
            missed = own.index[own == ""]
            is_close = np.zeros(len(missed), bool)
            if not rule:  # which is lFDR
                is_close = study.centers["close_call"].xs(center, level="center")[missed] | agreed["close_call"]
            lost, undecided = (", ".join(map(str, missed[which])) for which in (~is_close, is_close))
            count = f"{len(raised)} of {agreed[f'{rule}of']}"
            sides = " and ".join(raised.unique())
            lines.append((center, sides, words, agreed[f"{rule}robust"], count, lost, undecided, len(raised)))
    columns = ["center", "direction", "flag", "survives", "raised by", "not raised under", _UNDECIDED, "times"]
    table = pd.DataFrame(lines, columns=columns).sort_values(["survives", "times"], ascending=False, kind="stable")
    return table.drop(columns=["times"] if table[_UNDECIDED].any() else ["times", _UNDECIDED]).set_index("center")


def _not_applying(study: Comparison, rule: str) -> list[str]:
    """The alternatives that ran, and are not counted for the rule with this prefix."""
    applies = study.fits[f"{rule or 'lfdr_'}applies"]
    return list(study.fits.index[~applies & study.fits["error"].isna()])


def headline(study: Comparison) -> str:
    """One sentence for the outlier test, one for any margin, and one for lFDR if it flags anybody."""
    sentences = [_survivors(study, "outlier_", ("stands apart", "stand apart"), " that can move such a flag")]
    if "margin_" in rules(study):
        sentences.append(_survivors(study, "margin_", ("is beyond the margin", "are beyond the margin"), ""))
    if study.agreement["flagged_by"].any():
        sentences.append(_survivors(study, "", ("is flagged by lFDR", "are flagged by lFDR"), ""))
    if failed := int(study.fits["error"].notna().sum()):
        sentences.append(f"{failed} of the alternatives failed.")
    return " ".join(sentences)


def _survivors(study: Comparison, rule: str, verbs: tuple[str, str], which: str) -> str:
    table = study.agreement
    word = study.noun
    counted = int(table[f"{rule}of"].iloc[0])
    surviving = table.loc[table[f"{rule}robust"], f"{rule}direction"]
    if not counted:
        return "The outlier test applies to none of these alternatives."
    is_close = table["close_call"] & (not rule)
    others = table.index[(table[f"{rule}flagged_by"] > 0) & ~table[f"{rule}robust"] & ~is_close]
    listed = _listed([f"{center} ({side})" for center, side in surviving.items()])
    subject = f"{word.counted(len(surviving)) if len(surviving) else f'No {word.one}'} {verbs[len(surviving) > 1]}"
    if counted == 1:
        return f"{subject}{listed}. No other alternative here puts that to the test."
    some = f"under only some{_listed(list(others))}"
    if len(surviving):
        text = f"{subject} under all {counted} alternatives{which}{listed}."
        if len(others):
            text += f" {len(others):,} more {verbs[len(others) > 1]} {some}."
    elif len(others) or is_close.any():
        flagged = list(table.index[table[f"{rule}flagged_by"] > 0])
        text = (
            f"{word.counted(len(flagged))} {verbs[len(flagged) > 1]} under some of the {counted} alternatives{which}, "
            f"but no such flag survives them all{_listed(flagged)}."
        )
    else:
        text = f"{subject} under any of the {counted} alternatives{which}."
    if is_close.any():
        text += (
            f" For {word.counted(int(is_close.sum()))}, the alternatives differ by no more than the draws' Monte Carlo "
            f"error{_listed(list(table.index[is_close]))}."
        )
    return text


def _listed(names: list[object]) -> str:
    more = f" and {len(names) - _MOST_IN_HEADLINE:,} more" if len(names) > _MOST_IN_HEADLINE else ""
    return f": {', '.join(map(str, names[:_MOST_IN_HEADLINE]))}{more}" if names else ""


def not_applying_sentence(study: Comparison) -> str:
    is_sampled = study.fits["loglik"][_not_applying(study, "outlier_")].isna()
    reasons = {
        "These leave the outlier test unchanged, so they do not apply to it and are not counted": ~is_sampled,
        "These were sampled and have no point estimate, so the order and outlier tests do not apply": is_sampled,
    }
    listed = {why: list(which.index[which]) for why, which in reasons.items()}
    if study.fits["lfdr_applies"].any():
        listed["These were given one component, so they have no lFDR and are not counted"] = _not_applying(study, "")
    if "margin_" in rules(study):
        listed["These have no margin, and are not counted for it"] = _not_applying(study, "margin_")
    return " ".join(f"{why}: {', '.join(map(str, names))}." for why, names in listed.items() if names)


def grade_changes(study: Comparison) -> pd.DataFrame:
    """The centres whose grade depends on the alternative."""
    table = study.centers["grade"].unstack("alternative", sort=False)
    return table[table.nunique(axis=1) > 1]
