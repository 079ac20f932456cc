"""A smooth system y' = f(t, y), compiled with its exact Jacobian for the kernels of cext/ode/."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ...kernels.ode import ENTRY, Sections
from ...lowering.layouts import table
from ...lowering.program import Program, Section
from ...model.expression import Node, T, gradients


def program_of(sections: Mapping[Sections, Section]) -> Program:
    """The `sections`, each in the place where the kernels look for it."""
    return Program([sections[Sections(place)] for place in range(len(sections))])


class OdeSystem:
    """`pattern` has an ENTRY for each output of the section JACOBIAN of `program`."""

    def __init__(self, parameters: Sequence[Node], y: Sequence[Node], changes: Sequence[Node]) -> None:
        position = {x: i for i, x in enumerate(y)}
        jacobian = {(i, position[x]): slope for i, row in enumerate(gradients(changes, y)) for x, slope in row.items()}
        self.components = len(y)
        self.pattern = table(ENTRY, ({"row": i, "column": j} for i, j in jacobian))
        self.program = program_of(
            {
                Sections.SETUP: Section(parameters),
                Sections.VALUES: Section([T, *y], changes),
                Sections.JACOBIAN: Section([], list(jacobian.values())),
            }
        )
