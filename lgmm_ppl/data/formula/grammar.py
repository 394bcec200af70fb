"""The formula language: R's expressions, with R's precedence. Text in, a tree of Python's `ast` nodes out.

`expressions.py` walks the tree. Nothing is handed to `eval`, since formulas also come from saved files.
"""

import ast
import copy
import functools
import re

import lark

from lgmm_ppl.errors import InputError

# From the loosest to the tightest. ** // % [a, b] {a} and Q("a") are the spellings of Python's formula libraries.
_GRAMMAR = r"""
?either:  both    | either (/\|\|?/) both          -> binary
?both:    negated | both /&&?/ negated             -> binary
?negated: compared | /!(?!=)/ negated              -> unary
?compared: added  | added /[<>]=?|[=!]=/ added     -> binary
?added:   times   | added SIGN times               -> binary
?times:   special | times /\*(?!\*)|\/\/?|%(?!(in|\/)?%)/ special -> binary
?special: range   | special /%(in|\/)?%/ range     -> binary
?range:   signed  | range /:/ signed               -> binary
?signed:  power   | SIGN signed                    -> unary
?power:   atom    | atom /\^|\*\*/ signed          -> binary
?atom: NUMBER -> number | TEXT -> text | NAME -> name | QUOTED -> quoted
     | NAME "(" [argument ("," argument)*] ")"     -> call
     | "[" [either ("," either)*] "]"              -> sequence
     | "(" either ")" -> parentheses | "{" either "}" -> braces
?argument: either | NAME /=(?!=)/ either           -> keyword
formula: either "~" either

SIGN: "+" | "-"
NUMBER.2: /(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?L?/
NAME: /(\w+::)?([^\W\d]|\.)[\w.\u0300-\u036f]*/
QUOTED: /`[^`]+`/
TEXT: /"[^"]*"|'[^']*'/
%ignore /\s+/
"""
_ARITHMETIC = {
    "+": ast.Add,
    "-": ast.Sub,
    "*": ast.Mult,
    "/": ast.Div,
    "^": ast.Pow,
    "**": ast.Pow,
    "%%": ast.Mod,
    "%": ast.Mod,
    "%/%": ast.FloorDiv,
    "//": ast.FloorDiv,
}
_UNARY = {"!": ast.Not, "-": ast.USub, "+": ast.UAdd}
COMPARISONS = {"<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE, "==": ast.Eq, "!=": ast.NotEq, "%in%": ast.In}
_TRUTHS = {"TRUE": True, "FALSE": False, "True": True, "False": False}
_SPELLINGS = {"factor": "C", "as.factor": "C", "ceiling": "ceil"}


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, start=["formula", "either"], parser="lalr", propagate_positions=True)


def parse(text: str, start: str = "either") -> ast.expr:
    """The tree of an expression or, with start="formula", a tuple of the trees of a formula's two sides."""
    try:
        return _Builder(text).transform(_parser().parse(text, start))
    except lark.UnexpectedInput as error:
        bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", text)
        if bare.count("(") != bare.count(")"):
            raise InputError(f"The parentheses of the formula {text!r} do not match.") from None
        rest = text[error.pos_in_stream or 0 :]
        raise InputError(
            f"Cannot parse the formula {text!r} at {rest[:12]!r}. Put a name that holds "
            "spaces or signs in `backticks`, write equality as ==, and put a comparison or a ! inside a longer "
            "expression in parentheses."
        ) from None
    except (lark.exceptions.VisitError, RecursionError) as error:
        raise InputError(f"Cannot parse the formula {text[:200]!r}: {getattr(error, 'orig_exc', error)}") from None


