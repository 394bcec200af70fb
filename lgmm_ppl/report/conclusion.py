"""The conclusion in plain words."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.order.selection import deciding_p_value
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.named import amount, margin_words, named_centers
from lgmm_ppl.screening.lfdr import rival_reference
from lgmm_ppl.screening.totals import outcome_type

_MOST_NAMED, _MOST_IN_HEADLINE = 8, 3
CAVEAT = (
    "A flag is a reason to look closer. It does not prove better or worse care: risks that the model leaves out, "
    "differences in record-keeping, and chance can all produce one. "
    "Nor does the lack of a flag prove a centre typical, "
    "least of all a small one."
)


def headline(found: Findings) -> str:
    named, total = named_centers(found)["direction"], len(found.centers)
    if named.empty:
        return f"None of the {total:,} centres is named."
    if len(named) <= _MOST_IN_HEADLINE:
        who = ", ".join(f"{_labels(named.index[[i]])} ({word})" for i, word in enumerate(named))
    else:
        who = " and ".join(f"{count:,} {word}" for word, count in named.value_counts().items())
    return f"{len(named):,} of the {total:,} centres {'is' if len(named) == 1 else 'are'} named: {who}."


def answers(found: Findings) -> dict[str, str]:
    """The three questions, each with its answer."""
    return {
        "Does a centre stand apart from the usual spread?": _outlier_flags(found),
        "Do centres fall into groups?": f"{_groups(found)} {_mixture_flags(found)}".strip(),
        "Does a centre differ by an amount that matters?": _margin_flags(found),
    }


def paragraphs(found: Findings) -> list[str]:
    """The headline first, and what a flag does not prove last."""
    asked = (f"{question} {answer}" for question, answer in answers(found).items())
    return [headline(found), *asked, *filter(None, [center_terms_sentence(found)]), CAVEAT]


def center_terms_sentence(found: Findings) -> str | None:
    if (terms := model_of(found.fit).description["center_terms"]) is None:
        return None
    return (
        f"The first two questions ask whether a centre is unusual among centres like it in {terms}. Those terms are no "
        "excuse: effects, ranks, ratios and the margin include them, and the expected totals do not."
    )


def ranks_sentence(found: Findings) -> str:
    centers = found.centers
    width = int((centers["rank_upper"] - centers["rank_lower"] + 1).median())
    return (
        f"A typical centre could hold any of {width:,} of the {len(centers):,} places (its 95% interval). Of the "
        f"variation in its own result, {centers['reliability'].median():.0%} is signal (its reliability) and the rest "
        "is chance."
    )


def _labels(centers: pd.Index) -> str:
    """Bare numbers or codes need their column's name, or they read as counts."""
    labels = list(map(str, centers))
    are_names = any(sum(map(str.isalpha, label)) > 2 for label in labels)
    return ("" if are_names else f"{centers.name} ") + ", ".join(labels)


def _outlier_flags(found: Findings) -> str:
    centers, rate = found.centers.sort_values("outlier_p_value", kind="stable"), f"{found.settings['fdr'] * 100:g}%"
    if centers["outlier_p_value"].isna().all():
        return "There are too few centres to tell."
    if centers["outlier_flagged"].any():
        return (
            f"Yes, in its {outcome_words(found)}: {_named(centers['outlier_direction'])}. This allows "
            f"for chance and for the ordinary differences between centres, at a false discovery rate of {rate}."
        )
    return f"None is shown to, at a false discovery rate of {rate}. {_how_far(found)}".strip()


def _how_far(found: Findings) -> str:
    if (reach := found.detectable) is None:
        return ""
    ends, kind, coding = np.array([reach.highest, reach.lowest]), outcome_type(found.fit), model_of(found.fit).coding
    if kind == "amounts":
        rows = f"{reach.trials:,.0f} rows, with " * (reach.trials > 1)
        what, ends = "a mean of about", ends / reach.trials
        usual = f"{rows}an expected mean of {amount(reach.usual / reach.trials)}"
    elif model_of(found.fit).tally.time_at_risk:  # more events would also shorten it, so no count can be given
        what, ends, usual = "a hazard ratio of about", ends / reach.usual, f"{amount(reach.usual)} events expected"
    else:
        what, ends = "about", np.array([np.ceil(reach.highest), np.floor(reach.lowest)])
        usual = f"{amount(reach.usual)} expected" + f" among {reach.trials:,.0f} cases" * (kind == "events")
    usual += " at centres like it" * (coding.center_recipe is not None)
    sides = [(end, word) for end, word in zip(ends, ("more", "less"), strict=True) if not np.isnan(end)]
    if not sides:
        return f"A centre of median size ({usual}) is too small to be named, whatever its results."
    needed = ", or ".join(f"{amount(end)} or {word}" if end or kind == "amounts" else "none" for end, word in sides)
    what = "to have" if needed == "none" else what
    alone = f" No result on the {'low' if np.isnan(ends[1]) else 'high'} side would be enough." * (len(sides) == 1)
    return f"To be named, a centre of median size ({usual}) would need {what} {needed}.{alone}"


