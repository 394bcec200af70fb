"""An lme4-style formula, taken apart: outcome, fixed terms, offsets and the centre."""

import ast
import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

from lgmm_ppl.data.formula.grammar import called, label, names_in, parse, source
from lgmm_ppl.errors import InputError, NeedsSampling, listing
from lgmm_ppl.support.limits import MAX_TERMS

_EXAMPLE = "died ~ age + (1 | center)"
_NO_INTERCEPT = "'0 +' or '- 1' changes nothing: the mixture's means are always the intercept."
Term = tuple[str, ...]  # the labels of the variables that it multiplies


@dataclass(frozen=True, eq=False)
class Terms:
    """The right side of a formula, without its centre."""

    text: str
    variables: dict[str, ast.expr]  # by label
    terms: tuple[Term, ...]  # main effects first
    offsets: tuple[ast.expr, ...]
    groups: tuple[ast.BoolOp, ...]
    notes: tuple[str, ...]

    @property
    def expressions(self) -> list[ast.expr]:
        return [*self.variables.values(), *self.offsets]


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    response: str | None  # "cbind", "Surv", or None for a plain outcome
    outcome: tuple[ast.expr, ...]  # that function's arguments, or the one expression
    fixed: Terms
    center: str  # with (1 | a) + (1 | b) the data may show that it is the unit, and `unit` the centre
    unit: str | None = None
    states_nesting: bool = False  # a/b or a:b, with which units' labels may repeat across centres
    center_parts: tuple[str, ...] = ()  # with (1 | a:b), the columns whose combinations are the centres

    @property
    def columns(self) -> list[str]:
        unit = [] if self.unit is None or self.unit_term else [self.unit]
        return [*names_in(*self.outcome, *self.fixed.expressions), *(self.center_parts or [self.center]), *unit]

    @property
    def unit_term(self) -> ast.expr | None:
        """The fixed term whose levels are the units, as in (1 | hospital/I(age > 60)). None if they are a column's."""
        node = self.fixed.variables.get(str(self.unit))
        return None if isinstance(node, ast.Name) else node

    @property
    def event_name(self) -> str:
        """The expression whose value is the event or is counted."""
        return label(self.outcome[-1 if self.response == "Surv" else 0])


def _sides(text: str) -> list[ast.expr]:
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as {_EXAMPLE!r}, not {type(text).__name__}.")
    if not text.partition("~")[0].strip() or "~" not in text:
        raise InputError(f"The formula needs an outcome and one '~', as in {_EXAMPLE!r}.")
    return vars(parse(text, "formula"))["elts"]


def parse_formula(text: str) -> Formula:
    left, right = _sides(text)
    fixed = _terms(right)
    response, outcome = _outcome(left)
    return Formula(text, response, outcome, fixed, *_groupings(text, fixed))


def parse_terms(text: str) -> Terms:
    """A right side alone."""
    return _terms(parse(text.strip().removeprefix("~")))


def _outcome(node: ast.expr) -> tuple[str | None, tuple[ast.expr, ...]]:
    if not isinstance(node, ast.Call) or called(node) not in ("cbind", "Surv"):
        return None, (node,)
    named = {keyword.arg: keyword.value for keyword in node.keywords}
    if called(node) == "cbind":
        if len(node.args) + len(named) != 2 or (node.args and named):
            raise InputError("cbind() takes two counts: cbind(events, non_events).")
        return "cbind", (*node.args, *named.values())
    parts = (named.pop("time"), *node.args) if "time" in named else tuple(node.args)
    parts += (named.pop("event"),) if "event" in named else ()
    if len(parts) == 3 or "time2" in named:
        raise InputError("Delayed entry and interval censoring, Surv(start, stop, status), are not supported.")
    if len(parts) != 2 or named:
        raise InputError("Surv() takes a time and a status, for right censoring: Surv(time, status).")
    return "Surv", parts


def regrouped(text: str, groups: tuple[ast.BoolOp, ...], replacement: str) -> str:
    """The formula with its grouping terms replaced, for a message."""
    for group in groups[1:]:
        text = re.sub(rf"\s*\+\s*{re.escape(source(group))}", "", text, count=1)
    return text.replace(source(groups[0]), replacement, 1)


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def sample_call(text: str, option: str = "") -> str:
    return f"Sample the model: lgmm.sample({text!r}, data{option}), with your other options."


