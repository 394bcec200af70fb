import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lgmm_ppl as lgmm
from models import paper, robit

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_loaded_fit_prints_screens_and_predicts_as_before(sim, tmp_path):
    data = sim.data.assign(
        ward=np.tile(["a", "é", "c"], 800), era=np.tile([1, 2], 1200), center=sim.data["center"].map("{:03}".format)
    )
    fit = lgmm.fit("y ~ bs(x1, df=3) + ns(x2, 2) + ward * factor(era) + (1 | center)", data)
    fit.save(tmp_path / "fit.json")
    loaded, new = lgmm.load(tmp_path / "fit.json"), data.iloc[[7, 1000]]
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(lgmm.screen(loaded), lgmm.screen(fit))
    pd.testing.assert_series_equal(loaded.predict(new), fit.predict(data).iloc[[7, 1000]])
    assert repr(float(data["x1"][7])) not in (tmp_path / "fit.json").read_text(encoding="utf-8")
    with pytest.raises(lgmm.InputError, match="never saw: 'z'"):
        loaded.predict(new.assign(ward="z"))
    with pytest.raises(lgmm.InputError, match="never saw: 3"):
        loaded.predict(new.assign(era=3))
    with pytest.raises(lgmm.InputError, match="needs the rows"):
        lgmm.order_test(loaded)


@pytest.mark.may_warn("predicted as from new")
def test_a_version_1_file_still_opens():
    """The fixtures are a fit to simulated data and its predictions, in format version 1. Never remake them."""
    fit, rows = lgmm.load(FIXTURES / "fit-v1.json"), pd.read_csv(FIXTURES / "fit-v1-predictions.csv")
    np.testing.assert_allclose(fit.predict(rows), rows["predicted"], atol=1e-10)
    assert fit.event == "Yes" and "bs(x1, df=3)[1]" in str(fit)
    assert lgmm.screen(fit, null=1)["lfdr"].equals(fit.centers["p_1"])


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v?/*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.may_warn("predicted as from new")
def test_fits_saved_in_every_format_predict_the_same_and_survive_saving_again(path, tmp_path):
    """Simulated data, fitted, saved and predicted by the code that first wrote each format. Never remake them."""
    rows, model = pd.read_csv(path.with_name("predictions.csv")), robit.model if path.stem == "own-model" else None
    fit = lgmm.load(path, model=model)
    fit.save(tmp_path / "again.json")
    again = lgmm.load(tmp_path / "again.json", model=model)
    assert str(again) == str(fit) and fit.loglik == json.loads(path.read_text("utf-8"))["loglik"]
    time = 1 if path.stem == "survival" else None
    for loaded in (fit, again):
        np.testing.assert_allclose(loaded.predict(rows, time=time), rows[f"predicted {path.stem}"], rtol=1e-9)


def test_a_users_model_is_passed_again(sim, tmp_path):
    fit = lgmm.fit(sim.formula, sim.data, 1, model=paper.model)
    fit.save(tmp_path / "fit.json")
    with pytest.raises(lgmm.InputError, match="holds no code"):
        lgmm.load(tmp_path / "fit.json").predict(sim.data)
    pd.testing.assert_series_equal(
        lgmm.load(tmp_path / "fit.json", model=paper.model).predict(sim.data), fit.predict(sim.data)
    )


@pytest.mark.parametrize(
    "term",
    [
        "open('{}', 'w')",
        "I(x1.to_csv('{}'))",
        "np.save('{}', x1)",
        "I([open('{}', 'w') for x1 in x2])",
        "I(9**9**9**9)",
    ],
)
def test_code_in_a_saved_formula_is_never_run(two, sim, tmp_path, term):
    path = tmp_path / "fit.json"
    two.save(path)
    today, first = (json.loads(file.read_text("utf-8")) for file in (path, FIXTURES / "fit-v1.json"))
    today["coding"]["recipe"]["terms"] = terms = f"x1 + {term.format(tmp_path / 'ran')} + (1 | center)"
    first["coding"]["formula"] = f"y ~ {terms}"
    for content in (today, first):
        path.write_text(json.dumps(content))
        with pytest.raises(lgmm.InputError):
            lgmm.load(path).predict(sim.data)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "Cannot read"),
        ("[]", "not a saved fit"),
        ('{"format": "lgmm-ppl fit", "version": 99}', "Upgrade"),
        ('{"format": "lgmm-ppl fit", "version": 1}', "Cannot load"),
    ],
)
def test_files_that_cannot_be_loaded(tmp_path, text, message):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(lgmm.InputError, match=message):
        lgmm.load(tmp_path / "fit.json")


@pytest.mark.parametrize("depth", [600, 100_000])
def test_endless_brackets_are_refused(tmp_path, depth):
    path = tmp_path / "fit.json"
    path.write_text('{"format": "lgmm-ppl fit", "version": 2, "notes": ' + "[" * depth + "]" * depth + "}")
    with pytest.raises(lgmm.InputError, match="fit.json"):
        lgmm.load(path)


def keys_in(content, path=()):
    if isinstance(content, dict):
        for key, value in content.items():
            if not key.startswith("$"):  # which is a value's type, and not one of its parts
                yield (*path, key)
            yield from keys_in(value, (*path, key))


@pytest.mark.may_warn("predicted as from new")
def test_a_missing_key_is_named_when_the_file_is_loaded_unless_nothing_depends_on_it(sim, tmp_path):
    data = sim.data.assign(ward=np.tile(["a", "b", "c"], 800), x3=np.tile([1.0, 2, 5, 7, 9], 480))
    formula = "y ~ bs(x1, df=3) + ns(x2, 2) + ward + I(x3 > median(x3)) + poly(x3, 2):scale(x1) + (1 | center)"
    fit, path = lgmm.fit(formula, data, 1, center_terms="mean(x1)"), tmp_path / "fit.json"
    rows = data.head(4).assign(center=[1, 1, -1, -1])
    fit.save(path)
    text = path.read_text("utf-8")
    for *parents, key in keys_in(json.loads(text)):
        content = json.loads(text)
        del functools.reduce(dict.get, parents, content)[key]
        path.write_text(json.dumps(content))
        try:
            loaded = lgmm.load(path)
        except lgmm.InputError as error:
            assert repr(key) in str(error), (parents, key)
        else:
            assert str(loaded) == str(fit), (parents, key)
            assert loaded.predict(rows).equals(fit.predict(rows)), (parents, key)
