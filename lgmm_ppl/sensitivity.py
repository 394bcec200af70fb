"""`sensitivity`: one data set under several models, and the flags that survive them all."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from lgmm_ppl.analysis import (
    DEFAULTS,
    Flags,
    check_settings,
    chosen_fit,
    flag_centers,
    has_margin,
    margin_table,
    sampled_flags,
    stated_link,
)
from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, NeedsSampling, check_between, warn, without
from lgmm_ppl.fitting.cautions import has_arbitrary_gamma
from lgmm_ppl.fitting.description import in_words, link_name
from lgmm_ppl.fitting.fit import check_prepared, refit
from lgmm_ppl.fitting.options import OPTION_NAMES, Option, Options
from lgmm_ppl.fitting.prepare import prepare, read
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.order.selection import decided_test, evidence, why_stop
from lgmm_ppl.order.testing import NEEDS_BOOTSTRAP
from lgmm_ppl.report import comparison, comparison_page
from lgmm_ppl.report.findings import Settings
from lgmm_ppl.report.words import noun_of
from lgmm_ppl.screening.directions import direction_words
from lgmm_ppl.screening.margin import has_ratios, margin_in_gamma
from lgmm_ppl.screening.measures.grades import grades
from lgmm_ppl.screening.measures.ratios import mean_slope, ratio_table
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.executors import Executor, check_executor, run_tasks
from lgmm_ppl.support.files import StrPath, check_spared, write_atomically
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.public import public

_FIT_COLUMNS = [
    "components",
    "loglik",
    "aic",
    "bic",
    "converged",
    "flagged",
    "notes",
    "error",
    "outlier_flagged",
    "model",
]
_SAME_P_VALUES = (1e-3, 1e-10)  # the relative and absolute differences put down to rounding; a choice
_RATES = ["direct_rate", "direct_rate_lower", "direct_rate_upper"]
_TEST_COLUMNS = ["components", "statistic", "p_value", "bootstrap_p_value", "decided_by"]
_OF_ANALYSIS = (
    "center",
    "components",
    "alpha",
    "bootstrap",
    "null",
    "posterior",
    "draws",
    "margin_ratio",
    "margin_difference",
)
ALTERNATIVE_OPTIONS = (*OPTION_NAMES, "formula", *_OF_ANALYSIS)
Alternative = Mapping[str, Option]


class Plan(NamedTuple):
    """One alternative, checked and ready to run."""

    formula: str
    table: Table
    options: Options
    settings: Settings
    notes: list[str]


class _Result(NamedTuple):
    """Of one alternative."""

    summary: dict[str, object]  # its row of the table `fits`
    notes: Sequence[str]
    center_column: object
    link: str | None
    tests: pd.DataFrame
    coefficients: pd.DataFrame
    mixture: pd.DataFrame
    centers: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(comparison.Comparison, Displayed):
    """The same data under several models, as `lgmm.sensitivity` returns it.

    Attributes
    ----------
    fits : pandas.DataFrame
        By alternative: its `model` in words, components, fit, flags and notes, or the `error` that stopped it.
        `outlier_applies` is false if it cannot move an outlier flag, since it repeats an earlier one's test.
        `lfdr_applies` is false if it was stated to have one component. With a margin there are `margin_flagged` and
        `margin_applies`.
    tests, coefficients, mixture, centers : pandas.DataFrame
        By alternative, and then by order, term, component or centre. `centers` has the `effect` with its interval, the
        `grade`, the columns of `screen`, and those of `outliers` after `outlier_`.
        `close_call` marks an lFDR within Monte Carlo error of the threshold. With a margin there are `margin_error`,
        `margin_flagged` and `margin_direction`. An effect that the fit's own note calls arbitrary is missing.
        Effects and coefficients are on each link's own scale. To compare links, use the centres' `direct_rate` with its
        interval, and the coefficients' `average_slope`: the coefficient times the mean slope of the inverse link.
    agreement : pandas.DataFrame
        By centre: how many alternatives flag it by lFDR (`flagged_by`), `of` how many that apply; whether all do so in
        the same `direction` (`robust`); and the same for the outlier test, after `outlier_`, and the margin rule,
        after `margin_`, among the alternatives that apply to each.
        `close_call` is true if Monte Carlo error alone could explain why the lFDR flags differ.
    notes : tuple of str
    """

    @public
    def write(self, folder: StrPath) -> None:
        """Write sensitivity.html and the six tables, as sensitivity-fits.csv and so on: all of them, or none.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.
        """
        files = {Path(folder) / name: text for name, text in comparison_page.output_files(self).items()}
        check_spared(self._source, files)
        write_atomically(files)

    def _sections(self) -> list[Section]:
        return [
            Section(comparison.headline(self)),
            Section("", comparison.flags(self)),
            *([Section(text)] if (text := comparison.not_applying_sentence(self)) else []),
            Section("Alternatives:", self.fits.drop(columns=["model", "notes", "error"])),
            Section("Mixtures:", self.mixture[["weight", "mean", "sd"]]),
            Section("Order tests:", self.tests),
        ]


@public
def sensitivity(
    formula: str,
    data: Data,
    alternatives: Mapping[str, Alternative],
    *,
    fdr: float = 0.05,
    higher_is: str | None = None,
    executor: Executor | None = None,
    **shared: Option,
) -> Sensitivity:
    """Analyse the same data under several models, and see which flags survive them all.

    Parameters
    ----------
    formula, data
        As in `lgmm.fit`.
    alternatives : dict
        From a name to its options: those of `lgmm.fit`, and any of `formula`; `center`; `components` (else chosen by
        `lgmm.select_order`); `alpha`; `bootstrap`; `null`; `posterior` (False for the quicker plug-in lFDR); `draws`;
        and `margin_ratio` or `margin_difference`. Those are as in `lgmm.analyze`.
        A formula or model with effects that `lgmm.fit` cannot integrate out goes to `lgmm.sample`.
    fdr, higher_is
        As in `lgmm.screen`.
    executor : optional
        A `concurrent.futures` executor or a Dask client, to run the alternatives on.
    **shared
        Options for every alternative.

    Returns
    -------
    Sensitivity
        An alternative that fails is left out, with its error recorded. If its options are at fault, the warning comes
        before any alternative is run.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> alternatives = {"logit": {}, "probit": {"link": "probit"}}
    >>> study = lgmm.sensitivity(sim.formula, sim.data, alternatives, posterior=False, bootstrap=0)
    >>> study.fits["components"].tolist()
    [2, 2]
    """
    check_executor(executor)
    plans, errors = planned(formula, data, alternatives, shared, fdr=fdr, higher_is=higher_is)
    refusals = _failures(errors)
    if not plans:
        raise InputError(" ".join(refusals))
    warn(refusals)
    study = compared(plans, errors, list(alternatives), executor)
    warn(note for note in study.notes if note not in refusals)
    return study


def planned(
    formula: str,
    data: Data,
    alternatives: Mapping[str, Alternative],
    shared: Alternative,
    *,
    fdr: float,
    higher_is: str | None,
) -> tuple[dict[str, Plan], dict[str, str]]:
    """The alternatives that can be run, and the errors of the others. Nothing is fitted."""
    check_between("fdr", fdr)
    direction_words(higher_is)
    is_mapping = isinstance(alternatives, Mapping) and all(isinstance(each, Mapping) for each in alternatives.values())
    if not is_mapping or not alternatives:
        raise InputError("alternatives must map names to options, as in {'logit': {}, 'probit': {'link': 'probit'}}.")
    # How a file is read depends on the columns in use, so alternatives share a table only if they would read alike.
    tables: dict[tuple[str, str], Table] = {}
    plans = {}
    errors = {}
    for name, own in alternatives.items():
        stated = {"formula": formula, **shared, **own}
        text = stated.pop("formula")
        of_analysis = {key: stated.pop(key) for key in _OF_ANALYSIS if key in stated}
        settings = cast(Settings, DEFAULTS | of_analysis | {"fdr": fdr, "higher_is": higher_is})
        try:
            options = Options.of(**stated)
            settings, notes = _with_margin_if_it_applies(settings, options)
            check_settings(settings, options)
            reading = repr(text), repr(options.data)
            if reading not in tables:
                tables[reading] = read(text, data, options)
            plans[name] = Plan(text, tables[reading], options, settings, notes)
            _check_model(plans[name])
        except InputError as error:
            plans.pop(name, None)
            errors[name] = str(error)
    return plans, errors


def _with_margin_if_it_applies(settings: Settings, options: Options) -> tuple[Settings, list[str]]:
    """A margin is shared by alternatives whose links differ, and one link's lack of ratios should not lose it."""
    link = stated_link(options)
    if settings["margin_ratio"] is None or has_ratios(link):
        return settings, []
    margin_in_gamma(settings["margin_ratio"], settings["margin_difference"], link=None)
    note = f"With the {link} link gamma is not the log of a ratio, so the margin rule does not apply."
    return cast(Settings, settings | {"margin_ratio": None}), [note]


