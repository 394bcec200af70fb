import os
import tempfile
import warnings

import pytest
from hypothesis import settings

import lgmm_ppl as lgmm
from lgmm_ppl.cli import use_compilation_cache

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--whole-grid", action="store_true", help="try each pair of tests/grid on every design")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _without_unexpected_warnings(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _without_unexpected_warnings(item))


def _without_unexpected_warnings(item):
    """A warning that cries wolf is a fault. They are judged afterwards, so that no library code can catch one."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", lgmm.AnalysisWarning)
        result = yield
    expected = [text for marker in item.iter_markers("may_warn") for text in marker.args]
    unexpected = []
    for warning in raised:
        if warning.category is not lgmm.AnalysisWarning:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        elif not any(text in str(warning.message) for text in expected):
            unexpected.append(f"Unexpected warning: {warning.message}")
    if unexpected:
        pytest.fail("\n".join(dict.fromkeys(unexpected)), pytrace=False)
    return result


def pytest_configure(config):
    """One compilation cache for the test workers and their subprocesses, apart from the user's own."""
    if "LGMM_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="lgmm-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["LGMM_CACHE_DIR"] = folder.name
    os.environ.update(
        JAX_COMPILATION_CACHE_DIR=os.environ["LGMM_CACHE_DIR"], JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
    )
    use_compilation_cache()
    config.addinivalue_line("filterwarnings", "error::RuntimeWarning:lgmm_ppl")


@pytest.fixture(scope="session")
def sim():
    """Two well separated groups. Most tests keep its two covariates, so that they share compiled code."""
    return lgmm.simulate(weights=[0.75, 0.25], means=[-1.5, 1.5], sds=[0.5, 0.5], centers=60, sizes=40, seed=1)


@pytest.fixture(scope="session")
def one(sim):
    return lgmm.fit(sim.formula, sim.data, 1)


@pytest.fixture(scope="session")
def two(sim):
    return lgmm.fit(sim.formula, sim.data, 2)


@pytest.fixture(scope="session")
def draws(two):
    return lgmm.sample_posterior(two)
