"""False and true flags of steady drift, in panels of Poisson counts."""

from typing import Any, NamedTuple

import numpy as np

import lgmm_ppl as lgmm
from inference.runner import Study, all_averages, flag_scores


class Panel(NamedTuple):
    """The first `planted` centres' rates double, in even steps."""

    planted: int = 0
    periods: int = 6
    expected: tuple[float, ...] = ()  # in each period. Without it, 100 centres have 30 to 300
    scale: float = 1.0  # of those
    unit_sd: float = 0.05
    last_return: float = 1.0  # times its true count, of the last centre in the last period


CASES = {
    "none": Panel(),
    "doubling": Panel(planted=3),
    "three-periods": Panel(planted=3, periods=3),
    "small-none": Panel(scale=0.1),
    "small-doubling": Panel(planted=3, scale=0.1),
    "one-large": Panel(expected=(2000,) + (15,) * 19, periods=5, unit_sd=0),
    "bad-return": Panel(planted=1, expected=(240,) * 24, last_return=0),
    "last-step": Panel(planted=1, expected=(240,) * 24, last_return=2),
}


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    panel = CASES[case]
    sizes = np.array(panel.expected) if panel.expected else rng.uniform(30, 300, 100) * panel.scale
    is_planted = np.arange(len(sizes)) < panel.planted
    level = rng.normal(0, 0.2, (len(sizes), 1)) + np.log(2) * np.outer(is_planted, np.linspace(0, 1, panel.periods))
    counts = rng.poisson(sizes[:, None] * np.exp(rng.normal(level, panel.unit_sd)))
    counts[-1, -1] *= panel.last_return
    center, period = np.indices(level.shape).reshape(2, -1)
    data = {"y": counts.ravel(), "expected": sizes[center], "center": center, "period": period}
    fit = lgmm.fit("y ~ offset(log(expected)) + (1 | center)", data, 1, family="poisson", period="period")
    found = lgmm.trends(fit)
    scores = flag_scores("trend", found["flagged"], is_planted & (found["slope"] > 0).to_numpy(), is_planted)
    return scores | {"under_5%": np.mean(found["p_value"][~is_planted] < 0.05)}


STUDY = Study("trends", dict.fromkeys(CASES, 200), replicate, all_averages)

if __name__ == "__main__":
    STUDY.main()
