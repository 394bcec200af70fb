"""`analyze`: the whole method in one call."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.data.formula.parser import split_effects
from lgmm_ppl.data.table import Table
from lgmm_ppl.data.values import as_labels
from lgmm_ppl.errors import InputError, NeedsSampling, check_between, check_count, warn
from lgmm_ppl.fitting.fit import fit_prepared, refit
from lgmm_ppl.fitting.options import Option, Options
from lgmm_ppl.fitting.prepare import prepare, read
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.simulation import Simulator
from lgmm_ppl.fitting.view import Null, View, view_of
from lgmm_ppl.model.families import FAMILIES
from lgmm_ppl.order.result import OrderSelection
from lgmm_ppl.order.selection import MAX_ORDER, SelectionRule, select
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import checked_null, null_components
from lgmm_ppl.posterior.sample import sampled, without_priors_on_effects
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampler.routes import USABLE_MISMATCH
from lgmm_ppl.posterior.sampling import posterior_of
from lgmm_ppl.power import affordable_replicates, power_of
from lgmm_ppl.report import export
from lgmm_ppl.report.findings import Findings, Settings, as_shown
from lgmm_ppl.report.named import MOST_LISTED, changed_centers, named_centers
from lgmm_ppl.report.verdict import parts as verdict
from lgmm_ppl.report.verdict.within import misfit_note
from lgmm_ppl.screening.associations import association_notes
from lgmm_ppl.screening.conventional import Conventions, conventional_table, has_conventional_rules
from lgmm_ppl.screening.directions import direction_words
from lgmm_ppl.screening.error_rates import Study, planted_effects
from lgmm_ppl.screening.margin import exceedance_with_notes, has_ratios, margin_in_gamma
from lgmm_ppl.screening.measures.grades import against_target, expected_wrong, grades
from lgmm_ppl.screening.measures.ranks import rank_table
from lgmm_ppl.screening.measures.ratios import ratio_table
from lgmm_ppl.screening.outliers import outlier_table, outlier_test
from lgmm_ppl.screening.screen import screen_with_notes
from lgmm_ppl.screening.shape import shape_of
from lgmm_ppl.screening.usual.detectable import Detectable, detectable
from lgmm_ppl.screening.usual.tails import OutlierTest
from lgmm_ppl.screening.within.changes import changes_with_notes
from lgmm_ppl.screening.within.figures import unit_figures
from lgmm_ppl.screening.within.misfit import Misfit, misfit
from lgmm_ppl.screening.within.trends import FEWEST_PERIODS, trend_table
from lgmm_ppl.screening.within.units import unit_outlier_test, variation
from lgmm_ppl.support.display import Displayed, Section, sections_of
from lgmm_ppl.support.executors import Executor
from lgmm_ppl.support.files import StrPath
from lgmm_ppl.support.limits import MAX_COMPONENTS, MAX_DRAW_CELLS
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.public import public
from lgmm_ppl.support.threads import side_thread

DEFAULTS = Settings(
    components=None,
    alpha=0.05,
    max_components=MAX_ORDER,
    halve_alpha=False,
    bootstrap=None,
    fdr=0.05,
    null=None,
    margin_ratio=None,
    margin_difference=None,
    higher_is=None,
    posterior=True,
    draws=1000,
    target_accept=0.9,
    names=None,
    target=None,
    center=None,
    power=None,
    title=None,
    outcome=None,
)
# The sampler's defaults
_CHAINS = 4
_WARMUP = 300
# In a chain; both are choices
_FEWEST_DRAWS = 100
_PREDICTIVE_DRAWS = 25
_PLUG_IN = "grades, intervals and lFDR treat the estimated mixture as known."
_OVERLAP = "When components overlap, lFDR's real false discovery rate can then be several times the stated one."


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Findings, Displayed):
    """What `lgmm.analyze` found.

    Attributes
    ----------
    centers : pandas.DataFrame
        As in centers.csv: the columns of `fit.centers`, `screen` and `standardized_ratios`; `lfdr_plugin`; `effect`
        with its interval; those of `outliers` after `outlier_`; `rank`, `rank_lower`, `rank_upper` and `reliability`;
        `grade`, which says whether the interval of `effect` lies to one side of 0;
        and with a margin those of `exceedance`, its flags as `margin_flagged` and `margin_direction`.
        `cases` and `crude_rate`; and `name` and `target_grade` if they were asked for. With periods there are
        `observed_earlier` and `expected_earlier`, and the columns of `changes` and `trends` after `change_`
        and `trend_`.
    units : pandas.DataFrame
        As in units.csv: `fit.units` with `cases`, `observed`, `expected` and `crude_rate`. Units also have a `grade`,
        and the columns of their outlier test after `outlier_`.
    fit, gaussian : Fit or None
        The fit of the chosen order, and the one-component fit. A model that could only be sampled has neither. Its
        estimates are posterior means, its `units` are empty, and its outlier columns flag nobody.
    selection : OrderSelection or None
        None if the order was stated, or the model could only be sampled.
    draws : Draws or None
    conventional : pandas.DataFrame or None
        `lgmm.conventional_rules`, where they apply.
    power : Power or None
    settings : dict
    notes : tuple of str
    """

    @public
    def write(self, folder: StrPath) -> None:
        """Write report.html, centers.csv, coefficients.csv, summary.json and fit.json: all of them, or none.

        With units or periods there is also units.csv, and a model that could only be sampled has neither that nor
        fit.json. An earlier run's file that this run does not have is removed, unless it has been changed or was this
        analysis's input. The input is never overwritten.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.
        """
        export.write(self, Path(folder))

    def _sections(self) -> list[Section]:
        shown = as_shown(self)
        _, *answers = verdict.paragraphs(shown)
        named = named_centers(shown)
        caption = f"The first {MOST_LISTED}:" if len(named) > MOST_LISTED else ""
        sections = [Section(verdict.first_screen(shown)), Section(caption, named.head(MOST_LISTED))]
        if "change_flagged" in self.centers and self.centers["change_flagged"].any():
            sections.append(Section("Changed in the latest period:", changed_centers(shown).head(MOST_LISTED)))
        answers.append(f"Ranks: {verdict.ranks_sentence(shown)}")
        sections.append(Section("\n\n".join(answers)))
        for part in (self.fit or self.draws, self.selection):
            if part:
                sections += sections_of(part)
        return sections


@public
def analyze(
    formula: str,
    data: Data,
    *,
    center: str | None = None,
    components: int | None = None,
    alpha: float = DEFAULTS["alpha"],
    max_components: int = DEFAULTS["max_components"],
    halve_alpha: bool = False,
    bootstrap: int | None = None,
    fdr: float = DEFAULTS["fdr"],
    null: Null = None,
    margin_ratio: float | None = None,
    margin_difference: float | None = None,
    higher_is: str | None = None,
    title: str | None = None,
    outcome: str | None = None,
    names: str | None = None,
    target: float | None = None,
    power: float | None = None,
    posterior: bool = True,
    draws: int = DEFAULTS["draws"],
    target_accept: float = DEFAULTS["target_accept"],
    executor: Executor | None = None,
    **options: Option,
) -> Analysis:
    """Run the whole analysis: the fit, the order tests, the posterior, every flag, grades and ranks.

    The outlier test always runs. The lFDR rule needs two components or more, and the margin rule needs a margin.

    A formula or model that `lgmm.fit` cannot integrate goes to `lgmm.sample`. The order and outlier tests then do not
    apply, and the number of components is chosen for the formula with the centre's intercept alone.

    Parameters
    ----------
    formula, data
        As in `lgmm.fit` or `lgmm.sample`.
    center : str, optional
        The grouping that is compared, if the formula has several. The default is the first.
    components : int, optional
        State the number of components instead of testing for it.
    alpha, max_components, halve_alpha, bootstrap, executor
        As in `lgmm.select_order`.
    fdr, null, higher_is
        As in `lgmm.screen`.
    margin_ratio, margin_difference : float, optional
        Also flag the centres beyond this margin, as `lgmm.exceedance` does.
    title : str, optional
        For the report, its cards and the printed verdict.
    outcome : str, optional
        What was counted or measured, in the reader's words, such as "first caesareans". It follows "the rate of" or
        "the average".
    names : str, optional
        A column of names to show for the centres' codes. A centre's name is that of its latest period.
    target : float, optional
        Also grade each centre's `direct_rate` against this rate, such as 0.15. With a publisher's expected counts as
        the offset, give 1.
    power : float, optional
        Also say what could have been found, as `lgmm.power` does for this ratio, such as 2. With the identity or probit
        link it is a difference in gamma. It runs 200 replicates, or as few as 50 where a fit is slow.
    posterior : bool
        False skips sampling and uses the paper's plug-in rule, whose error rate is not assured.
    draws, target_accept
        As in `lgmm.sample_posterior`.
    **options
        Those of `lgmm.fit`.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> result = lgmm.analyze(sim.formula, sim.data, higher_is="worse", bootstrap=0)
    >>> result.fit.components
    2
    >>> result.write("results")
    """
    settings = Settings(
        components=components,
        alpha=alpha,
        max_components=max_components,
        halve_alpha=halve_alpha,
        bootstrap=bootstrap,
        fdr=fdr,
        null=null,
        margin_ratio=margin_ratio,
        margin_difference=margin_difference,
        higher_is=higher_is,
        posterior=posterior,
        draws=draws,
        target_accept=target_accept,
        names=names,
        target=target,
        center=center,
        power=power,
        title=title,
        outcome=outcome,
    )
    stated = Options.of(**options)
    check_settings(settings, stated)
    table = read(formula, data, stated, more=[names] if names else [])
    row_names = None if names is None else as_labels(table.column(names))
    fit: Fit | None
    with progress_bar("Fitting and testing", 3, delay=0) as bar:
        try:
            fit, selection = chosen_fit(formula, table, stated, settings, executor)
        except NeedsSampling as error:
            if not posterior:
                raise NeedsSampling(f"{error} To analyze it, leave the posterior on.") from None
            if power is not None:
                raise NeedsSampling(f"{error} To analyze it, leave out power, which needs a fit.") from None
            fit = selection = None
        planned = _power_study(view_of(fit), settings) if fit and power is not None else None
        bar.set_description("Posterior", refresh=False)
        bar.update()
        if fit:
            _check_target(target, view_of(fit))
            gaussian = selection.fits[0] if selection else _one_component(fit)
            flags = flag_centers(fit, settings, gaussian=gaussian)
        else:
            gaussian = None
            flags = sampled_flags(formula, table, stated, settings, executor, _PREDICTIVE_DRAWS)
            _check_target(target, view_of(flags.draws))
        bar.set_description("Screening", refresh=False)
        bar.update()
        result = _analysis(fit, gaussian, selection, flags, settings, row_names)
    if planned:
        study, labels = planned
        rates = power_of(study, labels, affordable_replicates(study), executor)
        result = dataclasses.replace(result, power=rates, notes=(*result.notes, *rates.notes))
    warn(result.notes)
    return result


def check_settings(settings: Settings, options: Options) -> None:
    check_between("fdr", settings["fdr"])
    check_between("target_accept", settings["target_accept"])
    check_count("draws", settings["draws"], 10, 10**6)
    direction_words(settings["higher_is"])
    if settings["components"] is not None:
        check_count("components", settings["components"], 1, MAX_COMPONENTS)
        if settings["components"] > 1 and settings["null"] is not None:
            checked_null(settings["null"], settings["components"])
    _selection_rule(settings)
    link = stated_link(options)
    _margin(settings, link)
    if settings["power"] is not None:
        _planted(settings["power"], link)
    if settings["target"] is not None:
        check_between("target", settings["target"], -np.inf, np.inf)
    for name, text in (("title", settings["title"]), ("outcome", settings["outcome"])):
        if text is not None and not (isinstance(text, str) and text.strip()):
            raise InputError(f"{name} must be some words, not {text!r}.")
    if not isinstance(settings["names"], str | None):
        raise InputError(f"names must be the name of a column, not {type(settings['names']).__name__}.")


def stated_link(options: Options) -> object:
    """It is None for a user's model."""
    if options.model.model is not None:
        return None
    return options.model.link or next(iter(FAMILIES[options.model.family].links))


