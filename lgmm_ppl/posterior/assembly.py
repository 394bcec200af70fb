"""From draws of a model's sites to `Draws`, on the user's scale and with the user's labels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.tables import estimates_of, tables_in
from lgmm_ppl.fitting.view import Null, view_of
from lgmm_ppl.model.coefficients import seen
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.scale import SEEN, in_table_order
from lgmm_ppl.posterior import arviz_compat
from lgmm_ppl.posterior.arviz_compat import InferenceData
from lgmm_ppl.posterior.bound import Arrays, BoundModel, pooled
from lgmm_ppl.posterior.draws import Draws, describe
from lgmm_ppl.posterior.lfdr import local_fdr, null_mask
from lgmm_ppl.posterior.predictive import center_outcomes, replicated_draws
from lgmm_ppl.posterior.sampled_view import sampled_view
from lgmm_ppl.posterior.view import PosteriorView

BY_ROW = "y_by_row"


class Record(NamedTuple):
    """How the draws were made. It is kept in the attributes of ArviZ's group `posterior`."""

    route: str
    log_weight_sd: float
    target_accept: float
    thinning: int


def on_users_scale(bound: BoundModel, sites: Arrays) -> Arrays:
    """The parameters, with the components of every draw ordered by mean, and the centre terms' apart as alpha."""
    estimate = bound.estimate
    if estimate and estimate.likelihood.traced.structure.rescaled:
        coefficients, _ = seen(estimate.likelihood.traced, bound.data, pooled(sites))
        sites = sites | {SEEN: coefficients.reshape(sites["beta"].shape)}
    found = bound.scale.to_user(sites)
    if bound.scale.terms:
        found["beta"], alpha = np.split(found["beta"], [len(bound.design.coding.recipe.names)], axis=-1)
        if alpha.size:
            found["alpha"] = alpha
    return {name: values for name, values in found.items() if values.size}


def parameter_table(bound: BoundModel, sites: Arrays) -> pd.DataFrame:
    """The parameters' summaries, in the order of the fit's tables."""
    if bound.estimate:
        listed = view_of(bound.fit).values
        at_map = estimates_of(bound.fit)
    else:
        listed = sites
        at_map = pd.Series(np.nan, list(bound.scale.names({name: x.shape[2:] for name, x in sites.items()})))
    found = on_users_scale(bound, sites)
    first = ["beta", "alpha"] if bound.design.coding.center_recipe else []
    names = [name for name in dict.fromkeys([*first, *in_table_order(listed)]) if name in found]
    return describe(labelled(bound, {"posterior": found}), names, at_map)


def center_group(bound: BoundModel, sites: Arrays, gammas: Arrays, membership: np.ndarray, null: Null) -> Arrays:
    """What the posterior holds by centre. `gammas` are on the model's scale."""
    group = {name: bound.scale.gamma_to_user(x, sites).astype(x.dtype, copy=False) for name, x in gammas.items()}
    if bound.components > 1:
        group["membership"] = membership
        group["lfdr"] = local_fdr(membership, null_mask(bound.fit, membership, null))
    return group


def labelled(bound: BoundModel, groups: dict[str, Arrays]) -> InferenceData:
    fit = bound.fit
    coords = {"term": fit.coefficients.index, "component": fit.mixture.index, "center": fit.centers.index}
    dims = {"membership": ["center", "component"]}
    dims |= {site: ["component"] for site in MIXTURE_SITES}
    dims |= {site: ["center"] for site in ("gamma", "gamma_mean", "lfdr", "y")}
    if bound.scale.terms:
        dims["beta"] = ["term"]
    if bound.design.coding.center_recipe:
        coords["center_term"] = fit.center_coefficients.index
        dims["alpha"] = ["center_term"]
    if bound.design.coding.period:
        dims["drift"] = ["lag", "center"]
    taken = {"term", "component", "chain", "draw", "sample", *dims}
    taken |= {site for group in groups.values() for site in group}
    for site, (name, index) in bound.labels.items():
        name = arviz_compat.stored_name(name)
        if name in taken or (name == "center" and not index.equals(fit.centers.index)):
            name = f"{name}_level"
        coords[name] = index
        dims[arviz_compat.stored_name(site)] = [name]
    return arviz_compat.container(groups, {name: index.tolist() for name, index in coords.items()}, dims)


def to_draws(
    bound: BoundModel,
    sites: Arrays,
    groups: dict[str, Arrays],
    *,
    table: pd.DataFrame,
    null: Null,
    notes: list[str],
    record: Record,
) -> Draws:
    """Every sampler ends here. `sites` are all that were drawn, on the model's scale."""
    parameters = bound.parameters_among(sites)
    observed = {"y": center_outcomes(bound, bound.data.y)}
    has_rows = BY_ROW in groups.get("posterior_predictive", {})
    if has_rows:
        observed[BY_ROW] = bound.data.y
    groups = groups | {"posterior": on_users_scale(bound, parameters) | groups["posterior"], "observed_data": observed}
    idata = labelled(bound, {name: group for name, group in groups.items() if group})
    arviz_compat.add_scalars(idata, "log_prior", bound.log_priors(parameters))
    if "posterior_predictive" in groups:
        numbers = replicated_draws(groups["posterior_predictive"]["y"].shape[1], sites["means"].shape[1])
        arviz_compat.number_draws(idata, "posterior_predictive", numbers)
    if has_rows:  # ArviZ pairs these groups' variables by name, and the log-likelihood has none by centre
        arviz_compat.as_coordinate(idata, ["observed_data", "posterior_predictive"], "y")
    idata.posterior.attrs.update(record._asdict())
    view: PosteriorView
    if bound.estimate:
        of_fit = view_of(bound.fit)
        view = PosteriorView(
            **tables_in(of_fit),
            model=of_fit.model,
            source=of_fit.source,
            null=null,
            bound=bound,
            idata=idata,
            sites=pooled(parameters),
        )
    else:
        view = sampled_view(bound, idata, pooled(sites), table, null)
    return Draws(
        fit=bound.fit,
        idata=idata,
        parameters=table,
        null=null,
        divergences=int(np.sum(groups["sample_stats"].get("diverging", 0))),
        notes=tuple(notes),
        priors=bound.priors_in_words(),
        _view=view,
    )
