"""The verdict on who differs from the typical centre: clearly, and by the user's margin."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lgmm_ppl.report.findings import Findings, noun, sides
from lgmm_ppl.report.outcome import rate_text, rate_unit
from lgmm_ppl.report.verdict.part import Named, Part, Row, error_rate, named_by
from lgmm_ppl.report.words import about, amount, article, by_direction, ratio
from lgmm_ppl.screening.margin import ratio_measure
from lgmm_ppl.screening.measures.grades import UNCLEAR


def who_is_above_or_below(found: Findings) -> Part:
    centers = found.centers
    word = noun(found)
    question = f"Is {article(word.one)} clearly above or below typical?"
    has_outliers = centers["outlier_flagged"].any()
    by_grade = {side: centers[centers["grade"] == side] for side in sides(found)}
    graded = {side: rows for side, rows in by_grade.items() if len(rows)}
    row = Row("Clearly differ from typical", _clear(found, centers["grade"], _least_effects(centers)))
    if not graded:
        answer = f"No. Every {word.one}'s 95% interval includes the typical {word.one}, so every grade is unclear."
        return Part(row, question, answer)

    sizes = " and ".join(f"{len(rows):,} {side} ({_size(rows)})" for side, rows in graded.items())
    counting = ", counting any that are flagged" if has_outliers else ""
    unclear = (centers["grade"] == UNCLEAR).sum()
    answer = (
        f"Yes, judging by their 95% intervals{counting}: {sizes}. The grade is unclear for {unclear:,}. The expected "
        f"number of grades that point the wrong way is {about(found.wrong_grades)}. A grade is not a flag: "
        f"{word.many} ordinarily differ, and a large one can get a clear grade for a very small difference."
    )
    return Part(row, question, answer)


def grades_headline(found: Findings) -> str:
    """For an analysis in which the outlier test does not apply."""
    everyone = noun(found).counted(int((found.centers["grade"] != "").sum()))
    if counts := _clear_counts(found, found.centers["grade"]):
        return f"Of the {everyone}, {_counts_text(counts, 'typical')}"
    return f"None of the {everyone} is clearly above or below typical."


def _least_effects(centers: pd.DataFrame) -> pd.Series:
    """How far the near end of each interval lies from the typical centre."""
    return centers["effect_lower"].clip(lower=-centers["effect_upper"])


def _clear(found: Findings, grades: pd.Series, margins: pd.Series) -> list[Named]:
    """The centres with a clear grade, by how far the near end of their interval lies from what it is compared with."""
    ranked = grades[margins.sort_values(ascending=False, kind="stable").index]
    return named_by(ranked[ranked.isin(sides(found))])


def _clear_counts(found: Findings, grades: pd.Series) -> dict[str, int]:
    """How many have each clear grade. One that nobody has is left out."""
    counts = {side: int((grades == side).sum()) for side in sides(found)}
    return {side: count for side, count in counts.items() if count}


def _counts_text(counts: dict[str, int], against: str) -> str:
    (side, count), *others = counts.items()
    rest = "".join(f", and {number:,} clearly {other}" for other, number in others)
    verb = "is" if count == 1 else "are"
    return f"{count:,} {verb} clearly {side} than {against}{rest}."


def _size(rows: pd.DataFrame) -> str:
    """The range of these centres' estimates, in the user's units where there are any."""
    if "smoothed_ratio" in rows and rows["smoothed_ratio"].notna().any():
        return f"estimated at {_range(rows['smoothed_ratio'], ratio)} times the expected"
    if "smoothed_difference" in rows:
        return f"by an estimated {_range(rows['smoothed_difference'].abs(), amount)} in the mean"
    return f"by an estimated {_range(rows['effect'].abs(), amount)} on the model's scale"


def _range(values: pd.Series, text: Callable[[float], str]) -> str:
    lowest = text(values.min())
    highest = text(values.max())
    return lowest if lowest == highest else f"{lowest} to {highest}"


def margin_words(found: Findings) -> str:
    if factor := found.settings["margin_ratio"]:
        return f"a factor of {factor:g} in {ratio_measure(found.view) or 'exp(gamma)'}"
    scale = "" if found.view.description["link"] == "identity" else " on the model's scale"
    return f"{found.settings['margin_difference']:g}{scale}"


def target_words(found: Findings) -> str:
    assert found.settings["target"] is not None
    return f"the target of {rate_text(found.view, found.settings['target'])}{rate_unit(found.view)}"


def who_differs_by_the_margin(found: Findings) -> Part | None:
    if "margin_flagged" not in found.centers:
        return None
    word = noun(found)
    margin = margin_words(found)
    heading = f"Differ by more than {margin}"
    question = f"Does {article(word.one)} differ from typical by more than {margin}?"
    flagged = found.centers[found.centers["margin_flagged"]]
    flagged = flagged.loc[_least_effects(flagged).sort_values(ascending=False, kind="stable").index]
    if flagged.empty:
        return Part(Row(heading), question, "None is shown to differ by that much.")
    answer = f"Yes: {by_direction(flagged['margin_direction'])}. {error_rate(found, flagged['margin_error'])}"
    return Part(Row(heading, named_by(flagged["margin_direction"])), question, answer)


def who_meets_the_target(found: Findings) -> Part | None:
    if "target_grade" not in found.centers or found.settings["target"] is None:
        return None
    centers = found.centers
    target = target_words(found)
    clear = _clear_counts(found, centers["target_grade"])
    unclear = (centers["target_grade"] == UNCLEAR).sum()
    lead = _counts_text(clear, target) if clear else f"None is clearly to one side of {target}."
    answer = f"{lead} It is unclear for {unclear:,}, judging by the 95% intervals of their rates."

    # A centre can be better than typical and still worse than the target, or the reverse.
    first, second = sides(found)
    for own, other in ((second, first), (first, second)):
        graded = centers["grade"] == own
        if count := int((graded & (centers["target_grade"] == other)).sum()):
            verb = "is" if count == 1 else "are"
            answer += f" Of the {graded.sum():,} graded {own} than typical, {count:,} {verb} {other} than the target."
    rate = found.settings["target"]
    margins = np.maximum(centers["direct_rate_lower"] - rate, rate - centers["direct_rate_upper"])
    row = Row(f"Clearly differ from {target}", _clear(found, centers["target_grade"], margins))
    return Part(row, f"Does {article(noun(found).one)} meet the target?", answer)