class Varying(NamedTuple):
    """One random-effects term."""

    grouping: Term
    has_intercept: bool
    slopes: Terms
    is_correlated: bool


def split_effects(text: str, center: str | None) -> tuple[str, list[Varying]]:
    """The formula with the centre's intercept as its only random effect; and all its effects, the centre's first."""
    fixed = _terms(_sides(text)[1])
    _check_groups(fixed.groups)
    found = []
    for group in fixed.groups:
        slopes = _terms(group.values[0])
        if slopes.offsets or slopes.groups:
            raise InputError(f"{source(group)} can hold only terms before its bar.")
        has_intercept, is_correlated = _NO_INTERCEPT not in slopes.notes, "||" not in source(group)
        found += [Varying(level, has_intercept, slopes, is_correlated) for level in _levels(group.values[1], None)]
    names = [":".join(each.grouping) for each in found if each.has_intercept]
    if (center or ":".join(found[0].grouping)) not in names:
        raise InputError(
            f"The centre must be a grouping with a random intercept. Those are: {listing(names) or 'none'}."
        )
    found.sort(key=lambda each: (":".join(each.grouping), each.has_intercept) != (center or names[0], True))
    return regrouped(text, fixed.groups, f"(1 | {':'.join(map(quoted, found[0].grouping))})"), found


def _check_groups(groups: tuple[ast.BoolOp, ...]) -> None:
    if not groups:
        raise InputError(f"The formula names no centre. Add (1 | column), as in {_EXAMPLE!r}.")
    if any(not source(group).startswith("(") and source(group.values[0]) != "1" for group in groups):
        raise InputError(f"Put the centre in parentheses of its own, as in {_EXAMPLE!r}.")


def _groupings(text: str, fixed: Terms) -> tuple[str, str | None, bool, tuple[str, ...]]:
    """The last four fields of a `Formula`."""
    _check_groups(groups := fixed.groups)
    levels = sorted(_distinct([level for group in groups for level in _levels(group.values[1], fixed)]), key=len)
    names = list(dict.fromkeys(name for level in levels for name in level))
    states_nesting = len(levels[-1]) > 1
    shown = [quoted(name) for name in names[:2]]
    nearest = f"(1 | {('/' if states_nesting else ') + (1 | ').join(shown)})"
    if slopes := [group.values[0] for group in groups if source(group.values[0]) != "1"]:
        absent = [":".join(term) for slope in slopes for term in _terms(slope).terms if term not in fixed.terms]
        raise NeedsSampling(
            f"Random slopes cannot be integrated out. {sample_call(text)} A model with one slope for all centres is "
            f"{regrouped(text, groups, ' + '.join([*absent, nearest]))!r}, but if slopes differ, its standard error "
            "for that slope is too small. (For a term that means 'or', write I(a | b).)"
        )
    if len(levels) == 1 and len(names) > 1:
        return ":".join(names), None, False, tuple(names)
    if len(levels) == 2 and len(levels[0]) > 1 and levels[1][:-1] == levels[0]:
        return ":".join(levels[0]), levels[1][-1], True, levels[0]
    if len(names) > 2 or len(levels) > 2:
        raise NeedsSampling(
            "The formula has a third grouping, and only centres and one level of units can be integrated out. "
            f"{sample_call(text)} Or keep two, as in {regrouped(text, groups, nearest)!r}, or enter one as a fixed "
            "factor."
        )
    return names[0], names[1] if len(names) > 1 else None, states_nesting, ()


