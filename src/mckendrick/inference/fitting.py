"""`fit` and its result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, finite_array, is_number
from ..caching import cached_property
from ..errors import ModelError, SolverError, check_keys
from ..lowering.states import State
from ..model.arguments import as_mapping
from ..model.model import Model
from ..model.slips import warn
from ..results.starts import Initial
from .likelihood import Likelihood
from .observed import Observed
from .search import Box, Maximum, Search, first_guess

PROFILE_POINTS, PROFILE_ERRORS = 21, 3  # by default, and the standard errors that they reach to either side


class Profile(NamedTuple):
    """The greatest log-likelihood at each of some `values` of one parameter."""

    values: Array
    log_likelihood: Array


class Fit:
    """The result of `fit`.

    Attributes
    ----------
    parameters : dict
        The values of greatest likelihood, in the order of the bounds.
    standard_errors : dict
        From the Hessian, in the units of the parameters. NaN for one on a bound, which the others then take as known,
        and infinite for one that the data do not determine.
    covariance : ndarray of shape (parameters, parameters)
        With NaN in the rows and columns of such parameters.
    log_likelihood : float
        With its constants.
    converged : bool
        Whether the gradient and the Hessian show a local maximum, to 1e-6 in the log-likelihood.
    problems : tuple of str
        What `fit` warned of. Empty if all is well.
    likelihood : Likelihood
        The function that was maximised, which counts the points that failed.

    Examples
    --------
    >>> data = mk.Observed("I", [2, 4, 6, 8], [2, 5, 13, 41], "poisson")
    >>> mk.fit(mk.models.seis(), data, {"beta": (0.001, 0.01)}, initial={"I": 1}, start=0)
    <Fit: beta = 0.005869 ± 0.00066; log-likelihood -15.3585>
    """

    def __init__(self, likelihood: Likelihood, box: Box, found: Maximum) -> None:
        self.likelihood, self._box, self._x, names = likelihood, box, found.x, likelihood.names
        self.parameters = dict(zip(names, found.x.tolist(), strict=True))
        errors = np.where(found.undetermined, np.inf, np.sqrt(found.covariance.diagonal()))
        self.standard_errors = dict(zip(names, errors.tolist(), strict=True))
        self.covariance, self.log_likelihood, self.converged = found.covariance, found.value, found.converged
        self.problems = tuple(_problems(found, np.array(names), likelihood.last_failure))

    @cached_property
    def model(self) -> Model:
        """The model with the fitted parameters, also those that only the data or `initial` use."""
        return self.likelihood.model.with_parameters(**self.parameters)

    @cached_property
    def expected(self) -> list[Array]:
        """For each `Observed`, what the fitted model expects of its values: their mean, or a binomial's probability."""
        batch = self.likelihood._batch(self._x[None])
        return [x[0, 0] for x in batch.checked(self.likelihood._evidence.expected(batch)).values]

    def profile(self, name: str, values: ArrayLike | None = None) -> Profile:
        """The greatest log-likelihood with one parameter held at each of some values, and the others fitted again.

        Parameters
        ----------
        name : str
            A fitted parameter.
        values : array_like of shape (n,), optional
            By default 21 that reach three standard errors to either side, within the bounds; or all of the range, if
            there is no standard error.

        Returns
        -------
        values, log_likelihood : ndarray of shape (n,)
            As a named tuple. Those within 1.92 of the maximum make a 95% confidence interval.

        Raises
        ------
        ModelError
            If `name` was not fitted, or if there are no `values` and neither a standard error nor finite bounds.

        Warns
        -----
        McKendrickWarning
            If some of the fits did not converge, or one is better than this fit.

        Examples
        --------
        >>> data = mk.Observed("I", [2, 4, 6, 8], [2, 5, 13, 41], "poisson")
        >>> found = mk.fit(mk.models.seis(), data, {"beta": (0.001, 0.01)}, initial={"I": 1}, start=0)
        >>> found.profile("beta", [0.004, 0.005]).log_likelihood.round(1)
        array([-22.1, -16.4])
        """
        check_keys([name], self.parameters, "fitted parameter")
        index = self.likelihood.names.index(name)
        places = self._span(index) if values is None else finite_array(values, "values")
        best, order, free = np.empty(len(places)), np.argsort(places), np.arange(len(self._x)) != index
        below, unfinished = places[order] < self._x[index], []
        for side in (order[below][::-1], order[~below]):  # outwards, each from the one before
            x = self._x
            for i in side:
                found = Search(self.likelihood, self._box, np.where(free, x, places[i]), free).run()
                best[i], x = found.value, found.x
                unfinished += [] if found.converged else [f"{places[i]:g}"]
        if unfinished:
            warn(f"the profile may be too low at {name} = {', '.join(unfinished)}, where no maximum was found")
        if best.max() > self.log_likelihood + 1e-3:
            warn(
                f"the profile is higher than the fit at {name} = {places[best.argmax()]:g}. Fit again with that guess."
            )
        return Profile(np.array(places), best)

    def _span(self, index: int) -> Array:
        name, (low, high) = self.likelihood.names[index], self._box.bounds[index]
        if np.isfinite(reach := PROFILE_ERRORS * self.standard_errors[name]):
            low, high = max(low, self._x[index] - reach), min(high, self._x[index] + reach)
        if not np.isfinite(high - low):
            raise ModelError(
                f"{name} has neither a standard error nor finite bounds, so give the values of its profile"
            )
        return np.linspace(low, high, PROFILE_POINTS)

    def __repr__(self) -> str:
        listed = ", ".join(
            f"{name} = {x:.4g} ± {self.standard_errors[name]:.2g}" for name, x in self.parameters.items()
        )
        return f"<Fit: {'; '.join([listed, f'log-likelihood {self.log_likelihood:.6g}', *self.problems])}>"


