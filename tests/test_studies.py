import dataclasses

import numpy as np
import pandas as pd
import pytest

from inference import (
    center_terms,
    crossed,
    discoveries,
    estimates,
    false_alarms,
    figures,
    misfit,
    outliers,
    periods,
    profiles,
    rare_component,
    shapes,
    size,
    trends,
    units,
)


@pytest.mark.slow
@pytest.mark.by_hand
@pytest.mark.parametrize(
    ("module", "case", "quantity", "least", "most"),
    [
        (estimates, "model1", "covered_gamma", 0.8, 0.99),
        (size, "T1-50", "asymptotic", 0, 0),
        (rare_component, "0.05", "power", 0.5, 1),
        (discoveries, "model1", "posterior_found", 0.6, 1),
        (outliers, "one-50", "at_5%_found", 0.5, 1),
        (shapes, "model1", "distinct_groups", 1, 1),
        (center_terms, "case-mix", "suggested", 1, 1),
        (units, "planted", "unit_found", 0.5, 1),
        (periods, "doubled", "change_found", 0.5, 1),
        (trends, "doubling", "trend_found", 0.8, 1),
        (profiles, "50", "profile sd[1]", 0.5, 1),
        (crossed, "left-out", "covered", 0.6, 0.93),
        (misfit, "totals-left-out", "warned", 1, 1),
        (false_alarms, "model0", "several_components", 0, 0),
    ],
)
def test_a_quick_run_shows_what_is_plain_from_two_replicates(
    module, case, quantity, least, most, tmp_path, monkeypatch, capsys
):
    """In each case the whole study's rate is near 0, 95% or 100%, or an interval is known to be too narrow."""
    monkeypatch.setattr("sys.argv", ["study", "--quick", "--cases", case, "--out", str(tmp_path)])
    module.STUDY.main()
    row = module.STUDY.summary(tmp_path, quick=True).loc[case, quantity]
    assert quantity in capsys.readouterr().out
    assert least <= row["value"] <= most and (row["replicates"], row["failed"]) == (2, 0)


def test_a_study_resumes_after_an_interruption(tmp_path):
    seeds = []

    def replicate(case, seed, quick):
        seeds.append(seed)
        if len(seeds) == 3:
            raise KeyboardInterrupt
        return {"error_mixture": seed % 97}

    study = dataclasses.replace(estimates.STUDY, cases={"model1": 5}, replicate=replicate)
    with pytest.raises(KeyboardInterrupt):
        study.run(tmp_path)
    with study.path(tmp_path, False).open("a") as file:
        file.write('\n{"case": "model1", "repl')
    resumed = study.run(tmp_path)
    assert len(seeds) == 6 and seeds[2] == seeds[3] and len(set(seeds)) == 5
    assert resumed.equals(study.run(tmp_path / "uninterrupted"))


def test_the_pooled_share_weighs_centres_and_the_plain_one_data_sets():
    found = {f"{rule}_found": [1.0, 0.0, np.nan] for rule in ("known", "plugin", "posterior")}
    table = discoveries.summarize(
        pd.DataFrame({"case": "", "replicate": 0, "done": True, "non_null": [3, 1, 0], **found})
    )
    assert table.loc[["posterior_found", "posterior_pooled"], "value"].tolist() == pytest.approx([0.5, 0.75])


@pytest.mark.slow
def test_figures(tmp_path):
    size.STUDY.run(tmp_path, cases=["T1-282"], quick=True)
    axes = figures.draw(tmp_path, quick=True).axes
    assert len(axes) == 11 and "2 replicates" in axes[3].get_title() and axes[3].patches
