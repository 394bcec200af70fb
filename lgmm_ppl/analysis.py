"""`analyze`: the whole method in one call."""

import dataclasses
from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from lgmm_ppl.data.files.sources import READING, Data, read_table
from lgmm_ppl.data.values import as_labels
from lgmm_ppl.errors import InputError, check_between, check_count, quiet, warn
from lgmm_ppl.fitting.fit import columns_in_use, refit
from lgmm_ppl.fitting.fit import fit as fit_model
from lgmm_ppl.fitting.options import FitOptions, check_option_names
from lgmm_ppl.fitting.result import Fit, design_of, model_of
from lgmm_ppl.order.result import OrderSelection
from lgmm_ppl.order.selection import MAX_ORDER, select_order
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.health import USABLE_MISMATCH
from lgmm_ppl.posterior.lfdr import Null, null_components
from lgmm_ppl.posterior.sampling import sample_posterior
from lgmm_ppl.report import export
from lgmm_ppl.report.findings import Findings, Settings, as_shown
from lgmm_ppl.report.named import MOST_LISTED, changed_centers, named_centers
from lgmm_ppl.report.verdict import parts as verdict
from lgmm_ppl.report.verdict.within import misfit_note
from lgmm_ppl.screening.associations import association_notes
from lgmm_ppl.screening.conventional import conventional_rules
from lgmm_ppl.screening.lfdr import screen_with_notes
from lgmm_ppl.screening.margin import exceedance_with_notes, margin_in_gamma
from lgmm_ppl.screening.measures.grades import against_target, expected_wrong, grades
from lgmm_ppl.screening.measures.ranks import rank_table
from lgmm_ppl.screening.measures.ratios import ratio_table
from lgmm_ppl.screening.measures.reliability import reliability
from lgmm_ppl.screening.outliers import outlier_table, outlier_test
from lgmm_ppl.screening.shape import shape_of
from lgmm_ppl.screening.source import Source, source_of
from lgmm_ppl.screening.stepup import direction_words
from lgmm_ppl.screening.totals import Totals, outcome_type
from lgmm_ppl.screening.usual.detectable import detectable
from lgmm_ppl.screening.usual.tails import OutlierTest
from lgmm_ppl.screening.within.changes import changes_with_notes
from lgmm_ppl.screening.within.figures import unit_figures
from lgmm_ppl.screening.within.misfit import Misfit, misfit
from lgmm_ppl.screening.within.trends import FEWEST_PERIODS, trends
from lgmm_ppl.screening.within.units import unit_outlier_test, variation
from lgmm_ppl.support.display import Displayed, Section, sections_of
from lgmm_ppl.support.executors import Executor
from lgmm_ppl.support.files import StrPath, write_atomically
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.threads import serial_blas, side_thread

