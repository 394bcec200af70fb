"""`sensitivity`: one data set under several models, and the flags that survive them all."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from lgmm_ppl.data.centers import parse_center_terms
from lgmm_ppl.data.design import wanted_columns
from lgmm_ppl.data.files.sources import READING, Data, read_table
from lgmm_ppl.data.formula.parser import parse_formula
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, check_between, quiet, warn, without
from lgmm_ppl.fitting.description import in_words
from lgmm_ppl.fitting.fit import fit as fit_model
from lgmm_ppl.fitting.options import FitOptions, check_option_names
from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.order.selection import decided_test, evidence, select_order, why_stop
from lgmm_ppl.order.testing import NEEDS_BOOTSTRAP
from lgmm_ppl.posterior.lfdr import Null
from lgmm_ppl.posterior.sampling import sample_posterior
from lgmm_ppl.report import comparison
from lgmm_ppl.screening.lfdr import screen_with_notes
from lgmm_ppl.screening.outliers import outlier_table, outlier_test
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.executors import Executor, run_tasks
from lgmm_ppl.support.files import StrPath, write_atomically
from lgmm_ppl.support.progress import progress_bar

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
    tests, coefficients, centers : pandas.DataFrame
        By alternative, and then by order, term or centre. `centers` has the columns of `screen`, and those of
        `outliers` after `outlier_`.
    agreement : pandas.DataFrame
        By centre: how many alternatives flag it by lFDR (`flagged_by`), `of` how many that ran; whether all do so in
        the same `direction` (`robust`); and the same for the outlier test, after `outlier_`.
    notes : tuple of str
    """

    def write(self, folder: StrPath) -> None:
        """Write sensitivity.html and the five tables, as sensitivity-fits.csv and so on: all of them, or none.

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
            Section("Alternatives:", self.fits.drop(columns=["model", "notes", "error"])),
            Section("Order tests:", self.tests),
        ]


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
    tests, coefficients, centers = (
        pd.concat({name: result[part] for name, result in results.items() if part in result}, names=["alternative"])
        for part in ("tests", "coefficients", "centers")
    )
    notes = (*failures, *(f"{name}: {note}" for name, note in fits["notes"].dropna().items() if note))
    warn(notes)
    return Sensitivity(fits, tests, coefficients, centers, _agreement(centers, len(fits) - len(failures)), notes)


def _tables(data: Data, choices: Mapping[str, Mapping[str, Any]]) -> dict[str, Table | InputError]:
    """How a file is read depends on the columns in use, so alternatives share a table only if they would read alike."""

    @functools.cache
    def read(wanted: tuple[str, ...], **reading: str | None) -> Table:
        return read_table(data, wanted, **reading)

    tables: dict[str, Table | InputError] = {}
    for name, options in choices.items():
        try:
            terms = parse_center_terms(options.get("center_terms"))
            wanted = wanted_columns(parse_formula(options["formula"]), terms, options.get("known_se"))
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


def _run(
    table: Table,
    fdr: float,
    formula: str,
    components: int | None = None,
    alpha: float = 0.05,
    bootstrap: int | None = None,
    null: Null = None,
    posterior: bool = True,
    **options: Unpack[FitOptions],
) -> dict[str, Any]:
    check_option_names(options)
    if components is None:
        selection = select_order(formula, table, alpha, bootstrap=bootstrap, **options)
        fit, tests, notes = selection.fit, list(selection.tests), list(selection.notes)
    else:
        fit = fit_model(formula, table, components, **options)
        tests = [] if why_stop(fit, components + 1) else [decided_test(fit, alpha, bootstrap, None)]
        fit, notes = (tests[0].fit, list(tests[0].notes)) if tests else (fit, [])
        notes = without(notes, NEEDS_BOOTSTRAP) if bootstrap == 0 else notes  # that test decides nothing
    draws = (
        sample_posterior(fit, predictive=0, seed=options.get("seed", 0)) if posterior and fit.components > 1 else None
    )
    flags, cautions = screen_with_notes(draws or fit, fdr, null if fit.components > 1 else None, None)
    notes += cautions if fit.components > 1 else []
    test, doubts = outlier_test(fit)
    flags = flags.join(outlier_table(test, fit, fdr, None).add_prefix("outlier_"))
    summary = {name: getattr(fit, name) for name in _FIT_COLUMNS[:5]}
    evidences = [{"components": test.fit.components, **evidence(test)} for test in tests]
    return {
        "fit": {
            **summary,
            "model": in_words(fit.formula, model_of(fit).description),
            **flags[["flagged", "outlier_flagged"]].sum(),
            "notes": " ".join([*fit.notes, *notes, *(draws.notes if draws else ()), *doubts]),
        },
        "tests": pd.DataFrame(evidences, columns=_TEST_COLUMNS).set_index("components"),
        "coefficients": pd.concat([fit.coefficients, fit.center_coefficients]),
        "centers": fit.centers[["size", "gamma"]].join(flags).rename_axis("center"),
    }


def _agreement(centers: pd.DataFrame, ran: int) -> pd.DataFrame:
    """A flag is robust if every alternative raises it, in the same direction."""
    columns: dict[str, object] = {}
    for rule in ("", "outlier_"):
        sides = {side: centers[f"{rule}direction"] == side for side in ("lower", "higher")}
        counts = pd.DataFrame(sides).groupby("center", sort=False).sum()
        robust = counts.max(axis=1) == ran
        columns |= {f"{rule}flagged_by": counts.sum(axis=1), "of": ran, f"{rule}robust": robust}
        columns[f"{rule}direction"] = counts.idxmax(axis=1).where(robust, "")
    return pd.DataFrame(columns)