def _selection_rule(settings: Settings) -> SelectionRule:
    return SelectionRule(
        alpha=settings["alpha"],
        max_components=settings["max_components"],
        halve_alpha=settings["halve_alpha"],
        bootstrap=settings["bootstrap"],
    )


def has_margin(settings: Settings) -> bool:
    return settings["margin_ratio"] is not None or settings["margin_difference"] is not None


def _margin(settings: Settings, link: object) -> float | None:
    """On gamma's scale."""
    if not has_margin(settings):
        return None
    return margin_in_gamma(settings["margin_ratio"], settings["margin_difference"], link)


def _planted(power: float | None, link: object) -> tuple[pd.Index, tuple[float, ...]]:
    check_between("power", power, 0 if has_ratios(link) else -np.inf, np.inf)
    return planted_effects(power, None, link) if has_ratios(link) else planted_effects(None, power, link)


def _power_study(view: View, settings: Settings) -> tuple[Study, pd.Index]:
    """It refuses a model that cannot be simulated from, so it is made before the posterior is sampled."""
    link = view.description["link"]
    labels, effects = _planted(settings["power"], link)
    study = Study(
        simulator=Simulator.of(view),
        effects=effects,
        margin=_margin(settings, link),
        fdr=settings["fdr"],
        seed=view.description["seed"],
        null=_null(settings, view.components),
    )
    return study, labels


