"""Brute-force integration with SciPy's densities. It shares no code with the library."""

import numpy as np
import pandas as pd
from scipy import special, stats

# Deaths after infant heart surgery, from the Bristol Royal Infirmary Inquiry. Bristol is hospital 1.
BRISTOL = pd.DataFrame(
    {
        "hospital": range(1, 13),
        "deaths": [41, 25, 24, 23, 25, 42, 24, 53, 26, 25, 58, 31],
        "operations": [143, 187, 323, 122, 164, 405, 239, 482, 195, 177, 581, 301],
    }
)
TOTALS = "cbind(deaths, operations - deaths) ~ (1 | hospital)"


def bernoulli(y, eta):
    return special.log_expit(np.where(y == 1, eta, -eta))


def brute_force(y, eta, center, mixture, row_log=bernoulli, component=stats.norm):
    """The log-likelihood, and each centre's posterior mean and memberships, for centres in sorted order."""
    loglik, gammas, memberships = 0.0, [], []
    y, eta, center = np.asarray(y), np.asarray(eta), np.asarray(center)
    for label in np.unique(center):
        own = center == label
        logs, means = np.transpose(
            [_component(y[own], eta[own], *part, row_log, component) for part in zip(*mixture, strict=True)]
        )
        loglik += special.logsumexp(logs)
        memberships.append(special.softmax(logs))
        gammas.append(memberships[-1] @ means)
    return loglik, np.array(gammas), np.array(memberships)


def _component(y, eta, weight, mean, sd, row_log, component):
    """The trapezoid rule in t, where gamma = mean + sd sinh(t), zoomed in on wherever the integrand is."""

    def log_integrand(t):
        with np.errstate(all="ignore"):
            rows = row_log(y[:, None], eta[:, None] + mean + sd * np.sinh(t)).sum(axis=0)
        return np.nan_to_num(rows, nan=-np.inf, neginf=-1e300) + component.logpdf(np.sinh(t)) + np.log(np.cosh(t))

    count, low, high = (1501 if len(y) < 2000 else 101), -12.0, 12.0
    while True:
        t = np.linspace(low, high, count)
        logs = log_integrand(t)
        first, last = np.flatnonzero(logs > logs.max() - 40)[[0, -1]]
        if last - first > count / 2:
            return np.log(weight * (t[1] - t[0])) + special.logsumexp(logs), mean + sd * special.softmax(
                logs
            ) @ np.sinh(t)
        low, high = t[max(first - 1, 0)], t[min(last + 1, count - 1)]


def assert_meets_contract(fit, data, row_log=bernoulli, component=stats.norm, y="y", center="center"):
    eta = fit.predict(data, scale="link") - fit.centers["gamma"].loc[data[center]].to_numpy()
    mixture = fit.mixture[["weight", "mean", "sd"]].to_numpy().T
    loglik, gammas, memberships = brute_force(data[y], eta, data[center], mixture, row_log, component)
    assert fit.converged
    assert abs(fit.loglik - loglik) < 1e-4
    np.testing.assert_allclose(fit.centers["gamma"], gammas, rtol=0, atol=1e-5)
    np.testing.assert_allclose(fit.centers.filter(like="p_"), memberships, rtol=0, atol=1e-5)


def assert_recovers(fit, sim, **others):
    """Every estimate lies within 4 standard errors of the simulated truth."""
    errors = [
        *((fit.coefficients["estimate"] - sim.coefficients) / fit.coefficients["se"]),
        *(z for name in sim.mixture for z in (fit.mixture[name] - sim.mixture[name]) / fit.mixture[f"{name}_se"]),
        *((fit.parameters["estimate"][name] - value) / fit.parameters["se"][name] for name, value in others.items()),
    ]
    assert (np.abs(errors) < 4).all(), errors
