"""Each way of saying the same thing, crossed with each way of reading the result.

A pair gives the same answer as the design's own call, within any Monte Carlo error, or a refusal that is listed here.
Every pair is tried on one design. With --whole-grid, it is tried on every design to which it applies.
"""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import readers
import ways
from readers import ESTIMATES, OF_CALLS, OF_DRAWS, READERS, Answer, Results

import lgmm_ppl as lgmm
from lgmm_ppl.analysis import Analysis
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.sensitivity import Sensitivity

pytestmark = pytest.mark.may_warn(
    "reached the limit of",
    "rows were predicted as from new",
    "Sampling was skipped",
    "Take more draws",
    "Monte Carlo error",
    "one component there is no lFDR",
    "Cells marked '-99.0', 's'",
    "Dropped 4 of",
    "as totals of other rows: center 'England'",
    "The search stopped at max_components",
    "They were taken to be nested",
    "the subset undecided",
)

# The readers that need something of a design. The others are tried on "mixture".
NEEDS = {
    "panel": (readers.changes, readers.trends, readers.plot_trajectory),
    "units": (readers.unit_outliers,),
    "survival": (readers.plot_survival,),
    "mixture": (readers.plot_lfdr, readers.plot_sensitivity),
}
NOT_FOR = {"estimates": (readers.conventional_rules,)}
ALSO_ON_EVERY_DESIGN = (*ESTIMATES, readers.standardized_ratios)

# By way: the refusal, and the readers that meet it
NEEDS_NO_ROWS = (*ESTIMATES, readers.criteria, readers.screen, readers.plot_trajectory)
OF_ORDER_TESTS = (readers.order_test, readers.select_order, readers.plot_null_distribution)
REFUSALS = {
    "loaded": ("This needs the rows", set(READERS) - {*NEEDS_NO_ROWS, readers.plot_caterpillar, readers.plot_lfdr}),
    "fixed": (
        "cannot hold 'x1' fixed|are not nested",  # in anova, the two fits hold x1 at different values
        {*OF_DRAWS, *OF_ORDER_TESTS, readers.numpyro_model, readers.from_numpyro, readers.conventional_rules}
        | {readers.anova},
    ),
}
# By way: the ends of the names of the columns that it rightly changes. A fixed coefficient has no error, and it takes
# no part of any centre's residual, so other errors and p-values shrink.
DIFFERENCES = {"fixed": ("se", "z", "p_value", "q_value", "lower", "upper")}


def applies(reader, design):
    homes = [name for name, own in NEEDS.items() if reader in own]
    return (not homes or design in homes) and reader not in NOT_FOR.get(design, ())


def readers_for(way, design, is_whole):
    if way in ways.OTHER_WAYS:
        return ESTIMATES if is_whole or design == ("estimates" if way is ways.confidence_limits else "mixture") else ()
    found = [reader for reader in READERS if applies(reader, design)]
    if way is ways.sampled:
        found = OF_DRAWS
    if way is ways.loaded:
        found = [reader for reader in found if reader not in OF_CALLS]
    if is_whole or design == ("panel" if way is ways.period_order else "mixture"):
        return found
    return [reader for reader in found if reader in (*NEEDS.get(design, ()), *ALSO_ON_EVERY_DESIGN)]


def pytest_generate_tests(metafunc):
    if "way" in metafunc.fixturenames:
        is_whole = metafunc.config.getoption("--whole-grid")
        pairs = [
            pytest.param(design, way, own, id=f"{design}-{way.__name__}", marks=[pytest.mark.slow] * (len(own) > 12))
            for design in ways.DESIGNS
            for way in (*ways.WAYS, *ways.OTHER_WAYS)
            if (own := readers_for(way, design, is_whole))
        ]
        metafunc.parametrize(("design", "way", "its_readers"), pairs)


@pytest.fixture(scope="module")
def references(tmp_path_factory):
    """By design: the results of its own call, and the answers that have been read from them."""
    return {name: (Results(design(), tmp_path_factory.mktemp(name)), {}) for name, design in ways.DESIGNS.items()}


def answer_of(reader, results):
    found = reader(results)
    return found if isinstance(found, Answer) else Answer(found)