def _problems(found: Maximum, names: Array, failure: str | None) -> Iterable[str]:
    if not found.converged:
        cause = f"The last point that failed: {failure}" if failure else "Try another guess, or a tighter rtol."
        left = (
            f"about {found.gain:.1g} of log-likelihood is left to gain"
            if np.isfinite(found.gain)
            else "this is no maximum"
        )
        yield f"the fit did not converge: {left}. {cause}"
    for name, x in zip(names[found.on_bound], found.x[found.on_bound], strict=True):
        yield f"{name} ends on its bound {x:g}, so it has no standard error"
    if found.undetermined.any():
        yield f"the Hessian is singular: the data do not determine {' and '.join(names[found.undetermined])}"


def fit(
    model: Model,
    data: Observed | Iterable[Observed],
    bounds: Mapping[str, tuple[float, float]],
    initial: Initial | None = None,
    start: float | None = None,
    *,
    guess: Mapping[str, float] | None = None,
    rtol: float = 1e-6,
    at: State | None = None,
) -> Fit:
    """The parameters of greatest likelihood within bounds, with their standard errors.

    The search is local. It begins at the best of the model's own values and 16 scattered points for each parameter.

    Parameters
    ----------
    model : Model
    data : Observed or list of Observed
        Several are independent, so their log-likelihoods add up.
    bounds : mapping
        ``(low, high)`` for each parameter to fit: one of the model's, or a name that only `data` or `initial` use.
        Either end may be infinite. A range above 0 is searched on a logarithmic scale.
    initial, start, rtol, at
        As for `Likelihood`.
    guess : mapping, optional
        First values of some parameters. Only the others are scattered.

    Returns
    -------
    Fit

    Raises
    ------
    ModelError, DataError
        As for `Likelihood`, and for bounds that are no range or a guess outside them.
    SolverError
        If the likelihood is -inf at every first point.

    Warns
    -----
    McKendrickWarning
        If the fit did not converge, ends on a bound, or has a singular Hessian. `Fit.problems` keeps the texts.

    Examples
    --------
    >>> data = mk.Observed("I", [2, 4, 6, 8], [2, 5, 13, 41], "poisson")
    >>> found = mk.fit(mk.models.seis(), data, {"beta": (0.001, 0.01)}, initial={"I": 1}, start=0)
    >>> round(mk.r0(found.model), 2)
    7.63
    """
    ranges = {name: _checked_range(name, x) for name, x in as_mapping(bounds, "bounds").items()}
    guess = as_mapping(guess, "guess")
    likelihood = Likelihood(model, data, ranges, initial, start, rtol=rtol, at=at)
    check_keys(guess, ranges, "fitted parameter in guess:")
    for name, value in guess.items():
        if not (is_number(value) and np.isfinite(value) and ranges[name][0] <= value <= ranges[name][1]):
            raise ModelError(f"the guess for {name} must be a number within its bounds, not {value!r:.80}")
    limits = np.array(list(ranges.values()))
    x = np.clip(np.array([guess.get(name, likelihood.model.parameters[name]) for name in ranges], float), *limits.T)
    box = Box(limits, x)
    x = first_guess(likelihood, box, x, np.array([name not in guess for name in ranges]))
    search = Search(likelihood, box, x, np.ones(len(x), bool))
    if search.value == -np.inf:
        cause = likelihood.last_failure or "the model expects none where the data have some, or all where they have not"
        raise SolverError(
            f"the likelihood is -inf at every first point, so give other bounds or a guess. The cause: {cause}"
        )
    result = Fit(likelihood, box, search.run())
    for problem in result.problems:
        warn(problem)
    return result


def _checked_range(name: str, given: Any) -> tuple[float, float]:
    ends = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []
    if len(ends) != 2 or not all(map(is_number, ends)) or not ends[0] < ends[1]:
        raise ModelError(f"the bounds of {name} must be (low, high) with low < high, not {given!r:.80}")
    return float(ends[0]), float(ends[1])
