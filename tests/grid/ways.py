"""The ways of saying the same thing. Each turns one call of `lgmm.fit` into another that means the same."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import lgmm_ppl as lgmm
from models import paper


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments of a fit, and what it takes to read its results in the terms of the design's own call."""

    formula: str
    data: object
    components: int
    options: dict
    new_rows: pd.DataFrame  # to predict
    target: float
    labels: dict = field(default_factory=dict)  # from its centres, and its periods, to the design's
    unit: float = 1.0  # its x1 is origin + unit * the design's
    origin: float = 0.0
    is_reloaded: bool = False
    is_sampled_whole: bool = False  # by lgmm.sample

    def stating(self, **options):
        return replace(self, options=self.options | options)


def _rows(centers, each, within, seed):
    """Simulated. Covariates take few values, so that rows add up to totals, and every design has the same two."""
    rng = np.random.default_rng(seed)
    center = np.repeat(np.arange(centers), each)
    rows = pd.DataFrame({"center": [f"H{j:02}" for j in center], "within": rng.integers(within, size=len(center))})
    rows["x1"] = 1.0 * (rng.random(len(rows)) < rng.uniform(0.2, 0.8, centers)[center])
    rows["x2"] = rng.choice([-1.0, 0.0, 2.0], len(rows), p=[0.2, 0.7, 0.1])
    rows["name"] = "Hospital " + rows["center"]
    cell = rng.normal(0, 0.35, (centers, within)).cumsum(axis=1)[center, rows["within"]]
    return rng, center, rows, 0.6 * rows["x1"] - 0.4 * rows["x2"] + cell * (within > 1)


