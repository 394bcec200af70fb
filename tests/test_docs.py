"""The examples, and the Python in the README and docs, run as written."""

import argparse
import inspect
import re
import runpy
from pathlib import Path

import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.cli import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert capsys.readouterr().out.count("\n") > 3


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    assert capsys.readouterr().out


def test_the_reference_names_every_public_name_argument_and_flag():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    functions = [item for name in lgmm.__all__ if inspect.isfunction(item := getattr(lgmm, name))]
    [commands] = [
        action.choices for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    ]
    flags = {flag for command in commands.values() for flag in re.findall(r"--[a-z-]+[a-z]", command.format_usage())}
    names = {
        *lgmm.__all__,
        *lgmm.plots.__all__,
        *flags,
        *(name for f in functions for name in inspect.signature(f).parameters),
    }
    assert not [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", reference)]
