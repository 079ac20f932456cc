"""A model's equations as text and as LaTeX."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping, Sequence

from ..arrays import is_number
from .flows import Flow, Parameter
from .parser import Text
from .tables import Table

_GREEK = set(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa mu nu xi pi rho sigma tau phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split()
)
_SIGNS: dict[type, str] = {
    **{ast.Lt: "<", ast.LtE: r"\le", ast.Gt: ">", ast.GtE: r"\ge", ast.Eq: "=", ast.NotEq: r"\ne"},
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


def _equations(clock_of: Mapping[str, str | None], flows: Sequence[Flow]) -> list[tuple[str, bool, list[ast.expr]]]:
    """Each compartment, whether the equation is its boundary condition, and the terms of the right-hand side."""
    change: dict[str, list[ast.expr]] = {name: [] for name in clock_of}
    entry: dict[str, list[ast.expr]] = {name: [] for name in clock_of}
    for flow in flows:
        amount, clock = _tree(flow.rate), None
        if flow.source:
            amount, clock = ast.BinOp(amount, ast.Mult(), ast.Name(flow.source)), clock_of[flow.source]
            change[flow.source].append(_Loss(ast.USub(), amount))
        if flow.target:
            crosses = clock != clock_of[flow.target]
            if crosses and clock:
                amount = ast.Call(ast.Name("integral"), [amount], [])
            (entry if crosses and clock_of[flow.target] else change)[flow.target].append(amount)
    return [
        (name, boundary, (entry if boundary else change)[name])
        for name, clock in clock_of.items()
        for boundary in ([False, True] if clock else [False])
    ]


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
    ages: Mapping[str, float],
    clock_of: Mapping[str, str | None],
    flows: Sequence[Flow],
    parameters: Mapping[str, Parameter],
) -> str:
    lines = []
    for name, boundary, terms in _equations(clock_of, flows):
        left = (
            f"{name}(t, 0)" if boundary else f"(d/dt + d/d{clock_of[name]}) {name}" if clock_of[name] else f"d{name}/dt"
        )
        lines.append(f"{'    ' * boundary}{left} = {_joined(terms, False)}")
    lines += ["where"] * bool(ages or parameters) + [f"    0 <= {clock} < {end:g}" for clock, end in ages.items()]
    return "\n".join(lines + [f"    {name} = {_joined([_tree(x)], False)}" for name, x in parameters.items()])


def as_latex(
    ages: Mapping[str, float],
    clock_of: Mapping[str, str | None],
    flows: Sequence[Flow],
    parameters: Mapping[str, Parameter],
) -> str:
    rows = []
    for name, boundary, terms in _equations(clock_of, flows):
        symbol, clock = _symbol(name), clock_of[name]
        if clock:
            left = f"{symbol}(t, 0)" if boundary else rf"(\partial_t + \partial_{{{_symbol(clock)}}}) {symbol}"
        else:
            left = rf"\frac{{d{symbol}}}{{dt}}"
        rows.append(f"{left} &= {_joined(terms, True)}")
    rows += [rf"{_symbol(clock)} &\in [0, {_latex(_tree(end))})" for clock, end in ages.items()]
    rows += [f"{_symbol(name)} &= {_latex(_tree(x))}" for name, x in parameters.items()]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _symbol(name: str) -> str:
    if name == "inf":
        return r"\infty"
    match = re.fullmatch(r"([^\W\d_]+)_?(\w*)", name)
    if not match:
        return r"\text{" + name.strip("<>").replace("_", r"\_") + "}"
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
        case ast.Call(func=ast.Name(id="floor"), args=[inside]):
            return rf"\left\lfloor {_latex(inside)} \right\rfloor"
        case ast.Call(func=ast.Name(id="where"), args=[test, yes, no]):
            return rf"\begin{{cases}} {_latex(yes)} & {_latex(test)} \\ {_latex(no)} & \text{{otherwise}} \end{{cases}}"
    assert isinstance(x, ast.Call) and isinstance(x.func, ast.Name)
    return rf"\operatorname{{{x.func.id}}}\left({', '.join(map(_latex, x.args))}\right)"
