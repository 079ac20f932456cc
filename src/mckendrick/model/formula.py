"""An expression graph as text, for messages that quote a part of a rate."""

from __future__ import annotations

from .expression import Node, postorder

LONGEST = 80  # characters; a longer formula is cut, since parameters are written out in it
# The symbol of each infix operation, and how tightly it binds.
_INFIX = {"lt": (" < ", 0), "le": (" <= ", 0), "eq": (" == ", 0), "ne": (" != ", 0), "add": (" + ", 1)}
_INFIX |= {"sub": (" - ", 1), "mul": ("*", 2), "div": ("/", 2), "ratio": ("/", 2), "pow": ("**", 3)}
_ATOM = 4


def formula(root: Node) -> str:
    """`root` in the expression language. Tables and contact matrices have no name there."""
    written: dict[Node, tuple[str, int]] = {}
    for x in postorder([root]):
        text, binding = _write(x, [written[arg] for arg in x.args])
        written[x] = (text if len(text) <= LONGEST else f"{text[: LONGEST - 3]}..."), binding
    return written[root][0]


def _write(x: Node, args: list[tuple[str, int]]) -> tuple[str, int]:
    def operand(index: int, least: int) -> str:
        text, binding = args[index]
        return text if binding >= least else f"({text})"

    if x.op in ("lt", "le") and not x.args[0].depends and x.args[1].depends:  # the parser turned I > 0.02 round
        return f"{operand(1, 1)}{_INFIX[x.op][0].replace('<', '>')}{operand(0, 1)}", 0
    if x.op in _INFIX:
        symbol, binding = _INFIX[x.op]
        return f"{operand(0, max(binding, 1) + (x.op == 'pow'))}{symbol}{operand(1, binding + 1)}", binding
    if x.op == "neg":
        return f"-{operand(0, 2)}", 1
    if x.op == "constant":
        return f"{x.data:.6g}", _ATOM if x.data >= 0 else 1
    if not args:
        return "t" if x.op == "time" else str(x.data), _ATOM
    return f"{x.op}({'..., ' * (x.op == 'contact')}{', '.join(text for text, _ in args)})", _ATOM
