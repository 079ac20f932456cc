"""Quantities by age that studies report, from a solution or an equilibrium."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, finite_array
from ..errors import ModelError, unknown
from ..lowering.form import incidence_of
from ..lowering.populations import populations
from ..lowering.states import checked_ages
from ..model.equations import Equations
from ..model.expression import ONE, Node, T, constant, evaluate, matvec, node, postorder, total
from ..model.tables import band_edges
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
        if not isinstance(name, str) or name not in equations.clock_of:
            raise ModelError(f"{what}: {unknown('compartment', name, equations.clock_of)}")
    return list(dict.fromkeys(listed))


def _infections(equations: Equations, source: Names | None) -> Equations:
    """`equations` with no other flows than the new infections from `source`."""
    links = [link for link in equations.links if link.infects]
    if not links:
        raise ModelError("this model has no Infection flow, so there are no new infections to report")
    if source is not None:
        names = compartment_names(equations, source, "source")
        for name in names:
            if all(link.source != name for link in links):
                raise ModelError(f"source: no Infection flow leaves {name}")
        links = [link for link in links if link.source in names]
    chosen = copy.copy(equations)
    chosen.links = tuple(links)
    return chosen


def _age_at_infection(infections: Equations) -> Node:
    """The one clock on which those who are infected have an age."""
    clocks = {link.source: infections.clock_of[link.source] for link in infections.links if link.source}
    aged = [name for name, clock in clocks.items() if clock]
    if not aged:
        raise ModelError("no Infection flow leaves a compartment with a clock, so there is no age at infection")
    if len(set(clocks.values())) > 1:
        listed = ", ".join(f"{name} has {f'the clock {x}' if x else 'no clock'}" for name, x in clocks.items())
        raise ModelError(f"the age at infection is not on one clock: {listed}. Choose, as in source={aged[0]!r}.")
    return infections.scope[str(clocks[aged[0]])]


def _indicators(age: Node, edges: Array) -> list[Node]:
    """For each band, 1 inside it and 0 outside."""
    above = [ONE, *(constant(edge).call("le", age) for edge in edges[1:])]
    below = [*(age.call("lt", edge) for edge in edges[1:]), ONE]
    return [low * high for low, high in zip(above, below, strict=True)]


def incidence_by_age(
    result: Result, edges: ArrayLike, *, cumulative: bool = False, source: Names | None = None
) -> Array:
    """New infections per unit time in each band of age at infection.

    Those who are born infected count at age 0. Along a solution this takes one further solve, in which each band is
    held to the solution's `rtol`.

    Parameters
    ----------
    result : Solution or Equilibrium
    edges : array_like
        The lower ends of the bands, increasing from 0. The last band is open.
    cumulative : bool
        Give the number of infections since the first time of a solution instead.
    source : str or list of str, optional
        Count only the infections of these compartments.

    Returns
    -------
    ndarray
        Of shape (times, bands), or (bands,) for an equilibrium.

    Examples
    --------
    >>> mk.incidence_by_age(mk.endemic(mk.models.sei(max_age=100)), [0, 5, 20]).round(3)
    array([0.405, 0.401, 0.123])
    """
    infections = _infections(equations_of(result), source)
    lows = band_edges(edges, len(finite_array(edges, "edges")), "the incidence", limits.CONTACT_BANDS)
    graphs = tuple(incidence_of(infections, x) for x in _indicators(_age_at_infection(infections), lows))
    if not cumulative:
        return np.maximum(result._observe(graphs), 0).T
    if not isinstance(result, Solution):
        raise ModelError("an equilibrium has no cumulative incidence. Multiply its incidence by a length of time.")
    return np.maximum(result._observe((), graphs), 0).T


@overload
def mean_age_at_infection(result: Equilibrium, *, source: Names | None = None) -> float: ...
@overload
def mean_age_at_infection(result: Solution, *, source: Names | None = None) -> Array: ...
def mean_age_at_infection(result: Result, *, source: Names | None = None) -> float | Array:
    """The mean age of those who are being infected: one number, or one for each time. NaN where nobody is.

    `source` is as for `incidence_by_age`.

    Examples
    --------
    >>> round(mk.mean_age_at_infection(mk.endemic(mk.models.sei(max_age=100))), 2)
    9.86
    """
    infections = _infections(equations_of(result), source)
    count = incidence_of(infections)
    # The ratio is observed as such, so that it is accurate in the troughs between outbreaks too.
    mean, cases = result._observe((incidence_of(infections, _age_at_infection(infections)) / count, count))
    ages = np.where((mean > 0) | (cases > 0), mean, np.nan)
    return ages if ages.ndim else float(ages)


def _contact_rows(term: Node, age: Node, rows: Array) -> list[Node]:
    """A contact term for someone in each of the bands `rows`, written with integrals."""
    clock, matrix = term.data
    amounts = []
    for inside in _indicators(age, matrix.edges):
        first, *per = (node("integral", inside.call("where", x, 0), data=clock) for x in term.args)
        amounts.append(first / per[0] if per else first)
    terms = matvec(matrix, amounts)
    return [terms[row] for row in rows]


def _at_ages(result: Result, graph: Node, age: Node, ages: Array) -> Array:
    """`graph` as [time, age]: the solver gives its integrals and contact terms, and the rest is arithmetic."""
    graphs: list[Node] = []
    places: dict[Node, Sequence[int] | Array] = {}  # the graph that gives a term at each age
    for term in postorder([graph], lambda x: x.op in ("integral", "contact")):
        if term.op in ("integral", "total"):
            places[term] = [len(graphs)]
            graphs.append(term)
        elif term.op == "contact":
            bands = np.searchsorted(term.data[1].edges, ages, side="right") - 1
            rows, index = np.unique(bands, return_inverse=True)
            places[term] = len(graphs) + index
            graphs += _contact_rows(term, age, rows)
    times = result.t if isinstance(result, Solution) else np.zeros(1)
    known = result.model._equations.known(result.model._values) | {age: ages, T: times[:, None]}
    if graphs:
        observed = result._observe(tuple(graphs)).reshape(len(graphs), len(times))
        known |= {term: observed[index].T for term, index in places.items()}
    return evaluate([graph], known)[0] + np.zeros((len(times), len(ages)))


def force_of_infection(result: Result, ages: ArrayLike | None = None, *, source: str | None = None) -> Array:
    """The rate at which one person is infected: the sum of the `Infection` flows' rates out of `source`.

    Parameters
    ----------
    result : Solution or Equilibrium
    ages : array_like
        Left out if `source` has no clock.
    source : str, optional
        The person's compartment. It is needed if several can be infected.

    Returns
    -------
    ndarray
        Of shape (times, ages), or (ages,) for an equilibrium. NaN past the end of the clock.

    Examples
    --------
    >>> mk.force_of_infection(mk.endemic(mk.models.sveir()), [1, 10, 40], source="s").round(3)
    array([0.086, 0.192, 0.044])
    """
    equations = equations_of(result)
    links = [link for link in _infections(equations, source).links if link.source]
    names = list(dict.fromkeys(str(link.source) for link in links))
    if not names:
        raise ModelError("this model has no Infection flow, so it has no force of infection")
    if len(names) > 1:
        raise ModelError(f"{' and '.join(names)} each have a force of infection. Choose, as in source={names[0]!r}.")
    clock, rate = equations.clock_of[names[0]], total(link.rate for link in links)
    if ages is None and clock:
        raise ModelError(f"{names[0]} has the clock {clock}, so its force of infection needs ages, such as [1, 5, 20]")
    at = np.zeros(()) if ages is None else checked_ages(equations, names[0], ages)
    values = np.maximum(_at_ages(result, rate, equations.scope[clock] if clock else node("age"), at.ravel()), 0)
    if clock:
        values[:, at.ravel() > result.model.ages[clock]] = np.nan
    return values.reshape(-1, *at.shape) if isinstance(result, Solution) else values.reshape(at.shape)[()]


def seroprevalence(result: Result, ages: ArrayLike, positive: Names, *, among: Names | None = None) -> Array:
    """The share of the people of each age who are in the compartments `positive`.

    Parameters
    ----------
    result : Solution or Equilibrium
    ages : array_like
    positive : str or list of str
        The compartments that test positive. Whether the vaccinated do depends on the test.
    among : list of str, optional
        The compartments that are tested. By default all that flows connect to `positive`, except totals that only
        collect people, such as the dead.

    Returns
    -------
    ndarray
        Of shape (times, ages), or (ages,) for an equilibrium. NaN at ages at which there is nobody.

    Examples
    --------
    >>> mk.seroprevalence(mk.endemic(mk.models.sveir()), [1, 10, 40], ["i", "r"]).round(3)
    array([0.058, 0.481, 0.717])
    """
    equations = equations_of(result)
    counted = compartment_names(equations, positive, "positive")
    at = checked_ages(equations, counted[0], ages)
    if among is None:
        groups = [group for group in populations(equations) if not set(counted).isdisjoint(group.names)]
        tested = [name for group in groups for name in group.names if name in counted or name not in group.sinks]
    else:
        tested = compartment_names(equations, among, "among")
    if missing := [name for name in counted if name not in tested]:
        raise ModelError(f"among must include the positive compartments, but it lacks {', '.join(missing)}")
    clock = equations.clock_of[counted[0]]
    if others := [name for name in tested if equations.clock_of[name] != clock]:
        raise ModelError(
            f"the people in {', '.join(others)} have no age {clock}, so the shares by age are unknown. "
            "Give them that clock, or name the compartments to count with among=."
        )
    densities = (
        result._densities(tested, at) if isinstance(result, Solution) else {x: result.density(x, at) for x in tested}
    )
    with np.errstate(invalid="ignore"):
        return np.sum([densities[name] for name in counted], axis=0) / np.sum(list(densities.values()), axis=0)
