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


@pytest.mark.slow
@pytest.mark.may_warn("replicates warned: There is no detectable variation")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    assert capsys.readouterr().out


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
    names = re.findall(r"`([\w/]+\.py)::([\w.]+)`", (ROOT / "docs" / "equations.md").read_text("utf-8"))
    assert len(names) > 40
    for path, name in names:
        scope = ast.parse((ROOT / ("" if path.startswith("tests/") else "lgmm_ppl") / path).read_text("utf-8"))
        for part in name.split("."):
            scope = {getattr(node, "name", None): node for node in scope.body}.get(part)
            assert scope is not None, f"{path} has no {name}"
