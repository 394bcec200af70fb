"""The verdict on what happens within centres: whether the model fits, which units stand apart, and who has changed."""

import pandas as pd

from lgmm_ppl.fitting.view import View
from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.verdict.part import Named, Part, Row, named_by
from lgmm_ppl.report.words import Noun, article, by_direction, label, labels, noun_of, percent
from lgmm_ppl.screening.within.changes import FEWEST_CENTERS, was_always_on_its_side
from lgmm_ppl.screening.within.misfit import Misfit

_MOST_NAMED = 6


def unit_noun(view: View) -> Noun:
    """The user's own word for a unit, unless there is none or it is also the word for a centre."""
    word = noun_of(view.coding.unit)
    center_word = noun_of(view.centers.index.name)
    if word.one in ("centre", center_word.one):
        return Noun("unit", "units")
    return word


def misfit_note(view: View, misfit: Misfit) -> str:
    word = noun_of(view.centers.index.name)
    median, large = misfit.widening
    between = f"from one {misfit.column} to another" if misfit.column else "from row to row"
    return (
        f"Within {article(word.one)}, results vary {between} by more than chance, and the model leaves that out. "
        f"The interval for {article(word.one)}'s own result should be about {_times(median)} times as wide for a "
        f"typical {word.one}, and {_times(large)} times for a large one. Grades and ranks look more certain than they "
        f"are. {misfit.remedy}"
    )


def _times(factor: float) -> str:
    if factor >= 10:
        return f"{factor:.0f}"
    if factor >= 1.1:
        return f"{factor:.1f}"
    return f"{factor:.2f}"


def whether_it_fits(found: Findings) -> Part | None:
    if found.misfit is None:
        return None
    return Part(None, "Does the model fit?", f"No. {misfit_note(found.view, found.misfit)}")


def which_units_stand_apart(found: Findings) -> Part | None:
    if found.variation is None:
        return None
    word = noun(found)
    unit = unit_noun(found.view)
    shares = found.variation
    flagged = found.units[found.units["outlier_flagged"]].sort_values("outlier_p_value", kind="stable")
    divides = (
        f"Of the variation in a typical {word.one}'s result, {shares.centers:.0%} comes from the {word.one} itself, "
        f"{shares.units:.0%} from which {unit.many} it has, and {shares.chance:.0%} from chance."
    )
    question = f"Do differences come from the {word.one} or from its {unit.many}?"
    rate = percent(found.settings["fdr"])
    named = [
        Named(center, f"{label(own, unit.one)} in {label(center, word.one)}", side)
        for (center, own), side in flagged["outlier_direction"].items()
    ]
    row = Row(f"{unit.many.capitalize()} that stand apart within their {word.one}", named, section="units")
    if flagged.empty:
        apart = f"No {unit.one} is shown to stand apart within its {word.one}, at a false discovery rate of {rate}."
        return Part(row, question, f"{divides} {apart}")
    names = [f"{each.text} ({each.direction})" for each in named]
    listed = ", ".join(names[:_MOST_NAMED]) + _and_more(len(names))
    stand_apart = "stands apart within its" if len(names) == 1 else "stand apart within their"
    lead = f"{unit.counted(len(names))} {stand_apart} {word.one}"
    answer = f"{lead}, at a false discovery rate of {rate}: {listed}."
    return Part(row, question, f"{divides} {answer}")


def who_has_changed(found: Findings) -> Part | None:
    if "change_flagged" not in found.centers:
        return None
    word = noun(found)
    coding = found.view.coding
    centers = found.centers
    question = f"Has {article(word.one)} changed in {coding.periods[-1]}?"
    rate = percent(found.settings["fdr"])
    changed = centers[centers["change_flagged"]].sort_values("change_p_value", kind="stable")
    tested = centers["change_p_value"].notna().sum()
    directions = changed["change_direction"]
    row = Row(f"Changed suddenly in {coding.periods[-1]}", named_by(directions), section="changes")
    if not tested:
        row = row._replace(otherwise="not tested, with so few cases")
        answer = (
            f"That cannot be told. The test needs {word.many} with cases both in that period and before it, and at "
            f"least {FEWEST_CENTERS} {word.many} in that period."
        )
    elif changed.empty:
        answer = (
            f"None is shown to have changed, of the {tested:,} that could be tested, at a false discovery rate of "
            f"{rate}."
        )
    else:
        answer = (
            f"Yes, compared with the forecast from each one's earlier periods: {by_direction(directions)}, at a false "
            f"discovery rate of {rate}. One period cannot show whether a change will last."
        )
    histories = _histories(found, centers[centers["outlier_flagged"]])
    return Part(row, question, " ".join([answer, *histories]))


def _histories(found: Findings, apart: pd.DataFrame) -> list[str]:
    """From each period's own result, since the model's levels borrow from the periods around them."""
    was_there = pd.Series(was_always_on_its_side(found.view.plugin), found.centers.index)[apart.index]
    is_sudden = apart["change_direction"] == apart["outlier_direction"]
    is_tested = apart["change_p_value"].notna()
    kinds = {
        "Standing apart after a sudden change": is_sudden,
        "Standing apart, and on that side of typical in every earlier period": is_tested & ~is_sudden & was_there,
        "Standing apart, but not on that side of typical in every earlier period": is_tested & ~is_sudden & ~was_there,
        "Standing apart, with no earlier cases to compare": ~is_tested,
    }
    return [f"{words}: {_few(apart.index[which])}." for words, which in kinds.items() if which.any()]


def _few(centers: pd.Index) -> str:
    return labels(centers[:_MOST_NAMED]) + _and_more(len(centers))


def _and_more(count: int) -> str:
    """What follows a list that names only the first few."""
    return f" and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
