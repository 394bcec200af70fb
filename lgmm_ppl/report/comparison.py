"""The page and tables of a sensitivity study. It says first which flags survive every alternative."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lgmm_ppl.report.export import to_csv
from lgmm_ppl.report.verdict.parts import caveat
from lgmm_ppl.report.words import Noun

_RULES = {"outlier_": "stands apart", "": "outside the reference (lFDR)"}
_TABLES = ("fits", "tests", "coefficients", "mixture", "centers", "agreement")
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


def flags(study: Comparison) -> pd.DataFrame:
    """One line for each centre and rule that any alternative flags, those that survive first."""
    lines = []
    for rule, words in _RULES.items():
        directions = study.centers[f"{rule}direction"].unstack("alternative", sort=False)
        directions = directions.drop(columns=_not_applying(study) if rule else [])
        for center in study.agreement.index[study.agreement[f"{rule}flagged_by"] > 0]:
            own, agreed = directions.loc[center].dropna(), study.agreement.loc[center]
            raised, missed = own[own != ""], own.index[own == ""]
            is_close = (
                study.centers["close_call"].xs(center, level="center")[missed] | agreed["close_call"]
                if not rule
                else np.zeros(len(missed), bool)
            )
            lost, undecided = (", ".join(map(str, missed[which])) for which in (~is_close, is_close))
            count = f"{len(raised)} of {agreed[f'{rule}of']}"
            lines.append(
                (
                    center,
                    " and ".join(raised.unique()),
                    words,
                    agreed[f"{rule}robust"],
                    count,
                    lost,
                    undecided,
                    len(raised),
                )
            )
    columns = ["center", "direction", "flag", "survives", "raised by", "not raised under", _UNDECIDED, "times"]
    table = pd.DataFrame(lines, columns=columns).sort_values(["survives", "times"], ascending=False, kind="stable")
    return table.drop(columns=["times"] if table[_UNDECIDED].any() else ["times", _UNDECIDED]).set_index("center")


def _not_applying(study: Comparison) -> list[str]:
    return list(study.fits.index[~study.fits["outlier_applies"] & study.fits["error"].isna()])


def headline(study: Comparison) -> str:
    """One sentence for the outlier test, and one for lFDR if it flags anybody."""
    sentences = [_survivors(study, "outlier_", ("stands apart", "stand apart"), " that can move such a flag")]
    if study.agreement["flagged_by"].any():
        sentences.append(_survivors(study, "", ("is flagged by lFDR", "are flagged by lFDR"), ""))
    if failed := int(study.fits["error"].notna().sum()):
        sentences.append(f"{failed} of the alternatives failed.")
    return " ".join(sentences)


def _survivors(study: Comparison, rule: str, verbs: tuple[str, str], which: str) -> str:
    table, word = study.agreement, study.noun
    counted, surviving = int(table[f"{rule}of"].iloc[0]), table.loc[table[f"{rule}robust"], f"{rule}direction"]
    if not counted:
        return "The outlier test applies to none of these alternatives."
    is_close = table["close_call"] & (not rule)
    others = table.index[(table[f"{rule}flagged_by"] > 0) & ~table[f"{rule}robust"] & ~is_close]
    listed = _listed([f"{center} ({side})" for center, side in surviving.items()])
    subject = f"{word.counted(len(surviving)) if len(surviving) else f'No {word.one}'} {verbs[len(surviving) > 1]}"
    if counted == 1:
        return f"{subject}{listed}. No other alternative here puts that to the test."
    every = "any of the" if others.empty and not is_close.any() and surviving.empty else "all"
    text = f"{subject} under {every} {counted} alternatives{which}{listed}."
    if len(others):
        more = " more" if len(surviving) else ""
        text += f" {len(others):,}{more} {verbs[len(others) > 1]} under only some{_listed(list(others))}."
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
    is_sampled = study.fits["loglik"][_not_applying(study)].isna()
    reasons = {
        "These leave the outlier test unchanged, so they do not apply to it and are not counted": ~is_sampled,
        "These were sampled and have no point estimate, so the order and outlier tests do not apply": is_sampled,
    }
    return " ".join(
        f"{why}: {', '.join(map(str, which.index[which]))}." for why, which in reasons.items() if which.any()
    )


def grade_changes(study: Comparison) -> pd.DataFrame:
    """The centres whose grade depends on the alternative."""
    table = study.centers["grade"].unstack("alternative", sort=False)
    return table[table.nunique(axis=1) > 1]


def output_files(study: Comparison) -> Mapping[str, str]:
    from lgmm_ppl.report import figures, page, plots  # Matplotlib is slow to import, and only this needs it

    html = page.template("sensitivity.html").render(
        study=study,
        headline=headline(study),
        flags=flags(study),
        not_applying=not_applying_sentence(study),
        caveat=caveat(study.noun),
        tests=study.tests.reset_index("components"),
        coefficients=study.coefficients["estimate"].unstack("alternative", sort=False),
        grades=grade_changes(study),
        mixture=study.mixture[["weight", "mean", "sd"]].reset_index("component"),
        estimates=figures.image(partial(plots.sensitivity_estimates, study), (9, 6)),
        grid=figures.image(partial(plots.sensitivity_grid, study), (9, 3.7))
        if study.centers["flagged"].any()
        else None,
    )
    return {"sensitivity.html": html} | {f"sensitivity-{name}.csv": to_csv(getattr(study, name)) for name in _TABLES}
