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
_TABLES = ("fits", "tests", "coefficients", "centers", "agreement")
_MOST_IN_HEADLINE = 4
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
    close = 0 if rule else int(table["close_call"].sum())
    others = int((table[f"{rule}flagged_by"] > 0).sum()) - len(surviving) - close
    who = ", ".join(f"{center} ({side})" for center, side in surviving.items())
    listed = f": {who}" if 0 < len(surviving) <= _MOST_IN_HEADLINE else ""
    subject = f"{word.counted(len(surviving)) if len(surviving) else f'No {word.one}'} {verbs[len(surviving) > 1]}"
    if counted == 1:
        return f"{subject}{listed}. No other alternative here puts that to the test."
    every = "any of the" if not others + close and surviving.empty else "all"
    rest = (
        f" {others:,}{(' more' if len(surviving) else '')} {verbs[others > 1]} under only some." if others > 0 else ""
    )
    if close:
        rest += f" For {word.counted(close)}, the alternatives differ by no more than the draws' Monte Carlo error."
    return f"{subject} under {every} {counted} alternatives{which}{listed}.{rest}"


def not_applying_sentence(study: Comparison) -> str:
    names = ", ".join(map(str, _not_applying(study)))
    return (
        f"These leave the outlier test unchanged, so they do not apply to it and are not counted: {names}."
        if names
        else ""
    )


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
        grid=figures.image(partial(plots.sensitivity_grid, study), (9, 3.7))
        if study.centers["flagged"].any()
        else None,
    )
    return {"sensitivity.html": html} | {f"sensitivity-{name}.csv": to_csv(getattr(study, name)) for name in _TABLES}
