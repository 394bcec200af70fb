"""The small language inside formula terms.

formulaic hands each term to Python's ``eval``. Formulas also come from saved files, so every expression is first
held to arithmetic, comparisons and the functions of `functions.py`: it can compute on columns and do nothing else.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgmm_ppl.data.formula.functions import BASES, CALLABLE, FUNCTIONS, NAMESPACE
from lgmm_ppl.errors import InputError
from lgmm_ppl.support.limits import MAX_TERMS

_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.Constant, ast.Name)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


def check_expression(expression: str, symbols: Mapping[str, str]) -> None:
    try:
        tree = ast.parse(expression.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError(f"Cannot parse {expression!r}. Put a name that holds spaces in `backticks`.") from None
    _check(tree, symbols)


def _check(node: ast.AST, symbols: Mapping[str, str]) -> None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function not in CALLABLE:
            raise InputError(
                f"Formulas cannot call {function}(). Compute the column beforehand, or use one of: "
                f"factor, offset, cbind, {', '.join(FUNCTIONS)}."
            )
        children.remove(node.func)
        sizes = [*node.args[1:], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]
        if function in BASES and any(map(_is_oversized, sizes)):
            raise InputError(f"The size of {function}() must be a plain number, at most {MAX_TERMS}.")
    elif not isinstance(node, _SYNTAX + _OPERATORS) or isinstance(node, ast.Name) and node.id not in symbols:
        raise InputError(f"{ast.unparse(node)!r} is not allowed in a formula. Compute the column beforehand.")
    elif isinstance(node, ast.BinOp) and _could_explode(node, symbols):
        raise InputError(f"Write {ast.unparse(node)!r} in the formula as a plain number.")
    for child in children:
        _check(child, symbols)


def _is_oversized(node: ast.expr) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float) and node.value > MAX_TERMS
    return isinstance(node, ast.BinOp)


def _could_explode(node: ast.BinOp, symbols: Mapping[str, str]) -> bool:
    """Python's own integers, lists and strings grow without bound under ** << and *; columns do not."""
    if any(isinstance(n, ast.Name) and n.id in symbols for n in ast.walk(node)):
        return False
    if any(isinstance(n, ast.List | ast.Tuple | ast.Call) for n in ast.walk(node)) and isinstance(node.op, ast.Mult):
        return True
    constants = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant)]
    if not all(isinstance(value, int | float) for value in constants):
        return True
    return isinstance(node.op, ast.Pow | ast.LShift) and (len(constants) > 2 or max(map(abs, constants)) > 100)  # type: ignore[arg-type]


def evaluate(expression: str, columns: pd.DataFrame) -> Any:
    """The value of an expression that has passed `check_expression`."""
    with np.errstate(all="ignore"):  # what comes out is checked, with a better message
        return eval(expression.strip(), {"__builtins__": {}, **NAMESPACE}, dict(columns.items()))
