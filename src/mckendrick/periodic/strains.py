"""`invasion_number`: the R0 of one strain among the others."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from ..errors import ModelError, unknown
from ..lowering.batch import ONLY, Batch
from ..lowering.states import Start, State
from ..model.equations import Equations
from ..model.expression import ZERO, substitute
from ..model.model import Model
from ..results.thresholds import Steady
from ..steady.disease_free import complete, frozen_states, require_autonomous
from ..steady.invasion import invade, require_infection
from ..steady.system import System
from .variants import variant, with_links


@lru_cache(maxsize=64)
def _resident(equations: Equations, invader: frozenset[str], filled: frozenset[str]) -> Equations:
    """Without the invader, and without the compartments that neither births nor those `filled` reach but through it."""
    present: set[str | None] = {None, *filled}
    while more := {x.target for x in equations.links if x.source in present} - present - invader:
        present |= more
    absent = {equations.scope[name]: ZERO for name in equations.clock_of if name not in present}
    rates = substitute([link.rate for link in equations.links], absent)
    links = [link._replace(rate=rate) for link, rate in zip(equations.links, rates, strict=True)]
    result = with_links(equations, (x for x in links if present.issuperset((x.source, x.target))))
    result.clock_of = {name: clock for name, clock in equations.clock_of.items() if name in present}
    result.infected = tuple(name for name in equations.infected if name in present)
    return result


def _endemic_resident(batch: Batch, invader: frozenset[str], at: State | None) -> Start:
    """As a state of the whole model."""
    whole = Steady(batch, at)
    whole.require_background()
    given = {name: x for name, x in whole.at.graphs.items() if x is not ZERO} if whole.at else {}
    if whole.at:
        batch.checked(complete(batch, whole.at))
    steady = Steady(variant(batch, _resident(batch.equations, invader, frozenset(given) - invader)))
    if whole.at:
        steady.at = copy.copy(whole.at)
        steady.at.equations = steady.batch.equations
        steady.at.graphs = {name: x for name, x in whole.at.graphs.items() if name in steady.at.equations.clock_of}
    states = steady.batch.checked(steady.endemic)
    steady.warn_of_stable_rivals()
    plan, clock_of = steady.plan, batch.equations.clock_of
    totals = dict(zip(plan.form.total_names, states.v[0].tolist(), strict=False))
    profiles = System(steady.batch).profiles(0, states.v[0]) if plan.form.clocks else {}
    return Start(np.array([[totals.get(x, 0.0) for x, clock in clock_of.items() if not clock]]), [(ONLY, profiles)])


@lru_cache(maxsize=64)
def _invading(equations: Equations, invader: frozenset[str]) -> Equations:
    """Only the invader counts as infected. One of its cases that catches the resident is not a new one."""
    links = (x._replace(infects=x.infects and x.target in invader and x.source not in invader) for x in equations.links)
    result = with_links(equations, links)
    result.infected = tuple(name for name in equations.infected if name in invader)
    return result


def _checked_invader(model: Model, invader: Iterable[str] | str) -> frozenset[str]:
    if not isinstance(invader, Iterable):
        raise ModelError(f"invader must list infected compartments, not be {invader!r}")
    names = [invader] if isinstance(invader, str) else list(invader)
    for name in names:
        if not isinstance(name, str) or (name not in model.infected and name not in model._equations.infected):
            raise unknown("infected compartment", name, model.infected)
    members = frozenset(model._equations.strata.members(*names))
    if not members or members == set(model._equations.infected):
        raise ModelError(
            "invader must name some of the infected compartments and leave the resident's. For all, use r0."
        )
    return members


def invasion_number(model: Model, invader: Iterable[str] | str, at: State | None = None) -> float:
    """The R0 of one strain in the endemic state of the others. It can invade if this is above 1.

    Parameters
    ----------
    model : Model
    invader : list of str
        The infected compartments that hold the strain, with those of coinfection. The others are the resident's.
        A strain that is a stratum is named as ``"I[new]"``.
    at : mapping or Equilibrium, optional
        As for `endemic`: the size of a closed population.

    Returns
    -------
    float
        Without a unit, to 1e-6. Where the resident has no endemic state, it is the invader's own R0. Whether the
        resident's state is stable is not asked.

    Raises
    ------
    ModelError
        If the rates depend on time, the invader arises when it is absent, or its R0 is not finite.
    SolverError
        If the resident's endemic state is not found.

    Examples
    --------
    >>> flows = [mk.Inflow("S", 1), mk.Outflow("S", 1), mk.Outflow("I", 2), mk.Outflow("J", 2)]
    >>> flows += [mk.Infection("S", "I", "8*I"), mk.Infection("S", "J", "6*J")]
    >>> model = mk.Model(compartments=["S", "I", "J"], infected=["I", "J"], flows=flows)
    >>> round(mk.invasion_number(model, ["J"]), 8)
    0.75
    """
    batch = Batch(model)
    require_autonomous(batch, "invasion number")
    names = _checked_invader(model, invader)
    invading = variant(batch, _invading(batch.equations, names))
    require_infection(invading)
    invasion = invade(next(frozen_states(invading, _endemic_resident(batch, names, at))))
    if invasion.imported[0]:
        raise ModelError("the invader arises when it is absent, as by mutation or import. Set that rate to zero.")
    return float(invading.checked(invasion.r0)[0])
