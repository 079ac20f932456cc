"""Tables that list bands within bands: subtotals such as 0-14, or a choice of open bands of which one is filled in."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence

from .ages import Label


def finest(labels: Sequence[Label], has_value: Callable[[Label], bool]) -> tuple[list[Label], list[Label]]:
    """The most bands with values that cover all the ages once, and the subtotals that span several of them.

    Any other band with a value stays among the first, so that its overlap is reported. So does every band if there is
    no such cover.
    """
    starts = sorted({label.band.lower for label in labels})
    following = dict(itertools.pairwise([*starts, math.inf]))

    def ends(label: Label) -> tuple[float, ...]:
        return label.band.ends or (following[label.band.lower],)

    oldest = max((ends(label)[0] for label in labels), default=0)
    best: dict[float, tuple[int, Label, float | None]] = {}  # from each age on: the bands, the first, and its end
    for label in sorted(filter(has_value, labels), key=lambda label: -label.band.lower):
        ways: list[tuple[int, float | None]] = [
            (best[end][0] + 1, end) for end in ends(label) if end in best and end > label.band.lower
        ]
        if ends(label)[-1] >= oldest:
            ways.append((1, None))
        for count, end in ways:
            if count > best.get(label.band.lower, (0,))[0]:
                best[label.band.lower] = count, label, end
    if not starts or starts[0] not in best:
        return list(labels), []
    cover, edges, age = set(), [], starts[0]
    while age is not None:
        edges.append(age)
        _, label, age = best[age]  # type: ignore[assignment]
        cover.add(id(label))
    kept, subtotals = [], []
    for label in filter(has_value, labels):
        spans = bisect.bisect_left(edges, ends(label)[0]) > bisect.bisect_right(edges, label.band.lower)
        (subtotals if spans and id(label) not in cover else kept).append(label)
    return kept, subtotals
