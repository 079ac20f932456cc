"""Strata: named axes such as sex or place, and the parameter `By` that has a value for each of their labels."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .. import limits
from ..arrays import Array, is_number
from ..errors import ModelError, unknown, within
from .arguments import as_list, as_mapping, checked_value, labelled
from .tables import Bands, Table

Label = str | int
Axes = tuple[str, ...]  # some of a model's strata, in its order
Size = TypeVar("Size", float, Array)
Value = TypeVar("Value")
_SHOWN = 6  # values or labels in one line of print


def _checked_labels(labels: object, what: str) -> tuple[Label, ...]:
    """Labels are told apart by their text, which is all that the keys of a TOML table keep."""
    found: dict[str, Label] = {}
    for label in as_list(labels, what, limits.LABELS):
        if isinstance(label, bool) or not isinstance(label, str | numbers.Integral):
            raise ModelError(f"{what} must be text or whole numbers, not {label!r:.80}")
        if str(label) in found:
            raise ModelError(f"{what} hold {label!r} twice")
        found[str(label)] = str(label) if isinstance(label, str) else int(label)
    if not found:
        raise ModelError(f"there are no {what}")
    return tuple(found.values())


def checked_strata(strata: object) -> dict[str, tuple[Label, ...]]:
    given = as_mapping(strata, "strata")
    limits.require(len(given), limits.STRATA, "strata")
    return {name: _checked_labels(labels, f"labels of the stratum {name}") for name, labels in given.items()}


def abridged(items: Sequence[str]) -> str:
    return ", ".join(items if len(items) <= _SHOWN else [*items[: _SHOWN - 2], "...", items[-1]])


class By(Table):
    """A value for each label of a stratum. It serves as a parameter, as a rate, and in `initial` or `at`.

    Parameters
    ----------
    stratum : str
        The name of one of the model's strata.
    values : list or mapping
        In the order of the stratum's labels, or by label. Each is anything that a parameter may be, also another
        `By`. A table such as that of `read_population` gives the value of each of its bands.

    Raises
    ------
    ModelError
        If a value cannot be a parameter. The labels are checked when the `Model` is built.

    Examples
    --------
    >>> mk.By("sex", {"f": 0.8, "m": mk.By("risk", [0.6, "2*b"])})
    <By sex: f: 0.8, m: <By risk: 0.6, 2*b>>
    """

    kind = "by"
    fields = ("stratum", "values")
    stratum: str
    _labels: tuple[str, ...] | None
    _entries: tuple[Any, ...]

    def __init__(self, stratum: str, values: Any) -> None:
        if not isinstance(stratum, str):
            raise ModelError(f'By takes the name of a stratum first, as in By("sex", [1, 2]), not {stratum!r:.80}')
        values, labels = values.values if isinstance(values, Bands) else labelled(values, f"By {stratum}"), None
        if isinstance(values, Mapping):
            labels = tuple(map(str, _checked_labels(values.keys(), f"labels of By {stratum}")))
            values = values.values()
        entries = as_list(values, f"values of By {stratum}", limits.LABELS)
        checked = []
        for label, x in zip(labels or itertools.count(1), entries, strict=False):
            if isinstance(x, list | tuple | Mapping) or np.ndim(x) > 0:
                raise ModelError(f"By {stratum}: value {label} holds several values. Make it another By, or Bands.")
            checked.append(checked_value(x, f"By {stratum}: value {label}"))
        super().__init__(stratum=stratum, _labels=labels, _entries=tuple(checked))

    @property
    def values(self) -> list[Any] | dict[str, Any]:
        """The values as they were given: a list, or a dict by label."""
        return dict(zip(self._labels, self._entries, strict=True)) if self._labels else list(self._entries)

    @property
    def _content(self) -> tuple[object, ...]:
        return self.kind, self.stratum, self._labels, tuple((type(x), x) for x in self._entries)

    def to_dict(self) -> dict[str, Any]:
        """The values as plain data, in the form that `Model.from_dict` reads.

        Returns
        -------
        dict
            With the `kind` of the table and its arguments.

        Examples
        --------
        >>> mk.By("sex", [1, "b"]).to_dict()
        {'kind': 'by', 'stratum': 'sex', 'values': [1.0, 'b']}
        """
        plain = [x.to_dict() if isinstance(x, Table) else x for x in self._entries]
        values = dict(zip(self._labels, plain, strict=True)) if self._labels else plain
        return {"kind": self.kind, "stratum": self.stratum, "values": values}

    def __repr__(self) -> str:
        texts = [f"{x:g}" if is_number(x) else getattr(x, "__name__", None) or str(x) for x in self._entries]
        if self._labels:
            texts = [f"{label}: {text}" for label, text in zip(self._labels, texts, strict=True)]
        return f"<By {self.stratum}: {abridged(texts)}>"


def plain_values(values: Iterable[Any]) -> Iterator[Any]:
    """`values`, with the entries of each `By` in its place."""
    for value in values:
        yield from plain_values(value._entries) if isinstance(value, By) else [value]


class Compartment(NamedTuple):
    """As the user declared it."""

    name: str
    clock: str | None
    axes: Axes

    def __str__(self) -> str:
        indices = ", ".join(filter(None, (self.clock, *self.axes)))
        return f"{self.name}({indices})" if indices else self.name


class Strata:
    """A model's strata, and the *members* into which they divide its compartments.

    The members of ``S(sex, risk)`` are ``S[f, low]`` and so on, with the last stratum running fastest. They are the
    compartments that solvers see. A compartment without strata is its own only member.
    """

    def __init__(self, labels: Mapping[str, tuple[Label, ...]], compartments: Sequence[Compartment]) -> None:
        self.labels = dict(labels)
        self.declared = {x.name: x for x in compartments}
        count = sum(math.prod(self.shape(x.axes)) for x in compartments)
        limits.require(count, limits.MEMBERS, "compartments when each stratum counts", " Merge some labels.")
        self._positions = {name: {str(x): i for i, x in enumerate(own)} for name, own in labels.items()}
        self._members: dict[str, list[str]] = {}
        self.owner: dict[str, Compartment] = {}  # of each member
        self.cell: dict[str, dict[str, int]] = {}  # the place of each member along its strata
        for x in compartments:
            cells = list(self.cells(x.axes))
            self._members[x.name] = [self.member(x.name, cell) for cell in cells]
            self.owner |= dict.fromkeys(self._members[x.name], x)
            self.cell |= zip(self._members[x.name], cells, strict=True)
        if len(self.owner) < count:
            raise ModelError("commas in the labels give two strata the same name. Use another mark.")

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(len(self.labels[name]) for name in axes)

    def ordered(self, *groups: Collection[str]) -> Axes:
        """The strata that are in any of `groups`."""
        return tuple(name for name in self.labels if any(name in group for group in groups))

    def cells(self, axes: Axes) -> Iterator[dict[str, int]]:
        return (dict(zip(axes, index, strict=True)) for index in itertools.product(*map(range, self.shape(axes))))

    def member(self, name: str, cell: Mapping[str, int]) -> str:
        """The member of a declared compartment that lies in `cell`, which may have further strata."""
        axes = self.declared[name].axes
        return f"{name}[{', '.join(str(self.labels[x][cell[x]]) for x in axes)}]" if axes else name

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self.declared or name in self.owner)

    @property
    def names(self) -> list[str]:
        """All that results can be asked for: the declared compartments, and then their members."""
        return list(self.declared | self.owner)

    def stacked(self, axes: Axes, values: Iterable[Array] | Array) -> Array:
        """An array for each cell of `axes`, as one array with those axes last."""
        result = np.moveaxis(np.array(list(values)), 0, -1)
        return result.reshape(result.shape[:-1] + self.shape(axes))

    def compartment(self, name: str) -> Compartment:
        """A declared compartment, or one member as a compartment without strata."""
        if name not in self:
            raise unknown("compartment", name, self.owner if "[" in str(name) else self.declared)
        return self.declared.get(name) or Compartment(name, self.owner[name].clock, ())

    def members(self, *names: str) -> list[str]:
        """Those of declared compartments. A member stands for itself."""
        return [member for name in names for member in self._members.get(name, [name])]

    def nested(self, name: str, values: Mapping[str, Value], join: Callable[[str, list[Value]], Value]) -> Value:
        """The `values` of a compartment's members as one, which `join` makes of those along one stratum."""
        level = [values[member] for member in self._members[name]]
        for stratum in reversed(self.declared[name].axes):
            count = len(self.labels[stratum])
            level = [join(stratum, level[i : i + count]) for i in range(0, len(level), count)]
        return level[0]

    def sums(self, sizes: Mapping[str, Size]) -> dict[str, Size]:
        """The size of each declared compartment, from those of the members."""
        return {name: sum((sizes[x] for x in rest), sizes[first]) for name, (first, *rest) in self._members.items()}

    def require(self, stratum: object) -> None:
        if not isinstance(stratum, str) or stratum not in self.labels:
            raise unknown("stratum", stratum, self.labels)

    def position(self, stratum: str, label: Label) -> int:
        if str(label) not in self._positions[stratum]:
            raise unknown(f"label of the stratum {stratum}:", label, self._positions[stratum])
        return self._positions[stratum][str(label)]

    def in_order(self, by: By, place: str) -> Sequence[Any]:
        """The values of `by`, one for each label of its stratum."""
        with within(place):
            self.require(by.stratum)
            labels = self._positions[by.stratum]
            if by._labels is None:
                if len(by._entries) != len(labels):
                    raise ModelError(f"By has {len(by._entries)} values for the {len(labels)} labels of {by.stratum}")
                return by._entries
            given = {self.position(by.stratum, x): value for x, value in zip(by._labels, by._entries, strict=True)}
            if missing := [label for label, i in labels.items() if i not in given]:
                raise ModelError(f"By has no value for {by.stratum} {abridged(missing)}")
            return [given[i] for i in range(len(labels))]
