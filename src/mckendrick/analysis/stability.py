"""`stability` and its result."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import McKendrickWarning, ModelError, SolverError
from ..lowering.batch import ONLY, Batch
from ..model.model import Model
from ..results.equilibria import Equilibrium
from ..spectrum.spectrum import NOT_COUNTED, Spectrum
from ..steady.disease_free import Background, require_autonomous
from ..steady.growth import growth_rates
from ..steady.invasion import invade
from ..steady.newton import imbalance
from ..steady.system import System
from .hurwitz import hurwitz_determinants
from .sides import switches_of

BESIDE = 1e-7  # a switch within this relative change of an equilibrium counts as lying on it
FEW = 1e-100  # what stands for that change in an unknown that is zero
SIDES_DIFFER = 100 * BESIDE  # rates or slopes on two sides differ if by more than that change could account for
STILL_STEADY = 1e-9  # the imbalance up to which a state of other parameter values is accepted as an equilibrium


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The local stability of an equilibrium.

    Attributes
    ----------
    stable : bool or None
        None if a root is too near the imaginary axis to tell, and no other is unstable, or if the equilibrium lies on
        a switch whose sides differ.
    unstable_count : int
        The number of roots with a positive real part, counted by the argument principle. A pair counts twice.
    roots : ndarray of complex, of shape (roots,)
        The rightmost roots, per unit time, with none left out between them. Both roots of a pair are listed, the
        upper one first.
    essential_bound : float
        On an unbounded clock, the rate at which the oldest cohorts decay; else ``-inf``. Nothing decays faster.
    neutral : int
        The number of zero roots that only reflect a conserved quantity. They are not in `roots` or in the verdict.
    variables : tuple of str
        For a model without a clock, the compartments of the rows of `jacobian`.
    jacobian : ndarray of shape (variables, variables), or None
        Per unit time. None for a model with a clock.

    Examples
    --------
    >>> model = mk.models.sei(max_age=100)
    >>> mk.stability(model, mk.endemic(model))
    <Stability: stable; rightmost root -0.0527642 ± 0.267052i, period 23.53, damping time 18.95>
    """

    stable: bool | None
    unstable_count: int
    roots: Array
    essential_bound: float
    neutral: int
    variables: tuple[str, ...] = ()
    jacobian: Array | None = None

    @property
    def _oscillation(self) -> complex | None:
        return next((complex(root) for root in self.roots if root.imag > 0), None)

    @property
    def period(self) -> float | None:
        """The period of the rightmost pair in `roots`, in the unit of time; None if all are real."""
        root = self._oscillation
        return None if root is None else 2 * math.pi / root.imag

    @property
    def damping_time(self) -> float | None:
        """The time in which the oscillation of `period` shrinks by the factor e; infinite if it does not shrink."""
        root = self._oscillation
        return None if root is None else -1 / root.real if root.real < 0 else math.inf

    @property
    def hurwitz(self) -> Array | None:
        """For a model without a clock, the Routh–Hurwitz determinants: all positive if and only if it is stable.

        They are those of the characteristic polynomial, with any neutral zeros divided out, in the shape (roots,).
        Those beyond the range of floats are clipped to it, or infinite, and keep their signs. None with a clock.
        """
        return None if self.jacobian is None else hurwitz_determinants(self.roots)

    @property
    def verdict(self) -> str:
        """The verdict in words."""
        if self.stable is None:
            return "too near the boundary of stability to tell"
        count = self.unstable_count
        return "stable" if self.stable else f"unstable, with {count} unstable root{'s' * (count > 1)}"

    def __str__(self) -> str:
        parts = [self.verdict]
        if len(self.roots):
            root = self.roots[0]
            text = f"rightmost root {root.real:.6g}"
            if root.imag:
                text += f" ± {root.imag:.6g}i, period {self.period:.4g}"
                text += f", damping time {self.damping_time:.4g}" if self.stable else ""
            parts.append(text)
        if self.essential_bound > -math.inf:
            parts.append(f"essential spectrum up to {self.essential_bound:.6g}")
        if self.neutral:
            parts.append(f"{self.neutral} neutral zero root{'s' * (self.neutral > 1)}")
        return "; ".join(parts)

    def __repr__(self) -> str:
        return f"<Stability: {self}>"


def _check_invasion(model: Model, v: Array, spectrum: Spectrum) -> None:
    """Compare the roots of a disease-free state with R0 and the growth rate, which come from walks of their own."""
    system = System(Batch(model))
    r0 = invade(Background(system, ONLY, v, None), required=False).r0
    if np.isfinite(r0[0]) and system.batch.alive[0]:
        rate = growth_rates(system, ONLY, v, system.plan.part(system.plan.infected))
        spectrum.check_invasion(r0, rate if system.batch.alive[0] else None)


