"""Splits an expression into a sum of (function of age) x (function of time and state) x (the rest)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model.expression import AGE, DENSITY, ONE, ZERO, Node, constant, degree, gradients, leaves, postorder, substitute

MOST_TERMS = 48  # past this, multiplying out costs more than evaluating along the age axis


class Term(NamedTuple):
    age: Node  # depends on age and parameters alone, so it can be tabulated
    factor: Node  # the same at all ages, or in each band of a contact matrix
    rest: Node  # densities, and whatever does not separate


def _pure(x: Node) -> bool:
    return x.depends in (AGE, DENSITY) or not x.depends & (AGE | DENSITY)


def _atom(x: Node) -> Term:
    if x.depends == DENSITY:
        return Term(ONE, ONE, x)
    factor = ONE
    # A parameter in front stays out of the table, so that a sweep over it tabulates once.
    while x.depends and x.op == "mul" and not (x.args[0].depends and x.args[1].depends):
        number, x = sorted(x.args, key=lambda arg: arg.depends)
        factor = factor * number
    if x.depends != AGE:
        return Term(ONE, factor * x, ONE)
    for number in leaves([x], "parameter"):  # so does one further in, as in where(a < 2, psi, 0)
        if degree(x, lambda leaf, number=number: leaf is number) == 1:  # type: ignore[misc]
            x, factor = substitute([x], {number: ONE})[0], factor * number
    return Term(x, factor, ONE)


def _collect(terms: list[Term]) -> list[Term]:
    by_rest: dict[tuple[Node, Node], Node] = {}
    for age, factor, rest in terms:
        if ZERO not in (age, factor, rest):
            by_rest[age, rest] = by_rest.get((age, rest), ZERO) + factor
    return [Term(age, factor, rest) for (age, rest), factor in by_rest.items()]


def _only_where(test: Node, terms: list[Term]) -> list[Term]:
    return [term._replace(age=test.call("where", term.age, 0)) for term in terms]


def _cases(x: Node, room: int) -> list[Term]:
    """An inseparable `x`, taken apart at its jumps in age: the mean of a jump over a cohort must enter linearly."""
    for inner in postorder([x]):
        if inner.depends != AGE:
            continue
        if inner.op in ("lt", "le"):
            cases = [(inner, ONE), (1 - inner, ZERO)]
        elif inner.op == "table" and inner.data.coefficients.shape[1] == 1:
            cases = [(inner.call("eq", value), constant(value)) for value in np.unique(inner.data.coefficients)]
        else:
            continue
        if len(cases) <= room:
            return [
                term
                for test, value in cases
                for term in _only_where(test, separate(substitute([x], {inner: value})[0], room // len(cases)))
            ]
    return [Term(ONE, ONE, x)]


def separate(expression: Node, room: int = MOST_TERMS) -> list[Term]:
    """Terms that add up to `expression`."""
    found: dict[Node, list[Term]] = {}
    linear = ("add", "sub", "neg", "mul", "div", "ratio", "where")
    for x in postorder([expression], lambda x: _pure(x) or x.op not in linear):
        if _pure(x) or x.op not in linear:
            found[x] = _collect([_atom(x)] if _pure(x) else _cases(x, room))
            continue
        left, right = found[x.args[0]], found[x.args[-1]]
        negated = [term._replace(factor=-term.factor) for term in right] if x.op in ("sub", "neg") else []
        if x.op in ("add", "sub", "neg"):
            terms = negated if x.op == "neg" else left + (right if x.op == "add" else negated)
        elif x.op == "mul" and len(left) * len(right) <= max(MOST_TERMS, len(left), len(right)):
            terms = [Term(p.age * q.age, p.factor * q.factor, p.rest * q.rest) for p in left for q in right]
        elif x.op in ("div", "ratio") and len(right) == 1:
            terms = [Term(p.age / q.age, p.factor / q.factor, p.rest / q.rest) for p in left for q in right]
        elif x.op == "where" and x.args[0].depends == AGE:
            terms = _only_where(x.args[0], found[x.args[1]]) + _only_where(x.args[0].call("eq", 0), right)
        elif x.op == "where" and not x.args[0].depends & (AGE | DENSITY):
            terms = [term._replace(factor=x.args[0].call("where", term.factor, 0)) for term in found[x.args[1]]]
            terms += [term._replace(factor=x.args[0].call("where", 0, term.factor)) for term in right]
        else:
            terms = _cases(x, room)
        found[x] = _collect(terms)
    return found[expression]


def linear_form(x: Node) -> dict[Node, Node] | None:
    """The coefficient of each density, if `x` is a sum of densities with fixed coefficients."""
    slopes = gradients([x], leaves([x], "density"))[0]
    fixed = not any(slope.depends for slope in slopes.values())
    return slopes if slopes and fixed and degree(x, lambda part: part.op == "density") == 1 else None
