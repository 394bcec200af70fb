"""Priors written as text, such as "beta=Normal(0, 1)". The text is parsed, and never evaluated."""

import ast
import inspect
import math
import re
from collections.abc import Iterable

import numpy as np
import numpyro.distributions as dist

from lgmm_ppl.errors import InputError

_FAMILIES = {
    name: list(inspect.signature(getattr(dist, name).__init__).parameters)[1:-1]
    for name in (
        *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Uniform", "HalfNormal", "HalfCauchy", "LogNormal"),
        *("Exponential", "Gamma", "InverseGamma", "Beta", "Dirichlet"),
    )
}
_ALLOWED = ", ".join(f"{name}({', '.join(arguments)})" for name, arguments in _FAMILIES.items())


def parse_priors(texts: Iterable[str]) -> dict[str, dist.Distribution]:
    priors = {}
    for text in texts:
        # A term's name can hold "=", as in bs(x, df=3)[1], and so can a distribution's arguments.
        found = re.fullmatch(r"(.*?)=(\s*(?:dist\.)?[A-Z]\w*\([^()]*\)\s*)", text)
        site, stated = (part.strip() for part in (found.groups() if found else text.partition("=")[::2]))
        if site in priors:
            raise InputError(f"There are two priors for {site!r}.")
        try:
            priors[site] = _distribution(stated)
        except (SyntaxError, ValueError, TypeError, RecursionError, OverflowError) as error:
            raise InputError(
                f'Cannot read the prior {text!r}: {error}. Write SITE=NAME(numbers), as in "beta=Normal(0, 1)". The '
                "sites are beta, weights, means, sds and any of the family's own, such as dispersion. A "
                "term's name gives a prior in its own units. "
                f"The distributions are {_ALLOWED}."
            ) from None
    return priors


def _distribution(text: str) -> dist.Distribution:
    node = ast.parse(text, mode="eval").body if text else None
    if not isinstance(node, ast.Call) or (name := ast.unparse(node.func).removeprefix("dist.")) not in _FAMILIES:
        raise ValueError("it names no distribution that is allowed")
    numbers = dict(zip(_FAMILIES[name], map(_number, node.args), strict=False))
    named = {keyword.arg: _number(keyword.value) for keyword in node.keywords}
    if len(node.args) > len(numbers) or not set(named) <= set(_FAMILIES[name]) - set(numbers):
        raise ValueError(f"{name} takes {', '.join(_FAMILIES[name])}")
    numbers |= {str(argument): number for argument, number in named.items()}
    if name == "Dirichlet":  # one number, for any number of components
        return dist.Dirichlet(np.full(2, numbers.get("concentration", 1.0)), validate_args=True)
    if name == "Uniform" and not numbers.get("low", 0) < numbers.get("high", 1):
        raise ValueError("low must be below high")
    return getattr(dist, name)(**numbers, validate_args=True)


def _number(node: ast.expr) -> float:
    is_negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
    value = getattr(node.operand if isinstance(node, ast.UnaryOp) and is_negated else node, "value", None)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{ast.unparse(node)} is not a plain number")
    return -float(value) if is_negated else float(value)