def _check_model(plan: Plan) -> None:
    """Against the rows, with the names of its priors, starts and fixed values."""
    components = plan.settings["components"] or 1
    with contextlib.suppress(NeedsSampling):
        prepared = prepare(plan.formula, plan.table, plan.options, components, center=plan.settings["center"])
        check_prepared(prepared, components)


def compared(
    plans: Mapping[str, Plan], errors: Mapping[str, str], names: Sequence[str], executor: Executor | None
) -> Sensitivity:
    """`errors` are those of the alternatives that have no plan, and `names` are all of them, in order."""
    ran: dict[str, _Result] = {}
    errors = dict(errors)
    with progress_bar("Alternatives", len(plans)) as bar:
        results = run_tasks(functools.partial(_attempt, plans), list(plans), executor)
        for name, result in zip(plans, results, strict=True):
            if isinstance(result, _Result):
                ran[name] = result
            else:
                errors[name] = result
            bar.update()
    if not ran:
        raise InputError(" ".join(_failures(errors)))
    summaries = [ran[name].summary if name in ran else {"error": errors[name]} for name in names]
    fits = pd.DataFrame(summaries, pd.Index(names, name="alternative"), _FIT_COLUMNS)

    def stacked(part: str) -> pd.DataFrame:
        return pd.concat({name: getattr(result, part) for name, result in ran.items()}, names=["alternative"])

    centers = stacked("centers")
    # If the tests choose one component, that is evidence against a flag. If the user states it, it is not.
    with_lfdr = [name for name in ran if plans[name].settings["components"] != 1]
    counted = {"": with_lfdr, "outlier_": _new_outlier_tests(centers)}
    fits["outlier_applies"] = fits.index.isin(counted["outlier_"])
    fits["lfdr_applies"] = fits.index.isin(with_lfdr)
    if "margin_flagged" in centers:
        counted["margin_"] = [name for name, result in ran.items() if "margin_flagged" in result.centers]
        centers["margin_flagged"] = centers["margin_flagged"].eq(True)
        centers["margin_direction"] = centers["margin_direction"].fillna("")
        fits["margin_flagged"] = centers["margin_flagged"].groupby("alternative").sum()[counted["margin_"]]
        fits["margin_applies"] = fits.index.isin(counted["margin_"])

    first = next(iter(ran))
    higher_is = plans[first].settings["higher_is"]
    notes = _notes({name: [*plans[name].notes, *result.notes] for name, result in ran.items()})
    with_difference = {ran[name].link for name in ran if plans[name].settings["margin_difference"] is not None}
    if len(with_difference) > 1:
        notes.append("The margin is a difference on each link's own scale, so it is not the same under every link.")
    return Sensitivity(
        fits=fits,
        tests=stacked("tests"),
        coefficients=stacked("coefficients"),
        centers=centers,
        agreement=_agreement(centers, counted, direction_words(higher_is)),
        notes=(*_failures(errors), *notes),
        noun=noun_of(ran[first].center_column),
        mixture=stacked("mixture"),
        higher_is=higher_is,
        _source=plans[first].table.path,
    )