def _check_target(target: float | None, view: View) -> None:
    if target is not None and view.outcome_type == "events" and not 0 < target < 1:
        raise InputError(f"target must be a proportion for this outcome, such as 0.15 for 15%, not {target:g}.")


def chosen_fit(
    formula: str, table: Table, options: Options, settings: Settings, executor: Executor | None
) -> tuple[Fit, OrderSelection | None]:
    """The first step of an analysis: the fit of the stated order, or of the one that the tests choose."""
    components = settings["components"]
    if components is not None:
        return fit_prepared(prepare(formula, table, options, components, center=settings["center"]), components), None
    prepared = prepare(formula, table, options, 1, center=settings["center"])
    selection = select(prepared, _selection_rule(settings), executor)
    return selection.fit, selection


def simpler_fit(
    formula: str, table: Table, options: Options, settings: Settings, executor: Executor | None
) -> tuple[Fit, OrderSelection | None]:
    """The same, of the formula with the centre's intercept alone."""
    simpler, _ = split_effects(formula, settings["center"])
    model = dataclasses.replace(options.model, priors=without_priors_on_effects(options.model.priors))
    return chosen_fit(simpler, table, dataclasses.replace(options, model=model), settings, executor)


class Further(NamedTuple):
    """The tests that only a report needs, and that need no draws."""

    over_time: tuple[pd.DataFrame, ...] = ()  # those of `changes` and `trends`, after change_ and trend_
    detectable: Detectable | None = None
    notes: tuple[str, ...] = ()


