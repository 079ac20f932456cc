"""`analyse`: what can be said about one model, as a report."""

from __future__ import annotations

import copy
import textwrap
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import is_number
from ..errors import McKendrickError, ModelError
from ..lowering.batch import Batch
from ..lowering.states import State
from ..model.model import Model
from ..periodic.thresholds import growth_rate, r0
from ..results.equilibria import Equilibrium, equilibria
from ..results.thresholds import Steady
from .stability import Stability, stability
from .trials import OUTBREAK, Trial, horizon_for, lasts, run_trials

LONGER = (4, 16, 64, 256)  # multiples of the default horizon, for outbreaks that outlast it
FATES = {
    "dies out": "die out",
    "settles": "settle at an equilibrium",
    "oscillates": "keep oscillating, with no cycle found",
    "undecided": "are still changing at the end",
    "unbounded": "grow without bound",
    "failed": "could not be followed",
}


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `analyse`. Print it for the report.

    Attributes
    ----------
    model : Model
    r0, growth_rate : float or None
        As `r0` and `growth_rate` give them; None where the model has none.
    equilibria : list of (Equilibrium, Stability)
        From the least infected to the most.
    horizon : float
        How long each random start was followed.
    trials : list
        For each start, its ``fate`` (``"dies out"``, ``"settles"``, ``"oscillates"``, ``"undecided"``,
        ``"unbounded"`` or ``"failed"``), the ``lowest`` and ``highest`` number infected in the second half of the
        run, the ``largest`` population, a ``note``, and the stable ``cycle`` that it approaches, if any.
    notes : list of str
        Why any of the above is missing.

    Examples
    --------
    >>> report = mk.analyse(mk.models.seis())
    >>> report.fates, report.bounded, report.persists
    ({'settles': 12}, True, True)
    """

    model: Model
    r0: float | None
    growth_rate: float | None
    equilibria: list[tuple[Equilibrium, Stability]]
    horizon: float
    trials: list[Trial]
    notes: list[str]

    @property
    def fates(self) -> dict[str, int]:
        """How many starts met each fate.

        Examples
        --------
        >>> mk.analyse(mk.models.seis(beta=0.0005), starts=3).fates
        {'dies out': 3}
        """
        return dict(Counter(trial.fate for trial in self.trials))

    @property
    def bounded(self) -> bool | None:
        """Whether all solutions stayed bounded; None if that is not known of all."""
        return False if "unbounded" in self.fates else None if "failed" in self.fates or not self.trials else True

    @property
    def persists(self) -> bool | None:
        """Whether the infection (without one, the population) lasted from every start; None if that is not known."""
        unknown = not self.trials or not all(map(lasts, self.trials))
        return False if "dies out" in self.fates else None if unknown else True

    def __str__(self) -> str:
        lines = [f"Model with the compartments {', '.join(self.model.compartments)}"]
        if self.r0 is not None:
            lines.append(f"R0 = {self.r0:.8g}")
        if self.growth_rate is not None:
            lines.append(f"Early growth rate = {self.growth_rate:.6g}")
        for state, result in self.equilibria:
            kind = "Endemic e" if state.infected else "Disease-free e" if self.model.infected else "E"
            sizes = ", ".join(f"{name} = {size:.6g}" for name, size in state.items())
            lines += ["", f"{kind}quilibrium: {sizes}", f"  {result}"]
        for note in self.notes:
            lines += ["", *textwrap.wrap(note, 100)]
        return "\n".join(lines + self._evidence())

    def _outcomes(self) -> dict[str, list[Trial]]:
        """The starts by their fate in words."""
        result: dict[str, list[Trial]] = {}
        for trial in sorted(self.trials, key=lambda x: list(FATES).index(x.fate)):
            words = FATES[trial.fate]
            if trial.cycle:
                largest = np.abs(trial.cycle.multipliers).max(initial=0)
                words = f"approach a stable cycle of period {trial.cycle.period:.6g}"
                words += f", whose largest multiplier has the modulus {largest:.3g}" if largest else ""
            result.setdefault(words, []).append(trial)
        return result

    def _evidence(self) -> list[str]:
        if not self.trials:
            return []
        lines = ["", f"From {len(self.trials)} random starts, each followed for {self.horizon:.4g} time units:"]
        for words, trials in self._outcomes().items():
            notes = {x.note for x in trials if x.note}
            lines.append(f"  {len(trials)} {words}" + (f" ({'; '.join(sorted(notes)[:3])})" if notes else ""))
        if self.bounded:
            lines.append(f"  All stay bounded: the largest population was {max(x.largest for x in self.trials):.6g}.")
        lasting = [x for x in self.trials if lasts(x)]
        if lasting:
            subject = "infection" if self.model.infected else "population"
            lines.append(
                f"  The {subject} persists from {len(lasting)}: in the second half its lowest level was "
                f"{min(x.lowest for x in lasting):.4g}, and its highest {max(x.highest for x in lasting):.4g}."
            )
        return [*lines, "This is numerical evidence, not proof."]

    def __repr__(self) -> str:
        r0 = "" if self.r0 is None else f"R0 = {self.r0:.6g}, "
        fates = ", ".join(f"{len(trials)} {words}" for words, trials in self._outcomes().items()) or "none"
        return f"<Analysis: {r0}{len(self.equilibria)} equilibria; of the random starts, {fates}. Print it for more.>"


def analyse(
    model: Model, at: State | None = None, starts: int = 12, horizon: float | None = None, seed: int = 0
) -> Analysis:
    """R0, the equilibria and their stability, and the fates of solutions from random starts.

    Parameters
    ----------
    model : Model
    at : mapping or Equilibrium, optional
        As for `r0`. The starts of a closed population have its size.
    starts : int
        How many solutions to follow.
    horizon : float, optional
        For how long, in the unit of time. By default, many times the slowest decay that the roots show, and longer
        while an outbreak with no endemic state ahead goes on. A model that depends on time needs it.
    seed : int
        Of the random starts. The same seed gives the same report.

    Returns
    -------
    Analysis
        A part that cannot be computed is missing from it, and its ``notes`` say why.

    Raises
    ------
    ModelError
        If an argument is wrong, or the model needs `at` or `horizon` and lacks it.

    Examples
    --------
    >>> print(mk.analyse(mk.models.seis(beta=0.0005)))
    Model with the compartments S, E, I
    R0 = 0.64968815
    ...
      12 die out
    ...
    This is numerical evidence, not proof.
    """
    equations, notes = Batch(model).equations, []
    if not isinstance(starts, int | np.integer) or starts < 0:
        raise ModelError(f"starts must be a whole number, not {starts!r}")
    if horizon is not None and not (is_number(horizon) and 0 < horizon < np.inf):
        raise ModelError(f"horizon must be a positive length of time, not {horizon!r}")
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed must be a whole number from 0, not {seed!r}") from None
    if horizon is None and equations.forced:
        raise ModelError(
            "this model depends on time t, so it has no roots to show how long to follow it. Give horizon=."
        )
    if not equations.forced:
        Steady(Batch(model), at).require_background()

    def attempt(function: Any, *arguments: Any) -> Any:
        try:
            return function(model, *arguments)
        except McKendrickError as error:
            note = f"Note: {error}"
            notes.extend([note] * (note not in notes))
            return None

    numbers = [attempt(function, at) if model.infected else None for function in (r0, growth_rate)]
    judged = [(state, attempt(stability, state)) for state in attempt(equilibria, at) or []]
    judged = [(state, result) for state, result in judged if result]
    first = horizon or horizon_for(model, [result for _, result in judged])
    for span in [first] if horizon else [first, *(first * factor for factor in LONGER)]:
        trials = attempt(run_trials, at, [state for state, _ in judged], int(starts), span, copy.deepcopy(random)) or []
        if all(trial.note != OUTBREAK for trial in trials):
            break
    return Analysis(model, numbers[0], numbers[1], judged, float(span), trials, notes)
