"""The one-component fit is the global maximum, on tables whose precisions span three orders of magnitude and more."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import interpolate, optimize, special, stats

import lgmm_ppl as lgmm

NODES, WEIGHTS = hermegauss(21)
# formula, options, and the log density of the row's outcome given the linear predictor and a dispersion
FAMILIES = {
    "binomial": ("cbind(y, n - y) ~ x", {}, lambda t, eta, _: stats.binom._logpmf(t.y, t.n, special.expit(eta))),
    "poisson": ("y ~ x + offset(log(n))", {}, lambda t, eta, _: stats.poisson._logpmf(t.y, t.n * np.exp(eta))),
    "known errors": (
        "y ~ x",
        {"family": "gaussian", "known_se": "se"},
        lambda t, eta, _: -(((t.y - eta) / t.se) ** 2) / 2 - np.log(t.se * np.sqrt(2 * np.pi)),
    ),
    "bernoulli": ("y ~ x", {}, lambda t, eta, _: special.log_expit((2 * t.y - 1) * eta)),
    "gaussian": ("y ~ x", {}, lambda t, eta, d: -(((t.y - eta) / d) ** 2) / 2 - np.log(d * np.sqrt(2 * np.pi))),
    "gamma": ("y ~ x", {}, lambda t, eta, d: stats.gamma.logpdf(t.y, 1 / d, scale=d * np.exp(eta))),
    "negative_binomial": ("y ~ x", {}, lambda t, eta, d: stats.nbinom._logpmf(t.y, 1 / d, 1 / (1 + d * np.exp(eta)))),
    "survival": ("Surv(time, y) ~ x", {"cuts": []}, lambda t, eta, _: t.y * eta - t.time * np.exp(eta)),
}
TOTALS = ("binomial", "poisson", "known errors")


def table(family, seed):
    """One or two huge centres near the middle, among small ones that differ. The covariate describes centres."""
    rng = np.random.default_rng(seed)
    count, huge = rng.integers(6, 16), rng.integers(1, 3)
    n = np.round(10 ** np.append(rng.uniform(3, 3.3, huge), rng.uniform(0.3, 1, count - huge))).astype(int)
    gamma, x = rng.normal(0, rng.uniform(0.3, 1), count) * np.where(n > 100, 0.03, 1), rng.normal(size=count)
    center = np.arange(count) if family in TOTALS else np.repeat(np.arange(count), n)
    n, eta = 20 * n[center], (gamma + 0.3 * x)[center]
    se, time = 3 / np.sqrt(n), rng.exponential(np.exp(-eta))
    y = {
        "binomial": rng.binomial(n, special.expit(eta - 2.5)),
        "poisson": rng.poisson(n * np.exp(eta - 3)),
        "known errors": rng.normal(eta, se * 2),
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "gaussian": rng.normal(eta, 1.2),
        "gamma": rng.gamma(1, np.exp(eta)),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "survival": (time < 2) * 1,
    }[family]
    return pd.DataFrame({"y": y, "n": n, "se": 2 * se, "x": x[center], "time": np.minimum(time, 2), "center": center})


def highest_loglik(family, data, dispersion):
    """Over a lattice of sds, with the intercept and slope optimised at each. The dispersion is held as given."""
    level = np.linspace(-12, 8, 401)
    rows = data.to_records(index=False)[:, None].view(np.recarray)
    by_center = pd.DataFrame(FAMILIES[family][2](rows, level, dispersion)).groupby(data["center"]).sum().to_numpy()
    curves, x = (
        [interpolate.CubicSpline(level, curve) for curve in by_center],
        data.groupby("center")["x"].first().to_numpy(),
    )
    fine = np.linspace(-12, 8, 4001)
    logs = np.array([curve(fine) for curve in curves])

    def minus_loglik(coefficients, sd):
        means = coefficients[0] + coefficients[1] * x
        if sd < 0.01:  # narrower than any curve, and than the lattice resolves
            points = np.array([curve(mean + sd * NODES) for curve, mean in zip(curves, means, strict=True)])
            return -special.logsumexp(points, 1, WEIGHTS / WEIGHTS.sum()).sum()
        joint = logs - ((fine - means[:, None]) / sd) ** 2 / 2
        top = joint.max(axis=1)
        return -(top + np.log(np.exp(joint - top[:, None]).sum(axis=1) * 0.005 / sd / np.sqrt(2 * np.pi))).sum()

    best, start = -np.inf, [fine[logs[0].argmax()], 0.3]
    for sd in [*np.geomspace(2, 0.015, 12), 0]:
        found = optimize.minimize(minus_loglik, start, (sd,), tol=1e-3)
        best, start = max(best, -found.fun), found.x
    return best


def shortfall(family, seed):
    data, (formula, options, _) = table(family, seed), FAMILIES[family]
    fit = lgmm.fit(f"{formula} + (1 | center)", data, 1, **{"family": family, **options})
    assert fit.converged
    return highest_loglik(family, data, fit.parameters["estimate"].get("dispersion")) - fit.loglik


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.may_warn("about the sum of other rows", "no detectable variation")
def test_no_sd_has_a_higher_likelihood(family):
    assert max(shortfall(family, seed) for seed in range(8 if family in TOTALS else 3)) < 2e-3


PRECISE = {"site": range(10), "y": [0, 0.9, -0.8, 1.1, -1.0, 0.7, -0.9, 1.2, -0.6, 0.8], "se": [0.02] + [0.35] * 9}


@pytest.mark.parametrize("spread", [1, 0.62, 0.5])
@pytest.mark.may_warn("no detectable variation")
def test_one_precise_estimate_among_rough_ones(spread):
    y, se = spread * np.array(PRECISE["y"]), np.array(PRECISE["se"])
    fit = lgmm.fit("y ~ (1 | site)", PRECISE | {"y": y}, 1, family="gaussian", known_se="se")
    sds = np.linspace(0, 2, 4001)
    weights = 1 / (se**2 + sds[:, None] ** 2)
    profile = stats.norm.logpdf(y, (weights @ y / weights.sum(1))[:, None], weights**-0.5).sum(1)
    assert fit.loglik == pytest.approx(profile.max(), abs=1e-4)
    assert fit.mixture["sd"].iloc[0] == pytest.approx(sds[profile.argmax()], abs=1e-3)