class Flags(NamedTuple):
    """What the second step of an analysis gives."""

    draws: Draws | None
    test: OutlierTest
    by_lfdr: pd.DataFrame  # the columns of `screen`, and `close_call`
    by_test: pd.DataFrame  # those of `outliers`, after outlier_
    notes: list[str]
    misfit: Misfit | None
    further: Further = Further()


def flag_centers(fit: Fit, settings: Settings, *, gaussian: Fit | None = None) -> Flags:
    """The second step: the posterior and both rules' flags. Given the one-component fit, also what a report needs."""
    view = view_of(fit)
    null = _null(settings, fit.components)
    null_components(fit, null)
    unfit = misfit(view)
    notes = [misfit_note(view, unfit)] if unfit else []
    notes += association_notes(view)
    draws = None

    def tests() -> tuple[OutlierTest, list[str], Further]:
        test, doubts = outlier_test(view)
        return test, doubts, _further(view, gaussian, test, settings) if gaussian else Further()

    with side_thread() as aside:
        testing = aside.submit(tests)  # while the sampler compiles, which takes only one core
        if fit.components > 1 or has_margin(settings) or gaussian:
            draws, cautions = _sample(fit, settings, null, _PREDICTIVE_DRAWS if gaussian else 0)
            notes += cautions
        test, doubts, further = testing.result()
    return _flags(view_of(draws or fit), draws, test, settings, notes + doubts, unfit)._replace(further=further)


