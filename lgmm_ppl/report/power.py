"""Power and error rates in words and in one table, for `lgmm.power` and for the report."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.report.words import Noun, amount, article, noun_of
from lgmm_ppl.screening.error_rates import OVER_TIME, THIRDS, ErrorRates
from lgmm_ppl.screening.margin import ratio_measure

ENOUGH = 0.8  # the usual convention for power
RULE_NAMES = {
    "outlier": "the outlier test",
    "grade": "the grade",
    "margin": "the margin rule",
    "lfdr": "lFDR",
    "change": "the test of a change",
    "trend": "the test of a drift",
    "funnel": "the funnel",
    "overdispersed": "the overdispersed funnel",
    "srtr": "SRTR's rule",
}
_ON_THE_POSTERIOR = ("grade", "margin", "lfdr")  # in `analyze`


def planted_values(rates: ErrorRates) -> pd.Index:
    """The ratios or the differences, without the run with nothing planted."""
    return rates.by_size.index.unique(0)


def word_of(rates: ErrorRates) -> Noun:
    return noun_of(rates.study.simulator.view.centers.index.name)


def chance(rates: ErrorRates, share: float, is_of_third: bool = False) -> str:
    """If something never happened in n replicates, its chance may still be 3 / n."""
    if np.isnan(share):
        return "\u2013"
    if 0.005 <= share <= 0.995:
        return f"{share:.0%}"
    count = rates.replicates / 3 if is_of_third else rates.replicates
    most = min(math.ceil(100 * (1 - 0.05 ** (1 / count))), 99)  # the exact form of that bound
    return f"under {most}%" if share < 0.5 else f"over {100 - most}%"


def joined(parts: Sequence[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last


def effect_words(rates: ErrorRates, value: float) -> str:
    """As in "a hospital with twice the typical odds"."""
    view = rates.study.simulator.view
    if planted_values(rates).name == "difference":
        what = "a mean" if view.description["link"] == "identity" else "a gamma"
        return f"{what} {abs(value):g} {'above' if value > 0 else 'below'} the typical one"
    measure = ratio_measure(view) or "exp(gamma)"
    if measure == "mean" and view.outcome_type == "counts":
        measure = "rate"
    times = {2: "twice", 0.5: "half"}.get(value, f"{value:g} times")
    return f"{times} the typical {measure}"


def third_words(rates: ErrorRates, third: str) -> str:
    """As in "the smallest third (4 to 120 cases)"."""
    view = rates.study.simulator.view
    if view.design.known_se:
        return f"the {dict(zip(THIRDS, ('least precise', 'middle', 'most precise'), strict=True))[third]} third"
    cases = pd.Series(view.totals.cases, view.centers.index)[rates.thirds.index[rates.thirds == third]]
    sizes = " to ".join(dict.fromkeys([amount(cases.min()), amount(cases.max())]))
    is_exposure = view.design.kind == "count" and view.design.formula.exposure
    return f"the {third} third ({sizes} {view.design.formula.exposure if is_exposure else 'cases'})"


def answer(rates: ErrorRates, value: float, word: Noun) -> str:
    """Which rules would catch a centre with this effect, and at which centres none would."""
    found = rates.rules["found"].xs(value)
    of_level = found.drop(list(OVER_TIME), errors="ignore").sort_values(ascending=False, kind="stable")
    subject = f"{article(word.one)} with {effect_words(rates, value)}"
    enough = of_level[of_level >= ENOUGH]
    if not of_level.any():
        return " ".join([f"No rule found {subject} in any replicate.", *over_time_sentences(rates, value)])
    if enough.empty:
        text = (
            f"No rule would find {subject} {ENOUGH:.0%} of the time: the best is {_with_chances(rates, of_level[:1])}."
        )
    else:
        opening = subject[0].upper() + subject[1:]
        text = f"{opening} would be found at least {ENOUGH:.0%} of the time by {_with_chances(rates, enough)}."
    if "outlier" in found and "outlier" not in [*enough.index, of_level.index[0]]:
        text += f" The outlier test would find it {chance(rates, found['outlier'])} of the time."

    best = rates.by_size["found"].xs(value).loc[of_level.index].groupby("size").max().dropna()
    weak = [third_words(rates, third) for third in THIRDS if best.get(third, 1) < ENOUGH]
    if 0 < len(weak) < len(best):
        text += f" In {joined(weak)}, no rule reaches {ENOUGH:.0%}."
    return " ".join([text, *over_time_sentences(rates, value)])


def _with_chances(rates: ErrorRates, found: pd.Series) -> str:
    return joined([f"{RULE_NAMES[str(rule)]} ({chance(rates, share)})" for rule, share in found.items()])


def over_time_sentences(rates: ErrorRates, value: float) -> list[str]:
    found = rates.rules["found"].xs(value)
    if not (periods := rates.study.simulator.view.coding.periods):
        return []
    moves = {
        "change": f"A sudden change of that size in {periods[-1]}",
        "trend": f"A steady drift of that size since {periods[0]}",
    }
    return [
        f"{moves[rule]} would be found {chance(rates, found[rule])} of the time." for rule in moves if rule in found
    ]


def false_alarm_sentence(rates: ErrorRates) -> str:
    """With several components, a flag can be right although nothing was planted."""
    nothing = with_nothing_planted(rates)
    if "outlier" not in nothing.index:
        return ""
    any_flag, fdr = nothing.loc["outlier", ["any_flag", "fdr"]]
    text = f"With nothing planted, the outlier test flags somebody {chance(rates, any_flag)} of the time."
    if rates.study.simulator.view.components > 1:
        text += f" If flags outside the main component count as true, its false discovery rate is {chance(rates, fdr)}."
    if "change" in nothing.index:
        changes = chance(rates, nothing.loc["change", "any_flag"])
        text += f" The test of a change flags somebody {changes} of the time."
    if "trend" in nothing.index:
        drifts = chance(rates, nothing.loc["trend", "any_flag"])
        text += f" With the usual wandering alone, some drift is flagged {drifts} of the time."
    return text


def frequent_flags_sentence(rates: ErrorRates) -> str:
    """A rule that finds much may do so only because it nearly always names somebody."""
    any_flag = with_nothing_planted(rates)["any_flag"]
    frequent = any_flag[any_flag > 0.5]
    if frequent.empty:
        return ""
    return f"Even with nothing planted, somebody is usually named by {_with_chances(rates, frequent)}."


def with_nothing_planted(rates: ErrorRates) -> pd.DataFrame:
    """By rule."""
    return rates.rules.xs(rates.rules.index[0][0])


def coverage_sentence(rates: ErrorRates) -> str:
    text = f"The plug-in 95% intervals for gamma cover {rates.coverage:.1%} of the true values."
    if rates.study.simulator.view.estimate.is_pooled:
        text += " The fit's sd is 0, and so is that of many replicates, whose intervals then have no width."
    return text


def basis(rates: ErrorRates) -> str:
    """How the rates were found, and how far they can be trusted."""
    study = rates.study
    text = (
        f"The rates are from {rates.replicates:,} replicates that take the fit as the truth, so each has a Monte Carlo "
        f"error of up to {50 / np.sqrt(rates.replicates):.1f} points, and more within a third. "
    )
    on_posterior = [RULE_NAMES[rule] for rule in _ON_THE_POSTERIOR if rule in study.rules]
    text += (
        f"They are for the plug-in form of {joined(on_posterior)}, and not for the posterior's, which is more cautious."
    )
    if study.simulator.view.coding.center_recipe:
        text += " For the outlier test and lFDR, typical means typical of centres with the same centre terms."
    if study.margin is not None:
        is_ratio = planted_values(rates).name == "ratio"
        text += f" The margin is {f'a ratio of {np.exp(study.margin):.3g}' if is_ratio else f'{study.margin:.3g}'}."
    return text


def overview(rates: ErrorRates, value: float) -> pd.DataFrame:
    """By rule, in words: the chances of finding a centre with this effect, and the errors with nothing planted."""
    nothing = with_nothing_planted(rates)
    rules = rates.study.rules
    by_size = rates.by_size["found"].xs(value).unstack("size")
    columns = {"found": rates.rules["found"].xs(value)}
    columns |= {f"in the {third} third": by_size[third] for third in THIRDS}
    columns |= {"any flag, with nothing planted": nothing["any_flag"], "false flags then": nothing["fdr"]}
    in_words = {name: [chance(rates, x, name.endswith("third")) for x in own[rules]] for name, own in columns.items()}
    table = pd.DataFrame(in_words, rules)
    return table.rename(index=lambda rule: RULE_NAMES[rule].removeprefix("the ")).rename_axis("rule")
