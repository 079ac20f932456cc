"""How data scatter around what a model expects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array

STIRLING_FROM = 100  # the first term that `_stirling` leaves out is then below 1e-17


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
    """With the variance mean + mean**2/k. This form keeps its digits as k grows, where it tends to Poisson's."""
    from scipy.special import gammaln, xlogy

    # log(Gamma(k + y)/Gamma(k)/k**y). For a large k the two gamma functions cancel, so Stirling's series is used.
    direct = gammaln(k + y) - gammaln(k) - y * np.log(k)
    series = (k + y - 0.5) * np.log1p(y / k) - y + _stirling(k + y) - _stirling(k)
    rising = np.where(k < STIRLING_FROM, direct, series)
    return np.asarray((xlogy(y, mean) - gammaln(y + 1)) + (rising - (k + y) * np.log1p(mean / k)))


def _stirling(x: Array) -> Array:
    """What log Gamma(x) has beyond Stirling's formula."""
    return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x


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
