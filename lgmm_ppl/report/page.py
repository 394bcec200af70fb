"""report.html: one file, with its pictures, style and script inside."""

from functools import partial

import jinja2
import numpy as np
import pandas as pd

from lgmm_ppl.fitting.storage import Json
from lgmm_ppl.report import figures, league, outcome, power
from lgmm_ppl.report.cards.content import cards
from lgmm_ppl.report.findings import Findings, noun, sides
from lgmm_ppl.report.named import MOST_LISTED, changed_centers, disagreements, named_centers
from lgmm_ppl.report.verdict import parts as verdict
from lgmm_ppl.report.verdict.drift import drifted_centers
from lgmm_ppl.report.verdict.part import MOST_IN_A_ROW
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import Noun, article, cell_text
from lgmm_ppl.screening.error_rates import ErrorRates
from lgmm_ppl.screening.margin import ratio_measure
from lgmm_ppl.support.progress import with_progress

_RATIO_NAMES: dict[str | None, str] = {"odds": "odds ratio", "mean": "ratio of means", "hazard": "hazard ratio"}


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lgmm_ppl.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(cell=cell_text, article=article)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(name)


def render(found: Findings, facts: Json) -> str:
    pictures = with_progress("Drawing", list(figures.pictures(found)))
    draws = found.draws
    rows = league.records(found)
    has_check = draws is not None and hasattr(draws.idata, "posterior_predictive")
    return template("report.html").render(
        found=found,
        facts=facts,
        title=outcome.title(found),
        outcome=outcome.outcome_words(found),
        headline=verdict.headline(found),
        rows=verdict.rows(found),
        most_in_a_row=MOST_IN_A_ROW,
        codes=found.centers["code"],
        rate_unit=outcome.rate_unit(found.view),
        named=named_centers(found),
        changed=changed_centers(found) if "change_flagged" in found.centers else None,
        periods=found.view.coding.periods,
        unit=unit_noun(found.view),
        most_listed=MOST_LISTED,
        parts=verdict.parts(found),
        noun=noun(found),
        caveat=verdict.caveat(noun(found)),
        ranks=verdict.ranks_sentence(found),
        disagreements=disagreements(found),
        figures=[(picture, figures.image(picture.draw)) for picture in pictures],
        measured=league.what_was_measured(found),
        columns=league.headings(found),
        centers=rows,
        cell=partial(league.cell, found),
        sides=sides(found),
        cards=cards(found, rows),
        drifted=drifted_centers(found) if "trend_flagged" in found.centers else None,
        coefficients=_coefficients(found, found.view.coefficients),
        center_coefficients=_coefficients(found, found.view.center_coefficients),
        adjustment=verdict.adjustment_sentence(found),
        remarks=verdict.remarks(found),
        power=found.power and _power_facts(found.power, noun(found)),
        posterior=draws and draws.parameters.rename_axis("parameter"),
        predictive=draws.predictive_check() if draws and has_check else None,
    )


def _power_facts(rates: ErrorRates, word: Noun) -> dict[str, object]:
    [value] = power.planted_values(rates)
    answer = f"{power.answer(rates, value, word)} {power.frequent_flags_sentence(rates)}"
    return {"answer": answer, "overview": power.overview(rates, value), "basis": power.basis(rates)}


def _coefficients(found: Findings, table: pd.DataFrame) -> pd.DataFrame:
    """Where exp(coefficient) is a ratio with a name, that comes first."""
    ratio = _RATIO_NAMES.get(ratio_measure(found.view))
    if ratio is None:
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
    ratios = ratios.set_axis([ratio, "95% from", "to"], axis=1)
    return ratios.join(table.filter(["estimate", "se", "p_value"]))
