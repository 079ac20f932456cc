"""Quantities by age that studies report, from a solution or an equilibrium."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, finite_array
from ..errors import ModelError
from ..lowering.form import incidence_of
from ..lowering.populations import populations
from ..lowering.states import checked_ages
from ..model.equations import Equations
from ..model.expression import ONE, ZERO, Node, T, constant, evaluate, matvec, node, postorder
from ..model.tables import band_edges
from .selection import Names, Result, by_stratum, compartment_names, equations_of, in_each_stratum, infections_from
from .solution import Solution


def _age_at_infection(infections: Equations) -> Node:
    """The age of those who are infected, on their one clock and in its unit."""
    clocks = dict(infections.strata.owner[link.source][:2] for link in infections.links if link.source)
    aged = [name for name, clock in clocks.items() if clock]
    if not aged:
        raise ModelError("no Infection flow leaves a compartment with a clock, so there is no age at infection")
    if len(set(clocks.values())) > 1:
        listed = ", ".join(f"{name} has {f'the clock {x}' if x else 'no clock'}" for name, x in clocks.items())
        raise ModelError(f"the age at infection is not on one clock: {listed}. Choose, as in source={aged[0]!r}.")
    clock = str(clocks[aged[0]])
    return infections.scope[clock] * infections.speeds[clock]


def _indicators(age: Node, edges: Array) -> list[Node]:
    """For each band, 1 inside it and 0 outside."""
    above = [ONE, *(constant(edge).call("le", age) for edge in edges[1:])]
    below = [*(age.call("lt", edge) for edge in edges[1:]), ONE]
    return [low * high for low, high in zip(above, below, strict=True)]


def incidence_by_age(
    result: Result, edges: ArrayLike | None = None, *, cumulative: bool = False, source: Names | None = None
) -> Array:
    """New infections per unit time in each band of age at infection, and in each stratum.

    Those who are born infected count at age 0. Along a solution this takes one further solve, in which each band is
    held to the solution's `rtol`.

    Parameters
    ----------
    result : Solution or Equilibrium
    edges : array_like, optional
        The lower ends of the bands, increasing from 0. The last band is open. Without them there is no axis of bands,
        which suits age groups that are a stratum.
    cumulative : bool
        Give the number of infections since the first time of a solution instead.
    source : str or list of str, optional
        Count only the infections of these compartments.

    Returns
    -------
    ndarray
        Of shape (times, bands, strata...), without the times for an equilibrium. The strata are those that all the
        sources have.

    Raises
    ------
    ModelError
        If the edges do not increase from 0, the sources share no clock, or `cumulative` is asked of an equilibrium.
    SolverError
        If a band cannot be found to `rtol`.

    Examples
    --------
    >>> mk.incidence_by_age(mk.endemic(mk.models.sei(max_age=100)), [0, 5, 20]).round(3)
    array([0.405, 0.401, 0.123])
    """
    infections = infections_from(equations_of(result), source)
    weights = [ONE]
    if edges is not None:
        lows = band_edges(edges, len(finite_array(edges, "edges")), "the incidence", limits.CONTACT_BANDS)
        weights = _indicators(_age_at_infection(infections), lows)
    axes, cells = in_each_stratum(infections)
    graphs = tuple(incidence_of(cell, x) for x in weights for cell in cells)
    if not cumulative:
        values = result._observe(graphs).T
    elif isinstance(result, Solution):
        values = result._observe((), graphs).T
    else:
        raise ModelError("an equilibrium has no cumulative incidence. Multiply its incidence by a length of time.")
    bands = () if edges is None else (len(weights),)
    return np.maximum(values.reshape(values.shape[:-1] + bands + infections.strata.shape(axes)), 0)


def mean_age_at_infection(result: Result, *, source: Names | None = None) -> Any:
    """The mean age of those who are being infected.

    Parameters
    ----------
    result : Solution or Equilibrium
    source : str or list of str, optional
        As for `incidence_by_age`.

    Returns
    -------
    float, or ndarray of shape (times, strata...)
        In the unit of the clock, and without the times for an equilibrium. NaN where nobody is being infected.

    Raises
    ------
    ModelError
        If the model has no infections, or their sources share no clock.
    SolverError
        If the mean cannot be found to `rtol`.

    Examples
    --------
    >>> round(mk.mean_age_at_infection(mk.endemic(mk.models.sei(max_age=100))), 2)
    9.86
    """
    infections = infections_from(equations_of(result), source)
    age, (axes, cells) = _age_at_infection(infections), in_each_stratum(infections)
    counts = [incidence_of(cell) for cell in cells]
    # The ratio is observed as such, so that it is accurate in the troughs between outbreaks too.
    means = [incidence_of(cell, age) / count for cell, count in zip(cells, counts, strict=True)]
    mean, cases = np.split(result._observe((*means, *counts)), 2)
    ages = infections.strata.stacked(axes, np.where((mean > 0) | (cases > 0), mean, np.nan))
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


def _at_ages(result: Result, roots: Sequence[Node], age: Node, ages: Array) -> list[Array]:
    """`roots` as [time, age]: the solver gives their integrals and contact terms, and the rest is arithmetic."""
    graphs: list[Node] = []
    places: dict[Node, Sequence[int] | Array] = {}  # the graph that gives a term at each age
    for term in postorder(roots, lambda x: x.op in ("integral", "contact")):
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
    return [x + np.zeros((len(times), len(ages))) for x in evaluate(roots, known)]


def force_of_infection(result: Result, ages: ArrayLike | None = None, *, source: str | None = None) -> Array:
    """The rate at which one person is infected: the sum of the `Infection` flows' rates out of `source`.

    Parameters
    ----------
    result : Solution or Equilibrium
    ages : array_like
        In the unit of the clock of `source`. Left out if it has none.
    source : str, optional
        The person's compartment. It is needed if several can be infected.

    Returns
    -------
    ndarray
        Per unit time. Of shape (times, ages, strata...), without the times for an equilibrium. NaN past the end of the
        clock.

    Raises
    ------
    ModelError
        If the model has no `Infection`, or needs `source` or `ages` and lacks them.

    Examples
    --------
    >>> mk.force_of_infection(mk.endemic(mk.models.sveir()), [1, 10, 40], source="s").round(3)
    array([0.086, 0.192, 0.044])
    """
    equations = equations_of(result)
    links = [link for link in infections_from(equations, source).links if link.source]
    strata, rates = equations.strata, dict[str, Node]()
    for link in links:
        rates[str(link.source)] = rates.get(str(link.source), ZERO) + link.rate
    names = list(rates if len(rates) == 1 else dict.fromkeys(strata.owner[name].name for name in rates))
    if not names:
        raise ModelError("this model has no Infection flow, so it has no force of infection")
    if len(names) > 1:
        raise ModelError(f"{' and '.join(names)} each have a force of infection. Choose, as in source={names[0]!r}.")
    _, clock, axes = strata.compartment(names[0])
    if ages is None and clock:
        raise ModelError(f"{names[0]} has the clock {clock}, so its force of infection needs ages, such as [1, 5, 20]")
    at = np.zeros(()) if ages is None else checked_ages(equations, names[0], ages)
    age, speed = (equations.scope[clock], equations.speeds[clock]) if clock else (node("age"), 1)
    roots = [rates.get(name, ZERO) for name in strata.members(names[0])]
    values = np.maximum(strata.stacked(axes, _at_ages(result, roots, age, at.ravel() / speed)), 0)
    if clock:
        values[:, at.ravel() > result.model.ages[clock]] = np.nan
    shape = at.shape + strata.shape(axes)
    return values.reshape(-1, *shape) if isinstance(result, Solution) else values.reshape(shape)[()]


def seroprevalence(result: Result, ages: ArrayLike, positive: Names, *, among: Names | None = None) -> Array:
    """The share of the people of each age who are in the compartments `positive`.

    Parameters
    ----------
    result : Solution or Equilibrium
    ages : array_like
        In the unit of the clock of `positive`.
    positive : str or list of str
        The compartments that test positive. Whether the vaccinated do depends on the test.
    among : list of str, optional
        The compartments that are tested. By default all that flows connect to `positive`, except totals that only
        collect people, such as the dead.

    Returns
    -------
    ndarray
        Of shape (times, ages, strata...), without the times for an equilibrium. NaN at ages at which there is nobody.

    Raises
    ------
    ModelError
        If a compartment is unknown, the tested share no clock, or `among` lacks one of `positive`.

    Examples
    --------
    >>> mk.seroprevalence(mk.endemic(mk.models.sveir()), [1, 10, 40], ["i", "r"]).round(3)
    array([0.058, 0.481, 0.717])
    """
    equations = equations_of(result)
    strata, names = equations.strata, compartment_names(equations, positive, "positive")
    at, counted = checked_ages(equations, names[0], ages), strata.members(*names)
    if among is None:
        groups = [group for group in populations(equations) if not set(counted).isdisjoint(group.names)]
        tested = [name for group in groups for name in group.names if name in counted or name not in group.sinks]
    else:
        tested = strata.members(*compartment_names(equations, among, "among"))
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
    axes, cells = by_stratum(strata, tested)
    with np.errstate(invalid="ignore"):
        shares = [
            np.sum([densities[name] * (name in counted) for name in cell], axis=0)
            / np.sum([densities[name] for name in cell], axis=0)
            for cell in cells
        ]
    return strata.stacked(axes, shares)[()]
