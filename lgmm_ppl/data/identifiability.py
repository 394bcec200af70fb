"""Designs from which the model cannot be estimated, refused with the cause."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from lgmm_ppl.errors import InputError, listing

_WIDEST_OFFSET = 50.0  # no two exposures differ by a factor of exp(50)
_UNEXPLAINED_SHARE = 1e-10  # of a column's variance, below which it counts as collinear
_LEAST_NOISE = 1e-7  # of the outcome's sd; less is rounding


def standardize(matrix: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centred and scaled columns, their means and their sds."""
    means = np.ones(len(matrix)) @ matrix / len(matrix)
    X = matrix - means
    covariance = X.T @ X / len(X)
    sds = np.sqrt(np.diag(covariance))
    constant = [name for name, sd, mean in zip(names, sds, means, strict=True) if sd <= 1e-11 * abs(mean)]
    if constant:
        raise InputError(
            f"{listing(constant)}: constant in the rows used, so the effect cannot be told from the intercept. "
            "Remove the term, or merge the levels of an interaction that has empty cells."
        )
    X /= sds
    _check_rank(covariance / sds / sds[:, None], names)
    return X, means, sds


def _check_rank(correlation: np.ndarray, names: Sequence[str]) -> None:
    """A Cholesky factorization, column by column, so that the first redundant term can be named."""
    lower = np.eye(len(names))
    for j in range(1, len(names)):
        lower[j, :j] = solve_triangular(lower[:j, :j], correlation[j, :j], lower=True)
        unexplained = 1 - lower[j, :j] @ lower[j, :j]  # 1 - R^2 of this term on the earlier ones
        if unexplained < _UNEXPLAINED_SHARE:
            loadings = solve_triangular(lower[:j, :j].T, lower[j, :j])
            partners = [names[k] for k in np.flatnonzero(np.abs(loadings) > 1e-4).tolist()]
            raise InputError(
                f"The term {names[j]!r} is collinear with {listing(partners)}. Remove one of them; "
                "for powers of a variable such as the year, use poly()."
            )
        lower[j, j] = np.sqrt(unexplained)


def check_centers(center: np.ndarray, X: np.ndarray, name: str) -> None:
    sizes = np.bincount(center)
    if len(sizes) < 2:
        raise InputError(f"Column {name!r} holds one centre. Comparing centres needs several.")
    if X.shape[1] >= len(sizes) - 1:
        member = np.zeros(len(sizes), int)  # one row of each centre
        member[center] = np.arange(len(center))
        constant_within = sum(np.array_equal(column, column[member][center]) for column in X.T)
        if constant_within >= len(sizes) - 1:
            raise InputError(
                f"The terms that are constant within centres use up all {len(sizes)} centres of {name!r}, "
                "which leaves no centre effect to estimate. Remove some, and do not enter the centre as a factor."
            )


def check_outcome(y: np.ndarray, trials: np.ndarray | None, center: np.ndarray, name: str, needs_repeats: bool) -> None:
    """`trials` is None unless the outcome is events out of trials."""
    if trials is None:
        varies = (y != y[0]).any()
    else:
        total = y.sum()
        varies = 0 < total < trials.sum()
    if not varies:
        raise InputError(f"The outcome {name!r} never varies.")
    if trials is not None:
        events = np.bincount(center, y)
        sizes = np.bincount(center, trials)
        varies_within = bool(((events > 0) & (events < sizes)).any())
    else:
        example = np.zeros(center.max() + 1)  # one outcome of each centre
        example[center] = y
        varies_within = not needs_repeats or bool((y != example[center]).any())
    if not varies_within:
        raise InputError(
            f"The outcome {name!r} never varies within a centre (is there one row a centre?), "
            "so variation between centres cannot be told from variation between rows. For published estimates, name "
            "their standard errors with known_se, or work those out from 95% limits: known_se='(upper - lower) / 3.92'."
        )


def check_units(y: np.ndarray, trials: np.ndarray, unit: np.ndarray, name: str, within: str) -> None:
    events = np.bincount(unit, y)
    sizes = np.bincount(unit, trials)
    if sizes.max() > 1 and not ((events > 0) & (events < sizes)).any():
        raise InputError(
            f"In each {within} of each centre, {name!r} has no events or only events, so the variation between them "
            f"has no finite estimate. Give each {within} of a centre one row, with a binary outcome."
        )


def check_noise(y: np.ndarray, X: np.ndarray, center: np.ndarray, name: str) -> None:
    """A dispersion needs residuals. `y` is on the link's scale, less any offset."""
    sizes = np.bincount(center)
    # Take out the centres' means, and regress what is left of y on what is left of X.
    columns = np.vstack([X.T, y])
    within = np.array([column - (np.bincount(center, column) / sizes)[center] for column in columns])
    products = within @ within.T
    slopes, _, rank, _ = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])
    residuals = within[-1] - slopes @ within[:-1]
    has_spare_rows = len(y) > len(sizes) + rank
    if has_spare_rows and np.std(residuals) < _LEAST_NOISE * np.std(y):
        raise InputError(
            f"The terms and the centres fit the outcome {name!r} exactly, which leaves no noise to estimate. "
            "Was it computed from them?"
        )


def offset_doubts(offset: np.ndarray, y: np.ndarray, typed: str) -> list[str]:
    """Under the log link the outcome should grow as exp(offset). If it grows as the offset, a log was forgotten."""
    if offset.min() < 0 or np.ptp(offset) == 0 or y.min() < 0:
        return []
    low = offset <= np.quantile(offset, 0.25)
    high = offset >= np.quantile(offset, 0.75)

    def log_ratio(values: np.ndarray) -> float:
        """Of the means in the quarters with the highest and the lowest offsets."""
        return np.log((values[high].sum() + 0.5) / (values[low].sum() + 0.5) * low.sum() / high.sum())

    seen = log_ratio(y)
    as_is = log_ratio(offset)
    # The same ratio for exp(offset), which could overflow
    claimed = logsumexp(offset[high], b=1 / high.sum()) - logsumexp(offset[low], b=1 / low.sum())
    message = (
        f"The offset {typed} runs from {offset.min():g} to {offset.max():g}, and with the log link it multiplies the "
        f"mean by exp of that. If it is an exposure or an expected count, write offset(log({typed}))."
    )
    if np.ptp(offset) > _WIDEST_OFFSET:
        raise InputError(message)
    grows_as_offset = abs(seen - as_is) < abs(seen - claimed) - 0.3
    if grows_as_offset and "log" not in typed:
        return [message]
    return []
