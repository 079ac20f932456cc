"""A branch of cycles, and how one starts."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import McKendrickWarning, ModelError, SolverError
from ..lowering.batch import Batch
from ..lowering.states import Start
from ..model.model import Model
from ..named import Named
from ..results.equilibria import Equilibrium
from .ages import plan_for
from .cohorts import NO_RECORDS, ladder_for
from .cycles import Cycle
from .forcing import periods
from .maps import Ladder
from .orbits import RTOL, Orbit, problem_for
from .paths import Follower, Point, doubling_mode, hopf_mode
from .search import start_of
from .shooting import Problem, Shot


@dataclass(frozen=True, repr=False)
class CycleBifurcation:
    """A point of a branch of cycles at which a multiplier is on the unit circle.

    Attributes
    ----------
    kind : str
        ``"period_doubling"`` where a multiplier passes -1, ``"torus"`` where a complex pair leaves or enters the
        circle, ``"fold"`` where one passes 1 and the branch turns back, and ``"transcritical"`` where it meets another
        branch instead. A branch ends at a ``"hopf"`` point, or at the period doubling of a cycle half as long.
    value : float
        Of the parameter, to 1e-5.
    multiplier : complex
        The one on the unit circle.
    cycle : Cycle
        At an end of the branch, the last cycle before it.

    Examples
    --------
    >>> flows = [mk.Inflow("S", 0.02), mk.Infection("S", "I", mk.seasonal(1800, "swing") + "*I")]
    >>> flows += [mk.Outflow("S", 0.02), mk.Outflow("I", 100)]
    >>> model = mk.Model(compartments=["S", "I"], infected=["I"], parameters={"swing": 0.05}, flows=flows)
    >>> mk.continuation(model, "swing", (0.05, 0.08)).bifurcations
    [<CycleBifurcation: period_doubling at 0.0707...>]
    """

    kind: str
    value: float
    multiplier: complex
    cycle: Cycle

    def __repr__(self) -> str:
        return f"<CycleBifurcation: {self.kind} at {self.value:.6g}>"


class CycleBranch(Named[Array]):
    """Cycles along a parameter, in order along the curve. ``branch["I"]`` is a total, with the shape (points, times).

    The 241 times divide each cycle's period evenly. With a clock, totals and periods are good to 1e-3, and `cycle`
    gives a point to the full accuracy.

    Attributes
    ----------
    model : Model
    parameter : str
        The name of the one that varies.
    values, periods : ndarray of shape (points,)
        The parameter, and the period in the unit of time.
    infected : ndarray
        The total of the infected compartments, with the shape (points, times).
    stable : ndarray of shape (points,)
        1 or 0; NaN at the bifurcations, which are points of the branch too.
    unstable_count : ndarray of shape (points,)
        Of the multipliers outside the unit circle.
    bifurcations : list of CycleBifurcation
        In order along the curve.
    born_stable : bool or None
        Whether the first cycles are stable, if the branch starts at a Hopf point or a period doubling.

    Examples
    --------
    >>> model = mk.models.seis(beta=mk.seasonal(0.004, "swing"), swing=0.1)
    >>> branch = mk.continuation(model, "swing", (0.1, 0.5))
    >>> float(branch.values[-1]), branch["I"].shape[1], bool(branch.stable.all())
    (0.5, 241, True)
    """

    def __init__(self, model: Model, name: str, follower: Follower, points: list[Point], born: bool | None) -> None:
        self.model, self.parameter, self.born_stable = model, name, born
        self._follower, self._points = follower, points
        self.values, self.periods = np.array([(x.value, x.orbit.period) for x in points]).T
        self.stable = np.array([np.nan if x.kind or x.orbit.stable is None else x.orbit.stable for x in points], float)
        self.unstable_count = np.array([np.nan if x.kind else x.orbit.unstable for x in points])
        sizes = dict(zip(follower.ladder[0].names, np.stack([x.orbit.sizes for x in points], axis=1), strict=True))
        strata = model._equations.strata
        self._values, self._members = strata.sums(sizes), {name: sizes[name] for name in strata.owner}
        self.infected = sum((sizes[x] for x in model._equations.infected), 0 * next(iter(sizes.values())))
        self.bifurcations = [
            CycleBifurcation(x.kind, x.value, x.multiplier, self.cycle(i)) for i, x in enumerate(points) if x.kind
        ]

    def __len__(self) -> int:
        return len(self.values)

    def cycle(self, index: int) -> Cycle:
        """The cycle at one point, to the full accuracy.

        Parameters
        ----------
        index : int
            The place of the point in `values`. A negative one counts from the end.

        Returns
        -------
        Cycle
            Its ``model`` has that value of the parameter.

        Raises
        ------
        IndexError
            If the branch has no such point.
        SolverError
            If that accuracy cannot be reached.

        Examples
        --------
        >>> model = mk.models.seis(beta=mk.seasonal(0.004, "swing"), swing=0.1)
        >>> mk.continuation(model, "swing", (0.1, 0.2)).cycle(-1).model.parameters["swing"]
        0.2
        """
        orbit, follower = self._points[index].orbit, self._follower
        if orbit.rtol > RTOL:
            orbit = follower.at(orbit.shots, self._points[index].value, RTOL)
        return Cycle(self.model.with_parameters(**{self.parameter: follower.point(orbit).value}), orbit)

    def __repr__(self) -> str:
        found = ", ".join(f"{x.kind} at {x.value:.6g}" for x in self.bifurcations) or "no bifurcation"
        born = "" if self.born_stable is None else f"; born {'stable' if self.born_stable else 'unstable'}"
        return f"<CycleBranch: {self.parameter} from {self.values.min():.7g} to {self.values.max():.7g}{born}; {found}>"


class Range:
    """The parameter `name` in the `column` of a model, which moves within `bounds`."""

    def __init__(self, model: Model, name: str, column: int, bounds: tuple[float, float], origin: Model) -> None:
        model = model.with_parameters(**{name: origin.parameters.get(name, model.parameters[name])})
        if origin != model:
            raise ModelError(f"start belongs to another model, or to other values of parameters besides {name}")
        self.model, self.name, self.column, self.bounds = model, name, column, bounds
        self.value = float(model._values[0, column])
        if not bounds[0] <= self.value <= bounds[1]:
            raise ModelError(f"start has {name} = {self.value:g}, which is outside the range")
        self.batch = Batch.varying(model, [column], np.array([[self.value], [bounds[0]], [bounds[1]]]))

    def setting(self, start: Start, period: float) -> tuple[Ladder, Problem]:
        """For the whole range."""
        equations, multiple = self.batch.equations, 0.0
        if equations.forced:
            own = periods(Batch(self.model, self.batch.values))
            multiple = period / own[0] if np.ptp(own) > 0 else 0.0
        if any(equations.clock_of.values()):
            system = plan_for(equations, NO_RECORDS)[0].system
            marks = [x for jumps in (system.time_jumps, *(c.jumps for c in system.clocks)) for x in jumps.sources]
            if multiple or self.column in equations.columns([*marks, *equations.ends.values()]):
                raise ModelError(
                    f"{self.name} moves a jump, the end of a clock or the period, and with a clock cycles cannot be "
                    "followed in such a parameter. Call cycle at each value, with the last cycle as its guess."
                )
        ladder = ladder_for(self.batch, start, period, equations.forced)
        problem, width = problem_for(ladder[0], ladder[0].load(start)), self.bounds[1] - self.bounds[0]
        return ladder, problem._replace(column=self.column, width=width, multiple=multiple)

    def like(self, orbit: Orbit, problem: Problem) -> Problem:
        return problem._replace(held=orbit.problem.held, targets=orbit.problem.targets, phase=orbit.problem.phase)

    def through(self, start: Cycle) -> CycleBranch:
        """In both directions."""
        ladder, problem = self.setting(start._near, start.period)
        forced = self.batch.equations.forced
        halves = not forced or round(np.nan_to_num(start.period / periods(Batch(self.model))[0], nan=1)) % 2 == 0
        follower = Follower(ladder, self.like(start._orbit, problem)._replace(lagged=halves), self.bounds)
        first = follower.solved([Shot(ladder[0].load(start._near), start.period, self.batch.values[0])], None)
        points = [follower.point(first)]
        for sign, end in ((1, self.bounds[1]), (-1, self.bounds[0])):
            if self.value != end:
                more, ending = self._followed(follower, first, follower.beside(first, sign))
                points = [*points, *more] if sign > 0 else [*more[::-1], *points]
                if ending == "loop":
                    break
        return CycleBranch(self.model, self.name, follower, points, None)

    def from_hopf(self, state: Equilibrium, frequency: float) -> CycleBranch:
        start, period = start_of(Batch(self.model), state), 2 * np.pi / frequency
        ladder, problem = self.setting(start, period)
        centre, mode, phase = hopf_mode(ladder, problem, Shot(ladder[0].load(start), period, self.batch.values[0]))
        return self._born(
            Follower(ladder, problem._replace(phase=phase, lagged=True), self.bounds), centre, mode, "hopf"
        )

    def from_doubling(self, start: Cycle) -> CycleBranch:
        ladder, problem = self.setting(start._near, 2 * start.period)
        follower = Follower(ladder, self.like(start._orbit, problem)._replace(lagged=True), self.bounds)
        return self._born(follower, *doubling_mode(start._orbit, ladder), "period_doubling")

    def _born(self, follower: Follower, centre: Shot, mode: Array, kind: str) -> CycleBranch:
        try:
            first, second = follower.newborn(centre, mode)
        except SolverError as error:
            raise SolverError(f"the cycles that start at this bifurcation were not found: {error}") from None
        points = [Point(first, self.value, kind), follower.point(first)]
        if not all(self.bounds[0] < follower.point(x).value < self.bounds[1] for x in (first, second)):
            raise ModelError(f"the cycles that start at {self.name} = {self.value:g} leave the range at once")
        points += self._followed(follower, first, second)[0]
        return CycleBranch(self.model, self.name, follower, points, first.stable)

    def _followed(self, follower: Follower, first: Orbit, second: Orbit) -> tuple[list[Point], str]:
        points, ending = follower.follow(first, second)
        if ending not in ("range", "loop", "end"):
            warnings.warn(f"the branch in {self.name} ends early: {ending}", McKendrickWarning, stacklevel=4)
        return points, ending
