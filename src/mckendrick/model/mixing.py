"""Sums of contact matrices and kernels in expressions, such as ``home + school*open``.

Such a sum is one node, whose arguments are the weights and whose data are the matrices. `contact` is linear in its
matrix, so it takes each by itself and the weights stay outside: they may depend on anything that a rate may.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from ..errors import ModelError
from .contacts import ContactMatrix
from .expression import ONE, ZERO, Node, node, total
from .smooth_kernels import Smooth

Matrix = ContactMatrix | Smooth


def weighted(terms: Iterable[tuple[Node, Matrix]]) -> Node:
    weights: dict[Matrix, Node] = {}
    for weight, matrix in terms:
        weights[matrix] = weights.get(matrix, ZERO) + weight
    return node("matrix", *weights.values(), data=tuple(weights))


def single(matrix: Matrix) -> Node:
    return weighted([(ONE, matrix)])


def terms_of(matrices: Node) -> Iterator[tuple[Node, Matrix]]:
    return zip(matrices.args, matrices.data, strict=True)


def combined(op: str, left: Node, right: Node) -> Node | None:
    """``op(left, right)``, of which at least one is a matrix; None unless that is a sum or a multiple."""
    if left.op == right.op:
        alike = left.data[0].over == right.data[0].over
        return weighted([*terms_of(left), *terms_of(right)]) if op == "add" and alike else None
    if op == "mul" and right.op == "matrix":
        left, right = right, left
    if op in ("mul", "div") and left.op == "matrix":
        return weighted((weight.call(op, right), matrix) for weight, matrix in terms_of(left))
    return None


def by_label(stratum: str, graphs: Sequence[Node]) -> Node:
    """One of `graphs` for each label of `stratum`. Matrices become a sum, whose weights are 0 at the other labels."""
    if all(x.op != "matrix" for x in graphs):
        return node("by", *graphs, data=stratum)
    if any(x.op != "matrix" for x in graphs):
        raise ModelError(f"By {stratum} holds a contact matrix for some labels, so it needs one for all")
    weights = [dict(zip(x.data, x.args, strict=True)) for x in graphs]
    matrices = dict.fromkeys(matrix for x in graphs for matrix in x.data)
    return weighted((node("by", *(x.get(matrix, ZERO) for x in weights), data=stratum), matrix) for matrix in matrices)


def _contact(matrix: Matrix, amount: Node, *per: Node) -> Node:
    if matrix.over is None:
        return node("contact", amount, *per, data=(None, matrix))
    return node("mix", amount / per[0] if per else amount, data=matrix)


def contact(matrices: Node, *amounts: Node) -> Node:
    """``contact(matrices, *amounts)``, before its clock is known."""
    return total(weight * _contact(matrix, *amounts) for weight, matrix in terms_of(matrices))
