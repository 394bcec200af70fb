"""The Python in the README, the docs and the docstrings runs as written. The manual's build runs the tutorials."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.options import OPTION_NAMES

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


def check_readme(names, printed):
    [quoted] = re.findall(r"^> (.*)", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)
    assert quoted in printed.splitlines()
    assert names["result"].centers.loc["Bristol", "expected"] == pytest.approx(18, abs=1)


def check_formulas(names, printed):
    """Against lme4 with 25 nodes."""
    assert names["fit"].mixture.loc[1, ["mean", "sd"]].tolist() == pytest.approx([-1.399, 0.648], abs=0.002)


def check_likelihood(names, printed):
    """Against lme4's log-likelihoods, with and without the districts."""
    assert "-1250.06" in printed and "-1269.42" in printed


def check_models(names, printed):
    """The sleep study against lme4, and the model of miscoding against the simulation's truth."""
    assert names["draws"].parameters.loc["Days", "mean"] == pytest.approx(10.47, abs=0.4)
    coefficients = names["fit"].coefficients
    assert ((coefficients["estimate"] - 1).abs() < 3 * coefficients["se"]).all()


def check_numpyro(names, printed):
    """NumPyro's own draws agree with the fit."""
    coefficients = names["fit"].coefficients
    means = names["draws"].parameters.loc[coefficients.index, "mean"]
    assert ((means - coefficients["estimate"]).abs() < coefficients["se"] / 3).all()


def check_power(names, printed):
    """The bootstrap's range holds the estimate that it simulates from."""
    assert names["sds"]["statistic"].min() <= names["sd"] < names["sds"]["statistic"].max()
    assert "20 " in printed and "outlier" in printed


CHECKS = {
    "README": check_readme,
    "formulas": check_formulas,
    "likelihood": check_likelihood,
    "models": check_models,
    "numpyro": check_numpyro,
    "power": check_power,
}


@pytest.mark.slow
@pytest.mark.may_warn("replicates warned: There is no detectable variation")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names)
    CHECKS[page.stem](names, capsys.readouterr().out)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"auto\w+:: lgmm_ppl\.([\w.]+)", (ROOT / "docs" / "reference.md").read_text("utf-8"))
    assert {*lgmm.__all__, *(f"plots.{name}" for name in lgmm.plots.__all__)} - set(listed) == {"plots"}


PUBLIC = [getattr(lgmm, name) for name in lgmm.__all__] + [getattr(lgmm.plots, name) for name in lgmm.plots.__all__]


@pytest.mark.slow
@pytest.mark.parametrize("function", [*filter(inspect.isfunction, PUBLIC), lgmm.Fit.predict], ids=lambda f: f.__name__)
@pytest.mark.may_warn(
    "Monte Carlo error",
    "Sampling was skipped",
    "Take more draws",
    "With so few centres",
    "vary far more between periods",
    "weigh about the same",
    "draws diverged",  # of plain NUTS, whose path differs between processors
)
def test_a_docstring_describes_every_argument_and_its_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(function)
    described = re.search(r"Parameters\n-+\n(.*)\nReturns\n-+\n.*\nExamples\n-+\n", text, re.DOTALL)[1]
    named = re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", described, re.MULTILINE)))
    assert set(named) == set(inspect.signature(function).parameters) - {"self"}
    example = doctest.DocTestParser().get_doctest(text, {"lgmm": lgmm}, function.__name__, None, 0)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted and not result.failed


def test_fit_has_every_option_and_passes_it_on(monkeypatch):
    stated = {name: object() for name in inspect.unwrap(lgmm.fit).__kwdefaults__}
    passed = {}
    monkeypatch.setattr("lgmm_ppl.fitting.fit.Options.of", passed.update)
    with pytest.raises(lgmm.InputError, match="components must be"):
        lgmm.fit("y ~ (1 | center)", {}, 0, **stated)
    assert passed == stated and set(stated) == set(OPTION_NAMES)


def test_every_name_in_the_table_of_equations_exists():
    names = re.findall(r"`([\w/]+\.py)::([\w.]+)`", (ROOT / "docs" / "method.md").read_text("utf-8"))
    assert len(names) > 40
    for path, name in names:
        scope = ast.parse((ROOT / ("" if path.startswith("tests/") else "lgmm_ppl") / path).read_text("utf-8"))
        for part in name.split("."):
            scope = {getattr(node, "name", None): node for node in scope.body}.get(part)
            assert scope is not None, f"{path} has no {name}"
