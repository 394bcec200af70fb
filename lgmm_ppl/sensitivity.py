"""`sensitivity`: one data set under several models, and the flags that survive them all."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lgmm_ppl.data.formula import parse_formula
from lgmm_ppl.data.sources import READING, read_table
from lgmm_ppl.display import Displayed, Section
from lgmm_ppl.errors import InputError, check_between, warn
from lgmm_ppl.estimation.fitting import fit_quietly
from lgmm_ppl.order.selection import MAX_ORDER, decided_test, evidence, select_quietly, why_stop
from lgmm_ppl.parallel import run_tasks
from lgmm_ppl.posterior.sampling import sample_quietly
from lgmm_ppl.progress import progress_bar
from lgmm_ppl.screening.lfdr import screen_quietly

_FIT_COLUMNS = ["components", "loglik", "aic", "bic", "converged", "flagged", "notes", "error"]
_TEST_COLUMNS = ["components", "statistic", "p_value", "bootstrap_p_value", "decided_by"]


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    fits: pd.DataFrame  # by alternative, with the error of any that failed
    tests: pd.DataFrame  # by (alternative, components)
    coefficients: pd.DataFrame  # by (alternative, term)
    centers: pd.DataFrame  # by (alternative, center)
    agreement: pd.DataFrame  # by centre: flagged_by, of, robust, direction
    notes: tuple[str, ...]

    def _sections(self) -> list[Section]:
        flagged = self.agreement[self.agreement["flagged_by"] > 0]
        heading = (
            f"{self.agreement['robust'].sum()} of the {len(flagged)} centres ever flagged are flagged under every "
            "alternative that ran."
        )
        return [
            Section("Alternatives:", self.fits.drop(columns=["notes", "error"])),
            Section("Order tests:", self.tests),
            Section(heading),
            Section("Flags:", flagged),
        ]


def sensitivity(
    formula: str,
    data: Any,
    alternatives: Mapping[str, Mapping[str, Any]],
    *,
    fdr: float = 0.05,
    executor: Any = None,
    **shared: Any,
) -> Sensitivity:
    """Run each named alternative on the same data.

        lgmm.sensitivity(formula, df, {"logit": {}, "probit": {"link": "probit"}, "three": {"components": 3}})

    An alternative, or `shared` for all of them, holds options of `fit` and any of: `formula`; `components` (else chosen
    by `select_order`); `alpha`; `bootstrap`; `null`; `posterior` (False for the plug-in lFDR, which is quicker).
    """
    check_between("fdr", fdr)
    if (
        not isinstance(alternatives, Mapping)
        or not alternatives
        or not all(isinstance(a, Mapping) for a in alternatives.values())
    ):
        raise InputError("alternatives must map names to options, as in {'logit': {}, 'probit': {'link': 'probit'}}.")
    reading = {name: shared.pop(name) for name in READING if name in shared}
    table = read_table(data, list(parse_formula(formula).symbols.values()), **reading)
    choices = {name: {"formula": formula, **shared, **options} for name, options in alternatives.items()}
    results = {}
    with progress_bar("Alternatives", len(choices)) as bar:
        task = functools.partial(_attempt, table, fdr, choices)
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


def _attempt(table: Any, fdr: float, choices: Mapping[str, Mapping[str, Any]], name: str) -> dict[str, Any]:
    try:
        return _run(table, fdr, **choices[name])
    except Exception as error:  # whatever stops one alternative, the others' results stand
        return {"fit": {"error": str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"}}


def _run(
    table: Any,
    fdr: float,
    formula: str,
    components: int | None = None,
    alpha: float = 0.05,
    bootstrap: int | None = None,
    null: Any = None,
    posterior: bool = True,
    **options: Any,
) -> dict[str, Any]:
    if components is None:
        selection = select_quietly(formula, table, alpha, MAX_ORDER, False, bootstrap, None, options)
        fit, tests, notes = selection.fit, list(selection.tests), list(selection.notes)
    else:
        fit = fit_quietly(formula, table, components, **options)
        tests = [] if why_stop(fit, components + 1) else [decided_test(fit, alpha, bootstrap, None)]
        fit, notes = (tests[0].fit, list(tests[0].notes)) if tests else (fit, [])
    draws = sample_quietly(fit, predictive=0, seed=options.get("seed", 0)) if posterior and fit.components > 1 else None
    flags, cautions = screen_quietly(draws or fit, fdr, null if fit.components > 1 else None, None)
    summary = {name: getattr(fit, name) for name in _FIT_COLUMNS[:5]}
    evidences = [{"components": test.fit.components, **evidence(test)} for test in tests]
    return {
        "fit": {
            **summary,
            "flagged": flags["flagged"].sum(),
            "notes": " ".join([*fit.notes, *notes, *(draws.notes if draws else ()), *cautions]),
        },
        "tests": pd.DataFrame(evidences, columns=_TEST_COLUMNS).set_index("components"),
        "coefficients": fit.coefficients,
        "centers": fit.centers[["size", "gamma"]].join(flags).rename_axis("center"),
    }


def _agreement(centers: pd.DataFrame, ran: int) -> pd.DataFrame:
    """A flag is robust if every alternative raises it, in the same direction."""
    counts = {side: (centers["direction"] == side).groupby("center", sort=False).sum() for side in ("lower", "higher")}
    table = pd.DataFrame(
        {"flagged_by": counts["lower"] + counts["higher"], "of": ran, "robust": False, "direction": ""}
    )
    for side, count in counts.items():
        table.loc[count == ran, ["robust", "direction"]] = True, side
    return table
