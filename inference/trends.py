"""False and true flags of steady drift, among 100 centres with 6 periods of Poisson counts."""

from typing import Any

import numpy as np

import lgmm_ppl as lgmm
from inference.runner import Study, all_averages, flag_scores

CENTERS, PERIODS, PLANTED = 100, 6, 3


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    is_planted = np.arange(CENTERS) < (PLANTED if "doubling" in case else 0)
    level = rng.normal(0, 0.2, (CENTERS, 1)) + np.log(2) * np.outer(is_planted, np.linspace(0, 1, PERIODS))
    expected = rng.uniform(30, 300, (CENTERS, 1)) / (10 if "small" in case else 1) * np.ones(PERIODS)
    center, period = np.indices(level.shape).reshape(2, -1)
    counts = rng.poisson(expected * np.exp(rng.normal(level, 0.05))).ravel()
    data = {"y": counts, "expected": expected.ravel(), "center": center, "period": period}
    fit = lgmm.fit("y ~ offset(log(expected)) + (1 | center)", data, 1, family="poisson", period="period")
    found = lgmm.trends(fit)
    scores = flag_scores("trend", found["flagged"], is_planted & (found["slope"] > 0).to_numpy(), is_planted)
    return scores | {"under_5%": np.mean(found["p_value"][~is_planted] < 0.05)}


STUDY = Study(
    "trends", dict.fromkeys(["none", "doubling", "small-none", "small-doubling"], 200), replicate, all_averages
)

if __name__ == "__main__":
    STUDY.main()