def _further(view: View, gaussian: Fit, test: OutlierTest, settings: Settings) -> Further:
    fdr = settings["fdr"]
    over_time = []
    notes: list[str] = []
    if view.coding.period:
        changed, notes = changes_with_notes(view, fdr, settings["higher_is"])
        over_time.append(changed.add_prefix("change_"))
    if len(view.coding.periods) >= FEWEST_PERIODS:
        over_time.append(trend_table(view, fdr, settings["higher_is"]).add_prefix("trend_"))
    reach = None
    if test.tested.any() and not (test.q_values <= fdr).any() and settings["power"] is None:
        reach = detectable(view_of(gaussian), test, fdr)
    return Further(tuple(over_time), reach, tuple(notes))


def sampled_flags(
    formula: str, table: Table, options: Options, settings: Settings, executor: Executor | None, predictive: int
) -> Flags:
    """Both steps, for a model that can only be sampled."""
    components = settings["components"]
    notes = []
    if components is None and options.model.model:
        components = 1
        notes.append("The model was sampled with one component, since the order tests do not apply. State any other.")
    elif components is None:
        fit, _ = simpler_fit(formula, table, options, settings, executor)
        components = fit.components
        notes.append("The number of components was chosen for the model without the further effects.")
    if options.model.model:  # which need not be able to simulate its outcome
        predictive = 0
    null = _null(settings, components)
    draws = sampled(formula, table, options, components, settings["center"], _sampler(settings), null, predictive)
    view = view_of(draws)
    return _flags(view, draws, OutlierTest.of_nobody(len(view.centers)), settings, [*notes, *draws.notes], None)


def _flags(
    view: View, draws: Draws | None, test: OutlierTest, settings: Settings, notes: list[str], unfit: Misfit | None
) -> Flags:
    fdr = settings["fdr"]
    higher_is = settings["higher_is"]
    by_lfdr, cautions = screen_with_notes(view, fdr, _null(settings, view.components), higher_is)
    if view.components > 1:  # with one, nobody asked for an lFDR
        notes = notes + cautions
    by_test = outlier_table(test, view, fdr, higher_is).add_prefix("outlier_")
    return Flags(draws=draws, test=test, by_lfdr=by_lfdr, by_test=by_test, notes=notes, misfit=unfit)


def _null(settings: Settings, components: int) -> Null:
    return settings["null"] if components > 1 else None


def _sampler(settings: Settings) -> Sampler:
    return Sampler(_CHAINS, _WARMUP, settings["draws"], settings["target_accept"])


def _sample(fit: Fit, settings: Settings, null: Null, predictive: int) -> tuple[Draws | None, list[str]]:
    """Past a size limit, take fewer draws or none rather than lose the fit and tests already done."""
    plug_in = f"{_PLUG_IN} {_OVERLAP}" if fit.components > 1 else _PLUG_IN
    if not settings["posterior"]:
        return None, [f"Sampling was skipped, so {plug_in}"]
    notes = []
    sampler = _sampler(settings)
    affordable = MAX_DRAW_CELLS // (_CHAINS * len(fit.centers))
    if _FEWEST_DRAWS <= affordable < sampler.draws:
        notes.append(f"Each chain has {affordable} draws, not {sampler.draws:,}, to stay within the memory limit.")
        sampler = sampler._replace(draws=affordable)
    try:
        draws = posterior_of(fit, sampler, null, predictive, view_of(fit).description["seed"])
    except InputError as error:
        return None, [*notes, str(error), f"Sampling was skipped, so {plug_in}"]
    if not (mismatch := draws.idata.posterior.attrs["log_weight_sd"]) < USABLE_MISMATCH:
        text = (
            "The draws were not used, because they are far from the true posterior (log weights with sd "
            f"{mismatch:.2g}). So {plug_in}"
        )
        return None, [*notes, text]
    return draws, [*notes, *draws.notes]


