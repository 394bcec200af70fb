"""How often `analyze` warns of variation within centres when the model is right, and when it leaves out a little.

There are 60 centres. Each has 6 rows that are totals, counts or estimates, or else about 50 binary rows in 3 years.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import lgmm_ppl as lgmm
from inference.runner import Study, all_averages

CENTERS = 60
DESIGNS = ("totals", "tiny-totals", "counts", "tiny-counts", "estimates", "binary", "gaussian", "gamma")
LEFT_OUT_SD = 0.2


def simulated(design: str, left_out: float, rng: np.random.Generator) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    is_total, years = design not in ("binary", "gaussian", "gamma"), 3
    sizes = np.full(CENTERS, 6) if is_total else 3 + rng.exponential(47, CENTERS).astype(int)
    center = np.repeat(np.arange(CENTERS), sizes)
    year, x = np.arange(len(center)) % years, rng.standard_normal(len(center))
    eta = -1 + 0.3 * x + 0.1 * year + rng.normal(0, 0.5, CENTERS)[center]
    eta += rng.normal(0, left_out, (CENTERS, years))[center, year]
    n = np.ceil(rng.lognormal(0.7 if "tiny" in design else 4, 1, len(center))).astype(int)
    table, terms = pd.DataFrame({"center": center, "year": 2020 + year, "x": x, "n": n}), "x + factor(year)"
    if design.endswith("totals"):
        return f"cbind(y, n - y) ~ {terms}", table.assign(y=rng.binomial(n, special.expit(eta))), {}
    if design.endswith("counts"):
        return f"y ~ {terms} + offset(log(n))", table.assign(y=rng.poisson(n * np.exp(eta))), {"family": "poisson"}
    outcome, options = {
        "estimates": (rng.normal(eta, 2 / np.sqrt(n)), {"family": "gaussian", "known_se": "se"}),
        "binary": (rng.binomial(1, special.expit(eta)), {}),
        "gaussian": (rng.normal(eta), {"family": "gaussian"}),
        "gamma": (rng.gamma(1, np.exp(eta)), {"family": "gamma"}),
    }[design]
    return f"y ~ {terms}", table.assign(y=outcome, se=2 / np.sqrt(n)), options


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    design, left_out = case.removesuffix("-left-out"), LEFT_OUT_SD * case.endswith("-left-out")
    formula, data, options = simulated(design, left_out, np.random.default_rng(seed))
    result = lgmm.analyze(f"{formula} + (1 | center)", data, components=1, posterior=False, **options)
    return {"warned": result.misfit is not None}


CASES = dict.fromkeys(DESIGNS, 200) | {f"{design}-left-out": 50 for design in ("totals", "counts", "binary")}
STUDY = Study("misfit", CASES, replicate, all_averages)

if __name__ == "__main__":
    STUDY.main()
