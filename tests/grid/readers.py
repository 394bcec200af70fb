"""Every public way to read a fit or its draws. Each gives a table in the design's own labels and units."""

import json
import re
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpyro.infer.util import log_density

import lgmm_ppl as lgmm

SHORT = {"chains": 2, "warmup": 200, "target_accept": 0.9, "predictive": 100}
# Monte Carlo error is allowed for as a share of an interval's width. Its ends have an error of about 0.03 widths.
OF_WIDTH = 0.2


class Answer(NamedTuple):
    table: pd.DataFrame
    error: object = 0.0  # of simulation: a number, or one for each row or cell


class Results:
    """Of one call. Each is computed when it is first read."""

    def __init__(self, call, folder):
        self.call = call
        self.folder = folder
        self.options = call.options
        self.time = {"time": 1.0} if "Surv" in call.formula else {}
        self.margin = {"difference": 0.2} if "known_se" in call.options else {"ratio": 1.3}
        self.null = 1 if call.components > 1 else None
        self.center = next((own for own, label in call.labels.items() if label == "H03"), "H03")

    def refitted(self, components, **options):
        fit = lgmm.fit(self.call.formula, self.call.data, components, **self.options | options)
        if not self.call.is_reloaded:
            return fit
        fit.save(path=self.folder / "saved.json")
        return lgmm.load(self.folder / "saved.json", model=None, link=None)

    @cached_property
    def fit(self):
        return self.refitted(self.call.components)

    @cached_property
    def slope(self):
        return self.fit.coefficients.loc["x1", "estimate"]

    @cached_property
    def without_x2(self):
        """If x1 is fixed, it is at its estimate in this smaller model."""
        fit = self.refitted(self.call.components, fixed={"x2": 0})
        if "fixed" not in self.options:
            return fit
        return self.refitted(self.call.components, fixed={"x2": 0, "x1": fit.coefficients.loc["x1", "estimate"]})

    @cached_property
    def draws(self):
        call = self.call
        sampler = SHORT | {"draws": 2500 if call.components > 1 else 500}  # a mixture's parameters have long tails
        if call.is_sampled_whole:
            return lgmm.sample(call.formula, call.data, call.components, center="center", **sampler, **self.options)
        return lgmm.sample_posterior(self.fit, null=self.null, prior_draws=0, **sampler)

    @cached_property
    def test(self):
        return lgmm.order_test(self.refitted(1), starts=20)

    @cached_property
    def profiles(self):
        return lgmm.profile(self.fit, names=["x2"])

    @cached_property
    def analysis(self):
        return lgmm.analyze(
            self.call.formula,
            self.call.data,
            components=self.call.components,
            fdr=0.1,
            higher_is="worse",
            margin_ratio=self.margin.get("ratio"),
            margin_difference=self.margin.get("difference"),
            title="Deaths",
            outcome="deaths",
            names="name",
            target=self.call.target,
            posterior=False,
            **self.options,
        )

    @cached_property
    def study(self):
        alternatives = {"given": {}, "penalized": {"penalty": 0.5}}
        shared = {"components": self.call.components, "posterior": False, "bootstrap": 0}
        return lgmm.sensitivity(self.call.formula, self.call.data, alternatives=alternatives, **shared, **self.options)

    def relabelled(self, table):
        """A period's label is also part of its coefficient's name."""
        terms = {f"factor(year){own}": f"factor(year){label}" for own, label in self.call.labels.items()}
        return pd.DataFrame(table).rename(index=self.call.labels | terms).sort_index()

    def shift(self, slope):
        """What another origin for x1 has taken from gamma."""
        return self.call.origin * slope

    def in_own_units(self, table, columns):
        table = table.copy()
        table.loc[table.index.get_level_values(-1) == "x1", columns] *= self.call.unit
        return table

    def centers(self, table, fit):
        levels = table.columns.intersection(["gamma", "lower", "upper"])
        table = table.drop(columns=["size", "cases"], errors="ignore")  # which count rows
        return self.relabelled(table.assign(**table[levels] + self.shift(fit.coefficients.loc["x1", "estimate"])))


def by_width(table, lower="lower", upper="upper"):
    return OF_WIDTH * (table[upper] - table[lower])


