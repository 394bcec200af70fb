"""`analyze`: the whole method in one call."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.errors import InputError, check_between, check_count, quiet, warn
from lgmm_ppl.fitting.fit import fit as fit_model
from lgmm_ppl.fitting.fit import refit
from lgmm_ppl.fitting.options import FitOptions, check_option_names
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.order.selection import MAX_ORDER, select_order
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import Null, null_components
from lgmm_ppl.posterior.sampling import sample_posterior
from lgmm_ppl.report import conclusion, export
from lgmm_ppl.report.findings import Findings, Settings
from lgmm_ppl.report.named import MOST_LISTED, named_centers
from lgmm_ppl.screening.conventional import conventional_rules
from lgmm_ppl.screening.detectable import detectable
from lgmm_ppl.screening.lfdr import screen_with_notes
from lgmm_ppl.screening.margin import exceedance, margin_in_gamma
from lgmm_ppl.screening.outliers import OutlierTest, outlier_table, outlier_test
from lgmm_ppl.screening.ranks import ranks
from lgmm_ppl.screening.ratios import ratio_table
from lgmm_ppl.screening.source import Source, deviations, fit_of, reliability
from lgmm_ppl.screening.stepup import direction_words
from lgmm_ppl.screening.totals import outcome_type
from lgmm_ppl.screening.trends import trend_notes
from lgmm_ppl.support.display import Displayed, Section, sections_of
from lgmm_ppl.support.executors import Executor
from lgmm_ppl.support.files import StrPath, write_atomically
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.progress import progress_bar

_WITHOUT_POSTERIOR = (
    "Sampling was skipped, so flags and intervals treat the estimated mixture as known. When groups overlap, the real "
    "false discovery rate can then be several times the stated one."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(Findings, Displayed):
    """What `lgmm.analyze` found.

    Attributes
    ----------
    centers : pandas.DataFrame
        As in centers.csv: the columns of `fit.centers`, `screen` and `standardized_ratios`; `lfdr_plugin`; `effect`
        with its interval; those of `outliers` after `outlier_`; `rank`, `rank_lower`, `rank_upper` and `reliability`;
        and with a margin those of `exceedance`, its flags as `margin_flagged` and `margin_direction`.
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

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.
        """
        write_atomically({Path(folder) / name: text for name, text in export.output_files(self).items()})

    def _sections(self) -> list[Section]:
        headline, *answers = conclusion.paragraphs(self)
        named = named_centers(self)
        return [
            Section(headline),
            Section(f"The {MOST_LISTED} most extreme:" if len(named) > MOST_LISTED else "", named.head(MOST_LISTED)),
            Section("\n\n".join([*answers, f"Ranks: {conclusion.ranks_sentence(self)}"])),
            *sections_of(self.fit),
            *(sections_of(self.selection) if self.selection else []),
        ]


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
    posterior: bool = True,
    draws: int = 1000,
    target_accept: float = 0.9,
    executor: Executor | None = None,
    **options: Unpack[FitOptions],
) -> Analysis:
    """Run the whole analysis: the fit, the order tests, the posterior, every flag, and the ranks.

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
        posterior=posterior, draws=draws, target_accept=target_accept,
    )  # fmt: skip
    check_option_names(options)
    check_between("fdr", fdr)
    check_between("target_accept", target_accept)
    check_count("draws", draws, 10, 10**6)
    direction_words(higher_is)
    if margin_ratio is not None or margin_difference is not None:
        link = options.get("link") or ("identity" if options.get("family") == "gaussian" else None)
        margin_in_gamma(margin_ratio, margin_difference, link)

    with progress_bar("Fitting and testing", 3, delay=0) as bar, quiet(), ThreadPoolExecutor(1) as aside:
        selection = None
        if components is None:
            selection = select_order(
                formula,
                data,
                alpha,
                max_components=max_components,
                halve_alpha=halve_alpha,
                bootstrap=bootstrap,
                executor=executor,
                **options,
            )
        fit = selection.fit if selection else fit_model(formula, data, components or 0, **options)
        gaussian = selection.fits[0] if selection else fit if components == 1 else refit(fit, 1)
        null = null if fit.components > 1 else None  # there is no lFDR, as the conclusion says
        null_components(fit, null)
        notes = [*fit.notes, *(selection.notes if selection else ()), *trend_notes(fit)]
        bar.set_description("Posterior", refresh=False)
        bar.update()
        testing = aside.submit(outlier_test, fit)  # while the sampler compiles, which takes only one core
        sampled = _sample(fit, draws, target_accept, null, options.get("seed", 0), notes) if posterior else None
        notes += sampled.notes if sampled else [_WITHOUT_POSTERIOR]
        bar.set_description("Screening", refresh=False)
        bar.update()
        test, cautions = testing.result()
        notes += cautions
        centers = _center_table(sampled or fit, test, settings, notes)
        conventional = conventional_rules(fit) if "expected" in centers and outcome_type(fit) != "amounts" else None
        is_silent = "expected" in centers and not cautions and not centers["outlier_flagged"].any()
        reach = detectable(fit, test, fdr) if is_silent else None
    warn(notes)
    return Analysis(fit, gaussian, selection, sampled, centers, settings, tuple(notes), conventional, reach)


def _sample(fit: Fit, draws: int, target_accept: float, null: Null, seed: int, notes: list[str]) -> Draws | None:
    """Past a size limit, take fewer draws or none rather than lose the fit and tests already done."""
    affordable = MAX_DRAW_CELLS // (4 * len(fit.centers))
    if 100 <= affordable < draws:
        notes.append(f"Each chain has {affordable} draws, not {draws:,}, to stay within the memory limit.")
        draws = affordable
    try:
        return sample_posterior(fit, draws=draws, target_accept=target_accept, null=null, predictive=25, seed=seed)
    except InputError as error:
        notes.append(str(error))
        return None


def _center_table(source: Source, test: OutlierTest, settings: Settings, notes: list[str]) -> pd.DataFrame:
    """A measure that does not apply to the outcome is left out, with a note."""
    fit, fdr, higher_is = fit_of(source), settings["fdr"], settings["higher_is"]
    null = settings["null"] if fit.components > 1 else None
    flags, cautions = screen_with_notes(source, fdr, null, higher_is)
    notes += cautions if fit.components > 1 else []  # with one component, the conclusion says it
    effects = dict(zip(("effect", "effect_lower", "effect_upper"), deviations(source), strict=True))
    parts = [fit.centers, flags.assign(lfdr_plugin=screen_with_notes(fit, fdr, null, None)[0]["lfdr"], **effects)]
    try:
        parts.append(ratio_table(source, np.array(list(effects.values()))))
    except InputError as error:
        notes.append(f"There are no standardized ratios. {error}")
    ratio, difference = settings["margin_ratio"], settings["margin_difference"]
    if ratio is not None or difference is not None:
        beyond = exceedance(source, ratio=ratio, difference=difference, fdr=fdr, higher_is=higher_is)
        parts.append(beyond.rename(columns={"flagged": "margin_flagged", "direction": "margin_direction"}))
    parts.append(outlier_table(test, fit, fdr, higher_is).add_prefix("outlier_"))
    parts.append(ranks(source)[["rank", "lower", "upper"]].set_axis(["rank", "rank_lower", "rank_upper"], axis=1))
    return pd.concat(parts, axis=1).assign(reliability=reliability(fit))
