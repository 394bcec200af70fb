"""How often the whole default analysis flags any centre when all come from one Gaussian (Model 0)."""

from typing import Any

import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages

QUICK_OPTIONS: dict[str, Any] = {"bootstrap": 19, "draws": 100}


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    sim = lgmm.simulate(case, centers=QUICK_CENTERS if quick else None, seed=seed)
    result = lgmm.analyze(sim.formula, sim.data, seed=seed, **(QUICK_OPTIONS if quick else {}))
    assert result.selection and result.fit
    return {
        "bootstrapped": result.selection.tests[0].bootstrap_p_value is not None,
        "several_components": result.fit.components > 1,
        "any_plugin_flag": lgmm.screen(result.fit)["flagged"].any(),
        "any_flag": result.centers["flagged"].any(),
    }


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    return averages(records[["bootstrapped", "several_components", "any_plugin_flag", "any_flag"]])


STUDY = Study("false_alarms", {"model0": 200}, replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