def outcome_words(found: Findings) -> str:
    coding = model_of(found.fit).coding
    name, adjusted = coding.event_name, "risk-adjusted " * bool(coding.recipe.terms.expressions)
    if found.fit.event:
        rate = "hazard" if model_of(found.fit).tally.time_at_risk else "rate"
        return f"{adjusted}{rate} of {name} = {found.fit.event}"
    return f"{adjusted}{'rate' if outcome_type(found.fit) == 'events' else 'level'} of {name}"


def _share(weight: float) -> str:
    return "under 1%" if weight < 0.01 else "over 99%" if weight > 0.99 else f"{weight:.0%}"


def _groups(found: Findings) -> str:
    fit = found.fit
    verb = "form" if found.selection and found.selection.tests else "were modelled as"
    if fit.components > 1:
        shares = " and ".join(", ".join(map(_share, fit.mixture["weight"])).rsplit(", ", 1))
        text = (
            f"They {verb} {fit.components} groups, numbered from the lowest {outcome_words(found)}, "
            f"which hold {shares} of centres."
        )
    elif fit.mixture["sd"].iloc[0] == 0:
        text = f"They {verb} one group, with no detectable variation in the {outcome_words(found)}."
    else:
        text = f"They {verb} one group, in which the {outcome_words(found)} varies along a bell curve."
    if found.selection is None:
        return f"{text} The number of groups was stated, not tested."
    evidence = [_evidence(test, fit.components) for test in found.selection.tests]
    return " ".join([text, *(evidence or ["A second group was not tested for."])])


def _evidence(test: OrderTest, chosen: int) -> str:
    count, p_value = test.fit.components, deciding_p_value(test)
    p_text = ("p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}") + (
        "" if test.bootstrap_p_value is None else ", by bootstrap"
    )
    if count == chosen:
        return f"The data do not call for {count + 1} groups ({p_text}), which does not rule them out."
    return (
        f"The evidence for more than {'one group' if count == 1 else f'{count} groups'} is "
        f"{'strong' if p_value < 0.005 else 'moderate'} ({p_text})."
    )


def _named(directions: pd.Series) -> str:
    parts = []
    for word, group in directions[directions != ""].groupby(directions):
        more = f" and {len(group) - _MOST_NAMED:,} more" if len(group) > _MOST_NAMED else ""
        parts.append(f"{len(group):,} {word} ({_labels(group.index[:_MOST_NAMED])}{more})")
    return " and ".join(parts)


def _rate(found: Findings, errors: pd.Series) -> str:
    text = f"The false discovery rate is held to {found.settings['fdr'] * 100:g}%"
    expected = "under 0.1" if errors.sum() < 0.1 else f"about {errors.sum():.1f}"
    text += (
        f", and the expected number of false flags here is {expected}."
        if found.draws
        else ", if the estimates are exact."
    )
    if (weak := int((errors > 0.5).sum())) > 0:
        text += (
            f" That rate is an average, and {weak} of them {'is' if weak == 1 else 'are'} more likely false than true."
        )
    return text


def _mixture_flags(found: Findings) -> str:
    fit, null = found.fit, found.settings["null"]
    if fit.components == 1:
        return ""
    centers, chosen = found.centers.sort_values("lfdr", kind="stable"), null_components(fit, null)
    text = f"The reference is group {' and '.join(map(str, chosen))}, {'the largest' if null is None else 'as stated'}."
    if null is None and (rival := rival_reference(fit)):
        text += f" Group {rival} is about as large and would serve as well, so being outside it is not being unusual."
    if not centers["flagged"].any():
        return (
            f"{text} No centre can be placed outside it at a false discovery rate of {found.settings['fdr'] * 100:g}%."
        )
    return f"{text} Outside it: {_named(centers['direction'])}. {_rate(found, centers['lfdr'][centers['flagged']])}"


def _margin_flags(found: Findings) -> str:
    if "margin_flagged" not in found.centers:
        return "This was not asked. To ask it, set a margin, such as a ratio of 1.25."
    margin = margin_words(found)
    centers = found.centers.sort_values("margin_error", kind="stable")
    if not centers["margin_flagged"].any():
        return f"No centre is shown to differ from the typical one by more than {margin}."
    errors = centers["margin_error"][centers["margin_flagged"]]
    return (
        f"Yes, from the typical centre by more than {margin}: "
        f"{_named(centers['margin_direction'])}. {_rate(found, errors)}"
    )
