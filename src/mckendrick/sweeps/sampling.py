"""Points spread evenly over ranges of the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array, is_number
from ..errors import ModelError, unknown
from ..model.arguments import as_mapping
from .memory import require_memory
from .points import whole_number

METHODS = ("sobol", "lhs")


def sample(
    n: int, seed: int, ranges: Mapping[str, Any] | None = None, *, method: str = "sobol", **named: Any
) -> dict[str, Array]:
    """`n` points for `sweep`, from a scrambled Sobol sequence or a Latin hypercube.

    Parameters
    ----------
    n : int
        A Sobol design is best balanced if this is a power of 2.
    seed : int
        The same seed gives the same points, so that a stored sweep can go on.
    ranges, **named : tuple or distribution
        For each parameter ``(low, high)``, ``(low, high, "log")`` or a frozen distribution of `scipy.stats`.
        The mapping serves for a parameter with the name of an argument, such as ``n``.
    method : {"sobol", "lhs"}
        A scrambled Sobol sequence, or a Latin hypercube.

    Returns
    -------
    dict of ndarray
        For each parameter its values, of shape (n,).

    Raises
    ------
    ModelError
        If there is no range, one is wrong or given twice, or the points would not fit in memory.

    Examples
    --------
    >>> points = mk.sample(8, seed=1, p=(0, 1), xi=(0.001, 0.1, "log"))
    >>> np.sort(np.floor(8 * points["p"]))
    array([0., 1., 2., 3., 4., 5., 6., 7.])
    """
    n, generator = whole_number(n, "n"), np.random.default_rng(whole_number(seed, "seed", 0))
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    given = as_mapping(ranges, "ranges")
    for name in given.keys() & named.keys():
        raise ModelError(f"the range of {name} is given twice")
    quantiles = {name: _quantile(name, x) for name, x in (given | named).items()}
    if not quantiles:
        raise ModelError("sample needs at least one range, as in beta=(0.1, 0.5)")
    require_memory(32 * n * len(quantiles), "the sample", "A grid takes none.")

    from scipy.stats import qmc

    if method == "sobol":
        unit = qmc.Sobol(len(quantiles), bits=52, seed=generator).random_base2((n - 1).bit_length())[:n]
    else:
        unit = qmc.LatinHypercube(len(quantiles), seed=generator).random(n)
    return {name: quantile(x) for (name, quantile), x in zip(quantiles.items(), unit.T, strict=True)}


def _quantile(name: str, given: Any) -> Callable[[Array], Array]:
    if hasattr(given, "ppf") and not callable(given):  # one that is not frozen is callable
        if np.shape(median := given.ppf(0.5)) != () or not np.isfinite(median):
            raise ModelError(f"the distribution of {name} needs one valid value for each of its parameters")
        return given.ppf
    parts = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []
    logarithmic = len(parts) == 3 and isinstance(parts[2], str) and parts[2] == "log"
    if len(parts) != 2 + logarithmic or not all(map(is_number, parts[:2])):
        forms = '(low, high), (low, high, "log") or a frozen distribution'
        raise ModelError(f"the range of {name} must be {forms}, not {given!r:.80}")
    low, high = parts[:2]
    if not -1e300 < low < high < 1e300:
        raise ModelError(f"the range of {name} must be finite and rise, but goes from {low} to {high}")
    if not logarithmic:
        return lambda x: low + (high - low) * x
    if low <= 0:
        raise ModelError(f"the range of {name} is logarithmic, so it must start above 0, not at {low}")
    return lambda x: np.exp(math.log(low) * (1 - x) + math.log(high) * x)