def _analysis(
    fit: Fit | None,
    gaussian: Fit | None,
    selection: OrderSelection | None,
    flags: Flags,
    settings: Settings,
    row_names: pd.Series | None,
) -> Analysis:
    """The third step: every measure of the centres and their units."""
    view = view_of(flags.draws or fit)
    centers, cautions = _center_table(view, flags, settings)
    units, doubts = _unit_table(view, settings)
    if row_names is not None:
        centers["name"] = _latest_names(view, row_names)
    if view.coding.period and len(units):
        earlier = units[["observed", "expected"]].drop(view.coding.periods[-1], level=1)
        totals = earlier.groupby(level=0).sum().reindex(centers.index, fill_value=0)
        centers = centers.join(totals.add_suffix("_earlier"))
    smoothed_rates = units.pop("smoothed_rate") if "smoothed_rate" in units else None
    notes = [*(fit.notes if fit else ()), *(selection.notes if selection else ()), *flags.notes, *cautions, *doubts]

    conventional = shares = None
    if gaussian and "expected" in centers:
        if has_conventional_rules(view):
            conventional = conventional_table(view.plugin, Conventions())
        if view.coding.unit:
            shares = variation(view.plugin)
    return Analysis(
        fit=fit,
        gaussian=gaussian,
        selection=selection,
        draws=flags.draws,
        centers=centers,
        settings=settings,
        notes=tuple(dict.fromkeys(notes)),
        conventional=conventional,
        detectable=flags.further.detectable,
        shape=shape_of(view),
        wrong_grades=expected_wrong(view, centers["grade"].to_numpy(), settings["higher_is"]),
        units=units,
        variation=shares,
        misfit=flags.misfit,
        smoothed_rates=smoothed_rates,
    )


def _one_component(fit: Fit) -> Fit:
    return fit if fit.components == 1 else refit(view_of(fit), 1)


def _center_table(view: View, flags: Flags, settings: Settings) -> tuple[pd.DataFrame, list[str]]:
    """A measure that does not apply to the outcome is left out, with a note."""
    fdr = settings["fdr"]
    higher_is = settings["higher_is"]
    by_lfdr = flags.by_lfdr.drop(columns="close_call").assign(lfdr_plugin=np.nan)
    if view.has_estimate:
        at_estimates, _ = screen_with_notes(view.plugin, fdr, _null(settings, view.components), None)
        by_lfdr["lfdr_plugin"] = at_estimates["lfdr"]
    effect, lower, upper = view.effects
    parts = [view.centers, by_lfdr.assign(effect=effect, effect_lower=lower, effect_upper=upper)]
    try:
        ratios, notes = ratio_table(view)
        parts.append(ratios)
    except InputError as error:
        also = "" if settings["target"] is None else " or target grades"
        notes = [f"There are no standardized ratios{also}. {error}"]
    if has_margin(settings):
        beyond, cautions = margin_table(view, settings)
        notes += cautions
        parts.append(beyond)
    parts += [flags.by_test, *flags.further.over_time]
    notes += flags.further.notes
    parts.append(rank_table(view)[["rank", "lower", "upper"]].set_axis(["rank", "rank_lower", "rank_upper"], axis=1))
    table = pd.concat(parts, axis=1).assign(reliability=view.reliability, grade=grades(view, lower, upper, higher_is))
    table = table.assign(cases=view.totals.cases, crude_rate=view.totals.crude_rate)
    if settings["target"] is not None and "direct_rate" in table:
        table["target_grade"] = against_target(table, settings["target"], higher_is)
    return table, notes


def margin_table(view: View, settings: Settings) -> tuple[pd.DataFrame, list[str]]:
    margins = settings["margin_ratio"], settings["margin_difference"]
    table, notes = exceedance_with_notes(view, *margins, settings["fdr"], settings["higher_is"])
    return table.rename(columns={"flagged": "margin_flagged", "direction": "margin_direction"}), notes


def _unit_table(view: View, settings: Settings) -> tuple[pd.DataFrame, list[str]]:
    table = view.units
    notes = list[str]()
    if table.empty:
        return table, notes
    if view.coding.unit is not None:
        test, notes = unit_outlier_test(view.plugin)
        by_test = outlier_table(test, view, settings["fdr"], settings["higher_is"], "unit")
        table = table.join(by_test.add_prefix("outlier_"))
    try:
        return table.join(unit_figures(view, settings["higher_is"])), notes
    except InputError as error:
        return table, [*notes, f"The units have no expected totals or grades. {error}"]


def _latest_names(view: View, by_row: pd.Series) -> np.ndarray:
    """A centre that has no name keeps its code."""
    design = view.design
    rows = pd.DataFrame({"name": by_row.to_numpy(object)[design.positions], "center": design.rows.center})
    if design.rows.lag is not None:
        rows = rows.iloc[np.argsort(design.rows.lag, kind="stable")]
    names = rows.groupby("center")["name"].first()
    return np.where(names.isna(), design.labels.astype(str), names)
