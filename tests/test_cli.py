import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracle import BRISTOL, TOTALS

import lgmm_ppl as lgmm
from lgmm_ppl.cli import main

ROOT = Path(__file__).parents[1]


def test_simulate_then_analyze_with_a_model_file(tmp_path, capsys):
    rows, out = str(tmp_path / "rows.csv"), tmp_path / "new" / "out"
    assert main(["simulate", "model1", "--centers", "40", "--out", rows, "--truth", str(tmp_path / "truth.csv")]) == 0
    assert len(pd.read_csv(tmp_path / "truth.csv")) == 40
    options = ["--components", "2", "--no-posterior", "--null", "1", "--model", f"{ROOT / 'models' / 'paper.py'}:model"]
    assert main(["analyze", rows, "--formula", "y ~ x1 + x2 + (1 | center)", "--out", str(out), *options]) == 0
    assert "Sampling was skipped" in capsys.readouterr().out
    expected = lgmm.fit("y ~ x1 + x2 + (1 | center)", rows)
    assert json.loads((out / "summary.json").read_text())["loglik"] == pytest.approx(expected.loglik)
    assert pd.read_csv(out / "centers.csv")["lfdr"].tolist() == pytest.approx(expected.centers["p_1"].tolist())


@pytest.mark.slow
def test_the_demo_scores_its_flags(tmp_path, capsys):
    assert main(["demo", "--centers", "100", "--no-posterior", "--bootstrap", "0", "--out", str(tmp_path)]) == 0
    true, flags = map(int, re.search(r"(\d+) of the (\d+) flags are true", capsys.readouterr().out).groups())
    flagged = pd.read_csv(tmp_path / "centers.csv", index_col=0)["flagged"]
    truth = lgmm.simulate("registry", centers=100).centers
    assert (true, flags) == ((flagged & (truth["component"] == 1)).sum(), flagged.sum())
    assert true > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "There is no file"),
        (["--fdr", "5"], "fdr must be"),
        (["--model", "nowhere.py:f"], "--model must be"),
        (["--out", f"{__file__}/out"], "Cannot write"),
    ],
)
def test_bad_input_exits_2_with_a_message(tmp_path, capsys, options, message):
    assert main(["analyze", "absent.csv", "--formula", "y ~ (1 | c)", "--out", str(tmp_path / "out"), *options]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def python(code, **environment):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env={**kept, **environment}
    )


def test_help_imports_neither_jax_nor_pandas():
    code = "import sys, lgmm_ppl.cli as c; c.build_parser().format_help(); print({'jax', 'pandas'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


@pytest.mark.slow
@pytest.mark.parametrize("writable", [True, False])
def test_the_compilation_cache_is_used_if_it_can_be(tmp_path, writable):
    cache = tmp_path / "cache" if writable else Path(__file__) / "cache"
    code = (
        f"import lgmm_ppl.cli as c, jax; c.main(['simulate', 'model0', '--out', {str(tmp_path / 'a.csv')!r}]); "
        "print(jax.config.jax_enable_x64)"
    )
    run = python(code, LGMM_CACHE_DIR=str(cache))
    assert run.stdout.endswith("False\n") and not run.stderr
    assert (cache.is_dir() and any(cache.iterdir())) == writable


def test_the_input_is_never_overwritten(sim, tmp_path, capsys):
    sim.data.to_csv(tmp_path / "centers.csv")
    assert main(["analyze", str(tmp_path / "centers.csv"), "--formula", sim.formula, "--out", str(tmp_path)]) == 2
    assert "overwrite the input" in capsys.readouterr().err


@pytest.mark.may_warn("Sampling was skipped", "The search stopped")
def test_an_untested_order_is_not_claimed(sim):
    text = str(lgmm.analyze(sim.formula, sim.data, max_components=1, posterior=False))
    assert "do not reject" not in text and "more were not tested" in text


@pytest.fixture
def bristol(tmp_path):
    BRISTOL.assign(hospital=["=Bristol<b>", *"BCDEFGHIJKL"]).to_csv(tmp_path / "rows.csv", index=False)
    return [
        str(tmp_path / "rows.csv"),
        "--formula",
        TOTALS,
        "--out",
        str(tmp_path),
        "--no-posterior",
        "--bootstrap",
        "0",
    ]


def test_priors_on_the_command_line(bristol, tmp_path):
    priors = ["--prior", "sds=HalfNormal(0.1)", "--prior", "means = Normal(-2, scale=1e-1)"]
    assert main(["analyze", *bristol, "--components", "1", *priors]) == 0
    expected = lgmm.fit(TOTALS, BRISTOL, 1, priors={"sds": dist.HalfNormal(0.1), "means": dist.Normal(-2, 0.1)})
    assert lgmm.load(tmp_path / "fit.json").loglik == pytest.approx(expected.loglik)


def test_a_link_from_a_file(bristol, tmp_path):
    (tmp_path / "mine.py").write_text("from jax.scipy.special import ndtr")
    assert main(["analyze", *bristol, "--components", "1", "--link", f"{tmp_path / 'mine.py'}:ndtr"]) == 0
    expected = lgmm.fit(TOTALS, BRISTOL, 1, link="probit").mixture["mean"]
    np.testing.assert_allclose(lgmm.load(tmp_path / "fit.json").mixture["mean"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        "beta",
        "beta=Norml(0, 1)",
        "beta=Normal(0, -1)",
        "beta=Normal(0, 1, 2)",
        "beta=Normal(exit(), 1)",
        "sds=Uniform(2, 1)",
    ],
)
def test_a_mistake_in_a_prior_lists_what_is_allowed(bristol, capsys, prior):
    assert main(["analyze", *bristol, "--prior", prior]) == 2
    assert "HalfNormal(scale)" in capsys.readouterr().err


@pytest.mark.slow
def test_the_default_sensitivity_study_says_first_what_survives(bristol, tmp_path, capsys):
    assert main(["sensitivity", *bristol]) == 0
    text, page = capsys.readouterr().out, (tmp_path / "sensitivity.html").read_text("utf-8")
    assert text.startswith("1 hospital stands apart under some of the 3 alternatives that can move such a flag, but")
    assert "not counted: tight priors, one more component." in text and "=Bristol&lt;b&gt;" in page
    assert re.search(r"2 of 3 +heavy-tailed components", text)
    assert pd.read_csv(tmp_path / "sensitivity-fits.csv")["components"].tolist() == [1, 1, 1, 1, 2]
    assert "'=Bristol<b>" in set(pd.read_csv(tmp_path / "sensitivity-centers.csv")["center"])


@pytest.mark.slow
def test_alternatives_from_a_file(bristol, tmp_path, capsys):
    path = tmp_path / "mine.toml"
    path.write_text('["no spread"]\ncomponents = 1\npriors = { sds = "HalfNormal(0.01)" }\n')
    assert main(["sensitivity", *bristol, "--alternatives", str(path)]) == 0
    fits = pd.read_csv(tmp_path / "sensitivity-fits.csv", index_col=0)
    assert fits.loc["no spread", "loglik"] < fits.loc["as given", "loglik"] - 3
    path.write_text('[typo]\nlnik = "probit"\n')
    assert main(["sensitivity", *bristol, "--alternatives", str(path)]) == 2
    assert "'lnik'. The options are" in capsys.readouterr().err
