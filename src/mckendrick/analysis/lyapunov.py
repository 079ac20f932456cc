"""Functionals of the state along a solution.

Integrals over age are taken of the densities themselves, by adaptive Gauss quadrature between their jumps. The cohort
averages that `Solution.observe` uses would not do for a logarithm, which weighs the emptiest ages most.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import McKendrickWarning, ModelError, SolverError
from ..lowering.states import support
from ..model.expression import Node, T, evaluate, postorder
from ..model.flows import Parameter
from ..model.jumps import Jumps
from ..model.model import Model
from ..model.parser import Text
from ..model.strata import By
from ..models.lyapunov import recipe_for
from ..results.equilibria import Equilibrium, disease_free, endemic
from ..results.solution import Solution
from ..steady.disease_free import ClosedPopulationError

NEGLIGIBLE = 1e-13  # an equilibrium density below this share of its total counts as zero
TAIL = 1e-12  # the share of a density that is left out at the end of an unbounded clock
SAME_AGE = 1e-12  # edges of pieces that are this close, relatively, are one
CARRIED_JUMPS = 8  # the first so many jumps in a rate leave kinks that age with the initial cohorts, and are edges too
FIRST_HALVINGS = 6  # of the clock, towards age 0, where densities change fastest
MOST_HALVINGS, MOST_PIECES = 40, 300  # of a piece, and for each time, before the quadrature gives up
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# The two highest Legendre coefficients, whose size estimates the error of a piece.
_ROUGHNESS = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, len(_NODES) - 1))[-2:].T


class _Along:
    """Evaluates expression graphs at the times of a solution. `profiles` are the densities that bound its extent."""

    def __init__(self, sol: Solution, states: list[Equilibrium]) -> None:
        self.sol, self.equations, self.states = sol, sol.model._equations, states
        self.fixed = self.equations.known(sol.model._values)

    def __call__(self, graph: Node) -> Array:
        series = {self.equations.scope[x]: self.sol[x] for x, clock in self.equations.clock_of.items() if not clock}
        series[T] = self.sol.t
        for x in postorder([graph]):
            if x.op == "contact":
                raise ModelError("a functional cannot use contact(...); Solution.observe can")
            if x.op == "integral":
                series[x] = self._integral(x.args[0], x.data, series)
        return evaluate([graph], self.fixed | series)[0] + np.zeros(len(self.sol.t))

    def _edges(self, integrand: Node, clock: str) -> Array:
        """For each time, ages between which the integrand is smooth."""
        sol, elapsed = self.sol, (self.sol.t - self.sol.t[0])[:, None]
        names = [x for x, own in self.equations.clock_of.items() if own == clock]
        first = [x for name, x in sol._start.groups[0][1].items() if name in names]
        end = self.equations.end(clock, sol.model._values)
        if np.isinf(end[0]):
            steady = [state._profiles[name] for state in self.states for name in names]
            end = np.array([max(support(x, TAIL) for x in first + steady) if first + steady else 0]) + elapsed[-1]
        roots = [link.rate for link in self.equations.links] + [integrand]
        fixed = Jumps(roots, self.equations.scope[clock]).locate(self.fixed, 0, end, landmarks=True)[0]
        carried = np.concatenate([[0], fixed[:CARRIED_JUMPS], *(x.jumps for x in first)])
        fixed = np.concatenate([[0], fixed, end * 0.5 ** np.arange(FIRST_HALVINGS)])
        return np.sort(np.minimum(np.hstack([fixed + 0 * elapsed, carried + elapsed]), end[0]), axis=1)

    def _integral(self, integrand: Node, clock: str, series: dict[Node, Array]) -> Array:
        edges, times = self._edges(integrand, clock), self.sol.t
        index, piece = np.nonzero(np.diff(edges) > SAME_AGE * edges[:, 1:])
        low, high, total = edges[index, piece], edges[index, piece + 1], np.zeros(len(times))
        size = 0.0
        for _ in range(MOST_HALVINGS):
            ages = (low[:, None] + (high - low)[:, None] * (1 + _NODES) / 2).ravel()
            at = np.repeat(index, len(_NODES))
            known: dict[Node, Any] = self.fixed | {x: values[at] for x, values in series.items()}
            densities = self.sol._tracer.densities(clock, times[at], ages)
            known |= {self.equations.scope[name]: np.maximum(x, 0) for name, x in densities.items()}
            values = (evaluate([integrand], known | {self.equations.scope[clock]: ages})[0] + 0 * ages).reshape(
                len(low), -1
            )
            with np.errstate(all="ignore"):
                parts, error = (
                    values @ _WEIGHTS * (high - low) / 2,
                    np.abs(values @ _ROUGHNESS).sum(axis=1) * (high - low),
                )
                sizes = np.bincount(index, np.abs(np.nan_to_num(parts, posinf=0, neginf=0)))
                people = sum(self.sol[name].max() for name in densities)
                size = max(size, sizes.max(), self.sol.rtol * people)
                rough = error > self.sol.rtol * size
                total += np.bincount(index[~rough], parts[~rough], len(times))
            if not rough.any():
                return total
            if rough.sum() > MOST_PIECES * len(times):
                break
            middle = (low + high)[rough] / 2
            index, low, high = np.tile(index[rough], 2), np.append(low[rough], middle), np.append(middle, high[rough])
        raise SolverError("an integral over age in the functional does not converge")


def _rest(model: Model, infected: bool) -> Equilibrium:
    """The disease-free state; if `infected`, the endemic one where there is one."""
    try:
        return (endemic(model) if infected else None) or disease_free(model)
    except ClosedPopulationError:
        raise ModelError(
            "the population is closed, so its equilibria are not unique. Write out the functional, and give the "
            "values that it needs as keywords, as in S_star=1000."
        ) from None


def _state_names(
    model: Model, used: set[str], attracting: Equilibrium | None
) -> tuple[dict[str, Any], list[Equilibrium]]:
    """Definitions of the names X_star, X_free and Phi_X that are `used`, and the equilibria behind them."""
    names: dict[str, Any] = {}
    states, used = [], used - model._equations.scope.keys()
    strata = model._equations.strata
    for suffix, forms in (("star", ("{}_star", "Phi_{}")), ("free", ("{}_free",))):
        wanted = [x for x in strata.declared if any(form.format(x) in used for form in forms)]
        if wanted:
            states.append(state := (attracting or _rest(model, True)) if suffix == "star" else _rest(model, False))
            names |= {f"{x}_{suffix}": strata.nested(x, state._state(), By) for x in wanted}
        for x in (x for x in wanted if suffix == "star" and f"Phi_{x}" in used):
            least = NEGLIGIBLE * state[x] * bool(strata.declared[x].clock)
            names[f"Phi_{x}"] = f"where({x}_star > {least!r}, {x} - {x}_star - {x}_star*log({x}/{x}_star), {x})"
    return names, states


def lyapunov(model: Model, sol: Solution, functional: str | None = None, **parameters: Parameter) -> Array:
    """A Lyapunov functional at each time of a solution.

    Parameters
    ----------
    model : Model
    sol : Solution
    functional : str, optional
        An expression. By default, the known one for `models.sei`, `models.varicella`, or `models.hiv` with R0 > 1.
        For each compartment X it may use ``X_free``, the disease-free value; ``X_star``, the endemic one if there is
        one and else the same; and ``Phi_X``, which is ``X_star*Φ(X/X_star)`` with Φ(x) = x - 1 - log(x).
    **parameters
        Further names for the expression.

    Returns
    -------
    ndarray of shape (times,)
        It is infinite while a compartment inside Φ is empty.

    Raises
    ------
    ModelError
        If `sol` belongs to another model, no functional is given or known, or it is NaN at some time.
    SolverError
        If the equilibrium or an integral cannot be found to its accuracy.

    Warns
    -----
    McKendrickWarning
        If the solution breaks an assumption of the known functional.

    Examples
    --------
    >>> model = mk.models.sei(max_age=100)
    >>> sol = mk.simulate(model, t=[0, 10, 20, 30], initial={"E": 0.1, "I": 0.1})
    >>> mk.lyapunov(model, sol).round(2)
    array([41.11, 21.16,  9.88,  5.01])
    >>> mk.lyapunov(model, sol, "E + w*I", w=2)[:1]
    array([0.3])
    """
    if not isinstance(sol, Solution) or sol.model != model:
        raise ModelError("sol must be the result of simulate for this model")
    state = None
    assumptions: tuple[tuple[str, str], ...] = ()
    if functional is None:
        recipe, assumptions = recipe_for(model)
        state = _rest(model, True)
        functional, weights = recipe(state)
        parameters = weights | parameters
    if not isinstance(functional, str):
        raise ModelError(f"functional must be an expression, not {functional!r}")
    texts = [functional, *(x for x in parameters.values() if isinstance(x, str)), *(text for text, _ in assumptions)]
    used = {name for text in texts for name in Text(text, "functional").names} - parameters.keys()
    names, states = _state_names(model, used, state)
    along = _Along(sol, states)

    def values(text: str) -> Array:
        return along(model._equations.expression(text, None, "functional", names | parameters))

    for text, words in assumptions:
        if (values(text) > 0).any():
            warnings.warn(f"this functional is known not to increase only if {words}", McKendrickWarning, stacklevel=2)
    result = values(functional)
    if np.isnan(result).any():
        raise ModelError(f"the functional is NaN at t = {sol.t[np.isnan(result)][0]:g}: it takes 0/0 or the like")
    return result
