"""lFDR and intervals when a crossed effect is sampled, and when it is left out.

There are 100 centres, of which 15% lie higher. Each sees patients of 3 of 30 referrers, who have their own effects.
"""

from typing import Any

import numpy as np
import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import Study, all_averages, flag_scores

CENTERS, REFERRERS, SEEN, ROWS = 100, 30, 3, 4  # the last for each centre and referrer


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    is_high = rng.random(CENTERS) < 0.15
    gamma = rng.normal(1.5 * is_high, 0.3)
    center = np.repeat(np.arange(CENTERS), SEEN * ROWS)
    referrer = np.repeat(rng.random((CENTERS, REFERRERS)).argsort()[:, :SEEN], ROWS)
    y = rng.normal(gamma[center] + rng.normal(0, 0.6, REFERRERS)[referrer], 1)
    rows, size = pd.DataFrame({"y": y, "center": center, "referrer": referrer}), 20 if quick else 1000
    if case == "included":
        draws = lgmm.sample("y ~ (1 | center) + (1 | referrer)", rows, 2, family="gaussian", predictive=0, draws=size)
    else:
        draws = lgmm.sample_posterior(
            lgmm.fit("y ~ (1 | center)", rows, 2, family="gaussian"), predictive=0, draws=size
        )
    found = draws.idata.posterior["gamma"].to_numpy().reshape(-1, CENTERS)
    lower, upper = np.quantile(found, [0.025, 0.975], axis=0)
    return {
        **flag_scores("lfdr", lgmm.screen(draws)["flagged"], is_high, is_high),
        "covered": np.mean((lower < gamma) & (gamma < upper)),
        "warned": bool(draws.notes),
    }


STUDY = Study("crossed", {"included": 100, "left-out": 100}, replicate, all_averages)

if __name__ == "__main__":
    STUDY.main()