def _call(formula, rows, components, target, **options):
    latest = rows[rows["within"] == rows["within"].max()]
    new_rows = latest.iloc[:: len(latest) // 6].reset_index(drop=True)
    return Call(formula, rows, components, options, new_rows, target)


def mixture():
    rng, center, rows, eta = _rows(centers=24, each=80, within=1, seed=1)
    gamma = rng.normal(np.where(np.arange(24) < 7, 1.0, -1.5), 0.35)
    rows["y"] = 1 * (rng.logistic(size=len(rows)) < eta + gamma[center])
    return _call("y ~ x1 + x2 + (1 | center)", rows, components=2, target=0.4)


def panel():
    rng, center, rows, eta = _rows(centers=16, each=320, within=4, seed=2)
    rows["year"] = 2019 + rows["within"]
    rows["y"] = 1 * (rng.logistic(size=len(rows)) < eta + rng.normal(-1, 0.5, 16)[center])
    return _call("y ~ x1 + x2 + (1 | center)", rows, components=1, target=0.4, period="year")


def units():
    rng, center, rows, eta = _rows(centers=16, each=60, within=3, seed=3)
    rows["years"] = rng.uniform(0.5, 2, len(rows))
    rows["y"] = rng.poisson(rows["years"] * np.exp(eta + rng.normal(0, 0.6, 16)[center]))
    formula = "y ~ x1 + x2 + offset(log(years)) + (1 | center/within)"
    return _call(formula, rows, components=1, target=1.5, family="poisson", center_terms="mean(x2)")


def survival():
    rng, center, rows, eta = _rows(centers=16, each=40, within=1, seed=4)
    times = rng.exponential(np.exp(-eta - rng.normal(0, 0.5, 16)[center]))
    rows["time"] = times.clip(None, 1.5)
    rows["y"] = 1 * (times < 1.5)
    return _call("Surv(time, y) ~ x1 + x2 + (1 | center)", rows, components=1, target=1.5, cuts=[0.5])


def estimates():
    rng, center, rows, eta = _rows(centers=24, each=1, within=1, seed=5)
    rows["se"] = rng.uniform(0.1, 0.4, 24)
    rows["y"] = rng.normal(eta + rng.normal(0, 0.5, 24), rows["se"])
    return _call("y ~ x1 + x2 + (1 | center)", rows, components=1, target=0.2, family="gaussian", known_se="se")


DESIGNS = {design.__name__: design for design in (mixture, panel, units, survival, estimates)}


# Each way takes a design's call, its fit, and a folder. It gives None where it has nothing to say.


def totals(call, fit, folder):
    if "Surv" in call.formula or "known_se" in call.options:
        return None
    keys = [name for name in call.data if name not in ("y", "years")]
    summed = call.data.assign(n=1).groupby(keys).sum().reset_index()
    formula = call.formula if "years" in summed else call.formula.replace("y ~", "cbind(y, n - y) ~")
    return replace(call, formula=formula, data=summed).stating(totals="keep")


def subset(call, fit, folder):
    """The other rows hold what would be refused, other centres, a later period, and missing values."""
    others = call.data.head(40).assign(
        center="H99", x2="unknown", year=2030, kept=np.resize([0, np.nan], 40)[: len(call.data)]
    )
    data = pd.concat([others, call.data.assign(kept=np.resize([1, np.nan], len(call.data)))], ignore_index=True)
    return replace(call, data=data).stating(subset='kept == 1 | (is.na(kept) & center != "H99")')


def missing(call, fit, folder):
    marked = call.data.head(4).assign(x1=[-99, -99, 0, 0], x2=[0, 0, "s", "s"])
    return replace(call, data=pd.concat([call.data, marked], ignore_index=True)).stating(missing=["-99.0", "s"])


def rescaled(call, fit, folder):
    def moved(rows):
        return rows.assign(x1=2000 + 50 * rows["x1"])

    return replace(call, data=moved(call.data), new_rows=moved(call.new_rows), unit=50.0, origin=2000.0)


def shuffled(call, fit, folder):
    """The centres' new labels are in the opposite order."""
    labels = {f"Z{99 - j}": f"H{j:02}" for j in range(call.data["center"].nunique())}

    def relabelled(rows):
        return rows.assign(center=rows["center"].map({old: new for new, old in labels.items()}))

    data = relabelled(call.data).sample(frac=1, random_state=0)
    return replace(call, data=data, new_rows=relabelled(call.new_rows), labels=labels)


def period_order(call, fit, folder):
    if "period" not in call.options:
        return None
    labels = {"spring": 2019, "summer": 2020, "autumn": 2021, "fall": 2022}

    def relabelled(rows):
        return rows.assign(year=rows["year"].map({old: new for new, old in labels.items()}))

    said = replace(call, data=relabelled(call.data), new_rows=relabelled(call.new_rows), labels=labels)
    return said.stating(period_order=list(labels))


def written_out(call, fit, folder):
    return call.stating(model=paper.model) if not call.options else None


def fixed(call, fit, folder):
    return call.stating(fixed={"x1": fit.coefficients.loc["x1", "estimate"]})


def loaded(call, fit, folder):
    return replace(call, is_reloaded=True)


def sampled(call, fit, folder):
    return replace(call, is_sampled_whole=True)


WAYS = (totals, subset, missing, rescaled, shuffled, period_order, written_out, fixed, loaded, sampled)


# These ways reach the results only through the fit's own estimates, so it is enough to compare those.


def text_file(call, fit, folder):
    call.data.to_csv(folder / "rows.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    return replace(call, data=folder / "rows.csv").stating(decimal=",", encoding="utf-16")


def workbook(call, fit, folder):
    with pd.ExcelWriter(folder / "rows.xlsx") as book:
        call.data.head(9).to_excel(book, sheet_name="draft")
        call.data.to_excel(book, sheet_name="final")
    return replace(call, data=folder / "rows.xlsx").stating(sheet="final")


def arrays(call, fit, folder):
    if call.options:
        return None
    formula, data = lgmm.from_arrays(X=call.data[["x1", "x2"]].to_numpy(), y=call.data["y"], center=call.data["center"])
    return replace(call, formula=formula, data=data)


def event_by_name(call, fit, folder):
    if "family" in call.options:
        return None
    return replace(call, data=call.data.assign(y=np.where(call.data["y"], "dead", "well"))).stating(event="dead")


def with_a_total(call, fit, folder):
    if not (said := totals(call, fit, folder)):
        return None
    amounts = [name for name in ("y", "n", "years") if name in said.data]
    total = said.data.groupby("within")[amounts].sum().reset_index().assign(center="England", x1=0, x2=0)
    data = pd.concat([total.assign(year=2019 + total["within"]), said.data], ignore_index=True)
    return replace(said, data=data).stating(totals="drop")


def confidence_limits(call, fit, folder):
    if "known_se" not in call.options:
        return None
    data = call.data.eval("low = y - 2 * se").eval("high = y + 2 * se").drop(columns="se")
    return replace(call, data=data).stating(known_se="(high - low) / 4")


def link_as_a_function(call, fit, folder):
    return call.stating(link=jax.nn.sigmoid) if not call.options else None


def defaults_stated(call, fit, folder):
    if call.components == 1:
        return None
    pilot = lgmm.fit(call.formula, call.data, 1).mixture["sd"].iloc[0] ** 2
    return call.stating(penalty=1 / len(fit.centers), pilot=pilot, starts=20, seed=7, method="newton", se="observed")


def started_at_the_estimate(call, fit, folder):
    start = {f"{part}[{c}]": value for part in ("mean", "sd") for c, value in fit.mixture[part].items()}
    return call.stating(start=start | fit.coefficients["estimate"].to_dict())


def vague_priors(call, fit, folder):
    by_name = {"mean[1]": dist.Normal(0, 1e4)} if call.components == 1 else {"means": dist.Normal(0, 1e4)}
    return call.stating(priors={"x1": dist.Normal(0, 1e4), **by_name})


def nearly_gaussian_tails(call, fit, folder):
    return call.stating(component_df=1e6) if not call.options else None


OTHER_WAYS = (
    text_file,
    workbook,
    arrays,
    event_by_name,
    with_a_total,
    confidence_limits,
    link_as_a_function,
    defaults_stated,
    started_at_the_estimate,
    vague_priors,
    nearly_gaussian_tails,
)