def call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def called(node: ast.AST) -> str | None:
    """The name of the function, if the node is a call."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def source(node: ast.expr) -> str:
    """The expression as it was typed."""
    return str(vars(node)["source"])


def names_in(*nodes: ast.AST) -> list[str]:
    """The names that are not those of functions."""
    every = [child for node in nodes for child in ast.walk(node)]
    functions = {id(node.func) for node in every if isinstance(node, ast.Call)}
    return list(dict.fromkeys(node.id for node in every if isinstance(node, ast.Name) and id(node) not in functions))


class _Builder(lark.visitors.Transformer_NonRecursive):
    """Turns Lark's tree into `ast` nodes, each of which keeps its own text. A method is named after a grammar rule."""

    def __init__(self, typed: str) -> None:
        super().__init__()
        self.typed = typed

    def __default__(self, rule: str, children: list, meta: lark.tree.Meta) -> ast.AST:
        build = getattr(self, f"_{rule}")
        node = build(*(child for child in children if child is not None))
        vars(node)["source"] = self.typed[meta.start_pos : meta.end_pos]
        return node

    def _binary(self, left: ast.expr, sign: str, right: ast.expr) -> ast.expr:
        if sign in _ARITHMETIC:
            return ast.BinOp(left, _ARITHMETIC[sign](), right)
        if sign in COMPARISONS:
            return ast.Compare(left, [COMPARISONS[sign]()], [right])
        if sign == ":":
            return call(":", left, right)
        operator = ast.And() if "&" in sign else ast.Or()
        return ast.BoolOp(operator, [left, right])

    def _unary(self, sign: str, operand: ast.expr) -> ast.expr:
        return ast.UnaryOp(_UNARY[sign](), operand)

    def _number(self, digits: str) -> ast.expr:
        digits = digits.removesuffix("L")
        if digits.isdigit() and len(digits) < 16:
            return ast.Constant(int(digits))
        return ast.Constant(float(digits))

    def _text(self, quoted: str) -> ast.expr:
        return ast.Constant(str(quoted[1:-1]))

    def _name(self, name: str) -> ast.expr:
        if name == ".":
            raise InputError("'.' for all other columns is not supported. List the covariates.")
        if name in ("contr.sum", "contr.treatment"):
            return call(str(name))
        if name in _TRUTHS:
            return ast.Constant(_TRUTHS[name])
        return ast.Name(str(name))

    def _quoted(self, name: str) -> ast.expr:
        return ast.Name(str(name[1:-1]))

    def _call(self, name: str, *arguments: ast.expr | ast.keyword) -> ast.expr:
        plain = [argument for argument in arguments if not isinstance(argument, ast.keyword)]
        if name == "Q" and len(plain) == 1 and isinstance(plain[0], ast.Constant):
            return ast.Name(str(plain[0].value))
        keywords = [argument for argument in arguments if isinstance(argument, ast.keyword)]
        _package, _, function = str(name).rpartition("::")
        return ast.Call(ast.Name(_SPELLINGS.get(function, function)), plain, keywords)

    def _keyword(self, name: str, _: str, value: ast.expr) -> ast.keyword:
        return ast.keyword(str(name), value)

    def _sequence(self, *items: ast.expr) -> ast.expr:
        return ast.List(list(items))

    def _parentheses(self, inner: ast.expr) -> ast.expr:
        return inner

    def _braces(self, inner: ast.expr) -> ast.expr:
        return call("{", inner)

    def _formula(self, left: ast.expr, right: ast.expr) -> ast.expr:
        return ast.Tuple([left, right])


def label(node: ast.expr) -> str:
    """An expression's name in the results. These names are released, and are in Python's notation: I(x ** 2)."""
    return ast.unparse(_Named().visit(copy.deepcopy(node)))


class _Named(ast.NodeTransformer):
    """Rewrites a tree as its label spells it: !x as x == 0, x %in% y as isin(x, y), and a summed truth as 1 * it."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), map(self._as_truth, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(0)])
        return ast.UnaryOp(node.op, self._as_number(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._as_number(node.left), node.op, self._as_number(node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.ops[0], ast.In):
            return call("isin", node.left, *node.comparators)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if called(node) == "{":
            return node.args[0]
        if called(node) == ":":
            return call("seq", *node.args)
        return node

    def _as_truth(self, node: ast.expr) -> ast.expr:
        if is_logical(node):
            return self.visit(node)
        return ast.Compare(self.visit(node), [ast.NotEq()], [ast.Constant(0)])

    def _as_number(self, node: ast.expr) -> ast.expr:
        if is_logical(node):
            return ast.BinOp(ast.Constant(1), ast.Mult(), self.visit(node))
        return self.visit(node)


def is_logical(node: ast.expr) -> bool:
    """Whether the expression's form shows that it is true or false."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
            return True
        case ast.Call(ast.Name("I"), arguments):
            return any(map(is_logical, arguments))
    return False
