"""Centre-level outcomes replicated from the posterior, with new centre effects."""

import numpy as np

from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.outcomes import simulate_outcomes
from lgmm_ppl.support.threads import thread_map


def center_outcomes(data: ModelData, y: np.ndarray) -> np.ndarray:
    """Each centre's mean outcome; for a binomial one, events per trial."""
    return np.bincount(data.center, y) / np.maximum(np.bincount(data.center, data.trials), 1)


def replicate_centers(at: Integral, sites: dict[str, np.ndarray], count: int, seed: int) -> np.ndarray:
    """(chains, count, centres), from evenly spaced draws of `sites`, whose arrays begin (chains, draws)."""
    likelihood, (chains, draws) = at.curves.likelihood, sites["weights"].shape[:2]

    def replicate(index: tuple[int, int]) -> np.ndarray:
        values = {name: site[index] for name, site in sites.items()}
        for_gamma, for_outcome = np.random.SeedSequence([seed, *index]).generate_state(2).tolist()
        gamma = at.parameterization.draw_gamma(values, at.hyper, likelihood.n_centers, for_gamma)
        return center_outcomes(
            likelihood.data, simulate_outcomes(likelihood.traced, likelihood.data, values, gamma, for_outcome)
        )

    indices = [(chain, draw * draws // count) for chain in range(chains) for draw in range(count)]
    return np.reshape([replicate(indices[0]), *thread_map(replicate, indices[1:])], (chains, count, -1))
