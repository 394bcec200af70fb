"""The `lgmm` command. JAX and pandas are imported only once there is work to do."""

import argparse
import contextlib
import dataclasses
import runpy
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import lgmm_ppl as lgmm
from lgmm_ppl.errors import AnalysisWarning, InputError
from lgmm_ppl.scenarios import SCENARIOS
from lgmm_ppl.support.cache import use_compilation_cache
from lgmm_ppl.support.executors import Executor
from lgmm_ppl.support.files import check_spared, check_writable, write_atomically

_FAMILIES = "bernoulli (default), binomial, poisson, negative_binomial, gaussian, gamma or survival"


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(arguments))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)  # they are printed with the result
            options.pop("run")(**options)
    except InputError as error:
        print(f"lgmm: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("lgmm: interrupted.", file=sys.stderr)
        return 130
    return 0


def build_parser() -> argparse.ArgumentParser:
    """An option that is not given is not passed on, so the defaults are the library's own."""
    parser = argparse.ArgumentParser(
        prog="lgmm",
        description="Which hospitals, schools or other centres really differ from the rest?",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lgmm-ppl {lgmm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., None], summary: str, example: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=f"example: {example}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        sub.set_defaults(run=run)
        sub.add_argument("--seed", type=int, metavar="N", help="of all random numbers (0)")
        return sub

    analyze = command(
        "analyze",
        _analyze,
        "fit, test the number of components, flag centres and write a report",
        'lgmm analyze stays.csv --formula "died ~ age + (1 | hospital)" --out results',
    )
    _add_model_options(analyze, "for report.html, centers.csv, coefficients.csv, summary.json and fit.json")
    _add_analysis_options(analyze)
    report = analyze.add_argument_group("report")
    report.add_argument("--title", metavar="TEXT", help="for the report and its cards")
    report.add_argument("--outcome", metavar="WORDS", help='what was counted or measured, such as "first caesareans"')
    report.add_argument("--names", metavar="COLUMN", help="of names to show for the centres' codes")
    report.add_argument(
        "--target", type=float, metavar="RATE", help="also grade against this rate; 1 for a publisher's expected counts"
    )
    report.add_argument(
        "--power", type=float, metavar="R", help="also say how often R times the typical odds or rate would be found"
    )

    study = command(
        "sensitivity",
        _sensitivity,
        "see which flags survive other links, tails, penalties, priors and numbers of components",
        'lgmm sensitivity stays.csv --formula "died ~ age + (1 | hospital)" --out results',
    )
    _add_model_options(study, "for sensitivity.html and its tables")
    study.add_argument("--alternatives", type=Path, metavar="FILE.toml", help="your own, in place of the default set")
    _add_analysis_options(study, is_full=False)

    demo = command(
        "demo", _demo, "analyze a simulated transplant registry, and score the flags against the truth", "lgmm demo"
    )
    demo.add_argument("--out", type=Path, default=Path("lgmm-demo"), metavar="DIR", help="for the results (lgmm-demo)")
    demo.add_argument("--centers", type=int, metavar="N", help="in the registry (296, with about 270,000 patients)")
    _add_analysis_options(demo)

    simulate = command(
        "simulate", _simulate, "write a simulated data set as CSV", "lgmm simulate model1 --out model1.csv"
    )
    simulate.add_argument("scenario", choices=list(SCENARIOS), metavar="SCENARIO", help=", ".join(SCENARIOS))
    simulate.add_argument("--out", required=True, type=Path, metavar="FILE", help="for the rows")
    simulate.add_argument("--truth", type=Path, metavar="FILE", help="for each centre's true effect and component")
    simulate.add_argument("--centers", type=int, metavar="N", help="how many (the scenario's)")
    simulate.add_argument("--sizes", choices=["stated", "large", "registry"], help="of the centres (the scenario's)")
    return parser


def _add_model_options(parser: argparse.ArgumentParser, outputs: str) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, Parquet, Excel, SAS, Stata or SPSS; one row a patient, or rows of totals",
    )
    parser.add_argument("--formula", required=True, help="as in lme4, such as y ~ x + (1 | centre)")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help=outputs)
    group = parser.add_argument_group("reading")
    group.add_argument("--event", metavar="VALUE", help="the outcome's value that is the event, where not obvious")
    group.add_argument("--decimal", metavar="MARK", help="'.' or ',', where the file does not show it")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250, where not UTF or Windows-1252")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook")
    group.add_argument("--subset", metavar="CONDITION", help='the rows to use, such as "Year == 2022"')
    group.add_argument("--missing", nargs="+", metavar="MARK", help="marks of suppressed values, to read as missing")
    group.add_argument("--totals", choices=["drop", "keep"], help="rows that are shown to total other rows (drop)")
    group = parser.add_argument_group("model")
    group.add_argument("--center", metavar="NAME", help="the grouping to compare, if there are several (the first)")
    group.add_argument("--family", metavar="NAME", help=_FAMILIES)
    group.add_argument(
        "--link", metavar="NAME", help="logit, probit, cloglog, log, identity, or your own as PATH.py:NAME"
    )
    group.add_argument("--model", metavar="PATH.py:NAME", help="your own NumPyro model; the file is run")
    group.add_argument(
        "--component-df", type=float, metavar="DF", help="Student-t components with these degrees of freedom"
    )
    group.add_argument("--center-terms", metavar="TERMS", help='that describe centres, such as "log(beds) + mean(age)"')
    group.add_argument("--cuts", type=float, nargs="*", metavar="T", help="where a baseline hazard changes (quartiles)")
    group.add_argument(
        "--known-se", metavar="COLUMN", help='of known standard errors, or "(upper - lower) / 3.92"; with gaussian'
    )
    group.add_argument(
        "--period", metavar="COLUMN", help="of years or other periods; centres are compared in the latest"
    )
    group.add_argument(
        "--period-order", nargs="+", metavar="LABEL", help="the periods from earliest to latest, where not obvious"
    )
    group.add_argument("--penalty", type=float, metavar="A", help="strength of the variance penalty (1/centres)")
    group.add_argument(
        "--prior",
        action="append",
        dest="priors",
        metavar="SITE=DIST",
        help='such as "beta=Normal(0, 1)", for one sd of each column, or for a term in its own units; repeatable',
    )


