"""An lme4-style formula, taken apart: outcome, fixed terms, offsets and the centre."""

import ast
import functools
import keyword
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from lgmm_ppl.data.formula.expressions import check_expression
from lgmm_ppl.data.formula.functions import FITTED, NAMESPACE
from lgmm_ppl.data.formula.logic import with_r_logic
from lgmm_ppl.errors import InputError

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`|Q\(\s*["'](?P<q>[^"']+)["']\s*\)"""
    r"""|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)|(?P<logic>%in%|!=)|(?P<other>.)""",
    re.DOTALL,
)
_R_FUNCTIONS = {"factor": "C", "as.factor": "C", "ceiling": "ceil"}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False"}
_LOGIC = {"&": " and ", "|": " or ", "!": " not ", "%in%": " in "}
_EXAMPLE = "died ~ age + (1 | center)"


@dataclass(frozen=True)
class Formula:
    """Expressions are Python, over symbols; `symbols` maps each to the column name that the user typed."""

    text: str
    outcome: tuple[str, ...]  # one expression, or the two of cbind(events, non_events)
    fixed: str
    offsets: tuple[str, ...]
    center: str
    symbols: Mapping[str, str]
    drops_intercept: bool

    @functools.cached_property
    def terms(self) -> list[list[str]]:
        """The factors of each fixed term."""
        terms = ([f.expr for f in term.factors if f.expr != "1"] for term in formulaic.Formula(self.fixed))
        return [factors for factors in terms if factors]

    @property
    def predictors(self) -> list[str]:
        """The expressions that the linear predictor is made of."""
        return [*dict.fromkeys(factor for term in self.terms for factor in term), *self.offsets]

    def display(self, expression: str) -> str:
        return re.sub(r"\b_v\d+_\b", lambda match: self.symbols.get(match[0], match[0]), expression)


def symbols_in(*expressions: str) -> list[str]:
    nodes = (node for e in expressions for node in ast.walk(ast.parse(e.strip(), mode="eval")))
    return list(dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n.id not in NAMESPACE))


def factor_symbols(*expressions: str) -> set[str]:
    """The symbols that are declared categorical, as in C(x)."""
    calls = (n for e in expressions for n in ast.walk(ast.parse(e.strip(), mode="eval")) if isinstance(n, ast.Call))
    firsts = (call.args[0] for call in calls if ast.unparse(call.func) in ("C", "relevel") and call.args)
    return {first.id for first in firsts if isinstance(first, ast.Name)}


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as {_EXAMPLE!r}, not {type(text).__name__}.")
    python, symbols = _translate(text)
    sides = [side for _, side in _split(_with_logic(python), "~")]
    if len(sides) != 2 or not sides[0]:
        raise InputError(f"The formula needs an outcome and one '~', as in {_EXAMPLE!r}.")
    fixed, offsets, groups, drops_intercept = "1", [], [], False
    for sign, part in _split(sides[1], "+-"):
        if part.startswith("(") and len(_split(part[1:-1], "|")) > 1 or len(_split(part, "|")) > 1:
            groups.append(part)
        elif match := re.fullmatch(r"offset\s*\((.*)\)", part, re.DOTALL):
            offsets.append(match[1] if sign == "+" else f"-({match[1]})")
        elif part in ("0", "1"):
            drops_intercept |= sign + part in ("+0", "-1")
        elif part:
            fixed += f" {sign} {part}"
    pair = re.fullmatch(r"cbind\s*\((.*)\)", sides[0], re.DOTALL)
    outcome = tuple(part for _, part in _split(pair[1], ",")) if pair else (sides[0],)
    if pair and len(outcome) != 2:
        raise InputError("cbind() takes two counts: cbind(events, non_events).")
    formula = Formula(text, outcome, fixed, tuple(offsets), _center(groups, symbols), symbols, drops_intercept)
    try:
        expressions = (*outcome, *formula.predictors)
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise InputError(
            f"Cannot parse the formula {text!r}: {formula.display(str(error).splitlines()[0])} "
            "Put a name that holds spaces or signs in `backticks`."
        ) from None
    for expression in expressions:
        check_expression(expression, symbols)
    if fitted := re.search(rf"\b({'|'.join(FITTED)})\s*\(", " ".join(offsets)):
        raise InputError(f"An offset cannot use {fitted[1]}(), which would differ for new rows. Compute it beforehand.")
    return formula


def _center(groups: list[str], symbols: Mapping[str, str]) -> str:
    if not groups:
        raise InputError(f"The formula names no centre. Add (1 | column), as in {_EXAMPLE!r}.")
    match = re.fullmatch(r"\(([^|]*)\|+([^|]*)\)", groups[0])
    if match is None:
        raise InputError(f"Put the centre in parentheses of its own, as in {_EXAMPLE!r}.")
    center = re.sub(r"^C\s*\((.*)\)$", r"\1", match[2].strip()).strip()
    if len(groups) > 1 or re.search("[/:+*]", center):
        raise InputError(
            "The formula has a second grouping, and only one is supported. "
            "Enter the other as a fixed factor, or combine the two into one column."
        )
    if match[1].strip() != "1":
        raise InputError("Random slopes are not supported: the centre term must be (1 | column).")
    if center not in symbols:
        raise InputError("The centre must be one column. Put a name that holds spaces or signs in `backticks`.")
    return center


def _translate(text: str) -> tuple[str, dict[str, str]]:
    """R's spellings as Python's, and each column name as a safe identifier."""
    symbols: dict[str, str] = {}
    output: list[str] = []
    depth = 0
    for token in _TOKEN.finditer(text):
        word, following = token[0], text[token.end() :].lstrip()
        is_function = bool(token["name"]) and following.startswith("(")
        is_keyword = bool(token["name"]) and re.match("=(?!=)", following) is not None
        if word == ".":
            raise InputError("'.' for all other columns is not supported. List the covariates.")
        if is_function:
            word = _R_FUNCTIONS.get(word, word)
        elif word in _CONSTANTS:
            word = _CONSTANTS[word]
        elif (name := token["quoted"] or token["q"] or token["name"]) and not is_keyword:
            word = _symbol(name, symbols)
        elif word == "^":
            word = "**"
        elif word == "`":
            raise InputError(f"The formula {text!r} has an unmatched backtick.")
        depth += (word == "(") - (word == ")")
        output.append(" " if word.isspace() else word)
    if depth:
        raise InputError(f"The parentheses of the formula {text!r} do not match.")
    return "".join(output), symbols


