"""A model's equations as text and as LaTeX."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping, Sequence

from ..arrays import is_number
from .flows import Flow, Migration, Parameter
from .parser import Text
from .resolver import Resolver
from .strata import Compartment, Strata, abridged
from .tables import Table

_GREEK = set(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa mu nu xi pi rho sigma tau phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split()
)
_SIGNS: dict[type, str] = {
    **{ast.Lt: "<", ast.LtE: r"\le", ast.Gt: ">", ast.GtE: r"\ge", ast.Eq: "=", ast.NotEq: r"\ne"},
    **{ast.In: r"\in", ast.NotIn: r"\notin"},
    **{ast.Add: "+", ast.Sub: "-", ast.BitAnd: r"\land", ast.And: r"\land", ast.BitOr: r"\lor", ast.Or: r"\lor"},
}


class _Loss(ast.UnaryOp):
    """A product that is subtracted."""


def _tree(value: Parameter) -> ast.expr:
    if isinstance(value, str):
        return Text(value, "").tree
    if value == math.inf:
        return ast.Name("inf")
    if is_number(value):
        return ast.Constant(int(value) if abs(value) < 1e6 and value == int(value) else value)
    return ast.Name(repr(value) if isinstance(value, Table) else f"<function {getattr(value, '__name__', 'of age')}>")


def _call(name: str, *args: ast.expr | str) -> ast.expr:
    return ast.Call(ast.Name(name), [ast.Name(x) if isinstance(x, str) else x for x in args], [])


def _summed(amount: ast.expr, own: Compartment, other: Compartment | None) -> ast.expr:
    """`amount`, added up over the strata that the `other` end of its flow has and its `own` lacks."""
    further = [name for name in other.axes if name not in own.axes] if other else []
    return _call("sum", amount, *further) if further else amount


def _equations(strata: Strata, flows: Sequence[Flow]) -> list[tuple[Compartment, bool, list[ast.expr]]]:
    """Each compartment, whether the equation is its boundary condition, and the terms of the right-hand side."""
    change: dict[str, list[ast.expr]] = {name: [] for name in strata.declared}
    entry: dict[str, list[ast.expr]] = {name: [] for name in strata.declared}
    for flow in flows:
        amount, clock = _tree(flow.rate), None
        source, target = (strata.declared[name] if name else None for name in (flow.source, flow.target))
        if isinstance(flow, Migration):
            arrivals, departures = (_call(x, amount, flow.compartment) for x in ("arrivals", "departures"))
            change[flow.compartment] += [arrivals, _Loss(ast.USub(), departures)]
            continue
        if source:
            amount, clock = ast.BinOp(amount, ast.Mult(), ast.Name(source.name)), source.clock
            change[source.name].append(_Loss(ast.USub(), _summed(amount, source, target)))
        if target:
            crosses = clock != target.clock
            if crosses and clock:
                amount = _call("integral", amount)
            (entry if crosses and target.clock else change)[target.name].append(_summed(amount, target, source))
    return [
        (x, boundary, (entry if boundary else change)[name])
        for name, x in strata.declared.items()
        for boundary in ([False, True] if x.clock else [False])
    ]


def _speed(speed: float) -> ast.expr:
    """As 1/365 where that is what it is."""
    if speed < 1 and math.isclose(1 / speed, round(1 / speed, 2), rel_tol=1e-14):
        return ast.BinOp(_tree(1), ast.Div(), _tree(round(1 / speed, 2)))
    return _tree(speed)


def _logical(x: ast.expr) -> bool:
    return isinstance(x, ast.Compare | ast.BoolOp) or isinstance(getattr(x, "op", None), ast.BitAnd | ast.BitOr)


def _joined(terms: list[ast.expr], latex: bool) -> str:
    parts = []
    for term in terms:
        minus = isinstance(term, _Loss)
        body = term.operand if isinstance(term, _Loss) else term
        text = _latex(body) if latex else re.sub(r" (\*\*?|/) ", r"\1", ast.unparse(body))
        parts.append(f"{'-' if minus else '+'} {f'({text})' if _logical(body) and len(terms) > 1 else text}")
    return re.sub(r"^- ", "-", " ".join(parts).removeprefix("+ ")) or "0"


def as_text(
    ages: Mapping[str, float], names: Resolver, flows: Sequence[Flow], parameters: Mapping[str, Parameter]
) -> str:
    lines, strata = [], names.strata
    for (name, clock, axes), boundary, terms in _equations(strata, flows):
        symbol = f"{name}[{', '.join(axes)}]" if axes else name
        if clock:
            speed = f"{_joined([_speed(names.speeds[clock])], False)}*" * (names.speeds[clock] != 1)
            left = f"    {speed}{symbol}(t, 0)" if boundary else f"(d/dt + {speed}d/d{clock}) {symbol}"
        else:
            left = f"d{symbol}/dt"
        lines.append(f"{left} = {_joined(terms, False)}")
    notes = [f"0 <= {clock} < {end:g}" for clock, end in ages.items()]
    notes += [f"{name} in {{{abridged(list(map(str, labels)))}}}" for name, labels in strata.labels.items()]
    notes += [f"{name} = {_joined([_tree(x)], False)}" for name, x in parameters.items()]
    return "\n".join(lines + ["where"] * bool(notes) + [f"    {note}" for note in notes])


def as_latex(
    ages: Mapping[str, float], names: Resolver, flows: Sequence[Flow], parameters: Mapping[str, Parameter]
) -> str:
    rows, strata = [], names.strata
    for (name, clock, axes), boundary, terms in _equations(strata, flows):
        symbol = f"{{{_symbol(name)}}}_{{{','.join(map(_symbol, axes))}}}" if axes else _symbol(name)
        if clock:
            speed = rf"{_latex(_speed(names.speeds[clock]))}\," * (names.speeds[clock] != 1)
            ageing = rf"{speed}\partial_{{{_symbol(clock)}}}"
            left = f"{speed}{symbol}(t, 0)" if boundary else rf"(\partial_t + {ageing}) {symbol}"
        else:
            left = rf"\frac{{d{symbol}}}{{dt}}"
        rows.append(f"{left} &= {_joined(terms, True)}")
    rows += [rf"{_symbol(clock)} &\in [0, {_latex(_tree(end))})" for clock, end in ages.items()]
    for name, labels in strata.labels.items():
        rows.append(rf"{_symbol(name)} &\in \{{{_text(abridged(list(map(str, labels))))}\}}")
    rows += [f"{_symbol(name)} &= {_latex(_tree(x))}" for name, x in parameters.items()]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _text(words: str) -> str:
    return r"\text{" + re.sub(r"([_%&#${}])", r"\\\1", words) + "}"


def _symbol(name: str) -> str:
    if name == "inf":
        return r"\infty"
    match = re.fullmatch(r"([^\W\d_]+)_?(\w*)", name)
    if not match:
        return _text(name.removeprefix("<").removesuffix(">"))
    stem = rf"\{match[1]}" if match[1] in _GREEK else match[1] if len(match[1]) == 1 else rf"\mathrm{{{match[1]}}}"
    index = ",".join(rf"\{x}" if x in _GREEK else x for x in match[2].split("_"))
    return f"{{{stem}}}_{{{index}}}" if index else f"{{{stem}}}"


def _factor(x: ast.expr, tight: bool = False) -> str:
    """`x` in brackets, unless it binds at least as tightly as a product (or, if `tight`, as a symbol)."""
    plain = isinstance(x, ast.Name | ast.Call) or (isinstance(x, ast.Constant) and "^" not in _latex(x))
    if not tight:
        plain = plain or isinstance(x, ast.Constant) or (isinstance(x, ast.BinOp) and type(x.op) not in _SIGNS)
    return _latex(x) if plain else rf"\left({_latex(x)}\right)"


def _side(x: ast.expr) -> str:
    """`x` as the side of a comparison, or the first term of a sum."""
    return _factor(x) if _logical(x) else _latex(x)


def _latex(x: ast.expr) -> str:
    match x:
        case ast.Name(id=name):
            return _symbol(name)
        case ast.Constant(value=str(label)):
            return _text(label)
        case ast.Tuple(elts=items) | ast.List(elts=items) | ast.Set(elts=items):
            return rf"\{{{', '.join(map(_latex, items))}\}}"
        case ast.Constant(value=value):
            return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", repr(value))
        case ast.UnaryOp(op=op, operand=operand):
            return "-" * isinstance(op, ast.USub) + _factor(operand)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return rf"\frac{{{_latex(left)}}}{{{_latex(right)}}}"
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return f"{{{_factor(left, tight=True)}}}^{{{_latex(right)}}}"
        case ast.BinOp(left=left, op=ast.Mod(), right=right):
            return rf"\left({_factor(left)} \bmod {_factor(right, tight=True)}\right)"
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            second = _factor(right)
            return _factor(left) + (r" \cdot " if second[0].isdigit() else r"\,") + second
        case ast.BinOp(left=left, op=op, right=right):
            return f"{_side(left)} {_SIGNS[type(op)]} {_factor(right)}"
        case ast.BoolOp(op=op, values=values):
            return f" {_SIGNS[type(op)]} ".join(map(_factor, values))
        case ast.Compare(left=left, ops=ops, comparators=others):
            return _side(left) + "".join(f" {_SIGNS[type(op)]} {_side(y)}" for op, y in zip(ops, others, strict=True))
        case ast.Call(func=ast.Name(id="integral"), args=[inside]):
            return rf"\textstyle\int \left[{_latex(inside)}\right]"
        case ast.Call(func=ast.Name(id="sum"), args=[inside, *strata]):
            return rf"\textstyle\sum_{{{','.join(map(_latex, strata))}}} \left[{_latex(inside)}\right]"
        case ast.Call(func=ast.Name(id="floor"), args=[inside]):
            return rf"\left\lfloor {_latex(inside)} \right\rfloor"
        case ast.Call(func=ast.Name(id="where"), args=[test, yes, no]):
            return rf"\begin{{cases}} {_latex(yes)} & {_latex(test)} \\ {_latex(no)} & \text{{otherwise}} \end{{cases}}"
    assert isinstance(x, ast.Call) and isinstance(x.func, ast.Name)
    return rf"\operatorname{{{x.func.id}}}\left({', '.join(map(_latex, x.args))}\right)"