_CHAINS = 4  # the sampler's default
_FEWEST_DRAWS, _PREDICTIVE_DRAWS = 100, 25  # in a chain; both are choices
_PLUG_IN = "grades, intervals and lFDR treat the estimated mixture as known."
_OVERLAP = "When components overlap, lFDR's real false discovery rate can then be several times the stated one."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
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
    fit, gaussian : Fit
        The fit of the chosen order, and the one-component fit.
    selection : OrderSelection or None
        None if the order was stated.
    draws : Draws or None
    conventional : pandas.DataFrame or None
        `lgmm.conventional_rules`, where they apply.
    settings : dict
    notes : tuple of str
    """

    def write(self, folder: StrPath) -> None:
        """Write report.html, centers.csv, coefficients.csv, summary.json and fit.json: all of them, or none.

        With units or periods, there is also units.csv. Without them, an earlier run's units.csv is removed.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.
        """
        files = export.output_files(self)
        write_atomically({Path(folder) / name: text for name, text in files.items()}, export.stale(Path(folder), files))

    def _sections(self) -> list[Section]:
        shown = as_shown(self)
        (headline, *answers), named = verdict.paragraphs(shown), named_centers(shown)
        has_changes = "change_flagged" in self.centers and self.centers["change_flagged"].any()
        changed = (
            [Section("Changed in the latest period:", changed_centers(shown).head(MOST_LISTED))] if has_changes else []
        )
        return [
            Section(headline),
            Section(f"The first {MOST_LISTED}:" if len(named) > MOST_LISTED else "", named.head(MOST_LISTED)),
            *changed,
            Section("\n\n".join([*answers, f"Ranks: {verdict.ranks_sentence(shown)}"])),
            *sections_of(self.fit),
            *(sections_of(self.selection) if self.selection else []),
        ]


@serial_blas()
def analyze(
    formula: str,
    data: Data,
    *,
    components: int | None = None,
    alpha: float = 0.05,
    max_components: int = MAX_ORDER,
    halve_alpha: bool = False,
    bootstrap: int | None = None,
    fdr: float = 0.05,
    null: Null = None,
    margin_ratio: float | None = None,
    margin_difference: float | None = None,
    higher_is: str | None = None,
    names: str | None = None,
    target: float | None = None,
    posterior: bool = True,
    draws: int = 1000,
    target_accept: float = 0.9,
    executor: Executor | None = None,
    **options: Unpack[FitOptions],
) -> Analysis:
    """Run the whole analysis: the fit, the order tests, the posterior, every flag, grades and ranks.

    The outlier test always runs. The lFDR rule needs two components or more, and the margin rule needs a margin.

    Parameters
    ----------
    formula, data
        As in `lgmm.fit`.
    components : int, optional
        State the number of components instead of testing for it.
    alpha, max_components, halve_alpha, bootstrap, executor
        As in `lgmm.select_order`.
    fdr, null, higher_is
        As in `lgmm.screen`.
    margin_ratio, margin_difference : float, optional
        Also flag the centres beyond this margin, as `lgmm.exceedance` does.
    names : str, optional
        A column of names to show for the centres' codes. A centre's name is that of its latest period.
    target : float, optional
        Also grade each centre's `direct_rate` against this rate, such as 0.15. With a publisher's expected counts as
        the offset, give 1.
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
        components=components, alpha=alpha, max_components=max_components, halve_alpha=halve_alpha, bootstrap=bootstrap,
        fdr=fdr, null=null, margin_ratio=margin_ratio, margin_difference=margin_difference, higher_is=higher_is,
        posterior=posterior, draws=draws, target_accept=target_accept, names=names, target=target,
    )  # fmt: skip
    check_option_names(options)
    check_between("fdr", fdr)
    check_between("target_accept", target_accept)
    check_count("draws", draws, 10, 10**6)
    direction_words(higher_is)
    if margin_ratio is not None or margin_difference is not None:
        link = options.get("link") or ("identity" if options.get("family") == "gaussian" else None)
        margin_in_gamma(margin_ratio, margin_difference, link)
    if target is not None:
        check_between("target", target, -np.inf, np.inf)
    if not isinstance(names, str | None):
        raise InputError(f"names must be the name of a column, not {type(names).__name__}.")
    wanted = [*columns_in_use(formula, options), *filter(None, [names])]
    table = read_table(data, wanted, **{name: dict(options).get(name) for name in READING})  # type: ignore[arg-type]
    row_names = None if names is None else as_labels(table.column(names))

    with progress_bar("Fitting and testing", 3, delay=0) as bar, quiet():
        fit, selection = chosen_fit(formula, table, settings, executor, options)
        if target is not None and outcome_type(fit) == "events" and not 0 < target < 1:
            raise InputError(f"target must be a proportion for this outcome, such as 0.15 for 15%, not {target:g}.")
        gaussian = selection.fits[0] if selection else fit if components == 1 else refit(fit, 1)
        bar.set_description("Posterior", refresh=False)
        bar.update()
        flags = flag_centers(fit, settings)
        bar.set_description("Screening", refresh=False)
        bar.update()
        source = source_of(flags.draws or fit)
        centers, cautions = _center_table(source, flags, settings)
        units, doubts = _unit_table(source, settings)
        if row_names is not None:
            centers["name"] = _latest_names(fit, row_names)
        if model_of(fit).coding.period:
            earlier = units[["observed", "expected"]].drop(model_of(fit).coding.periods[-1], level=1)
            centers = centers.join(
                earlier.groupby(level=0).sum().reindex(centers.index, fill_value=0).add_suffix("_earlier")
            )
        smoothed = units.pop("smoothed_rate") if "smoothed_rate" in units else None
        notes = tuple(
            dict.fromkeys([*fit.notes, *(selection.notes if selection else ()), *flags.notes, *cautions, *doubts])
        )
        applies = "expected" in centers and outcome_type(fit) != "amounts" and not options.get("fixed")
        conventional = conventional_rules(fit) if applies else None
        is_silent = "expected" in centers and flags.test.tested.any() and not centers["outlier_flagged"].any()
        reach = detectable(fit, flags.test, fdr) if is_silent and not len(units) else None
        shape, wrong = shape_of(source), expected_wrong(source, centers["grade"].to_numpy(), higher_is)
        within = units, variation(fit) if model_of(fit).coding.unit and "expected" in centers else None, flags.misfit
    warn(notes)
    return Analysis(
        fit,
        gaussian,
        selection,
        flags.draws,
        centers,
        settings,
        notes,
        conventional,
        reach,
        shape,
        wrong,
        *within,
        smoothed,
    )