def _failures(errors: Mapping[str, str]) -> list[str]:
    return [f"The alternative {name!r} failed and is left out: {error}" for name, error in errors.items()]


def _attempt(plans: Mapping[str, Plan], name: str) -> _Result | str:
    """The result, or the error that stopped it."""
    try:
        return _run(plans[name])
    except InputError as error:
        return str(error)
    except Exception as error:  # whatever stops one alternative, the others' results stand
        return f"{type(error).__name__}: {error}"


def _run(plan: Plan) -> _Result:
    """The first two steps of `analyze`. A stated order is tested as well, for the table of tests."""
    formula, table, options, settings, _ = plan
    try:
        fit, selection = chosen_fit(formula, table, options, settings, None)
    except NeedsSampling:
        return _sampled(plan)
    if view_of(fit).estimate.likelihood.traced.structure.scaled_sites:
        return _sampled(plan._replace(settings=cast(Settings, settings | {"components": fit.components})))
    fit, tests, notes = (fit, selection.tests, selection.notes) if selection else _tested(fit, settings)
    flags = flag_centers(fit, settings)
    summary = {name: getattr(fit, name) for name in ("loglik", "aic", "bic", "converged")}
    return _result(view_of(flags.draws or fit), settings, flags, summary, tests, [*fit.notes, *notes, *flags.notes])


def _sampled(plan: Plan) -> _Result:
    flags = sampled_flags(plan.formula, plan.table, plan.options, plan.settings, None, predictive=0)
    return _result(view_of(flags.draws), plan.settings, flags, {}, (), flags.notes)


