"""The terms of a fit saved in format version 1, restated in today's language so that they give the same columns.

Such a formula was read with Python's precedence, and true or false was a number in it. Do not change this file.
"""

import ast
import keyword
import re
from collections.abc import Mapping
from typing import TypedDict

import formulaic

from lgmm_ppl.data.formula import grammar
from lgmm_ppl.data.formula.bases import State
from lgmm_ppl.data.formula.columns import ColumnType
from lgmm_ppl.data.formula.parser import parse_terms
from lgmm_ppl.data.formula.terms import Recipe
from lgmm_ppl.data.formula.vectors import printed

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`|Q\(\s*["'](?P<q>[^"']+)["']\s*\)"""
    r"""|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?P<name>(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)|%in%|!=|.""",
    re.DOTALL,
)
_WORDS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False", "^": "**"}
_CALLS = {"factor": "C", "as.factor": "C", "ceiling": "ceil"}
_LOGIC = {"&": " and ", "|": " or ", "!": " not ", "%in%": " in "}
_RESERVED = (
    "log2 log10 log1p exp expm1 sqrt abs sin cos tanh floor ceil sign log round clip C I bs poly scale center "
    "Treatment ns cr cc relevel c isin pmin pmax ifelse np contr Intercept"
)
_SIGNS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Mod: "%%",
    ast.FloorDiv: "%/%",
}
_SIGNS |= {ast.BitAnd: "&", ast.BitOr: "|", ast.And: "&", ast.Or: "|", ast.USub: "-", ast.UAdd: "+", ast.Not: "!"}
_SIGNS |= {node: sign for sign, node in grammar.COMPARISONS.items()} | {ast.Invert: "!"}
_BASES = ("bs(", "ns(", "cr(", "cc(", "poly(")
_RENAMED = {"ns": "cr", "round": "np.round"}


class SavedRecipe(TypedDict):
    """A recipe as version 1 saved it. The keys of `levels` and `transforms` are expressions in Python."""

    names: tuple[str, ...]  # of the columns of the model matrix
    text_symbols: tuple[str, ...]  # the symbols that stand for columns of text
    levels: dict[str, list[object]]
    transforms: dict[str, State]


def migrated(text: str, saved: SavedRecipe) -> Recipe:
    parts, columns = _as_python(text)
    texts = {columns[symbol] for symbol in saved["text_symbols"]}

    def restated(python: str) -> str:
        return _in_r(ast.parse(python.strip(), mode="eval").body, columns, texts)

    def label(python: str) -> str:
        return grammar.label(grammar.parse(restated(python)))

    levels = {label(python): list(map(printed, known)) for python, known in saved["levels"].items()}

    def variable(typed: str) -> str:
        python = grammar.label(ast.parse(typed.strip(), mode="eval").body)  # the form in which it was saved
        is_number = label(python) not in levels and not python.startswith(_BASES)
        return f"as.numeric({restated(python)})" if is_number else restated(python)

    fixed = "1"
    offsets = []
    for sign, part in parts:
        if match := re.fullmatch(r"offset\s*\((.*)\)", part, re.DOTALL):
            offsets.append(f"{sign}{restated(match[1])}")
        elif part not in ("", "0", "1") and "|" not in part:
            fixed += f" {sign} {part}"
    products = ([variable(f.expr) for f in term.factors if f.expr != "1"] for term in formulaic.Formula(fixed))
    listed = [":".join(factors) for factors in products if factors] + (
        [f"offset({' '.join(offsets)})"] if offsets else []
    )
    terms = parse_terms(" + ".join(["1", *listed]))
    names = grammar.names_in(*terms.expressions)
    types = {name: ColumnType(kind="text" if name in texts else "number", levels=[]) for name in names}
    states = {label(python): state for python, state in saved["transforms"].items()}
    return Recipe(terms, saved["names"], types, levels, states)


def _as_python(text: str) -> tuple[list[tuple[str, str]], dict[str, str]]:
    """The signed parts of the right side, and the column behind each of their symbols."""
    columns: dict[str, str] = {}
    parts = [("+", "")]
    word = ""
    calls: list[bool] = []  # whether each open bracket lies within a call
    for token in _TOKEN.finditer(text):
        follows_name = word.isidentifier() or "." in word
        word = token[0]
        following = text[token.end() :].lstrip()
        if word.isspace():
            word = "f" * follows_name
            continue
        if token["name"] and following.startswith("("):
            word = _CALLS.get(word, word)
        elif word in _WORDS:
            word = _WORDS[word]
        elif (name := token["quoted"] or token["q"] or token["name"]) and not re.match(
            "=(?!=)", following * bool(token["name"])
        ):
            is_safe = name.isidentifier() and name.isascii() and not keyword.iskeyword(name) and name[0] != "_"
            fresh = name if is_safe and name not in _RESERVED.split() else f"_v{len(columns)}_"
            word = next((symbol for symbol, known in columns.items() if known == name), fresh)
            columns[word] = name
        if word in ("(", "[", "{"):
            calls.append(follows_name or any(calls))
        elif word in (")", "]", "}"):
            calls.pop()
        if not calls and word in ("+", "-", "~"):
            parts = [("+", "")] if word == "~" else [*parts, (word, "")]
        else:
            parts[-1] = (parts[-1][0], parts[-1][1] + (_LOGIC.get(word, word) if any(calls) else word))
    return [(sign, part.strip()) for sign, part in parts], columns


def _in_r(node: ast.AST, columns: Mapping[str, str], texts: set[str]) -> str:
    def of(child: ast.AST) -> str:
        return _in_r(child, columns, texts)

    def kinds(*children: ast.expr) -> set[bool]:
        """Whether each column or constant is text. Text was never equal to a number."""
        leaves = [leaf for child in children for leaf in getattr(child, "elts", None) or [child]]
        leaves = [item for leaf in leaves for item in (vars(leaf)["args"] if grammar.called(leaf) == "c" else [leaf])]
        return {
            isinstance(leaf.value, str) if isinstance(leaf, ast.Constant) else columns[leaf.id] in texts
            for leaf in leaves
            if isinstance(leaf, ast.Constant | ast.Name)
        }

    match node:
        case ast.Name(symbol):
            return f"`{columns[symbol]}`"
        case ast.Constant(str(value)):
            return f'"{value}"' if "'" in value else f"'{value}'"
        case ast.Constant(value):
            return repr(value)
        case ast.Compare(left, [test], [right]) | ast.Call(ast.Name("isin" as test), [left, right]):
            sign = _SIGNS.get(type(test), "%in%")
            if kinds(left) and kinds(right) and max(kinds(left)) != max(kinds(right)):
                return f"(({of(left)} == {of(left)}) == {sign == '!='})"
            if sign == "!=":  # nor was an undefined value equal to anything
                return f"(!isin({of(left)} == {of(right)}, TRUE))"
            return f"isin({of(left)} {sign} {of(right)}, TRUE)"
        case ast.BinOp(left, operator, right):
            return f"({of(left)} {_SIGNS[type(operator)]} {of(right)})"
        case ast.BoolOp(operator, operands):
            return f"({_SIGNS[type(operator)].join(map(of, operands))})"
        case ast.UnaryOp(operator, operand):
            return f"({_SIGNS[type(operator)]}{of(operand)})"
        case ast.List(items) | ast.Tuple(items):
            return f"c({', '.join(map(of, items))})"
        case ast.Call(function, arguments, keywords):
            name = ast.unparse(function)
            listed = [*map(of, arguments), *(f"{k.arg}={of(k.value)}" for k in keywords)]
            if name == "relevel":  # a number was a level, not a place among the levels
                listed[1] = f"as.character({listed[1].removeprefix('ref=')})"
            return f"{_RENAMED.get(name, name)}({', '.join(listed)})"
    raise ValueError(f"{ast.unparse(node)!r} is not allowed in a formula")
