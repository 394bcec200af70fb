"""The conclusion in plain words."""

import pandas as pd

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.order.selection import deciding_p_value
from lgmm_ppl.report.findings import Findings, any_flag
from lgmm_ppl.screening.margin import RATIO_OF

_MOST_NAMED = 12
CAVEAT = (
    "A flag is a reason to look closer. It does not prove better or worse care: risks that the model leaves out, "
    "differences in record-keeping, and chance can all produce one. "
    "Nor does the lack of a flag prove a centre typical, "
    "least of all a small one."
)


def headline(found: Findings) -> str:
    flagged = any_flag(found.centers).sum()
    groups = "one group" if found.fit.components == 1 else f"{found.fit.components} groups"
    verdict = "none is flagged" if flagged == 0 else f"{flagged:,} {'is' if flagged == 1 else 'are'} flagged"
    verb = "form" if found.selection and found.selection.tests else "were modelled as"
    return f"The {len(found.centers):,} centres {verb} {groups}; {verdict}."


def paragraphs(found: Findings) -> list[str]:
    """The headline first, and what a flag does not prove last."""
    return [headline(found), _groups(found), _mixture_flags(found), _margin_flags(found), CAVEAT]


def outcome_words(found: Findings) -> str:
    formula = model_of(found.fit).coding.formula
    name = formula.display(formula.outcome[0])
    return f"rate of {name} = {found.fit.event}" if found.fit.event else f"level of {name}"


def _groups(found: Findings) -> str:
    fit = found.fit
    if fit.components > 1:
        shares = ", ".join(f"{weight:.0%}" if weight >= 0.01 else "under 1%" for weight in fit.mixture["weight"])
        text = (
            f"From the lowest to the highest risk-adjusted {outcome_words(found)}, "
            f"the groups hold about {shares} of centres."
        )
    elif fit.mixture["sd"].iloc[0] == 0:
        text = f"There is no detectable variation between centres in the risk-adjusted {outcome_words(found)}."
    else:
        text = f"The risk-adjusted {outcome_words(found)} is modelled as varying between centres along one bell curve."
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
        parts.append(
            f"{len(group):,} {word} (centre{'s' * (len(group) > 1)} "
            f"{', '.join(map(str, group.index[:_MOST_NAMED]))}{more})"
        )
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
    if found.fit.components == 1:
        return (
            "With one group there is no separate group to belong to, "
            "so there is no local false discovery rate (lFDR) and it flags nobody."
        )
    centers, null = found.centers.sort_values("lfdr", kind="stable"), found.settings["null"]
    reference = "the largest group" if null is None else "the reference group"
    if not centers["flagged"].any():
        return (
            f"No centre can be placed outside {reference} at a false discovery rate of "
            f"{found.settings['fdr'] * 100:g}%."
        )
    return (
        f"Flagged as outside {reference}: {_named(centers['direction'])}. "
        f"{_rate(found, centers['lfdr'][centers['flagged']])}"
    )


def _margin_flags(found: Findings) -> str:
    ratio, difference = found.settings["margin_ratio"], found.settings["margin_difference"]
    if ratio is None and difference is None:
        return "To ask which centres differ from the typical one by an amount that matters, set a margin."
    measure = RATIO_OF.get(model_of(found.fit).description["link"], "exp(gamma)")
    margin = f"a factor of {ratio:g} in {measure}" if ratio else f"{difference:g} on the model's scale"
    centers = found.centers.sort_values("margin_error", kind="stable")
    if not centers["margin_flagged"].any():
        return f"No centre is shown to differ from the typical one by more than {margin}."
    errors = centers["margin_error"][centers["margin_flagged"]]
    return (
        f"Flagged as differing from the typical centre by more than {margin}: "
        f"{_named(centers['margin_direction'])}. {_rate(found, errors)}"
    )