def _across_switches(model: Model, eq: Equilibrium, verdict: float) -> float:
    """The `verdict`, or NaN if `eq` lies on a switch whose other side does not share it. Either draws a warning."""
    switches, v = switches_of(model._equations), eq._v
    if not len(switches):
        return verdict
    near = np.vstack([v, v + np.diag(BESIDE * np.abs(v) + FEW), v - np.diag(BESIDE * np.abs(v))])
    free = switches.system(model, model._values, np.zeros(len(switches)))
    sides = switches.sides_of(*switches.read(free.evaluate(np.zeros(len(near), int), near).values)[1:])
    others = np.unique(sides[(sides != sides[0]).any(axis=1)], axis=0)
    if not len(others):
        return verdict
    rows, states = np.arange(1 + len(others)), np.tile(v, (1 + len(others), 1))
    held = switches.system(model, model._values[0 * rows], np.vstack([sides[0], others]))
    part = held.plan.part(held.plan.everyone)
    evaluation = held.evaluate(rows, states, part=part)
    jacobians, jumps = part.of(evaluation.jacobian), imbalance(held, states, evaluation, part) > SIDES_DIFFER
    differs = jumps | ~np.isclose(jacobians, jacobians[0], rtol=SIDES_DIFFER, atol=0).all(axis=(1, 2))
    if not differs[1:].any():
        return verdict
    verdicts = Spectrum(held, rows, states, np.full(len(rows), eq.infected > 0)).stable
    agree = not jumps.any() and (verdicts[differs] == verdict).all()
    switch = switches.labels[(others[differs[1:]] != sides[0]).any(axis=0).argmax()]
    rest = (
        "both sides give this verdict, which does not prove it" if agree else "the sides differ, so there is no verdict"
    )
    text = f"this equilibrium lies on {switch}. The roots are those of one side; {rest}"
    warnings.warn(text, McKendrickWarning, stacklevel=3)
    return verdict if agree else np.nan


def steady_unknowns(system: System, state: object, what: str) -> Array:
    """The unknowns of `state`, as a batch of one, after checking that it is an equilibrium of this very model."""
    if not isinstance(state, Equilibrium):
        hint = (
            "There is no endemic state; use disease_free(model)." if state is None else "Use equilibrium(model, guess)."
        )
        raise ModelError(f"{what} must be an Equilibrium, not {state!r}. {hint}")
    model, part, v = system.batch.model, system.plan.part(system.plan.everyone), state._v[None]
    if state.model == model:
        return v
    alike = state.model._equations is model._equations
    if alike and imbalance(system, v, system.evaluate(ONLY, v, part=part), part)[0] < STILL_STEADY:
        return v
    raise ModelError(
        f"{what} is an equilibrium of another model, or of other parameter values. Find one of this model."
    )


def stability(model: Model, eq: Equilibrium, roots: int = 4) -> Stability:
    """Whether small departures from an equilibrium die out, and at what rates.

    Parameters
    ----------
    model : Model
    eq : Equilibrium
    roots : int
        How many of the rightmost roots to look for, where a pair counts once. All unstable ones come in any case.
        Fewer come if the next lie very far left, but never fewer than for a smaller number.
        Each is good to 1e-6.

    Returns
    -------
    Stability
        The verdict, and the rightmost roots per unit time.

    Raises
    ------
    ModelError
        If `eq` is no equilibrium of this model, or rates depend on time.
    SolverError
        If the unstable roots cannot be counted, or at a disease-free state their count contradicts R0.

    Warns
    -----
    McKendrickWarning
        If `eq` lies on a kink or jump in a rate, or the roots were counted but not all located.

    Examples
    --------
    >>> model = mk.models.sveir(k=1, h="0.5*exp(-((a - 15)/5)**2)", psi=0.01, gamma=1, max_age=80)
    >>> result = mk.stability(model, mk.endemic(model))
    >>> result.stable, result.unstable_count, complex(result.roots[0].round(4))
    (False, 2, (0.0383+0.3244j))
    """
    batch = Batch(model)
    require_autonomous(batch, "equilibria or characteristic roots")
    if not isinstance(roots, int | np.integer) or roots < 1:
        raise ModelError(f"roots must be a positive whole number, not {roots!r}")
    system = System(batch)
    v = steady_unknowns(system, eq, "eq")
    spectrum = Spectrum(system, ONLY, v, np.array([eq.infected > 0]))
    count, verdict = spectrum.counts.unstable[0], spectrum.stable[0]
    if np.isnan(count):
        raise SolverError(NOT_COUNTED)
    if model.infected and not eq.infected:
        _check_invasion(model, v, spectrum)
    verdict = _across_switches(model, eq, batch.checked(verdict))
    found, complete = (x[0] for x in spectrum.roots(int(roots), unstable=True))
    if complete > 0 or not (len(found) or complete == -np.inf):
        text = f"the roots were counted, but those left of {complete:.3g} could not all be located"
        warnings.warn(text, McKendrickWarning, stacklevel=2)
    variables: tuple[str, ...] = ()
    jacobian = None
    if not system.walks:
        part = system.plan.part(system.plan.everyone)
        variables = tuple(str(system.plan.owner[i]) for i in part.unknowns)
        jacobian = part.of(system.evaluate(ONLY, v, part=part).jacobian)[0]
    stable = None if np.isnan(verdict) else bool(verdict)
    return Stability(stable, int(count), found, float(spectrum.bound[0]), int(spectrum.neutral[0]), variables, jacobian)
