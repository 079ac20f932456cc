"""`simulate` and its result."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..caching import cached_property
from ..errors import ModelError
from ..extras import require
from ..lowering.batch import Batch
from ..lowering.form import incidence_of
from ..lowering.states import Given, Start, State, checked_ages
from ..model.equations import Equations
from ..model.expression import Node, T, evaluate, leaves
from ..model.flows import Parameter
from ..model.model import Model
from ..named import NamedMapping
from ..trajectory.cells.densities import densities_at
from ..trajectory.cells.run import CellRecipe
from ..trajectory.follow import checked_rtol, checked_times, follow, non_negative
from ..trajectory.request import Request
from ..trajectory.tracing import Tracer
from .starts import first_state


@lru_cache(maxsize=64)
def _sizes(equations: Equations) -> tuple[Node, ...]:
    """What every solve records. A sum over strata is among them, so that the promise of accuracy holds for it too."""
    return tuple(map(equations.size, equations.strata.names))


class Solution(NamedMapping[Array]):
    """A trajectory: ``sol["I"]`` is a compartment's total over age and strata at each of the times ``sol.t``.

    ``sol["I[f, low]"]`` is that of one stratum.

    Attributes
    ----------
    model : Model
    t : ndarray of shape (times,)
        The output times.
    rtol : float
        The tolerance that was asked for.
    error : float
        The estimated largest error of any total, relative to that total's largest value. It is at most `rtol`.
    work : float
        Time steps taken, or with clocks, updates of one compartment in one cohort or cell.

    Examples
    --------
    >>> sol = mk.simulate(mk.models.sei(max_age=100), t=range(11), initial={"I": 0.01})
    >>> sol["I"][:3].round(5)
    array([0.01   , 0.0405 , 0.26133])
    """

    def __init__(self, model: Model, t: ArrayLike, initial: State | Start, rtol: float) -> None:
        if isinstance(initial, Solution):
            raise ModelError("initial must be one state, not a Solution. Simulate the whole span in one call.")
        batch = Batch(model)
        self.model, self.t, self.rtol = model, checked_times(t), checked_rtol(rtol)
        if not isinstance(initial, Start):
            initial = batch.checked(first_state(batch, Given(batch.equations, initial, "initial"), self.t))
        self._start = initial
        strata = batch.equations.strata
        names, request = strata.names, Request(_sizes(batch.equations))
        followed = batch.checked(follow(request, batch, self._start, self.t, self.rtol, np.zeros(len(names))))
        sizes = dict(zip(names, batch.checked(non_negative(batch, followed.records, rtol))[0], strict=True))
        self._values, self._members = ({name: sizes[name] for name in x} for x in (strata.declared, strata.owner))
        self.error, self.work, self._recipe = float(followed.errors[0]), float(followed.work[0]), followed.recipe

    __eq__, __hash__ = object.__eq__, object.__hash__

    @cached_property
    def _tracer(self) -> Tracer:
        assert self._recipe is not None
        return Tracer(Batch(self.model), self._start, self._recipe, self.rtol)

    def density(self, name: str, ages: ArrayLike) -> Array:
        """The density of a compartment at each time.

        Parameters
        ----------
        name : str
            A compartment with a clock.
        ages : array_like
            In the unit of its clock.

        Returns
        -------
        ndarray of shape (times, ages, strata...)
            People per unit of age; zero past the end of the clock.

        Raises
        ------
        ModelError
            If the compartment is unknown or has no clock, or an age is negative or not a number.

        Examples
        --------
        >>> sol = mk.simulate(mk.models.sei(max_age=100), t=[0, 5, 10], initial={"I": 0.01})
        >>> sol.density("S", [1, 20, 40, 60]).shape
        (3, 4)
        """
        strata = self.model._equations.strata
        return strata.stacked(strata.compartment(name).axes, self._densities(strata.members(name), ages).values())

    def _densities(self, names: list[str], ages: ArrayLike) -> dict[str, Array]:
        """Several members of one clock, for the price of one."""
        equations = self.model._equations
        checked = checked_ages(equations, equations.strata.owner[names[0]].name, ages)
        clock = str(equations.clock_of[names[0]])
        distinct, index = np.unique(checked, return_inverse=True)
        speed = equations.speeds[clock]
        inside, found = distinct[distinct <= self.model.ages[clock]] / speed, None
        if isinstance(self._recipe, CellRecipe) and inside.size:
            peaks = {name: self[name].max() for name in names}
            found = densities_at(Batch(self.model), self._start, self.t, self.rtol, clock, inside, peaks)
        if found is None:
            times, points = (x.ravel() for x in np.meshgrid(self.t, inside, indexing="ij"))
            found = {x: y.reshape(len(self.t), -1) for x, y in self._tracer.densities(clock, times, points).items()}
        beyond = (0, 0), (0, len(distinct) - len(inside))
        return {name: np.pad(found[name], beyond)[:, index.reshape(checked.shape)] / speed for name in names}

    def _observe(self, graphs: tuple[Node, ...], counters: tuple[Node, ...] = (), floor: float = 0.0) -> Array:
        """Further records, from a new solve under the same promise. The totals come along to steer it."""
        batch = Batch(self.model)
        sizes = _sizes(batch.equations)
        recorded = dict(zip(sizes, batch.equations.strata.names, strict=True))
        if not counters and all(x in recorded for x in graphs):
            return np.array([self[recorded[x]] for x in graphs])
        floors = np.append(np.zeros(len(sizes)), np.full(len(graphs) + len(counters), floor))
        request = Request(sizes + graphs, counters)
        return batch.checked(follow(request, batch, self._start, self.t, self.rtol, floors)).records[0, len(sizes) :]

    def observe(self, expression: str, **parameters: Parameter) -> Array:
        """The value of an expression at each time, as accurate as the totals.

        Parameters
        ----------
        expression : str
            In totals, integrals and parameters, such as ``"integral(a*S)"``.
        **parameters : float, str, table or callable
            Further names for the expression.

        Returns
        -------
        ndarray of shape (times, strata...)
            With an axis for each stratum with which it varies, in the model's order.

        Raises
        ------
        ModelError
            If the expression is wrong, or has a density or an age outside an integral.
        SolverError
            If it cannot be found to `rtol`.

        Examples
        --------
        >>> sol = mk.simulate(mk.models.sei(m=0.02), t=[0, 1], initial={})
        >>> sol.observe("integral(where(a < limit, S, 0))", limit=50).round(4)
        array([31.606, 31.606])
        """
        equations = self.model._equations
        axes, graphs = equations.stratified(expression, None, "observe", parameters)
        if self.model.ages and not leaves(graphs, "integral"):  # no mesh could give it to a tolerance
            start = {equations.scope[name]: self[name][0] for name in equations.clock_of} | {T: self.t[0]}
            if not all(np.isfinite(x).all() for x in evaluate(graphs, equations.known(self.model._values) | start)):
                raise ModelError(f"observe: {expression} is not finite at the first time, t = {self.t[0]:g}")
        return equations.strata.stacked(axes, self._observe(graphs))

    def to_xarray(self) -> Any:
        """The totals over age as labelled arrays.

        Returns
        -------
        xarray.Dataset
            With the dimensions ``t`` and each compartment's strata.

        Raises
        ------
        ImportError
            Without the extra ``store``.

        Examples
        --------
        >>> model = mk.Model(strata={"sex": ["f", "m"]}, compartments=["N(sex)"], flows=[mk.Outflow("N", 1)])
        >>> mk.simulate(model, t=[0, 1], initial={"N": 1}).to_xarray()["N"].dims
        ('t', 'sex')
        """
        strata = self.model._equations.strata
        variables = {
            name: (("t", *x.axes), strata.stacked(x.axes, map(self.__getitem__, strata.members(name))))
            for name, x in strata.declared.items()
        }
        coordinates = {"t": self.t} | {name: list(labels) for name, labels in strata.labels.items()}
        return require("xarray", "store").Dataset(variables, coordinates)

    @cached_property
    def incidence(self) -> Array:
        """New infections per unit time, of shape (times,).

        Examples
        --------
        >>> mk.simulate(mk.models.seis(phi=1), t=[0, 1], initial={"I": 1}).incidence[:1]  # 0.004*500*1
        array([2.])
        """
        return np.maximum(self._observe((incidence_of(self.model._equations),))[0], 0)

    @cached_property
    def cumulative_incidence(self) -> Array:
        """New infections since the first time, of shape (times,).

        Examples
        --------
        >>> mk.simulate(mk.models.seis(), t=[0, 1], initial={"I": 1}).cumulative_incidence.round(1)
        array([0. , 1.9])
        """
        return np.maximum(self._observe((), (incidence_of(self.model._equations),))[0], 0)

    def __repr__(self) -> str:
        span = f"{len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}"
        return f"<Solution: {', '.join(self)} at {span}, error below {max(self.error, 1e-16):.0e}>"


def simulate(model: Model, t: ArrayLike, initial: State, rtol: float = 1e-6) -> Solution:
    """Follow a model in time.

    Parameters
    ----------
    model : Model
    t : array_like of shape (times,)
        Increasing output times, in the unit in which the rates are given. The start is at ``t[0]``.
    initial : mapping or Equilibrium
        For each compartment a number, an expression in age, a function of age or `Bands`. For a compartment with a
        clock these give the density, also a plain number; a table from `read_population` gives head counts. One that
        is left out starts at its disease-free value. A value holds in each stratum, unless it is a `By` or the name
        is that of one stratum, as ``"I[f, low]"``. A pandas Series serves as a mapping.
    rtol : float
        Each total is within `rtol` times its largest returned value of the exact one.

    Returns
    -------
    Solution
        ``sol["I"]`` has the shape (times,), in the unit of `initial` and the inflows.

    Raises
    ------
    ModelError
        If the times, the state or `rtol` are wrong, or a rate is negative.
    SolverError
        If that accuracy cannot be reached, or the solution blows up.

    Examples
    --------
    >>> mk.simulate(mk.models.seis(), t=[0, 2, 4], initial={"I": 1})["I"].round(5)
    array([1.     , 1.64463, 4.62231])
    """
    return Solution(model, t, initial, rtol)
