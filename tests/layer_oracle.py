"""Units and periods by brute force on an even grid of levels, with SciPy's densities. No library code is used."""

import numpy as np
from scipy import special, stats

ROW_LOGS = {
    "bernoulli": lambda rows, eta, _: special.log_expit((2 * rows["y"] - 1) * eta),
    "binomial": lambda rows, eta, _: (
        stats.binom.logpmf(rows["y"], rows["trials"], 0.5)
        + rows["trials"] * np.log(2)
        + rows["y"] * special.log_expit(eta)
        + (rows["trials"] - rows["y"]) * special.log_expit(-eta)
    ),
    "poisson": lambda rows, eta, _: rows["y"] * eta - np.exp(eta) - special.gammaln(rows["y"] + 1),
    "negative_binomial": lambda rows, eta, d: stats.nbinom.logpmf(rows["y"], 1 / d, 1 / (1 + d * np.exp(eta))),
    "gaussian": lambda rows, eta, d: stats.norm.logpdf(rows["y"], eta, d),
    "gamma": lambda rows, eta, d: stats.gamma.logpdf(rows["y"], 1 / d, scale=d * np.exp(eta)),
    "survival": lambda rows, eta, _: rows["status"] * eta - rows["time"] * np.exp(eta),
}


def fixed_part(fit, data):
    eta = data.get("offset", 0.0) + np.zeros(len(data))
    for term, estimate in fit.coefficients["estimate"].items():
        eta = eta + estimate * (data[term] if term in data else data["period"] == int(term.rpartition(")")[2]))
    return np.asarray(eta, float)


def unit_likelihoods(fit, data, family, within, levels):
    """By (centre, unit): the likelihood at each level over its largest value, and the sum of the logs of those."""
    rows = {name: data[name].to_numpy()[:, None] for name in data}
    dispersion = fit.parameters["estimate"].get("dispersion")
    by_row = ROW_LOGS[family](rows, fixed_part(fit, data)[:, None] + levels, dispersion)
    logs = {key: by_row[which].sum(axis=0) for key, which in data.groupby(["center", within]).indices.items()}
    return {key: np.exp(own - own.max()) for key, own in logs.items()}, sum(own.max() for own in logs.values())


def kernel(levels, means, sd, law=stats.norm):
    """(means, levels)"""
    return law.pdf(levels, means[:, None], sd) * (levels[1] - levels[0])


def population(fit, levels):
    weights, means, sds = fit.mixture[["weight", "mean", "sd"]].to_numpy().T
    return weights @ kernel(levels, means, sds[:, None])


def nested(fit, data, family, levels, law=stats.norm):
    """The log-likelihood, each gamma, and each unit effect's posterior on the steps `levels - levels.mean()`."""
    likelihoods, loglik = unit_likelihoods(fit, data, family, "unit", levels)
    noise, prior = kernel(levels, levels, fit.parameters.loc["unit_sd", "estimate"], law), population(fit, levels)
    smoothed, gammas, effects = {key: noise @ own + 1e-300 for key, own in likelihoods.items()}, [], []
    for center in fit.centers.index:
        keys = [key for key in likelihoods if key[0] == center]
        logs = np.log(prior + 1e-300) + sum(np.log(smoothed[key]) for key in keys)
        loglik, posterior = loglik + special.logsumexp(logs), special.softmax(logs)
        gammas.append(posterior @ levels)
        for key in keys:
            effect = np.correlate(likelihoods[key], posterior / smoothed[key], "same") * noise[len(levels) // 2]
            effects.append(effect / effect.sum())
    return loglik, np.array(gammas), np.array(effects)


def periods(fit, data, family, levels):
    """The log-likelihood, each gamma, and the forecast of each centre's latest level from its earlier periods."""
    likelihoods, loglik = unit_likelihoods(fit, data, family, "period", levels)
    values, origin = (
        fit.parameters["estimate"],
        fit._view.estimate.likelihood.data["(origin)"][0] - fit._view.model.shift,
    )
    noise = kernel(levels, levels, values["unit_sd"]) if values.get("unit_sd", 0) else np.eye(len(levels))
    is_constant = values["drift_sd"] == 0 and values["persistence"] == 1
    earlier = origin + values["persistence"] * (levels - origin)
    drift = np.eye(len(levels)) if is_constant else kernel(levels, earlier, values["drift_sd"])
    gammas, forecasts, prior = [], [], population(fit, levels)
    for center in fit.centers.index:
        running = np.ones(len(levels))
        for period in range(data["period"].min(), data["period"].max() + 1):
            past = running if period == data["period"].min() else drift @ running
            running = past * (noise @ likelihoods[center, period] if (center, period) in likelihoods else 1)
        loglik += np.log(prior @ running)
        gammas.append((prior * running) @ levels / (prior @ running))
        forecasts.append((prior * past) @ noise / (prior @ past))
    return loglik, np.array(gammas), np.array(forecasts)
