"""Why some coefficients grew without bound. Separation is named only once it has been found in the rows."""

import numpy as np
from scipy.optimize import linprog

from lgmm_ppl.data.design import Design
from lgmm_ppl.errors import InputError, listing

_PRIOR = "give beta a prior: priors={'beta': dist.Normal(0, 2.5)}."
_LEAST_MARGIN = 1e-6


def divergence_error(design: Design, terms: list[int]) -> InputError:
    """If a factor's reference level has no events, the terms that diverge are those of its other levels."""
    rows = design.rows
    is_binary = design.kind == "binary" or design.formula.response == "cbind"
    has_events = rows.y > 0
    has_others = rows.y < rows.trials if is_binary else np.ones(len(rows.y), bool)
    for factor in design.factors:
        for words, differs in (("no events", has_events), ("only events", has_others)):
            if levels := [factor.levels[j] for j in np.flatnonzero(np.bincount(factor.codes, differs) == 0)]:
                return InputError(
                    f"Separation: the rows in which {factor.text} is {listing(levels)} have {words}, so that effect "
                    f"is infinite. Leave those rows out, merge them with another level, or {_PRIOR}"
                )
    names = listing(design.coding.names[j] for j in terms)
    if _is_separated(rows.X, has_events, has_others):
        return InputError(
            f"Separation: {names} predicts the outcome perfectly in some rows, so the estimate is infinite. Merge or "
            f"remove that term, or {_PRIOR}"
        )
    return InputError(
        f"The estimate of {names} grows without bound under this model, although no term separates the outcomes. "
        f"Check the model, or {_PRIOR}"
    )


def _is_separated(X: np.ndarray, has_events: np.ndarray, has_others: np.ndarray) -> bool:
    """Whether some b has x'b >= 0 in each row with events and x'b <= 0 in each with others, and is not 0 in all."""
    X = np.column_stack([np.ones(len(X)), X])
    signed = np.unique(np.vstack([X[has_events], -X[has_others]]), axis=0)
    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return bool(best.success and -best.fun > _LEAST_MARGIN)