def _with_logic(text: str) -> str:
    """Rewrite R's logical operators within each outermost function call; outside them, | names the centre."""
    output: list[str] = []
    call: list[str] = []
    depth = 0
    for token in _TOKEN.finditer(text):
        if not call and not (token["name"] and text[token.end() :].lstrip().startswith("(")):
            output.append(token[0])
            continue
        call.append(_LOGIC.get(token[0], token[0]))
        depth += (token[0] == "(") - (token[0] == ")")
        if depth == 0 and token[0] == ")":
            output.append(with_r_logic("".join(call)))
            call = []
    return "".join(output + call)


def _symbol(name: str, symbols: dict[str, str]) -> str:
    known = {typed: symbol for symbol, typed in symbols.items()}
    reserved = keyword.iskeyword(name) or name in NAMESPACE or name.startswith("_") or name == "Intercept"
    symbol = known.get(name, name if name.isidentifier() and name.isascii() and not reserved else f"_v{len(symbols)}_")
    symbols[symbol] = name
    return symbol


def _split(text: str, separators: str) -> list[tuple[str, str]]:
    """The parts between separators outside brackets and quotes, each with the separator before it."""
    cuts = [-1, *_top_level(text, separators), len(text)]
    return [(text[a] if a >= 0 else "+", text[a + 1 : b].strip()) for a, b in zip(cuts, cuts[1:], strict=False)]


def _top_level(text: str, separators: str) -> Iterator[int]:
    depth = 0
    for token in _TOKEN.finditer(text):
        if mark := token["other"]:
            depth += (mark in "([{") - (mark in ")]}")
            if depth == 0 and mark in separators:
                yield token.start()
