"""How often `analyze` speaks of distinct groups: in one skewed or heavy-tailed population, and in the paper's Model 1.

The first two populations are those of the outlier study. The asymptotic tests choose the number of components.
"""

from typing import Any

import numpy as np
import pandas as pd

import lgmm_ppl as lgmm
from inference.outliers import HEAVY, SKEWED, simulated
from inference.runner import QUICK_CENTERS, Study, averages

POPULATIONS = {"skewed": SKEWED, "heavy": HEAVY}
CENTERS, DRAWS = 282, 250


def replicate(name: str, seed: int, quick: bool) -> dict[str, Any]:
    centers, rng = QUICK_CENTERS if quick else CENTERS, np.random.default_rng(seed)
    if name in POPULATIONS:
        formula, data, _ = simulated("totals", POPULATIONS[name].rvs(centers, rng), rng)
    else:
        sim = lgmm.simulate(name, centers=centers, seed=seed)
        formula, data = sim.formula, sim.data
    selection = lgmm.select_order(formula, data, bootstrap=0)
    if selection.components == 1:
        return {"several_components": False, "distinct_groups": False}
    result = lgmm.analyze(formula, data, components=selection.components, draws=DRAWS, posterior=not quick)
    return {"several_components": True, "distinct_groups": result.shape.distinct_groups}


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    return averages(records[["several_components", "distinct_groups"]])


STUDY = Study("shapes", dict.fromkeys([*POPULATIONS, "model1"], 100), replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
