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
    groups: tuple[ast.BoolOp, ...]  # the terms with a bar, such as (1 | hospital)
    notes: tuple[str, ...]

    @property
    def expressions(self) -> list[ast.expr]:
        return [*self.variables.values(), *self.offsets]


@dataclass(frozen=True, eq=False)
class Formula:
    """A whole formula whose random effects can be integrated out: a centre, and at most one level of units."""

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
        names = names_in(*self.outcome, *self.fixed.expressions)
        names += self.center_parts or [self.center]
        if self.unit is not None and self.unit_term is None:
            names.append(self.unit)
        return names

    @property
    def unit_term(self) -> ast.expr | None:
        """The fixed term whose levels are the units, as in (1 | hospital/I(age > 60)). None if they are a column's."""
        node = self.fixed.variables.get(str(self.unit))
        return None if isinstance(node, ast.Name) else node

    @property
    def trials(self) -> str | None:
        """The text of events + others, which for cbind(y, n - y) is n."""
        if self.response != "cbind":
            return None
        events, others = self.outcome
        if isinstance(others, ast.BinOp) and isinstance(others.op, ast.Sub) and source(others.right) == source(events):
            return source(others.left)
        return f"({source(events)}) + ({source(others)})"

    @property
    def exposure(self) -> str | None:
        """The text of exp(offset), which for log(expected) is expected."""
        match self.fixed.offsets:
            case []:
                return None
            case [ast.Call(func=ast.Name(id="log"), args=[exposure], keywords=[])]:
                return source(exposure)
        return f"exp({' + '.join(map(source, self.fixed.offsets))})"

    @property
    def event_name(self) -> str:
        """The expression whose value is the event or is counted."""
        if self.response == "Surv":
            _time, status = self.outcome
            return label(status)
        return label(self.outcome[0])


def _sides(text: str) -> list[ast.expr]:
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as {_EXAMPLE!r}, not {type(text).__name__}.")
    left, tilde, _ = text.partition("~")
    if not tilde or not left.strip():
        raise InputError(f"The formula needs an outcome and one '~', as in {_EXAMPLE!r}.")
    return vars(parse(text, "formula"))["elts"]


def parse_formula(text: str) -> Formula:
    left, right = _sides(text)
    fixed = _terms(right)
    response, outcome = _outcome(left)
    center, unit, states_nesting, center_parts = _groupings(text, fixed)
    return Formula(
        text=text,
        response=response,
        outcome=outcome,
        fixed=fixed,
        center=center,
        unit=unit,
        states_nesting=states_nesting,
        center_parts=center_parts,
    )


def parse_terms(text: str) -> Terms:
    """A right side alone."""
    return _terms(parse(text.strip().removeprefix("~")))


def _outcome(node: ast.expr) -> tuple[str | None, tuple[ast.expr, ...]]:
    """A `Formula`'s response and outcome."""
    if not isinstance(node, ast.Call) or called(node) not in ("cbind", "Surv"):
        return None, (node,)
    named = {keyword.arg: keyword.value for keyword in node.keywords}
    if called(node) == "cbind":
        if len(node.args) + len(named) != 2 or (node.args and named):
            raise InputError("cbind() takes two counts: cbind(events, non_events).")
        return "cbind", (*node.args, *named.values())
    parts = list(node.args)
    if "time" in named:
        parts.insert(0, named.pop("time"))
    if "event" in named:
        parts.append(named.pop("event"))
    if len(parts) == 3 or "time2" in named:
        raise InputError("Delayed entry and interval censoring, Surv(start, stop, status), are not supported.")
    if len(parts) != 2 or named:
        raise InputError("Surv() takes a time and a status, for right censoring: Surv(time, status).")
    return "Surv", tuple(parts)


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

    grouping: Term  # the right of the bar
    has_intercept: bool
    slopes: Terms
    is_correlated: bool  # False with ||


def split_effects(text: str, center: str | None) -> tuple[str, list[Varying]]:
    """The formula with the centre's intercept as its only random effect; and all its effects, the centre's first."""
    _, right = _sides(text)
    fixed = _terms(right)
    _check_groups(fixed.groups)
    found = []
    for group in fixed.groups:
        slopes = _terms(group.values[0])
        if slopes.offsets or slopes.groups:
            raise InputError(f"{source(group)} can hold only terms before its bar.")
        has_intercept = _NO_INTERCEPT not in slopes.notes
        is_correlated = "||" not in source(group)
        for grouping in _levels(group.values[1], None):
            found.append(Varying(grouping, has_intercept=has_intercept, slopes=slopes, is_correlated=is_correlated))

    names = [":".join(each.grouping) for each in found if each.has_intercept]
    if not names or (center and center not in names):
        raise InputError(
            f"The centre must be a grouping with a random intercept. Those are: {listing(names) or 'none'}."
        )
    center = center or names[0]

    def is_center(effect: Varying) -> bool:
        return effect.has_intercept and ":".join(effect.grouping) == center

    found.sort(key=is_center, reverse=True)
    center_term = f"(1 | {':'.join(map(quoted, found[0].grouping))})"
    return regrouped(text, fixed.groups, center_term), found


