"""The expression graph that every layer shares.

Nodes are interned, so equal expressions are one object and common subexpressions need no search.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .operations import OPERATIONS

# What a node depends on, as bits. A node with none is fixed once the parameters are.
AGE, TIME, STATE, DENSITY, BANDED = 1, 2, 4, 8, 16
_OWN_BITS = {
    "age": AGE,
    "time": TIME,
    "total": STATE,
    "density": DENSITY,
    "variable": STATE,
    "contact": STATE | BANDED,
    "field": BANDED,
}


class Node:
    """An operation on `args`, or a leaf. `data` holds a leaf's name or value, or an operation's table."""

    __slots__ = ("__weakref__", "args", "data", "depends", "op")
    op: str
    args: tuple[Node, ...]
    data: Any
    depends: int

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return apply("div", other, self)

    def __mod__(self, other: Node | float) -> Node:
        return self - (self / other).call("floor") * other

    def __neg__(self) -> Node:
        return apply("neg", self)

    def call(self, op: str, *others: Node | float) -> Node:
        """`op(self, *others)`."""
        return apply(op, self, *others)

    def __repr__(self) -> str:
        return f"<{self.op} {'' if self.data is None else self.data}>"


_interned: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()
_lock = threading.RLock()


def node(op: str, *args: Node, data: Any = None) -> Node:
    """The one node with this content, without simplification."""
    key = (op, data, *map(id, args))
    with _lock:
        found = _interned.get(key)
        if found is None:
            found = Node()
            found.op, found.args, found.data = op, args, data
            depends = _OWN_BITS.get(op, 0)
            for arg in args:
                depends |= arg.depends
            if op in ("integral", "contact"):
                depends = depends & TIME | STATE | _OWN_BITS.get(op, 0)
            found.depends = depends
            _interned[key] = found
        return found


def constant(value: float) -> Node:
    return node("constant", data=float(value))


def variable(*name: object) -> Node:
    """A leaf that a solver supplies."""
    return node("variable", data=name)


ZERO, ONE, T = constant(0), constant(1), node("time")


def apply(op: str, *operands: Node | float) -> Node:
    """`op(*operands)` with constants folded and the identities of 0 and 1 used."""
    args = [x if isinstance(x, Node) else constant(x) for x in operands]
    if args[0].op == args[-1].op == "constant" and all(x.op == "constant" for x in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op].function(*(np.float64(x.data) for x in args)))
    first, last = args[0], args[-1]
    if op in ("add", "sub") and last is ZERO:
        return first
    if op in ("add", "sub") and first is ZERO:
        return last if op == "add" else -last
    if op in ("add", "sub") and last.op == "neg":
        return apply("sub" if op == "add" else "add", first, last.args[0])
    if op == "add" and first.op == "neg":
        return last - first.args[0]
    if op in ("mul", "div", "ratio") and (first is ZERO or last is ONE):
        return first
    if op == "mul" and (last is ZERO or first is ONE):
        return last
    if op == "neg" and first.op == "neg":
        return first.args[0]
    if op == "where" and (first.op == "constant" or args[1] is last):
        return args[1] if first.data else last
    if op == "pow" and last.op == "constant" and last.data in (0, 1, 2, 3, 4):
        return product([first] * int(last.data))
    if op == "div" and last.depends & (STATE | DENSITY):
        op = "ratio"  # nobody out of nobody is a share of 0
    return node(op, *args)


def _balanced(op: str, terms: Sequence[Node], empty: Node) -> Node:
    if len(terms) < 2:
        return terms[0] if terms else empty
    half = (len(terms) + 1) // 2
    return apply(op, _balanced(op, terms[:half], empty), _balanced(op, terms[half:], empty))


def total(terms: Iterable[Node]) -> Node:
    """The sum of `terms`, in an order that lets products fuse into multiply-adds."""
    result = ZERO
    for term in terms:
        result = result + term
    return result


def product(factors: Iterable[Node]) -> Node:
    return _balanced("mul", list(factors), ONE)


def matvec(matrix: Any, operands: Sequence[Node]) -> list[Node]:
    """The components of ``matrix.values @ operands``. The matrix is a table, and stays the data of one node."""
    whole = rebuild(node("matvec", data=matrix), operands)
    return [_component(whole, row) for row in range(len(matrix.values))]


def _component(whole: Node, row: int) -> Node:
    return ZERO if whole is ZERO or not whole.data.values[row].any() else node("component", whole, data=row)


def postorder(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node under `roots`, arguments first. Nodes for which `stop` holds count as leaves."""
    order: list[Node] = []
    seen: set[Node] = set()
    path: list[Node] = []
    pending = [iter(roots)]  # the roots, and the arguments of each node on the path, that are still to be visited
    while pending:
        for current in pending[-1]:
            if current not in seen:
                seen.add(current)
                if current.args and not (stop and stop(current)):
                    path.append(current)
                    pending.append(iter(current.args))
                    break
                order.append(current)
        else:
            del pending[-1]
            if path:
                order.append(path.pop())
    return order