def _levels(node: ast.expr, fixed: Terms | None, is_inner: bool = False) -> list[Term]:
    """The groupings that the right of a bar stands for: a/b is a and a:b."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("C"), [ast.Name(name), *_]):
            return [(name,)]
        case ast.BinOp(left, ast.Div(), right):
            outer = _levels(left, fixed)
            return outer + _crossed(outer[-1:], _levels(right, fixed, is_inner=True))
        case ast.Call(ast.Name(":"), [left, right]):
            return _crossed(_levels(left, fixed), _levels(right, fixed))
        case _ if is_inner and fixed and label(node) in fixed.variables:
            return [(label(node),)]
    raise InputError(
        "The centre must be one column, as in (1 | hospital), or have units within it, as in (1 | hospital/surgeon). "
        "Put a name that holds spaces or signs in `backticks`."
    )


def _terms(node: ast.expr) -> Terms:
    algebra = _Algebra()
    terms = sorted(algebra.expand(node, is_added=True), key=len)
    used = {variable: algebra.variables[variable] for term in terms for variable in term}
    offsets, notes = tuple(algebra.offsets.values()), tuple(dict.fromkeys(algebra.notes))
    return Terms(source(node), used, tuple(terms), offsets, tuple(algebra.groups), notes)


class _Algebra:
    """R's operators on terms. Offsets and the centre are set aside as they are met."""

    def __init__(self) -> None:
        self.variables: dict[str, ast.expr] = {}
        self.offsets: dict[str, ast.expr] = {}
        self.groups: list[ast.BoolOp] = []
        self.notes: list[str] = []

    def expand(self, node: ast.expr, is_added: bool = False, is_removed: bool = False) -> list[Term]:
        """`is_added` and `is_removed` say that only + and - lie between the node and the whole formula."""
        match node:
            case ast.BinOp(left, ast.Add(), right):
                return _distinct(self.expand(left, is_added, is_removed) + self.expand(right, is_added, is_removed))
            case ast.BinOp(left, ast.Sub(), right):
                kept, removed = self.expand(left, is_added, is_removed), self.expand(right, is_removed, is_added)
                return [term for term in kept if set(term) not in map(set, removed)]
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.expand(operand, is_added, is_removed)
            case ast.UnaryOp(ast.USub(), ast.Constant() as operand):
                return self.expand(operand, is_removed, is_added)
            case ast.BinOp(left, ast.Mult(), right):
                first, second = self.expand(left), self.expand(right)
                return _distinct(first + second + _crossed(first, second))
            case ast.Call(ast.Name(":"), [left, right]):
                return _crossed(self.expand(left), self.expand(right))
            case ast.BinOp(left, ast.Div(), right):
                outer = self.expand(left)
                return _distinct(outer + _crossed([sum(outer, ())], self.expand(right)))
            case ast.Compare(_, [ast.In()], [right]) if not names_in(right):
                raise InputError(f"Between terms, %in% nests one in another. To test values, write I({source(node)}).")
            case ast.Compare(left, [ast.In()], [right]):
                return _crossed([sum(self.expand(right), ())], self.expand(left))
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power >= 1:
                return self._power(node, self.expand(left), power)
            case ast.Constant(0 | 1 as number) if (is_added or is_removed) and not isinstance(number, bool):
                if bool(number) == is_removed:
                    self.notes.append(_NO_INTERCEPT)
            case ast.BoolOp(ast.Or()) if is_added:
                self.groups.append(node)
            case ast.Call(ast.Name("offset"), [inner], []) if is_added:
                self.offsets[label(inner)] = inner
            case ast.Call(ast.Name("offset")) | ast.BoolOp(ast.Or()):
                raise InputError(f"{source(node)} can only be added to a formula. For the opposite, write offset(-x).")
            case ast.Constant() | ast.BinOp() | ast.UnaryOp(ast.USub()):
                raise InputError(f"{source(node)!r} is not a term. Put arithmetic inside I(), as in I(age / 10).")
            case _:
                self.variables.setdefault(label(node), node)
                return [(label(node),)]
        return []

    def _power(self, node: ast.expr, terms: list[Term], power: int) -> list[Term]:
        if len(terms) == 1:
            self.notes.append(
                f"As in R, {source(node)} is only the term itself. For the power, write I({source(node)})."
            )
        found = terms
        for _ in range(min(power, len(terms)) - 1):
            found = _distinct(found + _crossed(found, terms))
        return found


def _crossed(first: list[Term], second: list[Term]) -> list[Term]:
    return _distinct([a + b for a, b in itertools.product(first, second)])


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    if len(found) > MAX_TERMS:
        raise InputError(f"The formula makes more than {MAX_TERMS} terms, which is the limit.")
    return list(found.values())