def _check_groups(groups: tuple[ast.BoolOp, ...]) -> None:
    if not groups:
        raise InputError(f"The formula names no centre. Add (1 | column), as in {_EXAMPLE!r}.")
    if any(not source(group).startswith("(") and source(group.values[0]) != "1" for group in groups):
        raise InputError(f"Put the centre in parentheses of its own, as in {_EXAMPLE!r}.")


def _groupings(text: str, fixed: Terms) -> tuple[str, str | None, bool, tuple[str, ...]]:
    """A `Formula`'s center, unit, states_nesting and center_parts."""
    groups = fixed.groups
    _check_groups(groups)
    levels = _distinct([level for group in groups for level in _levels(group.values[1], fixed)])
    levels.sort(key=len)
    names = list(dict.fromkeys(name for level in levels for name in level))
    states_nesting = len(levels[-1]) > 1

    # The nearest random effects that can be fitted, for the messages
    shown = [quoted(name) for name in names[:2]]
    nested = f"(1 | {'/'.join(shown)})"
    separate = " + ".join(f"(1 | {name})" for name in shown)
    nearest = nested if states_nesting else separate

    slopes = [group.values[0] for group in groups if source(group.values[0]) != "1"]
    if slopes:
        absent = [":".join(term) for slope in slopes for term in _terms(slope).terms if term not in fixed.terms]
        raise NeedsSampling(
            f"Random slopes cannot be integrated out. {sample_call(text)} A model with one slope for all centres is "
            f"{regrouped(text, groups, ' + '.join([*absent, nearest]))!r}, but if slopes differ, its standard error "
            "for that slope is too small. (For a term that means 'or', write I(a | b).)"
        )
    if len(levels) == 1 and len(names) > 1:  # (1 | a:b)
        return ":".join(names), None, False, tuple(names)
    if len(levels) == 2 and len(levels[0]) > 1 and levels[1][:-1] == levels[0]:  # (1 | a:b) + (1 | a:b:c)
        return ":".join(levels[0]), levels[1][-1], True, levels[0]
    if len(names) > 2 or len(levels) > 2:
        raise NeedsSampling(
            "The formula has a third grouping, and only centres and one level of units can be integrated out. "
            f"{sample_call(text)} Or keep two, as in {regrouped(text, groups, nearest)!r}, or enter one as a fixed "
            "factor."
        )
    unit = names[1] if len(names) > 1 else None
    return names[0], unit, states_nesting, ()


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
    return Terms(
        text=source(node),
        variables=used,
        terms=tuple(terms),
        offsets=tuple(algebra.offsets.values()),
        groups=tuple(algebra.groups),
        notes=tuple(dict.fromkeys(algebra.notes)),
    )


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
                kept = self.expand(left, is_added, is_removed)
                removed = self.expand(right, is_added=is_removed, is_removed=is_added)
                return [term for term in kept if set(term) not in map(set, removed)]
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.expand(operand, is_added, is_removed)
            case ast.UnaryOp(ast.USub(), ast.Constant() as operand):
                return self.expand(operand, is_added=is_removed, is_removed=is_added)
            case ast.BinOp(left, ast.Mult(), right):  # a * b is a + b + a:b
                first = self.expand(left)
                second = self.expand(right)
                return _distinct(first + second + _crossed(first, second))
            case ast.Call(ast.Name(":"), [left, right]):
                return _crossed(self.expand(left), self.expand(right))
            case ast.BinOp(left, ast.Div(), right):  # (a + b) / c is a + b + a:b:c
                outer = self.expand(left)
                return _distinct(outer + _crossed([sum(outer, ())], self.expand(right)))
            case ast.Compare(_, [ast.In()], [right]) if not names_in(right):
                raise InputError(f"Between terms, %in% nests one in another. To test values, write I({source(node)}).")
            case ast.Compare(left, [ast.In()], [right]):  # c %in% (a + b) is a:b:c
                return _crossed([sum(self.expand(right), ())], self.expand(left))
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power >= 1:
                return self._power(node, self.expand(left), power)
            case ast.Constant(0 | 1 as number) if (is_added or is_removed) and not isinstance(number, bool):
                if bool(number) == is_removed:  # + 0 or - 1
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
        """(a + b + c)^2 is the terms and their interactions up to that order."""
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
    """Without repeats: b:a is a:b, and a:a is a."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    if len(found) > MAX_TERMS:
        raise InputError(f"The formula makes more than {MAX_TERMS} terms, which is the limit.")
    return list(found.values())
