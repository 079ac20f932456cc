"""What is wanted of a trajectory, whichever method follows it."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from ..lowering.form import size_of
from ..model.equations import Equations, Link
from ..model.expression import DENSITY, STATE, Node, postorder


class Request(NamedTuple):
    """The records of a run: the `observables`, the integrals over time of the `counters`, and then the probes.

    A probe is the lowest value over age of the rate of one of the `probed_links`.
    """

    observables: tuple[Node, ...]
    counters: tuple[Node, ...] = ()

    @classmethod
    def sizes(cls, equations: Equations, names: Iterable[str]) -> Request:
        """For the number of people in each of the compartments `names`."""
        return cls(tuple(size_of(equations, name) for name in names))

    @property
    def observed(self) -> int:
        """The number of records before the probes."""
        return len(self.observables) + len(self.counters)


@lru_cache(maxsize=64)
def probed_links(equations: Equations) -> tuple[Link, ...]:
    """The flows whose rate the state could turn negative."""
    return tuple(link for link in equations.links if link.rate.depends & STATE and not _plainly_positive(link.rate))


def _plainly_positive(rate: Node) -> bool:
    """Whether no state can make `rate` negative unless its coefficients are, which `RateCheck` looks for."""
    parts = postorder([rate], lambda x: not x.depends & (STATE | DENSITY))
    safe = ("add", "mul", "div", "ratio", "integral", "contact", "total", "density")
    return all(x.op in safe for x in parts if x.depends & (STATE | DENSITY)) and not any(
        x.op in ("sub", "neg") or (x.op == "constant" and x.data < 0) for x in parts
    )
