"""How often the tests reject a true null at 5%: asymptotic, and by the bootstrap.

Each replicate draws one bootstrap statistic, and the pooled draws give the critical value (Giacomini, Politis and
White's warp-speed method).
"""

from typing import Any

import numpy as np
import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages

ALPHA = 0.05


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    order, centers = map(int, case.removeprefix("T").split("-"))
    sim = lgmm.simulate(f"model{order - 1}", centers=QUICK_CENTERS if quick else centers, seed=seed)
    test = lgmm.order_test(lgmm.fit(sim.formula, sim.data, order, seed=seed), bootstrap=1, seed=seed)
    return {
        "statistic": test.statistic,
        "p_value": test.p_value,
        "null_draws": test.null_statistics[:10],
        "bootstrap": np.nan if test.bootstrap_failed else test.bootstrap_statistics[0],
        "converged": test.converged,
    }


def _pooled_size(records: pd.DataFrame) -> float:
    return float((records["statistic"] > records["bootstrap"].quantile(1 - ALPHA)).mean())


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    table = averages(
        {
            "asymptotic": records["p_value"] <= ALPHA,
            "converged": records["converged"],
            "bootstrap_failed": records["bootstrap"].isna(),
        }
    )
    # Resampling the replicates carries the critical value's own error, which a binomial formula would miss.
    rng = np.random.default_rng(0)
    resampled = [_pooled_size(records.sample(frac=1, replace=True, random_state=rng)) for _ in range(500)]
    table.loc["bootstrap"] = _pooled_size(records), np.std(resampled), len(records)
    return table


STUDY = Study(
    "size", dict.fromkeys(["T1-50", "T1-282", "T2-50", "T2-282", "T3-50", "T3-282"], 1000), replicate, summarize
)

if __name__ == "__main__":
    STUDY.main()
