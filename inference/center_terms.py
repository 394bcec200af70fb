"""Coverage with and without centre terms, and how often `analyze` suggests them.

200 centres of 60 exp(z) patients, whose x is Normal(m, 1) with beta = 0.5; z and m are standard normal. Gamma is
-1 + Normal(0, 0.15^2), less 0.3 z under "volume" and plus 0.3 m under "case-mix". The "none" cases have neither, and
only count the suggestions: with one bell curve, with two groups, and with 30 centres.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages

FORMULA = "y ~ x + (1 | center)"
TERMS = {"volume": "log(n())", "case-mix": "mean(x)"}


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    rng, count = np.random.default_rng(seed), QUICK_CENTERS if quick else 30 if case == "none-30" else 200
    z, m, noise = rng.standard_normal((3, count))
    gamma = -1 + 0.15 * noise + {"volume": -0.3 * z, "case-mix": 0.3 * m, "none-groups": noise > 1.3}.get(case, 0)
    sizes = np.ceil(60 * np.exp(z)).astype(int)
    center = np.repeat(np.arange(count), sizes)
    x = rng.normal(m[center])
    data = pd.DataFrame({"y": rng.binomial(1, special.expit(0.5 * x + gamma[center])), "x": x, "center": center})

    plain = lgmm.analyze(FORMULA, data, components=1, posterior=False)
    measured: dict[str, Any] = {"suggested": any("center_terms" in note for note in plain.notes)}
    if case not in TERMS:
        return measured
    fit, small = lgmm.fit(FORMULA, data, 1, center_terms=TERMS[case]), sizes <= np.quantile(sizes, 0.25)
    assert plain.fit
    for name, each in (("without", plain.fit), ("with", fit)):
        centers, (lower, upper) = each.centers, each.coefficients.loc["x", ["lower", "upper"]]
        measured[f"beta_{name}"] = lower < 0.5 < upper
        measured[f"small_{name}"] = ((centers["lower"] < gamma) & (gamma < centers["upper"]))[small].mean()
        measured[f"rmse_{name}"] = np.sqrt(((centers["gamma"] - gamma) ** 2).mean())
    draws = lgmm.sample_posterior(fit, predictive=0, seed=seed)
    lower, upper = np.quantile(draws.idata.posterior["gamma"], [0.025, 0.975], axis=(0, 1))
    return measured | {"small_posterior": ((lower < gamma) & (gamma < upper))[small].mean()}


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    """`beta` and `small` are the coverage of beta, and of gamma in the smallest quarter of the centres."""
    return averages(records.drop(columns=["case", "replicate", "done"]).dropna(axis=1, how="all"))


CASES = {"volume": 100, "case-mix": 100, "none": 100, "none-groups": 100, "none-30": 100}
STUDY = Study("center_terms", CASES, replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
