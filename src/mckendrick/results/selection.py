"""Which compartments, infections and strata a report is about."""

from __future__ import annotations

import copy
from collections.abc import Iterable

from ..errors import ModelError, within
from ..model.equations import Equations, Link
from ..model.strata import Axes, Strata
from .equilibria import Equilibrium
from .solution import Solution

Result = Solution | Equilibrium
Names = str | Iterable[str]


def equations_of(result: Result) -> Equations:
    if not isinstance(result, Solution | Equilibrium):
        hint = " endemic() gives None where there is no endemic state." * (result is None)
        raise ModelError(f"expected a Solution or an Equilibrium, not {type(result).__name__}.{hint}")
    return result.model._equations


def compartment_names(equations: Equations, names: Names, what: str) -> list[str]:
    """One or several compartments, each once."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed:
        raise ModelError(f"{what} must name at least one compartment")
    for name in listed:
        with within(what):
            equations.strata.compartment(name)
    return list(dict.fromkeys(listed))


def by_stratum(strata: Strata, members: Iterable[str]) -> tuple[Axes, list[list[str]]]:
    """The strata in which a report is divided, and which of `members` lie in each of their cells.

    They are the strata that all the compartments have, unless only some members of a compartment are asked for.
    """
    chosen = list(dict.fromkeys(members))
    owners = {strata.owner[name] for name in chosen}
    whole = len(strata.members(*(x.name for x in owners))) == len(chosen)
    axes = tuple(name for name in strata.labels if whole and all(name in x.axes for x in owners))
    cells: dict[tuple[int, ...], list[str]] = {tuple(cell.values()): [] for cell in strata.cells(axes)}
    for name in chosen:
        cells[tuple(strata.cell[name][stratum] for stratum in axes)].append(name)
    return axes, list(cells.values())


def infections_from(equations: Equations, source: Names | None) -> Equations:
    """`equations` with no other flows than the new infections from `source`."""
    links = [link for link in equations.links if link.infects]
    if not links:
        raise ModelError("this model has no Infection flow, so there are no new infections to report")
    if source is not None:
        names = compartment_names(equations, source, "source")
        for name in names:
            if {link.source for link in links}.isdisjoint(equations.strata.members(name)):
                raise ModelError(f"source: no Infection flow leaves {name}")
        members = set(equations.strata.members(*names))
        links = [link for link in links if link.source in members]
    return _with_links(equations, links)


def _with_links(equations: Equations, links: Iterable[Link]) -> Equations:
    chosen = copy.copy(equations)
    chosen.links = tuple(links)
    return chosen


def in_each_stratum(infections: Equations) -> tuple[Axes, list[Equations]]:
    """`infections` divided by the strata of those who are infected."""
    links: dict[str, list[Link]] = {}
    for link in infections.links:
        links.setdefault(str(link.source or link.target), []).append(link)
    axes, cells = by_stratum(infections.strata, links)
    return axes, [_with_links(infections, (link for name in cell for link in links[name])) for cell in cells]