def _result(
    view: View,
    settings: Settings,
    flags: Flags,
    summary: dict[str, object],
    tests: Sequence[OrderTest],
    notes: list[str],
) -> _Result:
    effect, lower, upper = view.effects
    by_lfdr = flags.by_lfdr.drop(columns="close_call")
    centers = view.centers[["size", "gamma"]].join([by_lfdr, flags.by_test, flags.by_lfdr["close_call"]])
    centers = centers.assign(effect=effect, effect_lower=lower, effect_upper=upper)
    centers["grade"] = grades(view, lower, upper, settings["higher_is"])
    coefficients = pd.concat([view.coefficients, view.center_coefficients])
    try:
        centers[_RATES] = ratio_table(view)[0][_RATES]
        coefficients["average_slope"] = coefficients["estimate"] * mean_slope(view)
    except InputError as error:
        centers[_RATES] = np.nan
        coefficients["average_slope"] = np.nan
        notes = [*notes, f"There are no direct rates or average slopes. {error}"]
    if not view.has_draws:
        centers.loc[has_arbitrary_gamma(view.estimate), ["effect", "effect_lower", "effect_upper", *_RATES]] = np.nan
    if has_margin(settings):
        by_margin, cautions = margin_table(view, settings)
        centers = centers.join(by_margin.filter(like="margin_"))
        notes = [*notes, *cautions]

    about = view.description | {"link": link_name(view.model.spec)}
    summary = summary | {
        "components": view.components,
        "model": in_words(view.coding.formula, about),
        "flagged": centers["flagged"].sum(),
        "outlier_flagged": centers["outlier_flagged"].sum(),
        "notes": " ".join(notes),
    }
    evidences = [{"components": test.fit.components, **evidence(test)} for test in tests]
    return _Result(
        summary=summary,
        notes=notes,
        center_column=centers.index.name,
        link=about["link"],
        tests=pd.DataFrame(evidences, columns=_TEST_COLUMNS).set_index("components"),
        coefficients=coefficients,
        mixture=view.mixture,
        centers=centers.rename_axis("center"),
    )


def _tested(fit: Fit, settings: Settings) -> tuple[Fit, tuple[OrderTest, ...], tuple[str, ...]]:
    """The fit, or a better one that its own test came upon; the tests of 1, 2, ... components up to it; their notes."""
    if view_of(fit).description["fixed"]:
        return fit, (), ()
    fits = [*(refit(view_of(fit), count) for count in range(1, fit.components)), fit]
    tests = [
        decided_test(f, settings["alpha"], settings["bootstrap"], None)
        for f in fits
        if not why_stop(f, f.components + 1)
    ]
    notes = [note for test in tests for note in test.notes]
    notes = without(notes, NEEDS_BOOTSTRAP) if settings["bootstrap"] == 0 else notes  # they decide nothing
    return (
        next((t.fit for t in tests if t.fit.components == fit.components), fit),
        tuple(tests),
        tuple(dict.fromkeys(notes)),
    )


def _notes(by_alternative: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, after the names of the alternatives that raised it."""
    raised: dict[str, list[str]] = {}
    for name, notes in by_alternative.items():
        for note in notes:
            raised.setdefault(note, []).append(str(name))
    return [f"{', '.join(names)}: {note}" for note, names in raised.items()]


def _new_outlier_tests(centers: pd.DataFrame) -> list[str]:
    """The alternatives that can move an outlier flag. The others repeat an earlier one's p-values.

    The test never reads the number of components, the penalty or the posterior, and without covariates no prior.
    """
    p_values = centers["outlier_p_value"].unstack("alternative")
    kept = list[str]()
    for name in centers.index.unique("alternative"):
        if p_values[name].notna().any() and not any(
            np.allclose(p_values[name], p_values[other], *_SAME_P_VALUES, equal_nan=True) for other in kept
        ):
            kept.append(name)
    return kept


def _agreement(centers: pd.DataFrame, counted: Mapping[str, Sequence[str]], sides: Sequence[str]) -> pd.DataFrame:
    """A flag is robust if every alternative that is counted for its rule raises it, in the same direction."""
    columns: dict[str, object] = {}
    for rule, names in counted.items():
        words = centers[f"{rule}direction"].where(centers.index.isin(names, level="alternative"))
        counts = pd.DataFrame({side: words == side for side in sides}).groupby("center", sort=False).sum()
        robust = counts.max(axis=1) == max(len(names), 1)
        columns |= {f"{rule}flagged_by": counts.sum(axis=1), f"{rule}of": len(names), f"{rule}robust": robust}
        columns[f"{rule}direction"] = counts.idxmax(axis=1).where(robust, "")
    of_lfdr = centers[centers.index.isin(counted[""], level="alternative")]
    clear_calls = of_lfdr["direction"].where(~of_lfdr["close_call"]).groupby("center", sort=False)
    agreement = pd.DataFrame(columns)
    is_split = (agreement["flagged_by"] > 0) & ~agreement["robust"]
    clear_calls_agree = (clear_calls.size() == len(counted[""])) & (clear_calls.nunique() < 2)
    return agreement.assign(close_call=is_split & clear_calls_agree.reindex(agreement.index, fill_value=False))