def drawn(plot, *arguments, **options):
    """Every coordinate that is drawn, in sorted order, since the centres may come in any."""
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    parts = [line.get_xydata() for line in ax.lines]
    for each in ax.collections:
        parts += each.get_segments() if hasattr(each, "get_segments") else [each.get_offsets()]
    points = np.concatenate([np.asarray(part, float).reshape(-1, 2) for part in parts])
    assert len(points) > 2
    return pd.DataFrame(np.sort(points, axis=0), columns=["x", "y"])


# What reads the fit


def coefficients(r):
    table = pd.concat([r.fit.coefficients, r.fit.center_coefficients])
    return r.relabelled(r.in_own_units(table, ["estimate", "se", "lower", "upper"]))


def mixture(r):
    table = r.fit.mixture.drop(columns="mean_se")  # which depends on the origin
    return table.assign(mean=table["mean"] + r.shift(r.slope))


def parameters(r):
    errors = np.sqrt(np.diag(r.fit.covariance.loc[["x2"], ["x2"]]))
    return r.fit.parameters.reindex([*r.fit.parameters.index, "x2"]).assign(x2_se=errors[0])


def centers(r):
    return r.centers(r.fit.centers, r.fit)


def units(r):
    return r.relabelled(r.fit.units.drop(columns="size"))


def criteria(r):
    """The log-likelihood of totals has another constant, so it is compared with that of a smaller model."""
    fit, smaller = r.fit, r.without_x2
    gains = {name: getattr(fit, name) - getattr(smaller, name) for name in ("loglik", "aic", "bic", "n_parameters")}
    return pd.DataFrame([gains | {"converged": fit.converged, "components": fit.components}])


def predict(r):
    rows = pd.concat([r.call.new_rows, r.call.new_rows.assign(center="new")], ignore_index=True)
    return pd.DataFrame({"mean": r.fit.predict(data=rows, **r.time), "link": r.fit.predict(rows, scale="link")})


ESTIMATES = (coefficients, mixture, parameters, centers, units, predict)


def path(r):
    end = r.fit.path.iloc[-1]
    return pd.DataFrame([{"x2": end["x2"], "sd": end["sd[1]"], "gap": end["objective"] - r.fit.history[-1]}])


def numpyro_model(r):
    """The rows' means under the exported model, at the fit's own values."""
    with jax.enable_x64(True):
        _, trace = log_density(r.fit.numpyro_model(marginal=False), (), {}, r.fit.site_values)
        law = trace["y"]["fn"]
        total = -law.log_prob(-abs(trace["y"]["value"])).sum() if r.time else law.mean.sum()
    return pd.DataFrame([{"total": float(total)}])


def from_numpyro(r):
    """Draws that barely move from the estimate give the plug-in's lFDR and effects."""
    rng = np.random.default_rng(0)
    values = r.fit.site_values
    samples = {name: x * (1 + 1e-9 * rng.normal(size=(2, 20, *np.shape(x)))) for name, x in values.items()}
    samples["weights"] = np.broadcast_to(values["weights"], (2, 20, r.call.components))
    draws = lgmm.from_numpyro(r.fit, samples=samples, null=r.null)
    gamma = draws.idata.posterior["gamma"].mean(("chain", "draw")).to_pandas().to_frame("gamma")
    return r.centers(gamma.join(lgmm.screen(draws)), r.fit)


def screen(r):
    return r.relabelled(lgmm.screen(r.fit, fdr=0.1, null=r.null, higher_is="better"))


def exceedance(r):
    return r.relabelled(lgmm.exceedance(r.fit, **r.margin))


def ranks(r):
    table = r.relabelled(lgmm.ranks(r.fit))
    return Answer(table, np.array([0, 1, 1, 0.04, 0.04]))


def standardized_ratios(r):
    return r.relabelled(lgmm.standardized_ratios(r.fit))


def outliers(r):
    return r.relabelled(lgmm.outliers(r.fit))


def unit_outliers(r):
    return r.relabelled(lgmm.outliers(r.fit, level="unit"))


def conventional_rules(r):
    limits = {"coverage": 0.95, "winsorize": 0.05, "srtr_thresholds": [(1.1, 0.8)]}
    return r.relabelled(lgmm.conventional_rules(r.fit, benchmark="overall", **limits))


