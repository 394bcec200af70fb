"""The page and tables of a sensitivity study. It says first which flags survive every alternative."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import pandas as pd

from lgmm_ppl.report.conclusion import CAVEAT
from lgmm_ppl.report.export import to_csv

_RULES = {"outlier_": "stands apart", "": "outside the reference group"}
_TABLES = ("fits", "tests", "coefficients", "centers", "agreement")
_MOST_IN_HEADLINE = 4


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The tables of a `Sensitivity`, which documents them."""

    fits: pd.DataFrame
    tests: pd.DataFrame
    coefficients: pd.DataFrame
    centers: pd.DataFrame
    agreement: pd.DataFrame
    notes: tuple[str, ...]


def flags(study: Comparison) -> pd.DataFrame:
    """One line for each centre and rule that any alternative flags, those that survive first."""
    lines = []
    for rule, words in _RULES.items():
        directions = study.centers[f"{rule}direction"].unstack("alternative", sort=False)
        for center in study.agreement.index[study.agreement[f"{rule}flagged_by"] > 0]:
            own = directions.loc[center].dropna()
            raised, survives = own[own != ""], study.agreement.loc[center, f"{rule}robust"]
            lost = ", ".join(map(str, own.index[own == ""]))
            lines.append((center, " and ".join(raised.unique()), words, survives, len(raised), lost))
    table = pd.DataFrame(lines, columns=["center", "direction", "flag", "survives", "raised by", "not raised under"])
    return table.sort_values(["survives", "raised by"], ascending=False, kind="stable").set_index("center")


def headline(study: Comparison) -> str:
    table, failed = flags(study), int(study.fits["error"].notna().sum())
    every = f"all {len(study.fits) - failed} alternatives" + f" that ran ({failed} failed)" * (failed > 0)
    if table.empty:
        return f"No centre is flagged under any of {every.replace('all', 'the', 1)}."
    surviving = table[table["survives"].astype(bool)]["direction"].groupby("center", sort=False).first()
    others = table.index.nunique() - len(surviving)
    more, verb = " more" * bool(len(surviving)), "is" if others == 1 else "are"
    rest = f" {others:,}{more} {verb} flagged under only some." * (others > 0)
    if surviving.empty:
        return f"No flag survives {every}.{rest}"
    who = ", ".join(f"{center} ({word})" for center, word in surviving.items())
    listed = f": {who}" if len(surviving) <= _MOST_IN_HEADLINE else ""
    subject = "centre is" if len(surviving) == 1 else "centres are"
    return f"{len(surviving):,} {subject} flagged under {every}{listed}.{rest}"


def output_files(study: Comparison) -> Mapping[str, str]:
    from lgmm_ppl.report import page, plots  # Matplotlib is slow to import, and only this needs it

    html = page.template("sensitivity.html").render(
        study=study,
        headline=headline(study),
        flags=flags(study),
        caveat=CAVEAT,
        tests=study.tests.reset_index("components"),
        coefficients=study.coefficients["estimate"].unstack("alternative", sort=False),
        grid=page.picture(partial(plots.sensitivity_grid, study), (9, 3.7)) if study.centers["flagged"].any() else None,
    )
    return {"sensitivity.html": html} | {f"sensitivity-{name}.csv": to_csv(getattr(study, name)) for name in _TABLES}
