"""R0, growth rates and equilibria of one model."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..caching import cached_property
from ..errors import McKendrickWarning, ModelError, SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.form import incidence_of
from ..lowering.states import Given, Profiles, State, checked_ages
from ..model.clocks import density_by_age
from ..model.expression import Node
from ..model.flows import Parameter
from ..model.model import Model
from ..named import NamedMapping
from ..steady.disease_free import complete, frozen_states, uniform_start
from ..steady.endemic import States, polish
from ..steady.growth import growth_rates
from ..steady.newton import Gauge, imbalance
from ..steady.system import NESTING, PROMISED, System
from .thresholds import DISTINCT, Steady

UNCERTAINTIES = 10  # two results this many times their rounding error apart may still be one state
NOBODY = 1e-30  # a share of all people that does not tell two states apart
FROM_GUESS = 200  # steps of Newton's method, since a user's guess may be far off


class Equilibrium(NamedMapping[float]):
    """A steady state: ``eq["S"]`` is a compartment's total over age and strata, ``eq["S[f]"]`` one stratum's.

    Attributes
    ----------
    model : Model
    infected : float
        The total of the infected compartments.

    Examples
    --------
    >>> eq = mk.endemic(mk.models.sei(max_age=100))
    >>> eq
    <Equilibrium, endemic: S=11.0028, E=0.231064, I=0.924257>
    >>> eq.density("S", [0, 20]).round(4)
    array([1.    , 0.1512])
    """

    def __init__(self, steady: Steady, states: States, index: int = 0, model: Model | None = None) -> None:
        self.model = model or steady.batch.model
        self.infected = float(states.values.infected[index])
        self._v = states.v[index].copy()
        self._members = {name: float(size[index]) for name, size in steady.sizes(states).items()}
        self._values = self.model._equations.strata.sums(self._members)
        if states.uncertainty[index] > PROMISED:
            warnings.warn(
                f"this equilibrium is so close to a bifurcation that rounding leaves a relative error of about "
                f"{states.uncertainty[index]:.0e}",
                McKendrickWarning,
                stacklevel=3,
            )

    @cached_property
    def _profiles(self) -> Profiles:
        return System(Batch(self.model)).profiles(0, self._v)

    def _state(self) -> dict[str, Any]:
        equations = self.model._equations
        return {
            name: density_by_age(self._profiles[name], equations.speeds[clock])
            if clock
            else (0.0 if np.isinf(self[name]) else self[name])
            for name, clock in equations.clock_of.items()
        }

    def density(self, name: str, ages: ArrayLike) -> Array:
        """The density of a compartment.

        Parameters
        ----------
        name : str
            A compartment with a clock.
        ages : array_like
            In the unit of its clock.

        Returns
        -------
        ndarray of shape (ages, strata...)
            People per unit of age; zero past the end of the clock.

        Raises
        ------
        ModelError
            If the compartment is unknown or has no clock, or an age is negative or not a number.

        Examples
        --------
        >>> float(mk.disease_free(mk.models.sei(m=0.02)).density("S", 50).round(6))
        0.367879
        """
        equations, checked = self.model._equations, checked_ages(self.model._equations, name, ages)
        _, clock, axes = equations.strata.compartment(name)
        speed = equations.speeds[str(clock)]
        values = (self._profiles[x](checked / speed) / speed for x in equations.strata.members(name))
        return np.maximum(equations.strata.stacked(axes, values), 0)

    def _observe(self, graphs: tuple[Node, ...]) -> Array:
        system = System(Batch(self.model), graphs)
        added = slice(len(self._v), system.plan.size)  # drives that only the observables need
        v = np.append(self._v, np.ones(added.stop - added.start))
        for _ in range(1 if len(v) == len(self._v) else NESTING):
            evaluation = system.evaluate(ONLY, v[None])
            v[added] = evaluation.values.drives[0, len(self._v) - system.plan.totals :]
        system.report(ONLY, evaluation)
        return system.batch.checked(evaluation.values.observables[0])

    def observe(self, expression: str, **parameters: Parameter) -> Any:
        """The value of an expression in this state.

        Parameters
        ----------
        expression : str
            In totals, integrals and parameters, such as ``"integral(a*S)"``.
        **parameters : float, str, table or callable
            Further names for the expression.

        Returns
        -------
        float, or ndarray of shape (strata...)
            With an axis for each stratum with which it varies, in the model's order.

        Raises
        ------
        ModelError
            If the expression is wrong, or has a density or an age outside an integral.

        Examples
        --------
        >>> round(mk.disease_free(mk.models.sei(m=0.02)).observe("integral(a*S)/integral(S)"), 8)
        50.0
        """
        axes, graphs = self.model._equations.stratified(expression, None, "observe", parameters)
        values = self.model._equations.strata.stacked(axes, self._observe(graphs))
        return values if axes else float(values)

    @property
    def incidence(self) -> float:
        """New infections per unit time."""
        return float(self._observe((incidence_of(self.model._equations),))[0])

    @cached_property
    def residual(self) -> float:
        """The largest imbalance of a steady equation, relative to the size of its terms."""
        system = System(Batch(self.model))
        part, v = system.plan.part(system.plan.everyone), self._v[None]
        return float(imbalance(system, v, system.evaluate(ONLY, v, part=part), part)[0])

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size:.6g}" for name, size in self._values.items())
        kind = ", endemic" if self.infected else ", disease-free" if self.model.infected else ""
        return f"<Equilibrium{kind}: {sizes}>"


def population_growth(model: Model) -> float:
    """The growth rate, without disease, of a population whose births are proportional to its size.

    Parameters
    ----------
    model : Model

    Returns
    -------
    float
        Per unit time. The population is stationary where it is 0.

    Raises
    ------
    ModelError
        If the model has no such population, or rates depend on time.
    SolverError
        If the rate cannot be found.

    Examples
    --------
    >>> round(mk.population_growth(mk.models.sveir_counts(mu=0.0025)), 8)
    0.01
    """
    steady = Steady(Batch(model))
    system = System(steady.batch)
    names = frozenset(x for group in system.plan.populations if group.kind == "reproducing" for x in group.healthy)
    if not names:
        raise ModelError("this model has no population whose births are proportional to its size")
    v = uniform_start(system, ONLY, names & system.plan.healthy, np.ones(1))
    return float(steady.batch.checked(growth_rates(system, ONLY, v, system.plan.part(names & system.plan.healthy)))[0])


def disease_free(model: Model, at: State | None = None) -> Equilibrium:
    """The steady state without disease; of several, the one with the most people.

    A stationary population that reproduces is given per unit birth rate, or in the size of `at`.

    Parameters
    ----------
    model : Model
    at : mapping or Equilibrium, optional
        The size of a closed population, as for `r0`.

    Returns
    -------
    Equilibrium

    Raises
    ------
    ModelError
        If rates depend on time, or the population has no steady state or needs `at`.
    SolverError
        If no such state is found.

    Examples
    --------
    >>> mk.disease_free(mk.models.seis())
    <Equilibrium, disease-free: S=500, E=0, I=0>
    """
    steady = Steady(Batch(model), at)
    return Equilibrium(steady, steady.batch.checked(steady.disease_free()))


def endemic(model: Model, at: State | None = None) -> Equilibrium | None:
    """The steady state with the most infected, to 1e-8. No guess is needed.

    Parameters
    ----------
    model : Model
    at : mapping or Equilibrium, optional
        The size of a closed population, as for `r0`.

    Returns
    -------
    Equilibrium or None
        None if no steady state has any infected.

    Raises
    ------
    ModelError
        If rates depend on time, or the population has no steady state or needs `at`.
    SolverError
        If R0 > 1 and no state is found, or if the most infected one lies on a jump in a rate.

    Warns
    -----
    McKendrickWarning
        If that state is unstable and another is stable, or so near a bifurcation that rounding spoils its accuracy.

    Examples
    --------
    >>> round(mk.endemic(mk.models.varicella())["I"], 6)
    22.317709
    >>> mk.endemic(mk.models.varicella(beta1=0)) is None
    True
    """
    steady = Steady(Batch(model), at)
    states = steady.batch.checked(steady.endemic)
    steady.warn_of_stable_rivals()
    return Equilibrium(steady, states) if states.values.infected.any() else None


def equilibria(model: Model, at: State | None = None) -> list[Equilibrium]:
    """All steady states that a search finds.

    The search follows the endemic branch and adds scattered starts. It cannot prove that there are no others.

    Parameters
    ----------
    model : Model
    at : mapping or Equilibrium, optional
        The size of a closed population, as for `r0`.

    Returns
    -------
    list of Equilibrium
        From the least infected to the most.

    Raises
    ------
    ModelError
        If rates depend on time, or the population has no steady state or needs `at`.
    SolverError
        If R0 > 1 and no infected state is found.

    Warns
    -----
    McKendrickWarning
        If a state with more infected was missed, as one on a jump in a rate is.

    Examples
    --------
    >>> [round(eq["I"], 4) for eq in mk.equilibria(mk.models.seis())]
    [0.0, 18.4023]
    """
    steady = Steady(Batch(model), at)
    states, missed = steady.batch.checked(steady.search(thorough=True))
    for error in missed.values():
        if not states.values.infected.any():
            raise error
        warnings.warn(str(error), McKendrickWarning, stacklevel=2)
    sizes = states.values.sizes
    kept: list[int] = []
    for i in range(len(sizes)):
        allowed = max(DISTINCT, UNCERTAINTIES * states.uncertainty[i]) * sizes[i] + NOBODY * sizes[i].sum()
        close = np.abs(sizes[kept] - sizes[i]) <= allowed
        repeats = close.all(axis=1).any() or (i and not states.values.infected[i] and steady.at is not None)
        kept += [] if repeats else [i]
    kept.sort(key=lambda i: (states.values.infected[i], sizes[i].sum()))
    return [Equilibrium(steady, states, i) for i in kept]


def equilibrium(model: Model, guess: State) -> Equilibrium:
    """The steady state that Newton's method reaches from a guess.

    Parameters
    ----------
    model : Model
    guess : mapping or Equilibrium
        As `initial` in `simulate`. A closed population keeps its size.

    Returns
    -------
    Equilibrium
        Stable or not, and not always the nearest.

    Raises
    ------
    ModelError
        If the guess is no state of this model, or rates depend on time.
    SolverError
        If no steady state is reached.

    Examples
    --------
    >>> round(mk.equilibrium(mk.models.seis(), {"S": 400, "E": 10, "I": 20})["I"], 4)
    18.4023
    """
    steady = Steady(Batch(model))
    start = steady.batch.checked(complete(steady.batch, Given(model._equations, guess, "guess")))
    _, rows, v, gauge = next(frozen_states(steady.batch, start))
    states = polish(System(steady.batch), rows, v, gauge, attempts=FROM_GUESS)
    kinds = [group.kind for group in steady.plan.populations]
    if not states.rows.size and gauge and "reproducing" in kinds:  # the disease may be what sets the size
        closed = np.isin(gauge.columns, steady.plan.columns.headcounts[[x != "reproducing" for x in kinds]])
        gauge = Gauge(gauge.columns[closed], gauge.targets[:, closed]) if closed.any() else None
        states = polish(System(steady.batch), rows, v, gauge, attempts=FROM_GUESS)
        states = states.take(states.values.infected > 0)
        if not states.rows.size:
            disease_free(model)  # explains a population that grows or shrinks
    if not states.rows.size:
        raise SolverError("no steady state was reached from this guess. Try equilibria(model), which needs none.")
    return Equilibrium(steady, states)
