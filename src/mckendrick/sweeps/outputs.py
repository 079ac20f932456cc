"""What a sweep can report, and how users write it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ..arrays import Array
from ..errors import ModelError, suggestion
from ..inference.observed import Observed
from ..model.equations import Equations
from ..model.resolver import names_in
from ..results.quantities import WORDS

# The kinds of output. Those of the steady problem are computed in this order, the cheapest first.
THRESHOLDS, ENDEMIC, SPECTRAL = ("r0", "growth_rate"), "endemic", ("root", "stable")
STEADY = (*THRESHOLDS, ENDEMIC, *SPECTRAL)
COURSE, LIKELIHOOD = "course", "likelihood"
MOVING: dict[str, Callable[[Array], Array]] = {  # of an array [point, time, cell of the strata]
    COURSE: lambda series: series,
    "peak": lambda series: series.max(axis=1),
    "final": lambda series: series[:, -1],
}
EFFECTIVE = "r_effective"  # stands in place of an expression
_PREFIXED = re.compile(rf"\s*({ENDEMIC}|peak|final)\.(.*)", re.DOTALL)


class Output(NamedTuple):
    definition: str | tuple[Observed, ...]  # as the user gave it
    kind: str
    text: str  # the expression, if the kind takes one
    dimensions: tuple[str, ...] = ()  # at one point: time, then strata
    shape: tuple[int, ...] = ()

    @property
    def dtype(self) -> type:
        return complex if self.kind == "root" else float

    @property
    def data(self) -> tuple[Observed, ...]:
        return () if isinstance(self.definition, str) else self.definition

    @property
    def moving(self) -> bool:
        """Whether it needs a trajectory."""
        return self.kind in MOVING or any(x.t is not None for x in self.data)

    @property
    def steady(self) -> bool:
        """Whether it needs a steady state."""
        return self.kind in STEADY or any(x.t is None for x in self.data)

    @property
    def names(self) -> set[str]:
        """Those that its expressions use."""
        try:
            return set(names_in(self.text, "") if self.text else ()).union(*(x._names for x in self.data))
        except ModelError:  # `Computation` says what is wrong, unless this is the name of one stratum's compartment
            return set()


def named_outputs(outputs: Any) -> dict[str, Output]:
    """From a list of outputs, which name themselves, or from a mapping."""
    if not isinstance(outputs, Iterable):
        raise ModelError(f'outputs must be a list of names, such as ["r0"], or a dict, not {outputs!r:.80}')
    listed = [outputs] if isinstance(outputs, str) else outputs
    found = {}
    for name, definition in outputs.items() if isinstance(outputs, Mapping) else ((x, x) for x in listed):
        if isinstance(name, Observed):
            raise ModelError('an Observed needs a name as an output, as in outputs={"fit": data}')
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f'unknown output {name!r:.80}. An output and its name are text, such as "r0".')
        found[name] = _output(name, definition)
    if not found:
        raise ModelError('a sweep needs at least one output, such as outputs=["r0"]')
    return found


def _output(name: str, definition: Any) -> Output:
    if isinstance(definition, str):
        if definition in (*THRESHOLDS, *SPECTRAL):
            return Output(definition, definition, "")
        prefixed = _PREFIXED.fullmatch(definition)
        return Output(definition, prefixed[1], prefixed[2]) if prefixed else Output(definition, COURSE, definition)
    data = tuple(definition) if isinstance(definition, list | tuple) else (definition,)
    if not data or not all(isinstance(x, Observed) for x in data):
        raise ModelError(f"the output {name} must be text, an Observed or a list of those, not {definition!r:.80}")
    return Output(data, LIKELIHOOD, "")


def check_spelling(output: Output, equations: Equations) -> None:
    """An output that is one unknown word may be a slip for a keyword, which the parser would not suggest."""
    words = [*equations.strata.names, *WORDS, EFFECTIVE]
    if re.fullmatch(r"[^\W\d][\w.]*", output.text) and output.text not in (*words, *equations.scope, "pi"):
        prefixes = ("", "peak.", "final.", f"{ENDEMIC}.")
        known = [*THRESHOLDS, *SPECTRAL, *(prefix + x for prefix in prefixes for x in words)]
        hint = suggestion(output.definition, known) or (
            " Known: r0, growth_rate, endemic.X, root, stable, X, peak.X, final.X, where X is a compartment, an "
            f"expression or {EFFECTIVE}."
        )
        raise ModelError(f"unknown output {output.definition!r}.{hint}")