def chosen_fit(
    formula: str, data: Data, settings: Settings, executor: Executor | None, options: FitOptions
) -> tuple[Fit, OrderSelection | None]:
    """The first step of an analysis: the fit of the stated order, or of the one that the tests choose."""
    if settings["components"] is not None:
        return fit_model(formula, data, settings["components"], **options), None
    selection = select_order(
        formula,
        data,
        settings["alpha"],
        max_components=settings["max_components"],
        halve_alpha=settings["halve_alpha"],
        bootstrap=settings["bootstrap"],
        executor=executor,
        **options,
    )
    return selection.fit, selection


class Flags(NamedTuple):
    draws: Draws | None
    test: OutlierTest
    by_lfdr: pd.DataFrame  # the columns of `screen`, and `close_call`
    by_test: pd.DataFrame  # those of `outliers`, after outlier_
    notes: list[str]
    misfit: Misfit | None


def flag_centers(fit: Fit, settings: Settings, *, flags_only: bool = False) -> Flags:
    """The second step: the posterior and both rules' flags. With `flags_only`, nothing else is sampled."""
    fdr, higher_is, has_lfdr = settings["fdr"], settings["higher_is"], fit.components > 1
    null = settings["null"] if has_lfdr else None
    null_components(fit, null)
    unfit, draws = misfit(fit), None
    notes = [*([misfit_note(fit, unfit)] if unfit else []), *association_notes(fit)]
    with side_thread() as aside:
        testing = aside.submit(outlier_test, fit)  # while the sampler compiles, which takes only one core
        if has_lfdr or not flags_only:
            draws, cautions = _sample(fit, settings, null, 0 if flags_only else _PREDICTIVE_DRAWS)
            notes += cautions
        test, doubts = testing.result()
    by_lfdr, cautions = screen_with_notes(source_of(draws or fit), fdr, null, higher_is)
    notes += [*doubts, *(cautions if has_lfdr else [])]  # with one component, nobody asked for an lFDR
    return Flags(draws, test, by_lfdr, outlier_table(test, fit, fdr, higher_is).add_prefix("outlier_"), notes, unfit)


