"""Evaluating an expression on the columns of a table."""

import ast
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.data.formula import bases, vectors
from lgmm_ppl.data.formula.bases import State
from lgmm_ppl.data.formula.functions import FUNCTIONS
from lgmm_ppl.data.formula.grammar import called, label, source
from lgmm_ppl.data.formula.summaries import BY_CENTER, Centers, summary_by_center
from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.data.values import check_finite
from lgmm_ppl.errors import InputError, reason

CONSTANTS = {"T": True, "F": False, "pi": np.pi, "Inf": np.inf}  # unless a column has exactly that name
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
}
_TESTS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Advice for those who call a function of R's that formulas lack
_INSTEAD = {
    "interaction": "Write a * b.",
    "is.na": "Rows with missing values are dropped. To keep them, recode the column beforehand.",
    "s": "Write a spline with its size, as in ns(x, 4).",
}
_ALIASES = {":": "seq", "{": "I", "as.ordered": "ordered", "as.double": "as.numeric"}


@dataclass(frozen=True, eq=False)
class Scope:
    """What an expression is evaluated on."""

    columns: Mapping[str, Vector]
    rows: np.ndarray  # each row's position in the user's table
    states: dict[str, State]  # by call: empty when fitting, and filled as the calls are met
    centers: Centers | None = None  # given for centre terms, in which a summary is each centre's own


def check_functions(*nodes: ast.expr, also: Sequence[str] = ()) -> None:
    """`also` names any further functions that the caller works out itself."""
    for function in (called(child) for node in nodes for child in ast.walk(node)):
        if function in also:
            continue
        if function in _INSTEAD:
            raise InputError(f"Formulas cannot call {function}(). {_INSTEAD[function]}")
        if function and function != "n" and _name(function) not in FUNCTIONS:
            raise InputError(
                f"Formulas cannot call {function}(). Compute the column beforehand, or use one of: "
                f"factor, offset, cbind, Surv, {', '.join(FUNCTIONS)}."
            )


def check_offsets(offsets: Sequence[ast.expr]) -> None:
    for function in (called(child) for node in offsets for child in ast.walk(node)):
        if function in bases.FUNCTIONS:
            raise InputError(f"An offset cannot use {function}(), which would change its units. Compute it beforehand.")


def column_of(node: ast.expr, scope: Scope) -> Vector:
    with np.errstate(all="ignore"):  # what comes out is checked, with a better message
        value = _evaluate(node, scope)
    if value.is_column:
        return value
    if value.kind in ("number", "logical") and value.values.size == 1:
        return Vector(value.kind, np.repeat(value.values, len(scope.rows)), is_column=True)
    raise InputError(f"{source(node)} is not a column. Put a column's name in `backticks`, not in quotes.")


def numbers_of(node: ast.expr, scope: Scope) -> np.ndarray:
    value = column_of(node, scope)
    if value.kind not in ("number", "logical"):
        raise InputError(f"{source(node)} must be one column of numbers.")
    check_finite(value.numbers, repr(label(node)), scope.rows)
    return value.numbers.astype(float)


def _evaluate(node: ast.expr, scope: Scope) -> Vector:
    try:
        return _value(node, scope)
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, ArithmeticError, AttributeError) as error:
        # Ours, and also formulaic's and NumPy's
        raise InputError(f"Cannot compute {source(node)}: {reason(error)}.") from error


def _value(node: ast.expr, scope: Scope) -> Vector:
    def of(*children: ast.expr) -> list[Vector]:
        return [_evaluate(child, scope) for child in children]

    match node:
        case ast.Constant(value):
            return vectors.of(value)
        case ast.Name(name):
            return scope.columns[name] if name in scope.columns else vectors.of(CONSTANTS[name])
        case ast.BinOp(left, operator, right):
            return vectors.elementwise(_ARITHMETIC[type(operator)], *of(left, right))
        case ast.UnaryOp(ast.Not(), operand):
            return vectors.negated(*of(operand))
        case ast.UnaryOp(ast.USub(), operand):
            return vectors.elementwise(np.negative, *of(operand))
        case ast.UnaryOp(ast.UAdd(), operand):
            return vectors.elementwise(np.positive, *of(operand))
        case ast.BoolOp(ast.And(), operands):
            return vectors.both(*of(*operands))
        case ast.BoolOp(ast.Or(), operands):  # a | b is !(!a & !b)
            return vectors.negated(vectors.both(*map(vectors.negated, of(*operands))))
        case ast.Compare(left, [ast.In()], [right]):
            return vectors.is_in(*of(left, right))
        case ast.Compare(left, [test], [right]):
            return vectors.compared(_TESTS[type(test)], *of(left, right))
        case ast.List(items):
            return FUNCTIONS["c"](*of(*items))
    assert isinstance(node, ast.Call)
    arguments = of(*node.args)
    options = {str(keyword.arg).replace(".", "_"): _evaluate(keyword.value, scope) for keyword in node.keywords}
    return _call(node, arguments, options, scope)


def _name(function: str) -> str:
    """The name under which `FUNCTIONS` would list it."""
    if function in FUNCTIONS:
        return function
    return _ALIASES.get(function, function.removeprefix("np."))


def _call(node: ast.Call, arguments: list[Vector], options: dict[str, Vector], scope: Scope) -> Vector:
    name = _name(str(called(node)))
    if scope.centers is not None and name in BY_CENTER:
        return summary_by_center(name, scope.centers, arguments, options)
    if name == "n":
        raise ValueError("n(), a centre's number of rows, belongs in center_terms")
    options = {"start" if key == "from" else key: value for key, value in options.items()}  # a keyword of Python's
    signature = inspect.signature(FUNCTIONS[name])
    state = {}
    if "state" in signature.parameters:
        state["state"] = scope.states.setdefault(label(node), {})
    signature.bind(*arguments, **options, **state)  # its error names the argument, and not our function
    return FUNCTIONS[name](*arguments, **options, **state)