def _add_analysis_options(parser: argparse.ArgumentParser, is_full: bool = True) -> None:
    order = parser.add_argument_group("number of components")
    flags = parser.add_argument_group("flags")
    order.add_argument("--components", type=int, metavar="C", help="state it instead of testing for it")
    order.add_argument("--alpha", type=float, metavar="LEVEL", help="of each test (0.05)")
    order.add_argument(
        "--bootstrap",
        type=int,
        metavar="B",
        help="most replicates for a test in doubt (199 at 5%%, fewer on large data); 0 for none",
    )
    order.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to share the work")
    flags.add_argument("--fdr", type=float, metavar="RATE", help="false discovery rate (0.05)")
    flags.add_argument(
        "--null",
        type=int,
        nargs="+",
        metavar="C",
        help="the reference components, numbered by rising mean (the largest)",
    )
    flags.add_argument(
        "--no-posterior",
        dest="posterior",
        action="store_false",
        help="skip sampling: quicker, but lFDR's error rate is no longer assured",
    )
    flags.add_argument(
        "--margin-ratio", type=float, metavar="R", help="also flag odds or rates beyond R times the typical centre's"
    )
    flags.add_argument(
        "--margin-difference", type=float, metavar="D", help="the same, as a difference on the link scale"
    )
    flags.add_argument("--higher-is", choices=["better", "worse"], help="what a higher outcome means")
    flags.add_argument("--draws", type=int, metavar="N", help="posterior draws in each of 4 chains (1000)")
    if not is_full:
        return
    order.add_argument("--max-components", type=int, metavar="C", help="the most to consider (5)")
    order.add_argument("--halve-alpha", action="store_true", help="test at alpha/2, alpha/4, ...")
    flags.add_argument(
        "--target-accept", type=float, metavar="P", help="of the first run; raised if draws diverge (0.9)"
    )


