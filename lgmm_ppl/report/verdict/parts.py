"""The verdict: its parts in order, and the sentences that go with any verdict."""

from collections.abc import Callable

from lgmm_ppl.report.findings import Findings, noun
from lgmm_ppl.report.league import what_was_measured
from lgmm_ppl.report.outcome import is_adjusted
from lgmm_ppl.report.verdict.apart import apart_headline, who_stands_apart
from lgmm_ppl.report.verdict.drift import who_has_drifted
from lgmm_ppl.report.verdict.grades import (
    grades_headline,
    who_differs_by_the_margin,
    who_is_above_or_below,
    who_meets_the_target,
)
from lgmm_ppl.report.verdict.part import Part, Row
from lgmm_ppl.report.verdict.power import what_could_be_found
from lgmm_ppl.report.verdict.shape import what_shape
from lgmm_ppl.report.verdict.within import unit_noun, whether_it_fits, which_units_stand_apart, who_has_changed
from lgmm_ppl.report.words import Noun, article

# The first screen, the terminal, the report and summary.json all follow this order. A question not asked gives None.
_PARTS: tuple[Callable[[Findings], Part | None], ...] = (
    whether_it_fits,
    who_stands_apart,
    which_units_stand_apart,
    who_has_changed,
    who_has_drifted,
    who_is_above_or_below,
    who_meets_the_target,
    who_differs_by_the_margin,
    what_could_be_found,
    what_shape,
)


def parts(found: Findings) -> list[Part]:
    return [part for ask in _PARTS if (part := ask(found))]


def headline(found: Findings) -> str:
    """One short sentence. The rows under it give the other answers."""
    if found.misfit:
        return "The model does not fit, so its intervals are too narrow."
    is_tested = found.centers["outlier_p_value"].notna().any()
    return apart_headline(found) if is_tested else grades_headline(found)


def rows(found: Findings) -> list[Row]:
    return [part.row for part in parts(found) if part.row]


def first_screen(found: Findings) -> str:
    """The report's, as plain text."""
    heading = "\n".join(filter(None, [found.settings["title"], headline(found)]))
    return "\n\n".join([heading, what_was_measured(found), "\n".join(map(str, rows(found)))])


def paragraphs(found: Findings) -> list[str]:
    """The headline first, and what a flag does not prove last."""
    asked = (f"{part.question} {part.answer}" for part in parts(found))
    said = filter(None, [adjustment_sentence(found), *remarks(found)])
    return [headline(found), *asked, *said, caveat(noun(found))]


def adjustment_sentence(found: Findings) -> str | None:
    """The periods' shared effects are no adjustment for case mix, and nor are centre terms."""
    if is_adjusted(found.view):
        return None
    many = noun(found).many
    if found.view.design.formula.fixed.offsets:
        return f"The results are not adjusted for case mix, beyond any allowance for it in the {many}' offsets."
    if found.view.coding.options.known_se or found.view.coding.extra_columns:
        return "The formula has no covariates, so the results are not adjusted for case mix, unless the data were."
    return f"The results are not adjusted for case mix, so {many} may differ because their cases do."


def caveat(word: Noun) -> str:
    return (
        "A flag is a reason to look closer. It does not prove better or worse performance, and nor does a grade: risks "
        "that the model leaves out, differences in record-keeping, and chance can all produce one. The lack of a flag "
        f"does not prove {article(word.one)} typical, least of all a small one."
    )


def remarks(found: Findings) -> list[str]:
    """On what is being compared, where the model makes that less plain."""
    return list(filter(None, [_center_terms_sentence(found), _slopes_sentence(found)]))


def _slopes_sentence(found: Findings) -> str | None:
    slopes = found.view.design.slopes
    if not slopes or not (terms := list(slopes[0].columns)):  # the centre's own come first
        return None
    word = noun(found)
    return (
        f"The effect of {', '.join(terms)} differs between {word.many}. Grades, ranks and estimates compare them where "
        f"{'it is' if len(terms) == 1 else 'these are'} 0, and {article(word.one)} may do better or worse elsewhere."
    )


def _center_terms_sentence(found: Findings) -> str | None:
    if (terms := found.view.description["center_terms"]) is None:
        return None
    word = noun(found)
    return (
        f"The outlier test and the fitted distribution compare {article(word.one)} with {word.many} that have similar "
        f"values of {terms}. Elsewhere these centre terms are not adjusted away: grades, effects, ranks and ratios "
        "include the differences that they explain."
    )


def ranks_sentence(found: Findings) -> str:
    centers = found.centers.dropna(subset="rank")
    rest = "chance"
    if found.variation is not None:
        rest += f" and its {unit_noun(found.view).many}"
    if found.view.coding.period and found.view.model.values.get("unit_sd", 0) > 0:
        rest += " and changes that last only one period"
    if found.fit is None:
        rest += " and the model's further effects"
    if found.misfit:
        rest += ". The model does not fit, so the true interval is wider and the true reliability is lower"
    reliability = centers["reliability"].median()
    signal = "over 99%" if reliability >= 0.995 else f"{reliability:.0%}"
    widths = centers["rank_upper"] - centers["rank_lower"] + 1
    width = int(widths.median())
    return (
        f"A typical {noun(found).one} has a 95% interval for its rank that spans {width:,} of the {len(centers):,} "
        f"places. Of the variation in its own result, {signal} is signal (its reliability) and the rest is {rest}."
    )