def _sample(fit: Fit, settings: Settings, null: Null, predictive: int) -> tuple[Draws | None, list[str]]:
    """Past a size limit, take fewer draws or none rather than lose the fit and tests already done."""
    plug_in = f"{_PLUG_IN} {_OVERLAP}" if fit.components > 1 else _PLUG_IN
    if not settings["posterior"]:
        return None, [f"Sampling was skipped, so {plug_in}"]
    notes, draws, affordable = [], settings["draws"], MAX_DRAW_CELLS // (_CHAINS * len(fit.centers))
    if _FEWEST_DRAWS <= affordable < draws:
        notes.append(f"Each chain has {affordable} draws, not {draws:,}, to stay within the memory limit.")
        draws = affordable
    accept, seed = settings["target_accept"], model_of(fit).description["seed"]
    try:
        sampled = sample_posterior(fit, draws=draws, target_accept=accept, null=null, predictive=predictive, seed=seed)
    except InputError as error:
        return None, [*notes, str(error), f"Sampling was skipped, so {plug_in}"]
    if not (mismatch := sampled.idata.posterior.attrs["log_weight_sd"]) < USABLE_MISMATCH:
        text = (
            "The draws were not used, because they are far from the true posterior (log weights with sd "
            f"{mismatch:.2g}). So {plug_in}"
        )
        return None, [*notes, text]
    return sampled, [*notes, *sampled.notes]


def _center_table(source: Source, flags: Flags, settings: Settings) -> tuple[pd.DataFrame, list[str]]:
    """A measure that does not apply to the outcome is left out, with a note."""
    fit, fdr, higher_is = source.fit, settings["fdr"], settings["higher_is"]
    plugin = screen_with_notes(Source(fit), fdr, settings["null"] if fit.components > 1 else None, None)[0]["lfdr"]
    effect, lower, upper = source.deviations
    parts = [
        fit.centers,
        flags.by_lfdr.drop(columns="close_call").assign(
            lfdr_plugin=plugin, effect=effect, effect_lower=lower, effect_upper=upper
        ),
    ]
    try:
        ratios, notes = ratio_table(source)
        parts.append(ratios)
    except InputError as error:
        notes = [
            f"There are no standardized ratios{'' if settings['target'] is None else ' or target grades'}. {error}"
        ]
    ratio, difference = settings["margin_ratio"], settings["margin_difference"]
    if ratio is not None or difference is not None:
        beyond, cautions = exceedance_with_notes(source, ratio, difference, fdr, higher_is)
        notes += cautions
        parts.append(beyond.rename(columns={"flagged": "margin_flagged", "direction": "margin_direction"}))
    parts.append(flags.by_test)
    if model_of(fit).coding.period:
        changed, cautions = changes_with_notes(fit, fdr, higher_is)
        parts.append(changed.add_prefix("change_"))
        notes += cautions
    if len(model_of(fit).coding.periods) >= FEWEST_PERIODS:
        parts.append(trends(fit, fdr, higher_is=higher_is).add_prefix("trend_"))
    parts.append(rank_table(source)[["rank", "lower", "upper"]].set_axis(["rank", "rank_lower", "rank_upper"], axis=1))
    table = pd.concat(parts, axis=1).assign(reliability=reliability(fit), grade=grades(fit, lower, upper, higher_is))
    totals = Totals(fit, source.fitted.values)
    table = table.assign(cases=totals.cases, crude_rate=totals.crude_rate)
    if settings["target"] is not None and "direct_rate" in table:
        table["target_grade"] = against_target(table, settings["target"], higher_is)
    return table, notes


def _unit_table(source: Source, settings: Settings) -> tuple[pd.DataFrame, list[str]]:
    fit, table, notes = source.fit, source.fit.units, list[str]()
    if model_of(fit).coding.unit is not None:
        test, notes = unit_outlier_test(fit)
        table = table.join(
            outlier_table(test, fit, settings["fdr"], settings["higher_is"], "unit").add_prefix("outlier_")
        )
    try:
        return table.join(unit_figures(source, settings["higher_is"])) if len(table) else table, notes
    except InputError as error:
        return table, [*notes, f"The units have no expected totals or grades. {error}"]


def _latest_names(fit: Fit, by_row: pd.Series) -> np.ndarray:
    """A centre that has no name keeps its code."""
    design = design_of(fit)
    order = np.argsort(0 * design.rows.center if design.rows.lag is None else design.rows.lag, kind="stable")
    names = pd.Series(by_row.to_numpy(object)[design.positions][order]).groupby(design.rows.center[order]).first()
    return np.where(names.isna(), design.labels.astype(str), names)
