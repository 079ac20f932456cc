"""Text to expression graph, through `ast` and a whitelist. Nothing is ever executed."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from functools import lru_cache, reduce

from .. import limits
from ..errors import ModelError, suggestion
from . import mixing
from .expression import AGE, TIME, ZERO, Node, apply, constant, node, product
from .operations import OPERATIONS

FUNCTIONS = {name: (op.arguments,) for name, op in OPERATIONS.items() if op.arguments} | {
    "integral": (1,),
    "contact": (2, 3),
    "sum": (1,),  # and any strata
}
RESERVED = frozenset({"t", "pi", *FUNCTIONS}) - {"floor", "sum"}  # a model may still give these names to parameters
_BINARY = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARE = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "lt", ast.GtE: "le", ast.Eq: "eq", ast.NotEq: "ne"}
# Habits of papers and other languages, to look for in text that is refused.
_SLIPS = {
    r"\blambda\b": "The word lambda is reserved. Call it Lambda, lam or λ.",
    r"(?<![<>=!])=(?!=)": "Give only the right-hand side, and write == to compare.",
    r"&&|\|\|": "Join comparisons with 'and' or 'or'.",
    r"(?i)\.(csv|tsv|txt|xlsx)$": 'To read a file, use a reader, or in TOML { kind = "bands", file = "data.csv" }.',
    r"^\d+,\d+$": "Write a decimal point, and no thousands marks.",
    r"(?:(?<![\w.])[\d.]++(?:[eE][-+]?\d+)?+|\)) ?(?!(?:and|or|if|else)\b)(?:\(|[^\W\d])": "Write * for a product.",
}


class Text:
    """A parsed expression. `place` says where it stands, for error messages."""

    def __init__(self, text: str, place: str) -> None:
        self.place = place
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ModelError(f"{place}: the expression is longer than {limits.EXPRESSION_LENGTH} characters")
        self.text = " ".join(text.split())
        try:
            self.tree, self.names = _parse(self.text)
        except SyntaxError as problem:
            start = max((problem.offset or 1) - 1, 0)
            raise self._error(f"cannot read the expression ({problem.msg})", start, start + 1, self._slip()) from None
        except (ValueError, RecursionError, MemoryError) as problem:
            raise ModelError(f"{place}: cannot read the expression ({str(problem) or 'nested too deeply'})") from None

    def _slip(self) -> str:
        return next((advice for pattern, advice in _SLIPS.items() if re.search(pattern, self.text)), "")

    def _error(self, what: str, start: int, stop: int, hint: str = "") -> ModelError:
        left = max(start - 60, 0)
        line = self.text[left : start + 60]
        marks = " " * (start - left) + "^" * min(max(stop - start, 1), 60)
        return ModelError(f"{self.place}: {what}\n    {line}\n    {marks}\n{hint.strip()}".rstrip())

    def error(self, what: str, at: ast.expr, hint: str = "") -> ModelError:
        """An error that underlines the part `at`."""
        encoded = self.text.encode()  # ast counts bytes
        start, stop = (len(encoded[:i].decode(errors="ignore")) for i in (at.col_offset, at.end_col_offset))
        return self._error(what, start, stop, hint)

    def build(self, scope: Mapping[str, Node], known: Collection[str] = (), matrix: bool = False) -> Node:
        """The graph, with names taken from `scope`. `known` adds names to suggest. It may be a `matrix` if allowed."""
        builder = _Builder(self, scope, known)
        return builder.any(self.tree) if matrix else builder.number(self.tree)


class _Builder:
    """Turns each form of the whitelist into a node."""

    def __init__(self, text: Text, scope: Mapping[str, Node], known: Collection[str]) -> None:
        self.text, self.error, self.scope, self.known = text, text.error, scope, known

    def number(self, x: ast.expr) -> Node:
        result = self.any(x)
        if result.op == "matrix":
            raise self._misplaced_matrix(x)
        return result

    def _misplaced_matrix(self, x: ast.expr, hint: str = "") -> ModelError:
        names = (y for y in ast.walk(x) if isinstance(y, ast.Name) and y.id in self.scope)
        name = next(y for y in names if self.scope[y.id].op == "matrix")
        return self.error(f"{name.id} is a contact matrix", name, hint or f"Write contact({name.id}, ...).")

    def any(self, x: ast.expr) -> Node:
        """A number or a matrix."""
        match x:
            case ast.Constant(value=value) if type(value) in (int, float):
                if not abs(value) < 1.7e308:  # type: ignore[arg-type]
                    raise self.error("this number is too large", x)
                return constant(value)  # type: ignore[arg-type]
            case ast.Name():
                return self._name(x)
            case ast.UnaryOp(op=ast.USub()):
                return -self.number(x.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.number(x.operand)
            case ast.BinOp(op=op) if type(op) in _BINARY:
                return self._binary(x, self.any(x.left), self.any(x.right))
            case ast.BinOp(op=ast.Mod()):
                left, right = self.number(x.left), self.number(x.right)
                if right is ZERO:
                    raise self.error("there is no remainder after division by 0", x)
                self._require_locatable(left.depends | right.depends, "%", x)
                return left % right
            case ast.BinOp(op=ast.BitXor()):
                raise self.error("'^' is not a power", x, "Write ** instead.")
            case ast.BinOp(op=ast.FloorDiv()):
                raise self.error("'//' is not part of the expression language", x, "Write floor(x/y).")
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op):
                return self._logical(isinstance(op, ast.BitAnd), [x.left, x.right])
            case ast.BoolOp(op=op):
                return self._logical(isinstance(op, ast.And), x.values)
            case ast.Compare(left=left, ops=[op], comparators=[right]) if self._is_stratum(left, right):
                return self._labels(x, op, *((left, right) if self._is_stratum(left) else (right, left)))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARE for op in ops):
                sides = [self.number(side) for side in (x.left, *x.comparators)]
                return product(map(_compare, ops, sides, sides[1:]))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, x)
            case ast.Call(func=ast.Attribute(attr=name)) | ast.Attribute(attr=name) if name in {*RESERVED, *FUNCTIONS}:
                raise self.error("names have no prefix in expressions", x, f"Did you mean {name!r}?")
            case ast.Constant(value=str()) if any(y.op == "stratum" for y in self.scope.values()):
                raise self.error("a label can only be compared with a stratum", x, "Write (stratum == 'label').")
            case ast.Subscript(value=ast.Name(id=name)) if name in self.scope and self.scope[name].op == "by":
                hint = f"To pick one, write sum(({self.scope[name].data} == 'label')*{name})."
                raise self.error("expressions have no indices, and act on all strata at once", x, hint)
            case ast.IfExp():
                raise self.error("'if' is not part of the expression language", x, "Write where(test, yes, no).")
        raise self.error("this is not part of the expression language", x, self.text._slip())

    def _name(self, x: ast.Name) -> Node:
        name = x.id
        if name == "pi":
            return constant(math.pi)
        if name in FUNCTIONS and (name in RESERVED or name not in self.scope):
            raise self.error(f"{name} is a function", x, f"Write {name}(...).")
        if name not in self.scope:
            hint = "For a power of e, write exp(...)." if name == "e" else ""
            raise self.error(
                f"unknown name {name!r}",
                x,
                f"{suggestion(name, filter(str.isidentifier, [*self.scope, *self.known]))} {hint}",
            )
        if self.scope[name].op == "stratum":
            hint = f"Compare it with a label, as in ({name} == {self.scope[name].data[1][0]!r})."
            raise self.error(f"{name} is a stratum", x, hint)
        return self.scope[name]

    def _is_stratum(self, *sides: ast.expr) -> bool:
        return any(isinstance(x, ast.Name) and self.scope.get(x.id, ZERO).op == "stratum" for x in sides)

    def _labels(self, x: ast.Compare, op: ast.cmpop, stratum: ast.expr, other: ast.expr) -> Node:
        """``sex == 'f'`` or ``risk not in ('low', 'mid')``."""
        name, labels = self.scope[ast.unparse(stratum)].data
        known, chosen = [str(label) for label in labels], set()
        listed = isinstance(op, ast.In | ast.NotIn) and isinstance(other, ast.Tuple | ast.List | ast.Set)
        if not listed and not isinstance(op, ast.Eq | ast.NotEq):
            raise self.error("labels are compared with ==, != or in (..., ...)", x)
        for item in getattr(other, "elts", ()) if listed else [other]:
            if not isinstance(item, ast.Constant):
                raise self.error(f"{name} can only be compared with a label", item, f"Write it as {labels[0]!r}.")
            if str(item.value) not in known:
                hint = suggestion(item.value, known) or f"The labels are {', '.join(known):.200}."
                raise self.error(f"unknown label {item.value!r} of the stratum {name}", item, hint)
            chosen.add(str(item.value))
        return node("by", *(constant((y in chosen) == isinstance(op, ast.Eq | ast.In)) for y in known), data=name)

    def _sum(self, amount: ast.expr, *strata: ast.expr) -> Node:
        for x in strata:
            if not self._is_stratum(x):
                known = [name for name, y in self.scope.items() if y.op == "stratum"]
                hint = f"The strata are {', '.join(known) or 'none'}. Over age, write integral(...)."
                raise self.error(f"sum takes one expression and then strata, but {ast.unparse(x)} is none", x, hint)
        return node("sum", self.number(amount), data=tuple(map(ast.unparse, strata)))

    def _binary(self, x: ast.BinOp, left: Node, right: Node) -> Node:
        op = _BINARY[type(x.op)]
        if "matrix" not in (left.op, right.op):
            return apply(op, left, right)
        if result := mixing.combined(op, left, right):
            return result
        hint = "Matrices over the same thing can be added and scaled, as in contact(home + (1 - closed)*school, ...)."
        raise self._misplaced_matrix(x, hint if left.op == right.op else "")

    def _require_locatable(self, depends: int, name: str, x: ast.expr) -> None:
        if depends not in (0, AGE, TIME):
            what = "age and time together" if depends == AGE | TIME else "the compartments"
            hint = "Its jumps could not be found. Use a comparison."
            raise self.error(f"{name} takes a function of age or of time, not of {what}", x, hint)

    def _logical(self, every: bool, parts: list[ast.expr]) -> Node:
        for part in parts:
            if not isinstance(part, ast.Compare | ast.BoolOp) and not (
                isinstance(part, ast.BinOp) and isinstance(part.op, ast.BitAnd | ast.BitOr)
            ):
                raise self.error("'and', 'or', '&' and '|' join comparisons", part, "Write (a > 1) & (a < 5).")
        tests = [self.number(part) for part in parts]
        return product(tests) if every else 1 - product(1 - test for test in tests)

    def _call(self, name: str, x: ast.Call) -> Node:
        if name not in FUNCTIONS:
            bare = f"Write {name} without an argument. For a product, write {name}*(...)."
            hint = bare if name in self.scope else suggestion(name, FUNCTIONS)
            raise self.error(f"unknown function {name!r}", x.func, hint or f"The functions are {', '.join(FUNCTIONS)}.")
        if name == "sum" and x.args:
            return self._sum(*x.args)
        if name in ("min", "max") and len(x.args) > 2:
            return reduce(lambda left, right: apply(name, left, right), map(self.number, x.args))
        if len(x.args) not in FUNCTIONS[name]:
            count = " or ".join(map(str, FUNCTIONS[name]))
            raise self.error(f"{name} takes {count} argument(s), not {len(x.args)}", x)
        if name == "contact":
            first = x.args[0]
            if (isinstance(first, ast.Name) and first.id not in self.scope) or self.any(first).op != "matrix":
                raise self.error("the first argument of contact must name a ContactMatrix or Kernel parameter", first)
            return mixing.contact(self.any(first), *map(self.number, x.args[1:]))
        args = [self.number(arg) for arg in x.args]
        if name == "floor":
            self._require_locatable(args[0].depends, name, x)
        return node(name, *args) if name == "integral" else apply(name, *args)


def _compare(op: ast.cmpop, left: Node, right: Node) -> Node:
    if isinstance(op, ast.Gt | ast.GtE):
        left, right = right, left
    return apply(_COMPARE[type(op)], left, right)


@lru_cache(maxsize=1024)
def _parse(text: str) -> tuple[ast.expr, tuple[str, ...]]:
    if "#" in text:
        raise ValueError("'#' is not part of the expression language")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = ast.parse(text, mode="eval").body
    level: list[ast.AST] = [tree]
    names: dict[str, None] = {}
    for _ in range(limits.EXPRESSION_DEPTH + 2):
        names.update((x.id, None) for x in level if isinstance(x, ast.Name))
        level = [y for x in level for y in ast.iter_child_nodes(x) if y is not getattr(x, "func", None)]
        if not level:
            return tree, tuple(names)
    raise ValueError(f"it is nested more than {limits.EXPRESSION_DEPTH} deep")