def leaves(roots: Iterable[Node], op: str) -> list[Node]:
    """The nodes of one kind under `roots`."""
    return [x for x in postorder(roots) if x.op == op]


def rebuild(old: Node, args: Sequence[Node]) -> Node:
    """`old` with new arguments."""
    if tuple(args) == old.args:
        return old
    if old.op in ("integral", "contact", "component") and args[0] is ZERO:
        return ZERO
    if old.op == "matvec" and all(arg is ZERO for arg in args):
        return ZERO
    return apply(old.op, *args) if old.op in OPERATIONS else node(old.op, *args, data=old.data)


def substitute(roots: Sequence[Node], changes: Mapping[Node, Node]) -> list[Node]:
    """`roots` with each key of `changes` replaced by its value."""
    new = dict(changes)
    for x in postorder(roots, changes.__contains__):
        if x not in new:
            new[x] = rebuild(x, [new[arg] for arg in x.args])
    return [new[root] for root in roots]


def gradients(roots: Sequence[Node], variables: Iterable[Node]) -> list[dict[Node, Node]]:
    """For each root, its non-zero derivatives by `variables`."""
    found: dict[Node, dict[Node, Node]] = {x: {x: ONE} for x in variables}
    for x in postorder(roots, found.__contains__):
        if x in found:
            continue
        gradient: dict[Node, Node] = {}
        if any(found[arg] for arg in x.args):
            if x.op in ("where", "min", "max"):  # a product with the condition would let NaN in from the other branch
                test = x.args[0] if x.op == "where" else OPERATIONS[x.op].partials(x, *x.args)[0]
                yes, no = found[x.args[-2]], found[x.args[-1]]
                gradient = {v: test.call("where", yes.get(v, ZERO), no.get(v, ZERO)) for v in yes | no}
            elif x.op in ("matvec", "component"):  # both are linear
                moved = dict.fromkeys(v for arg in x.args for v in found[arg])
                gradient = {v: rebuild(x, [found[arg].get(v, ZERO) for arg in x.args]) for v in moved}
            else:
                partials = OPERATIONS[x.op].partials(x, *x.args) if x.op in OPERATIONS else ()
                for arg, partial in zip(x.args, partials, strict=False):
                    factor = partial if isinstance(partial, Node) else constant(partial)
                    for v, inner in found[arg].items():
                        term = -inner if factor.data == -1 else factor * inner
                        gradient[v] = gradient.get(v, ZERO) + term
        found[x] = {v: slope for v, slope in gradient.items() if slope is not ZERO}
    return [found[root] for root in roots]


def degree(root: Node, scaled: Callable[[Node], bool]) -> float | None:
    """The power of s by which `root` grows when the `scaled` leaves grow by s; None if there is no such power."""
    found: dict[Node, float] = {}
    for x in postorder([root]):
        powers = [found[arg] for arg in x.args]
        if not powers:
            found[x] = float(scaled(x))
        elif x.op == "mul":
            found[x] = powers[0] + powers[1]
        elif x.op in ("div", "ratio", "contact"):
            found[x] = powers[0] - sum(powers[1:])
        elif x.op in ("add", "sub", "neg", "integral", "matvec", "component") or (x.op == "where" and powers[0] == 0):
            terms = {found[arg] for arg in x.args[x.op == "where" :] if arg is not ZERO}
            found[x] = terms.pop() if len(terms) == 1 else np.nan
        else:
            found[x] = np.nan if any(powers) else 0.0
    return None if np.isnan(found[root]) else found[root]


def evaluate(roots: Sequence[Node], known: Mapping[Node, Any]) -> list[Array]:
    """The values of `roots` by NumPy broadcasting. For checks and set-up; solvers use compiled programs."""
    values = dict(known)
    order = postorder(roots, known.__contains__)
    last_use = {arg: x for x in order if x not in known for arg in x.args} | dict.fromkeys(roots)
    with np.errstate(all="ignore"):
        for x in order:
            if x in values:
                continue
            if x.op == "constant":
                values[x] = np.float64(x.data)
            elif x.op == "matvec":
                values[x] = np.stack(np.broadcast_arrays(*(values[arg] for arg in x.args)), axis=-1)
            elif x.op == "component":
                row = x.args[0].data.values[x.data]
                values[x] = values[x.args[0]][..., row != 0] @ row[row != 0]
            else:
                function = x.data if x.op == "table" else OPERATIONS[x.op].function
                values[x] = function(*(values[arg] for arg in x.args))
                for arg in x.args:
                    if last_use[arg] is x:
                        values.pop(arg, None)
    return [np.asarray(values[root], dtype=float) for root in roots]
