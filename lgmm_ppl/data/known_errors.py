"""The option `known_se`: a column of standard errors, or an expression that gives them."""

import ast

from lgmm_ppl.data.formula.grammar import names_in, parse
from lgmm_ppl.data.formula.parser import quoted
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError


def columns_for(known_se: str | None) -> list[str]:
    """The columns that it may need, before the table has shown whether it is itself the name of one."""
    if known_se is None:
        return []
    return [known_se, *names_in(_parsed(known_se))]


def expression_for(known_se: str, table: Table) -> ast.expr:
    """A column's name wins, so that one such as se-2019 needs no backticks."""
    if table.has(known_se):
        return _column(known_se)
    return _parsed(known_se)


def _parsed(text: str) -> ast.expr:
    try:
        return parse(text)
    except InputError:
        return _column(text)


def _column(name: str) -> ast.expr:
    node = ast.Name(name)
    vars(node)["source"] = quoted(name)
    return node
