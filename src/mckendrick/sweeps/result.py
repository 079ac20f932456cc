"""The result of a sweep."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ..arrays import Array
from ..errors import unknown
from .points import Points

OK = "ok"


class SweepResult(Mapping[str, Array]):
    """``res["r0"]`` is an output: the axes of the points first, then time.

    Attributes
    ----------
    points
        ``points.columns`` maps each swept parameter to its values, or to its axis of a grid.
    t : ndarray or None
    status : ndarray of str
        ``"ok"``, or why some output is NaN at that point.

    Examples
    --------
    >>> mk.sweep(mk.models.seis(), {"beta": [0.002, 0.004]}, ["r0"])
    <SweepResult: r0 at 2 points in beta>
    """

    def __init__(self, points: Points, t: Array | None, values: Mapping[str, Array], status: Array) -> None:
        self.points, self.t, self.status, self._values = points, t, status, values

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise unknown("output", name, self._values)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    def __repr__(self) -> str:
        failed = int((self.status != OK).sum())
        size = f"{' x '.join(map(str, self.points.shape))} points in {', '.join(self.points.names)}"
        return f"<SweepResult: {', '.join(self)} at {size}{f', {failed} failed' * bool(failed)}>"
