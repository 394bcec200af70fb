"""Power of the homogeneity test for a rare low-mortality component in the simulated registry."""

from typing import Any

import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    weight = float(case)
    sim = lgmm.simulate("registry", weights=[weight, 1 - weight], centers=QUICK_CENTERS if quick else None, seed=seed)
    test = lgmm.order_test(lgmm.fit(sim.formula, sim.data, 1, seed=seed), seed=seed)
    return {"p_value": test.p_value, "present": (sim.centers["component"] == 1).any(), "converged": test.converged}


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    return averages({"power": records["p_value"] <= 0.05, **records[["present", "converged"]]})


STUDY = Study("rare_component", dict.fromkeys(["0.005", "0.01", "0.02", "0.05"], 200), replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
