"""Power under the paper's Models 3 and 4, and its sequential procedure against BIC. All tests are asymptotic."""

from typing import Any

import numpy as np
import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    scenario, sizes = case.split("-")
    sim = lgmm.simulate(scenario, sizes=sizes, centers=QUICK_CENTERS if quick else None, seed=seed)
    order = len(sim.mixture)
    choice = lgmm.select_order(sim.formula, sim.data, bootstrap=0, max_components=order + 1, seed=seed)
    # BIC chooses among the orders up to the true one, and the next if the tests reached it.
    fits = [
        *choice.fits,
        *(lgmm.fit(sim.formula, sim.data, c, seed=seed) for c in range(len(choice.fits) + 1, order + 1)),
    ]
    test = choice.tests[order - 2] if len(choice.tests) >= order - 1 else lgmm.order_test(fits[order - 2], seed=seed)
    return {
        "statistic": test.statistic,
        "p_value": test.p_value,
        "null_draws": test.null_statistics[:10],
        "tests_right": choice.components == order,
        "bic_right": np.argmin([fit.bic for fit in fits]) + 1 == order,
        "converged": test.converged,
    }


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    return averages({"power": records["p_value"] <= 0.05, **records[["tests_right", "bic_right", "converged"]]})


CASES = ["model3-stated", "model3-large", "model4-stated", "model4-large"]
STUDY = Study("power", dict.fromkeys(CASES, 200), replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