def _analyze(file: str, formula: str, out: Path, **options: Any) -> None:
    # Writing checks this too, and for every file. These are refused before the work is done.
    check_spared(Path(file).expanduser(), [out / "centers.csv", out / "coefficients.csv"])
    _start(out)
    _run(formula, file, out, **_with_objects(options))


def _sensitivity(
    file: str, formula: str, out: Path, alternatives: Path | None = None, scheduler: str | None = None, **options: Any
) -> None:
    check_spared(Path(file).expanduser(), out.glob("sensitivity-*.csv"))
    _start(out)
    from lgmm_ppl.alternatives import default_alternatives, read_alternatives, study_of

    options = _with_objects(options)
    notes: tuple[str, ...] = ()
    with _cluster(scheduler) as executor:
        if alternatives is not None:
            chosen = read_alternatives(alternatives, options, _load_model)
        else:
            chosen, notes = default_alternatives(formula, file, options, executor)
        study = study_of(formula, file, chosen, options, executor)
    _finish(dataclasses.replace(study, notes=(*notes, *study.notes)), out / "sensitivity.html")


def _with_objects(options: dict[str, Any]) -> dict[str, Any]:
    """With the model and the priors that their texts stand for."""
    from lgmm_ppl.fitting.prior_text import parse_priors

    readers: dict[str, Callable[[Any], object]] = {"model": _load_model, "link": _load_link, "priors": parse_priors}
    readers["period_order"] = lambda labels: labels if len(labels) > 1 else labels[0].split(",")
    return {name: readers[name](value) if name in readers else value for name, value in options.items()}


def _demo(out: Path, centers: int | None = None, **options: Any) -> None:
    _start(out)
    simulation = lgmm.simulate("registry", centers=centers, seed=options.get("seed", 0))
    print(
        f"Simulated registry: {len(simulation.data):,} patients in {len(simulation.centers)} centres. No real data.\n",
        flush=True,
    )
    flagged = _run(simulation.formula, simulation.data, out, **{"higher_is": "worse", **options}).centers["flagged"]
    low = simulation.centers["component"] == 1
    print(
        f"Against the simulated truth: {(flagged & low).sum()} of the {flagged.sum()} flags are true "
        f"(outside the reference group), and the low-mortality group has {low.sum()} centres."
    )


def _simulate(scenario: str, out: Path, truth: Path | None = None, **options: Any) -> None:
    _start(out.parent)
    simulation = lgmm.simulate(scenario, **options)
    write_atomically(
        {out: simulation.data.to_csv(index=False), **({truth: simulation.centers.to_csv()} if truth else {})}
    )
    print(f"{simulation}\n\nWrote {out}")


def _run(formula: str, data: object, out: Path, scheduler: str | None = None, **options: Any) -> Any:
    with _cluster(scheduler) as executor:
        result = lgmm.analyze(formula, data, executor=executor, **options)
    _finish(result, out / "report.html")
    return result


def _finish(result: Any, page: Path) -> None:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", AnalysisWarning)
        result.write(page.parent)
    for warning in raised:
        print(f"lgmm: warning: {warning.message}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"  # a label that the terminal cannot show is no reason to fail
    print(f"{result}\n\nWrote {page} and the tables beside it.".encode(encoding, "replace").decode(encoding))


def _start(folder: Path) -> None:
    check_writable(folder)
    use_compilation_cache()


def _load_link(link: str) -> object:
    return _load_model(link) if ".py:" in link else link


def _load_model(reference: str) -> object:
    path, _, name = reference.rpartition(":")
    if not Path(path).is_file():
        raise InputError(
            f"--model must be, and --link may be, an existing file and a function in it, as in my_model.py:model. "
            f"{reference!r} is not."
        )
    try:
        defined = runpy.run_path(path)
    except Exception as error:  # the user's code can raise anything
        raise InputError(f"Running {path} failed: {type(error).__name__}: {error}") from error
    if not callable(defined.get(name)):
        raise InputError(f"{path} defines no function {name!r}.")
    return defined[name]


@contextlib.contextmanager
def _cluster(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(scheduler)
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install distributed") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler at {scheduler}: {error}") from None
    with client:
        yield client
