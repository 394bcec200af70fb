"""The built-in model."""

import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.effects import further_effects
from lgmm_ppl.model.families import Family, Link
from lgmm_ppl.model.layers import row_levels
from lgmm_ppl.model.priors import flat

MIXTURE_SITES = ("weights", "means", "sds")


def glmm(family: Family, link: Link, component_df: float | None = None) -> Model:
    """The paper's model (section 2) for one family and link, with flat priors.

    Y_ik | gamma_i ~ family, with link(mean) = X_ik' beta + gamma_i
    gamma_i ~ sum_c pi_c Normal(mu_c, sigma_c^2)

    Centre terms z_i are the last columns of X, and the site `gamma` is then what they leave: gamma_i - z_i' alpha.
    With units or periods, `row_levels` declares what lies between gamma and the rows.
    """
    inverse_link = family.inverse_link(link)

    def model(data: ModelData, components: int) -> None:
        beta = numpyro.sample("beta", flat(constraints.real, data.X.shape[1]))
        weights = numpyro.sample("weights", flat(constraints.simplex, components))  # pi
        means = numpyro.sample("means", flat(constraints.real, components))  # mu
        sds = numpyro.sample("sds", flat(constraints.positive, components))  # sigma
        dispersion = numpyro.sample("dispersion", flat(constraints.positive)) if family.dispersion else None

        component = dist.Normal(means, sds) if component_df is None else dist.StudentT(component_df, means, sds)
        mixture = dist.MixtureSameFamily(dist.Categorical(weights), component)
        with numpyro.plate("center", data.n_centers):
            gamma = numpyro.sample("gamma", mixture)

        eta = data.X @ beta + data.offset + row_levels(gamma, data) + further_effects(gamma, mixture, data)
        outcome = family.distribution(inverse_link(eta), dispersion, data)
        with numpyro.plate("row", data.X.shape[0]):
            numpyro.sample("y", outcome, obs=data.y)

    return model
