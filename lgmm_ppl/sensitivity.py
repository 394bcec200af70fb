"""`sensitivity`: one data set under several models, and the flags that survive them all."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from lgmm_ppl.analysis import analyze, chosen_fit, flag_centers
from lgmm_ppl.data.files.sources import READING, Data, read_table
from lgmm_ppl.data.formula.parser import split_effects
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, NeedsSampling, check_between, quiet, warn, without
from lgmm_ppl.fitting.description import in_words
from lgmm_ppl.fitting.fit import columns_in_use, refit
from lgmm_ppl.fitting.options import FitOptions, check_option_names
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.order.result import OrderTest
from lgmm_ppl.order.selection import decided_test, evidence, why_stop
from lgmm_ppl.order.testing import NEEDS_BOOTSTRAP
from lgmm_ppl.posterior.lfdr import Null
from lgmm_ppl.posterior.richer import sample
from lgmm_ppl.report import comparison
from lgmm_ppl.report.findings import Settings
from lgmm_ppl.report.words import noun_of
from lgmm_ppl.screening.lfdr import screen_with_notes
from lgmm_ppl.screening.measures.grades import grades
from lgmm_ppl.screening.source import Source, source_of
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.executors import Executor, run_tasks
from lgmm_ppl.support.files import StrPath, write_atomically
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.threads import serial_blas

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
_TEST_COLUMNS = ["components", "statistic", "p_value", "bootstrap_p_value", "decided_by"]


class Alternative(FitOptions, total=False):
    """The options of one alternative."""

    formula: str
    components: int | None
    alpha: float
    bootstrap: int | None
    null: Null
    posterior: bool


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(comparison.Comparison, Displayed):
    """The same data under several models, as `lgmm.sensitivity` returns it.

    Attributes
    ----------
    fits : pandas.DataFrame
        By alternative: its `model` in words, components, fit, flags and notes, or the `error` that stopped it.
        `outlier_applies` is false if it cannot move an outlier flag, since it repeats an earlier one's test.
    tests, coefficients, mixture, centers : pandas.DataFrame
        By alternative, and then by order, term, component or centre. `centers` has the `effect` with its interval, the
        `grade`, the columns of `screen`, and those of `outliers` after `outlier_`.
        `close_call` marks an lFDR within Monte Carlo error of the threshold.
    agreement : pandas.DataFrame
        By centre: how many alternatives flag it by lFDR (`flagged_by`), `of` how many that ran; whether all do so in
        the same `direction` (`robust`); and the same for the outlier test, after `outlier_`, among the alternatives
        that apply to it. `close_call` is true if Monte Carlo error alone could explain why the lFDR flags differ.
    notes : tuple of str
    """

    def write(self, folder: StrPath) -> None:
        """Write sensitivity.html and the six tables, as sensitivity-fits.csv and so on: all of them, or none.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.
        """
        write_atomically({Path(folder) / name: text for name, text in comparison.output_files(self).items()})

    def _sections(self) -> list[Section]:
        return [
            Section(comparison.headline(self)),
            Section("", comparison.flags(self)),
            *([Section(text)] if (text := comparison.not_applying_sentence(self)) else []),
            Section("Alternatives:", self.fits.drop(columns=["model", "notes", "error"])),
            Section("Mixtures:", self.mixture[["weight", "mean", "sd"]]),
            Section("Order tests:", self.tests),
        ]


@serial_blas()
def sensitivity(
    formula: str,
    data: Data,
    alternatives: Mapping[str, Alternative],
    *,
    fdr: float = 0.05,
    executor: Executor | None = None,
    **shared: Any,
) -> Sensitivity:
    """Analyse the same data under several models, and see which flags survive them all.

    Parameters
    ----------
    formula, data
        As in `lgmm.fit`.
    alternatives : dict
        From a name to its options: those of `lgmm.fit`, and any of `formula`; `components` (else chosen by
        `lgmm.select_order`); `alpha`; `bootstrap`; `null`; and `posterior` (False for the quicker plug-in lFDR).
        A formula or model with effects that `lgmm.fit` cannot integrate out goes to `lgmm.sample`.
    fdr : float
    executor : optional
        A `concurrent.futures` executor or a Dask client, to run the alternatives on.
    **shared
        Options for every alternative.

    Returns
    -------
    Sensitivity
        An alternative that fails is left out, with its error recorded.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> alternatives = {"logit": {}, "probit": {"link": "probit"}}
    >>> study = lgmm.sensitivity(sim.formula, sim.data, alternatives, posterior=False, bootstrap=0)
    >>> study.fits["components"].tolist()
    [2, 2]
    """
    check_between("fdr", fdr)
    if (
        not isinstance(alternatives, Mapping)
        or not alternatives
        or not all(isinstance(a, Mapping) for a in alternatives.values())
    ):
        raise InputError("alternatives must map names to options, as in {'logit': {}, 'probit': {'link': 'probit'}}.")
    choices = {name: {"formula": formula, **shared, **options} for name, options in alternatives.items()}
    tables = _tables(data, choices)
    results = {}
    with progress_bar("Alternatives", len(choices)) as bar:
        task = functools.partial(_attempt, tables, fdr, choices)
        for name, result in zip(choices, run_tasks(task, list(choices), executor), strict=True):
            results[name] = result
            bar.update()
    fits = pd.DataFrame(
        [result["fit"] for result in results.values()], pd.Index(results, name="alternative"), _FIT_COLUMNS
    )
    failures = [
        f"The alternative {name!r} failed and is left out: {error}" for name, error in fits["error"].dropna().items()
    ]
    if len(failures) == len(fits):
        raise InputError(" ".join(failures))
    tests, coefficients, mixture, centers = (
        pd.concat({name: result[part] for name, result in results.items() if part in result}, names=["alternative"])
        for part in ("tests", "coefficients", "mixture", "centers")
    )
    ran = {name: result for name, result in results.items() if "centers" in result}
    counted = {"": list(ran), "outlier_": _new_outlier_tests(centers)}
    fits["outlier_applies"] = fits.index.isin(counted["outlier_"])
    notes = (*failures, *_notes({name: result["notes"] for name, result in ran.items()}))
    warn(notes)
    noun = noun_of(next(iter(ran.values()))["column"])
    return Sensitivity(fits, tests, coefficients, centers, _agreement(centers, counted), notes, noun, mixture)


def _tables(data: Data, choices: Mapping[str, Mapping[str, Any]]) -> dict[str, Table | InputError]:
    """How a file is read depends on the columns in use, so alternatives share a table only if they would read alike."""

    @functools.cache
    def read(wanted: tuple[str, ...], **reading: str | None) -> Table:
        return read_table(data, wanted, **reading)

    tables: dict[str, Table | InputError] = {}
    for name, options in choices.items():
        try:
            wanted = columns_in_use(options["formula"], options)
            tables[name] = read(tuple(wanted), **{option: options.get(option) for option in READING})
        except InputError as error:
            tables[name] = error
    return tables


def _attempt(
    tables: Mapping[str, Table | InputError], fdr: float, choices: Mapping[str, Mapping[str, Any]], name: str
) -> dict[str, Any]:
    if isinstance(table := tables[name], InputError):
        return {"fit": {"error": str(table)}}
    try:
        with quiet():
            return _run(table, fdr, **choices[name])
    except Exception as error:  # whatever stops one alternative, the others' results stand
        return {"fit": {"error": str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"}}


def _run(table: Table, fdr: float, formula: str, **options: Any) -> dict[str, Any]:
    """The first two steps of `analyze`. A stated order is tested as well, for the table of tests."""
    defaults = {name: inspect.signature(analyze).parameters[name].default for name in Settings.__annotations__}
    stated = {name: options.pop(name) for name in defaults if name in options and name in Alternative.__annotations__}
    settings = cast(Settings, defaults | stated | {"fdr": fdr})
    check_option_names(options)
    try:
        fit, selection = chosen_fit(formula, table, settings, None, cast(FitOptions, options))
    except InputError as error:
        if not (isinstance(error, NeedsSampling) or options.get("model")):
            raise
        if options.get("model") and settings["components"] is None:
            raise InputError(f"{error} To sample the model instead, state its components.") from error
        return _sampled(formula, table, settings, options)
    if estimate_of(fit).likelihood.traced.structure.scaled_sites:
        return _sampled(formula, table, cast(Settings, settings | {"components": fit.components}), options)
    fit, tests, notes = (fit, selection.tests, selection.notes) if selection else _tested(fit, settings)
    found = flag_centers(fit, settings, flags_only=True)
    flags = found.by_lfdr.drop(columns="close_call").join([found.by_test, found.by_lfdr["close_call"]])
    summary = {name: getattr(fit, name) for name in _FIT_COLUMNS[:5]}
    return _result(
        source_of(found.draws or fit), fit.formula, summary, flags, tests, (*fit.notes, *notes, *found.notes)
    ) | {
        "coefficients": pd.concat([fit.coefficients, fit.center_coefficients]),
        "mixture": fit.mixture,
    }


def _sampled(formula: str, table: Table, settings: Settings, options: dict[str, Any]) -> dict[str, Any]:
    """Estimates are posterior means, and standard errors are posterior sds."""
    components, notes = settings["components"], []
    if components is None:
        plain = options | {
            "priors": {name: x for name, x in (options.get("priors") or {}).items() if " | " not in name}
        }
        components = chosen_fit(split_effects(formula, None)[0], table, settings, None, cast(FitOptions, plain))[
            0
        ].components
        notes.append("The number of components was chosen for the model without the further effects.")
    null = settings["null"] if components > 1 else None
    draws = sample(formula, table, components, null=null, predictive=0, **options)
    flags, cautions = screen_with_notes(source_of(draws), settings["fdr"], null, None)
    flags = flags.assign(outlier_p_value=np.nan, outlier_flagged=False, outlier_direction="")
    estimates, fit = draws.parameters.rename(columns={"mean": "estimate", "sd": "se"}), draws.fit
    notes += [*draws.notes, *(cautions if components > 1 else [])]
    found = _result(source_of(draws), formula, {"components": components}, flags, (), notes)
    if options.get("model"):
        found["fit"]["model"] = f"{formula}; {getattr(options['model'], '__name__', 'a model of your own')}"
    parts = {
        part: estimates.loc[[f"{part}[{c}]" for c in fit.mixture.index], "estimate"].to_numpy()
        for part in ("weight", "mean", "sd")
    }
    return found | {
        "coefficients": estimates.loc[
            estimates.index.isin(model_of(fit).coding.names), ["estimate", "se", "lower", "upper"]
        ],
        "mixture": pd.DataFrame(parts, fit.mixture.index),
    }


def _result(
    source: Source,
    formula: str,
    summary: dict[str, Any],
    flags: pd.DataFrame,
    tests: Sequence[OrderTest],
    notes: Sequence[str],
) -> dict[str, Any]:
    fit, (effect, lower, upper) = source.fit, source.deviations
    evidences = [{"components": test.fit.components, **evidence(test)} for test in tests]
    centers = (
        fit.centers[["size", "gamma"]].assign(**({"gamma": source.mean_gamma} if source.is_richer else {})).join(flags)
    )
    centers = centers.assign(
        effect=effect, effect_lower=lower, effect_upper=upper, grade=grades(fit, lower, upper, None)
    )
    counts = flags[["flagged", "outlier_flagged"]].sum()
    return {
        "fit": {**summary, "model": in_words(formula, model_of(fit).description), **counts, "notes": " ".join(notes)},
        "notes": notes,
        "tests": pd.DataFrame(evidences, columns=_TEST_COLUMNS).set_index("components"),
        "centers": centers.rename_axis("center"),
        "column": fit.centers.index.name,
    }


def _tested(fit: Fit, settings: Settings) -> tuple[Fit, tuple[OrderTest, ...], tuple[str, ...]]:
    """The fit, or a better one that its own test came upon; the tests of 1, 2, ... components up to it; their notes."""
    if model_of(fit).description["fixed"]:
        return fit, (), ()
    fits = [*(refit(fit, count) for count in range(1, fit.components)), fit]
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
    p_values, kept = centers["outlier_p_value"].unstack("alternative"), list[str]()
    for name in centers.index.unique("alternative"):
        if p_values[name].notna().any() and not any(
            np.allclose(p_values[name], p_values[other], *_SAME_P_VALUES, equal_nan=True) for other in kept
        ):
            kept.append(name)
    return kept


def _agreement(centers: pd.DataFrame, counted: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """A flag is robust if every alternative that is counted for its rule raises it, in the same direction."""
    columns: dict[str, object] = {}
    for rule, names in counted.items():
        words = centers[f"{rule}direction"].where(centers.index.isin(names, level="alternative"))
        counts = pd.DataFrame({side: words == side for side in ("lower", "higher")}).groupby("center", sort=False).sum()
        robust = counts.max(axis=1) == max(len(names), 1)
        columns |= {f"{rule}flagged_by": counts.sum(axis=1), f"{rule}of": len(names), f"{rule}robust": robust}
        columns[f"{rule}direction"] = counts.idxmax(axis=1).where(robust, "")
    sides = centers["direction"].where(~centers["close_call"]).groupby("center", sort=False)
    agreement = pd.DataFrame(columns)
    is_split = (agreement["flagged_by"] > 0) & ~agreement["robust"] & (sides.size() == agreement["of"])
    return agreement.assign(close_call=is_split & (sides.nunique() < 2))