def differences(expected, found, ignored):
    """In words, for each column. Numbers must agree to what a fit's own tolerance leaves of them."""
    if list(expected.table.index) != list(found.table.index) or list(expected.table) != list(found.table):
        return [f"labels {found.table.axes}, not {expected.table.axes}"]
    error = expected.error.to_numpy()[:, None] if isinstance(expected.error, pd.Series) else expected.error
    errors = np.broadcast_to(error, expected.table.shape)
    faults = []
    for j, (name, wanted) in enumerate(expected.table.items()):
        got = found.table.iloc[:, j]
        if wanted.dtype.kind in "fi":
            is_same = np.isclose(got.astype(float), wanted, rtol=2e-3, atol=1e-3 + errors[:, j], equal_nan=True)
        else:
            is_same = ((got == wanted) | (got.isna() & wanted.isna())).to_numpy()
        if not is_same.all() and not str(name).endswith(ignored):
            first = np.argmin(is_same)
            faults.append(f"{name} of {wanted.index[first]} is {got.iloc[first]}, not {wanted.iloc[first]}")
    return faults


@pytest.mark.slow
def test_the_same_thing_said_another_way_gives_the_same_answer(design, way, its_readers, references, tmp_path):
    reference, answers = references[design]
    call = way(reference.call, reference.fit, tmp_path)
    if call is None:
        pytest.skip("This way has nothing to say of this design.")
    results = Results(call, tmp_path)
    refusal, refused = REFUSALS.get(way.__name__, ("", ()))
    faults = []
    for reader in its_readers:
        if reader not in answers:
            answers[reader] = answer_of(reader, reference)
        try:
            found = answer_of(reader, results)
        except lgmm.InputError as error:
            own = [] if reader in refused and re.search(refusal, str(error)) else [f"refused: {error}"]
        else:
            own = differences(answers[reader], found, DIFFERENCES.get(way.__name__, ()))
            own += ["was not refused"] if reader in refused else []
        faults += [f"{reader.__name__}: {fault}" for fault in own]
    assert not faults, "\n".join(faults)


# What is in neither a way nor a reader, and why
EXCEPTIONS = {
    "executor": "tests/test_parallel.py compares each executor with none",
    **dict.fromkeys(["taus", "free_steps", "pilots", "intervals"], "changes the order test's statistic itself"),
    **dict.fromkeys(["event", "formula", "notes", "priors", "divergences"], "repeats what was said"),
}


def public_names():
    """Functions, their options, and the methods and attributes of a fit, its draws and an analysis."""
    functions = {name: getattr(lgmm, name) for name in lgmm.__all__ if name != "simulate"}  # it reads no fit
    functions = {name: each for name, each in functions.items() if inspect.isfunction(each)}
    functions |= {name: getattr(lgmm.plots, name) for name in lgmm.plots.__all__}
    names = set(functions)
    for result in (lgmm.Fit, Draws, Analysis, Sensitivity):
        own = {name: each for name, each in vars(result).items() if not name.startswith("_")}
        functions |= {f"{result.__name__}.{name}": each for name, each in own.items() if inspect.isfunction(each)}
        names |= set(own)
    names |= {name for result in (lgmm.Fit, Draws) for name in result.__dataclass_fields__ if not name.startswith("_")}
    for function in functions.values():
        _, *options = inspect.signature(function).parameters.values()
        names |= {option.name for option in options if option.kind not in (option.VAR_KEYWORD, option.VAR_POSITIONAL)}
    return names


def names_in_the_grid():
    """Whatever the ways and the readers look up, or pass by name."""
    nodes = [node for module in (ways, readers) for node in ast.walk(ast.parse(Path(module.__file__).read_text()))]
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    names |= {node.arg for node in nodes if isinstance(node, ast.keyword)}
    names |= {key.value for node in nodes if isinstance(node, ast.Dict) for key in node.keys if hasattr(key, "value")}
    tuples = [node.elts for node in nodes if isinstance(node, ast.Tuple)]
    return names | {item.value for items in tuples for item in items if isinstance(item, ast.Constant)}


def test_every_public_name_is_in_the_grid_or_its_exceptions():
    assert public_names() - names_in_the_grid() - set(EXCEPTIONS) == set()


def test_every_reader_meets_every_way():
    for way in ways.WAYS:
        met = {reader for design in ways.DESIGNS for reader in readers_for(way, design, is_whole=False)}
        assert met == {reader for design in ways.DESIGNS for reader in readers_for(way, design, is_whole=True)}
    defined = [each for each in vars(readers).values() if inspect.isfunction(each) and each.__module__ == "readers"]
    assert {each for each in defined if list(inspect.signature(each).parameters) == ["r"]} == set(READERS)