def changes(r):
    return r.relabelled(lgmm.changes(r.fit))


def trends(r):
    return r.relabelled(lgmm.trends(r.fit))


def anova(r):
    return lgmm.anova(smaller=r.without_x2, larger=r.fit)[["statistic", "df", "p_value"]]


def profile(r):
    return r.profiles.intervals


def order_test(r):
    return Answer(pd.DataFrame([{"statistic": r.test.statistic, "p_value": r.test.p_value}]), 0.02)


def select_order(r):
    options = {"alpha": 0.01, "max_components": 2, "halve_alpha": True, "bootstrap": 0}
    selection = lgmm.select_order(r.call.formula, r.call.data, **options, **r.options)
    return Answer(selection.table[["statistic", "p_value", "rejected"]], 0.02)


def simulate(r):
    """Another way may number the rows and centres differently, and so draw other tables. Their law is the same."""
    flat = r.fit.mixture.assign(mean=r.fit.mixture["mean"].mean(), sd=0.0)
    new = r.fit.simulate(seed=1, mixture=flat, effects={r.center: 1.0})
    truth = r.centers(new.centers[["gamma", "effect"]], r.fit)
    totals = lgmm.bootstrap(r.fit, statistic=lambda each: np.ravel(each.outcome).sum(), replicates=40, mixture=flat)
    table = truth.assign(total=np.log(np.abs(totals["statistic"]).mean()) if "known_se" not in r.options else 0)
    return Answer(table, np.array([0, 0, 0.05]))


def power(r):
    """Of an effect so large that every table shows it."""
    result = lgmm.power(r.fit, difference=8, replicates=2)
    ticks = lgmm.plots.power(result, Figure().subplots()).get_yticks()
    return result.rules.loc[8].loc[["grade"], ["found"]].assign(has_rows=len(ticks) == len(result.rules) / 2)


def plot_caterpillar(r):
    return drawn(lgmm.plots.caterpillar, r.fit)


def plot_ranks(r):
    return Answer(drawn(lgmm.plots.ranks, r.fit), 1.0)


def plot_funnel(r):
    """Its lines pass through every distinct x, so rounding can change their length. Only their range is compared."""
    return drawn(lgmm.plots.funnel, r.fit, overdispersed=True, levels=[0.9]).agg(["min", "max"])


def plot_mixture(r):
    _, *densities = lgmm.plots.mixture(r.fit, Figure().subplots()).lines
    x, density = densities[-1].get_data()
    return pd.DataFrame([{"mode": x[density.argmax()] + r.shift(r.slope), "height": density.max()}])


def plot_shrinkage(r):
    """From its lowest point, since gamma's origin may differ."""
    points = np.sort(lgmm.plots.shrinkage(r.fit, Figure().subplots()).collections[-1].get_offsets(), axis=0)
    return Answer(pd.DataFrame(points - points[0]), 0.01)


def plot_lfdr(r):
    return drawn(lgmm.plots.lfdr, r.fit)


def plot_profile(r):
    return Answer(drawn(lgmm.plots.profile, r.profiles, name="x2").agg(["min", "max"]), np.array([0.05, 1.0]))


def plot_null_distribution(r):
    return Answer(drawn(lgmm.plots.null_distribution, r.test).agg(["max"]), 0.05)


def plot_trajectory(r):
    return drawn(lgmm.plots.trajectory, r.fit, center=r.center)


def plot_survival(r):
    return drawn(lgmm.plots.survival, r.fit, centers=[r.center])


# What reads the draws


def posterior(r):
    table = r.in_own_units(r.draws.parameters[["mean", "sd", "lower", "upper"]], ["mean", "sd", "lower", "upper"])
    table = table.rename({"sd(1 | center:within)": "unit_sd"})  # as lgmm.sample calls it
    table = r.relabelled(table[~table.index.str.startswith("mean[")].dropna())  # which depend on the origin
    return Answer(table, by_width(table))


def summary(r):
    table = r.relabelled(r.draws.summary().loc["gamma", ["mean"]])
    return Answer(table - table.mean(), 0.1)


def draws_predict(r):
    table = r.draws.predict(r.call.new_rows, **r.time)
    return Answer(table, by_width(table))


