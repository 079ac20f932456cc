"""Expression graphs to three-address programs for the register machine.

A program has sections, which a kernel runs in order, repeating later ones as it needs. The first `uniform` sections
hold values that are the same along a block (parameters, say); every operation is hoisted to the earliest of them that
it can be. A section that names an input again starts afresh from it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import ModelError
from ..kernels.common import BOUNDS, INPUT, INSTRUCTION, MATVEC, OPERATIONS, POLYNOMIALS, Code, evaluate
from ..model.expression import ZERO, Node, constant, node, postorder, rebuild
from ..model.piecewise import Piecewise
from .layouts import table

CODES = {name: code for code, name in enumerate(OPERATIONS)}


class Section(NamedTuple):
    inputs: Sequence[Node]
    outputs: Sequence[Node] = ()


class _Value:
    """One result of an instruction, an input or a constant, before it has a register."""

    __slots__ = ("last_use", "op", "operands", "own", "register", "section", "uniform", "uses")

    def __init__(self, op: str, operands: Sequence[_Value], section: int, uniform: bool) -> None:
        self.op, self.operands, self.section, self.uniform = op, list(operands), section, uniform
        self.own = op in ("input", "constant", "matvec", "component")  # never shares its register, which may be moved
        self.register = self.uses = 0
        self.last_use: _Value | None = None


class _Matvec(NamedTuple):
    matrix: Any  # a table with `values`
    components: dict[int, _Value]  # those that are used, by row


class Program:
    """Compiled sections. Each pair in `sums` adds an output to the last: the sum of its products along the block.

    A kernel may skip the sections `optional`: later ones use nothing that they compute.
    `code` holds the result, in the tables that cext/common/common.pxd declares.
    """

    def __init__(
        self,
        sections: Sequence[Section],
        uniform: int = 1,
        sums: Sequence[tuple[Node, Node]] = (),
        optional: Container[int] = (),
    ) -> None:
        self._tables: dict[Piecewise, int] = {}
        self._matvecs: dict[_Value, _Matvec] = {}
        self._constants = {ZERO: _Value("constant", (), 0, True)}
        self._code: list[list[_Value]] = [[] for _ in sections]
        self._inputs: list[list[tuple[int, _Value]]] = []
        self._outputs: list[list[_Value]] = []
        values: dict[Node, _Value] = {}
        for index, section in enumerate(sections):
            if any(x in values for x in section.inputs):
                values = {x: value for x, value in values.items() if value.uniform}
            values.update((x, _Value("input", (), index, index < uniform)) for x in section.inputs)
            self._inputs.append([(i, values[x]) for i, x in enumerate(section.inputs)])
            dots = [node("dot", *pair) for pair in sums] if index == len(sections) - 1 else []
            known = dict(values) if index in optional else values
            self._outputs.append(self._emit([*section.outputs, *dots], known, index, uniform))
        if sum(map(len, self._code)) > limits.PROGRAM_LENGTH:
            raise ModelError(f"the model needs more than {limits.PROGRAM_LENGTH} operations in one program")
        self._fuse()
        self._allocate()
        self._pack()

    def _emit(self, roots: list[Node], values: dict[Node, _Value], index: int, uniform: int) -> list[_Value]:
        roots = self._index_tables(roots)
        for x in postorder(roots, values.__contains__):
            if x in values:
                continue
            if x.op == "constant":
                values[x] = self._constant(x)
                continue
            if x.op == "component":
                values[x] = self._component(values[x.args[0]], x.data)
                continue
            assert x.op in CODES, f"{x} is not an input of the program"
            operands = [values[arg] for arg in x.args]
            hoisted = x.op != "dot" and all(value.uniform for value in operands)
            place = max(value.section for value in operands) if hoisted else index
            values[x] = _Value(x.op, operands, place, hoisted or x.op == "dot")
            self._code[place].append(values[x])
            if x.op == "matvec":
                values[x].operands.insert(0, self._constant(constant(len(self._matvecs))))
                self._matvecs[values[x]] = _Matvec(x.data, {})
        outputs = []
        for x in roots:
            value = values[x]
            if x.op == "dot" and value.own:
                value = _Value("dot", value.operands, index, True)
                self._code[index].append(value)
            elif value.own or value.section != index:
                value = _Value("copy", [value], index, index < uniform)
                self._code[index].append(value)
            value.own = True
            outputs.append(value)
        return outputs

    def _constant(self, x: Node) -> _Value:
        return self._constants.setdefault(x, _Value("constant", (), 0, True))

    def _component(self, whole: _Value, row: int) -> _Value:
        """It has a register, which the instruction of the `whole` product writes, and no instruction itself."""
        components = self._matvecs[whole].components
        if row not in components:
            components[row] = _Value("component", (), whole.section, whole.uniform)
            self._code[whole.section].append(components[row])
        return components[row]

    def _index_tables(self, roots: list[Node]) -> list[Node]:
        """Give each look-up its table's number as an operand. ``tables(x, k)`` is table k of several."""
        new: dict[Node, Node] = {}
        order = postorder(roots)
        if not any(x.op in ("table", "tables") for x in order):
            return roots
        for x in order:
            args = [new[arg] for arg in x.args]
            if x.op in ("table", "tables"):
                family = x.data if x.op == "tables" else (x.data,)
                numbers = [self._tables.setdefault(one, len(self._tables)) for one in family]
                new[x] = node("table", args[0], constant(numbers[0]) + (args[1] if x.op == "tables" else 0))
            else:
                new[x] = rebuild(x, args)
        return [new[x] for x in roots]

    def _fuse(self) -> None:
        uses = Counter(operand for code in self._code for value in code for operand in value.operands)
        dropped = set()
        for value in (value for code in self._code for value in code):
            for position, inner in enumerate(value.operands[:2]):
                fused = _FUSED.get((value.op, position, inner.op))
                if fused and uses[inner] == 1 and not inner.own and inner.section == value.section:
                    other = value.operands[1 - position]
                    value.operands = [other, *inner.operands] if fused == "solve" else [*inner.operands, other]
                    value.op = fused
                    dropped.add(inner)
                    break
        self._code = [[value for value in code if value not in dropped] for code in self._code]

    def _allocate(self) -> None:
        for value in (value for code in self._code for value in code):
            for operand in value.operands:
                operand.last_use = value
        self._inputs = [[pair for pair in pairs if pair[1].last_use] for pairs in self._inputs]
        owners: dict[bool, list[list[_Value]]] = {True: [[x] for x in self._constants.values()], False: []}
        for pairs, code in zip(self._inputs, self._code, strict=True):
            free: list[list[_Value]] = []
            held: dict[_Value, list[_Value]] = {}
            for value in [value for _, value in pairs] + code:
                free += [held.pop(x) for x in dict.fromkeys(value.operands) if x.last_use is value and x in held]
                if free and not value.own:
                    sharers = free.pop()
                else:
                    owners[value.uniform].append(sharers := [])
                sharers.append(value)
                if not value.own:
                    held[value] = sharers
        for register, sharers in enumerate(owners[True] + owners[False]):
            for value in sharers:
                value.register = register
        self.constants, self.uniform = len(self._constants), len(owners[True])
        self.registers = self.uniform + len(owners[False])

    def _pack(self) -> None:
        data = [np.array([x.data for x in self._constants])]
        tables, used = [], self.constants
        for function in self._tables:
            pieces, terms = function.coefficients.shape
            tables.append({"edges": used, "series": used + len(function.edges), "pieces": pieces, "terms": terms})
            data += [function.edges, function.coefficients.ravel()]
            used += function.edges.size + function.coefficients.size
        matvecs, links, starts_of = [], list[int](), {}
        for value, (matrix, components) in self._matvecs.items():
            if matrix not in starts_of:
                starts_of[matrix], used = used, used + matrix.values.size
                data.append(matrix.values.ravel())
            height, width = matrix.values.shape
            matvecs.append({"rows": height, "columns": width, "entries": starts_of[matrix], "first_link": len(links)})
            links += [x.register for x in value.operands[1:]]
            links += [components.get(row, value).register for row in range(height)]  # its own takes the unused ones
        instructions: list[dict[str, int]] = []
        inputs: list[dict[str, int]] = []
        outputs: list[int] = []
        sections, written = [], set(range(self.constants))
        for pairs, computed, results in zip(self._inputs, self._code, self._outputs, strict=True):
            code = [value for value in computed if value.op != "component"]
            starts = {"first_instruction": len(instructions), "first_input": len(inputs), "first_output": len(outputs)}
            sections.append(starts | {"instructions": len(code), "inputs": len(pairs), "outputs": len(results)})
            written.update(value.register for _, value in pairs)
            for value in code:
                operands = [x.register for x in value.operands]
                assert written.issuperset(operands), "a register is read before it is written"
                written.add(value.register)
                if value.op == "matvec":
                    written.update(x.register for x in self._matvecs[value].components.values())
                a, b, c = [*operands, 0, 0][:3]
                instructions.append({"operation": CODES[value.op], "result": value.register, "a": a, "b": b, "c": c})
            inputs += [{"position": i, "target": value.register} for i, value in pairs]
            outputs += [value.register for value in results]
        self.code = Code(
            instructions=table(INSTRUCTION, instructions),
            tables=table(POLYNOMIALS, tables),
            matvecs=table(MATVEC, matvecs),
            links=np.array(links, np.intc),
            inputs=table(INPUT, inputs),
            outputs=np.array(outputs, np.intc),
            sections=table(BOUNDS, sections),
            data=np.concatenate(data),
            constants=self.constants,
            uniform=self.uniform,
            registers=self.registers,
        )
        del self._code, self._matvecs, self._inputs, self._outputs

    def __call__(self, *columns: Array) -> Array:
        """For a program of one section: its outputs for each row of the inputs, given side by side."""
        return evaluate(self, np.ascontiguousarray(np.concatenate(columns, axis=1), float))


_FUSED = {
    ("add", 0, "mul"): "muladd",
    ("add", 1, "mul"): "muladd",
    ("sub", 1, "mul"): "mulsub",
    ("mul", 1, "reciprocal"): "solve",
}


def eliminate(matrix: dict[tuple[int, int], Node], right: Sequence[Node]) -> list[Node]:
    """The solution of a sparse linear system, as expressions. There is no pivoting."""
    size, right = len(right), list(right)
    by_row: list[dict[int, Node]] = [{} for _ in right]
    for (i, j), entry in matrix.items():
        by_row[i][j] = entry
    inverse: list[Node] = []
    for i, row in enumerate(by_row):
        for k in range(i):
            if k not in row:
                continue
            entry = row.pop(k)
            right[i] = right[i] - entry * right[k]
            for j, above in by_row[k].items():
                row[j] = row.get(j, ZERO) - entry * above
        inverse.append(row.pop(i).call("reciprocal"))
        right[i] = right[i] * inverse[i]
        row.update({j: entry * inverse[i] for j, entry in row.items()})
    for i in reversed(range(size)):
        for j, entry in by_row[i].items():
            right[i] = right[i] - entry * right[j]
    return right
