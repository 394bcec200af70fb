"""How often the whole default analysis flags any centre when all come from one Gaussian (Model 0)."""

from typing import Any

import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    sim = lgmm.simulate(case, centers=QUICK_CENTERS if quick else None, seed=seed)
    # These are the steps by which `analyze` flags. With one component it flags nobody, so nothing need be sampled.
    choice = lgmm.select_order(sim.formula, sim.data, bootstrap=19 if quick else None, seed=seed)
    several = choice.components > 1
    return {
        "bootstrapped": choice.tests[0].bootstrap_p_value is not None,
        "several_components": several,
        "any_plugin_flag": several and lgmm.screen(choice.fit)["flagged"].any(),
        "any_flag": several
        and lgmm.screen(lgmm.sample_posterior(choice.fit, predictive=0, seed=seed))["flagged"].any(),
    }


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    return averages(records[["bootstrapped", "several_components", "any_plugin_flag", "any_flag"]])


STUDY = Study("false_alarms", {"model0": 200}, replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