def predictive_check(r):
    table = r.draws.predictive_check()[["observed", "lower", "upper"]]
    return Answer(table, 2 * by_width(table))  # from a fifth as many replicates as draws


def draws_screen(r):
    return Answer(r.relabelled(lgmm.screen(r.draws, null=r.null)[["lfdr"]]), 0.08)


def draws_exceedance(r):
    return Answer(r.relabelled(lgmm.exceedance(r.draws, **r.margin)[["p_below", "p_above"]]), 0.12)


def draws_ranks(r):
    return Answer(r.relabelled(lgmm.ranks(r.draws)[["rank", "lower", "upper"]]), 3)


def draws_ratios(r):
    table = r.relabelled(lgmm.standardized_ratios(r.draws))
    rates = table.filter(like="direct_rate")
    expected = table[["expected"]] / table["expected"].mean() * rates["direct_rate"].mean()
    return Answer(rates.join(expected), by_width(table, "direct_rate_lower", "direct_rate_upper").mean())


def draws_plots(r):
    plots = (lgmm.plots.caterpillar, lgmm.plots.funnel)
    table = pd.DataFrame([drawn(plot, r.draws)["y"].quantile([0.25, 0.75]) for plot in plots])
    return Answer(table.reset_index(drop=True), 0.15)


# What analyses write


def analysis(r):
    table = r.centers(r.analysis.centers, r.analysis.fit)
    errors = np.where(table.columns.isin(["rank_lower", "rank_upper"]), 1.0, 0.0)
    return Answer(table, errors)


def analysis_units(r):
    return r.relabelled(r.analysis.units.drop(columns=["size", "cases"], errors="ignore"))


def written(r):
    """The verdict's numbers, the tables, and the cards' figures, as they stand in the files."""
    r.analysis.write(folder=r.folder / "out")
    facts = json.loads((r.folder / "out" / "summary.json").read_text("utf-8"))
    table = pd.read_csv(r.folder / "out" / "centers.csv", index_col="center")[["effect", "observed", "grade"]]
    page = (r.folder / "out" / "report.html").read_text("utf-8")
    cards = json.loads(re.search(r"<script[^>]*application/json[^>]*>(.*?)</script>", page, re.S)[1])["centers"]
    places = {code: card["point"] for code, card in cards.items()}
    table[["x", "y"]] = [places[code] for code in table.index]
    headline = re.sub(r"fall", "2022", facts["conclusion"][0])
    return r.relabelled(table.assign(headline=headline, named=len(facts["named"])))


def sensitivity(r):
    r.study.write(r.folder / "study")
    agreement = pd.read_csv(r.folder / "study" / "sensitivity-agreement.csv", index_col="center")
    return r.relabelled(r.study.centers[["effect", "lfdr", "outlier_p_value"]].join(agreement))


def plot_sensitivity(r):
    grid = lgmm.plots.sensitivity_grid(study=r.study, ax=Figure().subplots())
    panels = lgmm.plots.sensitivity_estimates(r.study, ax=Figure().subplots()).child_axes
    effects = np.concatenate([line.get_xdata() for line in panels[-1].lines])
    return pd.DataFrame({"effects": np.sort(effects), "marks": len(grid.get_children())})


OF_DRAWS = (
    posterior,
    summary,
    draws_predict,
    predictive_check,
    draws_screen,
    draws_exceedance,
    draws_ranks,
    draws_ratios,
    draws_plots,
)
OF_CALLS = (select_order, analysis, analysis_units, written, sensitivity, plot_sensitivity)
OF_FITS = (
    *ESTIMATES,
    criteria,
    path,
    numpyro_model,
    from_numpyro,
    screen,
    exceedance,
    ranks,
    standardized_ratios,
    outliers,
    unit_outliers,
    conventional_rules,
    changes,
    trends,
    anova,
    profile,
    order_test,
    simulate,
    power,
    plot_caterpillar,
    plot_ranks,
    plot_funnel,
    plot_mixture,
    plot_shrinkage,
    plot_lfdr,
    plot_profile,
    plot_null_distribution,
    plot_trajectory,
    plot_survival,
)
READERS = (*OF_FITS, *OF_DRAWS, *OF_CALLS)
