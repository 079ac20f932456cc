"""Derivatives of R0, the growth rate and the endemic state by the parameters.

They are extrapolated differences of whole solves, so a parameter may also move a jump or the end of a clock.

On each side, the difference quotients for halving steps fill a Richardson table, and the entry with the least estimated
error is taken. The two sides must agree. This table is not that of the trajectory methods: a one-sided quotient has
every power of the step in its error, and both the row and the order are chosen, because rounding spoils short steps.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..errors import McKendrickWarning, ModelError, unknown
from ..lowering.batch import Batch, column_of
from ..lowering.states import State
from ..model.model import Model
from ..results.thresholds import Steady

NOISE = 1e-13  # of a solve, relative to its result
NOISE_GROWTH = 1.5  # in each column of the table
NOISE_MARGIN = 30  # entries that differ by more than this many times their noise disagree
ORDER = 5  # columns of the table
TRUSTED = 1e-5  # the relative error above which a derivative is not returned
LEAST_ELASTICITY = 1e-2  # that error counts against at least this, so that a derivative may be zero
RELATIVE_STEPS = 0.04 * 0.5 ** np.arange(16)
STEPS_FROM_ZERO = 0.5 ** np.arange(48)  # a parameter that is zero has no scale, so these span more


def _outputs(batch: Batch, output: str, at: State | None) -> Array:
    steady, sizes = Steady(batch, at), {f"endemic.{name}": name for name in batch.equations.strata.names}
    if output not in ("r0", "growth_rate", *sizes):
        raise unknown("output", output, ["r0", "growth_rate", *sizes])
    values = steady.endemic_sizes[sizes[output]] if output in sizes else getattr(steady, output)
    return np.where(batch.alive, values, np.nan)


def _limit(steps: Array, values: Array, centre: float) -> tuple[float, float]:
    """The one-sided derivative from halving `steps`, and its error: the best entry of Richardson's table."""
    best, table = (np.nan, np.inf), (values - centre) / steps
    noise = NOISE * np.fmax(abs(centre), np.abs(values)) / np.abs(steps)
    for order in range(1, ORDER + 1):
        table, noise = table[1:] + np.diff(table) / (2**order - 1), noise[1:] * NOISE_GROWTH
        change = np.abs(np.diff(table))
        error = np.fmin(np.maximum(change[:-1], change[1:]) + noise[2:], np.inf)
        # Long steps may agree with each other beyond a kink, so an entry must also fit all finer ones.
        strays = np.abs(table[2:, None] - table[2:]) - NOISE_MARGIN * noise[2:]
        error = np.maximum(error, np.fmax.reduce(np.triu(strays), axis=1))
        if error.min() < best[1]:
            best = table[2 + error.argmin()], error.min()
    return best


def sensitivity(
    model: Model,
    output: str = "r0",
    elasticity: bool = False,
    parameters: Iterable[str] | None = None,
    at: State | None = None,
) -> dict[str, float]:
    """The derivative of an output by each numeric parameter. One that does not exist is NaN, with a warning.

    Parameters
    ----------
    model : Model
    output : str
        ``"r0"``, ``"growth_rate"`` or ``"endemic.X"``.
    elasticity : bool
        Give relative changes instead: the derivative times the parameter, over the output.
    parameters : list of str, optional
        By default, all that are finite numbers.
    at : mapping or Equilibrium, optional
        As for `r0`.

    Returns
    -------
    dict of float
        By parameter. A derivative is in units of the output per unit of the parameter; an elasticity has no unit.

    Raises
    ------
    ModelError
        If the output or a parameter is unknown or infinite, or for the elasticities of an output that is 0.
    SolverError
        If the output itself cannot be computed.

    Warns
    -----
    McKendrickWarning
        If a derivative does not settle to 1e-5, or differs between the two sides.

    Examples
    --------
    >>> result = mk.sensitivity(mk.models.seis(), "r0", elasticity=True)
    >>> round(result["beta"], 6), round(result["gamma"], 6)
    (1.0, -0.810811)
    """
    if isinstance(elasticity, str | list | tuple):
        raise ModelError(f"elasticity must be True or False. To choose parameters, write parameters={elasticity!r}.")
    if not isinstance(parameters, Iterable | None):
        raise ModelError(f"parameters must be a list of names, not {parameters!r}")
    batch = Batch(model)
    centre = float(batch.checked(_outputs(batch, output, at))[0])
    if not np.isfinite(centre) or (elasticity and centre == 0):
        raise ModelError(f"{output} is {centre:g}, so it has no {'elasticities' if elasticity else 'derivatives'}")
    own = dict(zip(batch.equations.numbers, batch.values[0].tolist(), strict=True))
    if parameters is None:
        parameters = [name for name, value in own.items() if np.isfinite(value)]
    result, problems = {}, []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        column = column_of(model, name)
        if np.isinf(own[name]):
            raise ModelError(f"{name} is infinite, so nothing has a derivative by it")
        size = abs(own[name])
        steps = np.outer([1, -1], size * RELATIVE_STEPS if size else STEPS_FROM_ZERO)
        moved = Batch.varying(model, [column], own[name] + steps.reshape(-1, 1))
        values = _outputs(moved, output, at).reshape(steps.shape)
        with np.errstate(all="ignore"):
            sides = sorted((_limit(*side, centre) for side in zip(steps, values, strict=True)), key=lambda x: x[1])
        (slope, error), (other, other_error) = sides
        allowed = TRUSTED * (abs(slope) + LEAST_ELASTICITY * abs(centre) / (size or 1))
        if not error <= allowed:
            problems.append(f"{name} ({next(iter(moved.failures.values()), 'the differences do not settle')})")
            slope = np.nan
        elif abs(slope - other) > allowed + 10 * other_error:
            problems.append(f"{name} (it is {slope:.6g} on one side and {other:.6g} on the other)")
            slope = np.nan
        result[name] = float(slope * own[name] / centre if elasticity else slope) + 0.0
    if problems:
        warnings.warn(f"{output} has no derivative by {'; '.join(problems)}", McKendrickWarning, stacklevel=2)
    return result
