"""The verdict on who differs from the typical centre: clearly, and by the user's margin."""

from collections.abc import Callable

import pandas as pd

from lgmm_ppl.report.findings import Findings, noun, sides
from lgmm_ppl.report.verdict.part import Part, error_rate
from lgmm_ppl.report.words import about, amount, article, by_direction, rate_text, ratio
from lgmm_ppl.screening.margin import ratio_measure
from lgmm_ppl.screening.measures.grades import UNCLEAR


def who_is_above_or_below(found: Findings) -> Part:
    centers = found.centers
    word = noun(found)
    question = f"Is {article(word.one)} clearly above or below typical?"
    has_outliers = centers["outlier_flagged"].any()
    by_grade = {side: centers[centers["grade"] == side] for side in sides(found)}
    graded = {side: rows for side, rows in by_grade.items() if len(rows)}
    if not graded:
        lead = "" if has_outliers else "None is clearly above or below typical."
        answer = f"No. Every {word.one}'s 95% interval includes the typical {word.one}, so every grade is unclear."
        return Part(lead, question, answer)

    sizes = " and ".join(f"{len(rows):,} {side} ({_size(rows)})" for side, rows in graded.items())
    counting = ", counting any that are flagged" if has_outliers else ""
    unclear = (centers["grade"] == UNCLEAR).sum()
    answer = (
        f"Yes, judging by their 95% intervals{counting}: {sizes}. The grade is unclear for {unclear:,}. The expected "
        f"number of grades that point the wrong way is {about(found.wrong_grades)}. A grade is not a flag: "
        f"{word.many} ordinarily differ, and a large one can get a clear grade for a very small difference."
    )
    # The headline has already given the outliers, so it counts only the rest.
    rest = centers[~centers["outlier_flagged"]]
    lead = _lead(_clear_counts(found, rest["grade"]), _among(found))
    return Part(lead, question, answer)


def _clear_counts(found: Findings, grades: pd.Series) -> dict[str, int]:
    """How many have each clear grade. One that nobody has is left out."""
    counts = {side: int((grades == side).sum()) for side in sides(found)}
    return {side: count for side, count in counts.items() if count}


def _among(found: Findings) -> str:
    """Whom the headline's grades count. A sentence on units or changes may have come since the centres' flags."""
    many = noun(found).many
    if found.centers["outlier_flagged"].any():
        return f"Of the {many} that do not stand apart, " if len(found.units) else "Of the rest, "
    if "outlier_flagged" in found.units and found.units["outlier_flagged"].any():
        return f"Of the {many}, "
    return ""


def _lead(counts: dict[str, int], start: str, against: str = "typical") -> str:
    if not counts:
        return ""
    (side, count), *others = counts.items()
    rest = "".join(f", and {number:,} clearly {other}" for other, number in others)
    verb = "is" if count == 1 else "are"
    return f"{start}{count:,} {verb} clearly {side} than {against}{rest}."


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


def who_differs_by_the_margin(found: Findings) -> Part | None:
    if "margin_flagged" not in found.centers:
        return None
    word = noun(found)
    if factor := found.settings["margin_ratio"]:
        measure = ratio_measure(found.view) or "exp(gamma)"
        margin = f"a factor of {factor:g} in {measure}"
    else:
        margin = f"{found.settings['margin_difference']:g} on the model's scale"
    question = f"Does {article(word.one)} differ from typical by more than {margin}?"
    flagged = found.centers[found.centers["margin_flagged"]].sort_values("margin_error", kind="stable")
    if flagged.empty:
        return Part("None is shown to be beyond the margin.", question, "None is shown to differ by that much.")
    answer = f"Yes: {by_direction(flagged['margin_direction'])}. {error_rate(found, flagged['margin_error'])}"
    verb = "is" if len(flagged) == 1 else "are"
    return Part(f"{len(flagged):,} {verb} beyond the margin.", question, answer)


def who_meets_the_target(found: Findings) -> Part | None:
    if "target_grade" not in found.centers or found.settings["target"] is None:
        return None
    centers = found.centers
    target = rate_text(found.view, found.settings["target"])
    clear = _clear_counts(found, centers["target_grade"])
    unclear = (centers["target_grade"] == UNCLEAR).sum()
    lead = _lead(clear, "", f"the target of {target}") or f"None is clearly to one side of the target of {target}."
    answer = f"{lead} It is unclear for {unclear:,}, judging by the 95% intervals of their rates."

    # A centre can be better than typical and still worse than the target, or the reverse.
    first, second = sides(found)
    for own, other in ((second, first), (first, second)):
        graded = centers["grade"] == own
        if count := int((graded & (centers["target_grade"] == other)).sum()):
            verb = "is" if count == 1 else "are"
            answer += f" Of the {graded.sum():,} graded {own} than typical, {count:,} {verb} {other} than the target."
    return Part(lead, f"Does {article(noun(found).one)} meet the target?", answer)
