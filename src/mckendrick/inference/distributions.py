"""How data scatter around what a model expects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array


class Distribution(NamedTuple):
    """`log_density` takes the data, what is expected of them, and the value of the keyword `needs`.

    `information` takes the latter two, and gives Fisher's information on what is expected.

    The formulas are those of `scipy.stats`, whose checks of arguments would take a tenth of a small solve.
    """

    log_density: Callable[[Array, Array, Any], Array]
    information: Callable[[Array, Any], Array]
    needs: str | None
    lowest: float  # of what is expected
    highest: float

    @property
    def counts(self) -> bool:
        return self.lowest == 0


def _poisson(y: Array, mean: Array, _: None) -> Array:
    from scipy.special import gammaln, xlogy

    return np.asarray(xlogy(y, mean) - mean - gammaln(y + 1))


def _negative_binomial(y: Array, mean: Array, k: Array) -> Array:
    """With the variance mean + mean**2/k. This form keeps its digits where the mean is far below k."""
    from scipy.special import betaln, xlogy

    return np.asarray(xlogy(y, mean / (k + mean)) - k * np.log1p(mean / k) - betaln(k, y + 1) - np.log(k + y))


def _binomial(y: Array, share: Array, trials: Array) -> Array:
    from scipy.special import betaln, xlog1py, xlogy

    return np.asarray(xlogy(y, share) + xlog1py(trials - y, -share) - betaln(trials - y + 1, y + 1) - np.log1p(trials))


def _normal(y: Array, mean: Array, sd: Array) -> Array:
    return np.asarray(-0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)))


DISTRIBUTIONS = {
    "poisson": Distribution(_poisson, lambda mean, _: 1 / mean, None, 0, np.inf),
    "negative_binomial": Distribution(
        _negative_binomial, lambda mean, k: 1 / (mean + mean**2 / k), "dispersion", 0, np.inf
    ),
    "binomial": Distribution(_binomial, lambda share, trials: trials / (share * (1 - share)), "trials", 0, 1),
    "normal": Distribution(_normal, lambda _, sd: sd**-2, "sd", -np.inf, np.inf),
}
