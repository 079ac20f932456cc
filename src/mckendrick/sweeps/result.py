"""The result of a sweep, in memory or in a store."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..caching import cached_property
from ..extras import require
from ..io.text import FilePath
from ..named import NamedMapping
from . import layout
from .layout import OK, PENDING, POINT, STATUS, TIME
from .points import Points
from .store import Store
from .tables import Destination, write_csv

ROWS = 2**16  # in one part of a table


class SweepResult(NamedMapping[Array]):
    """``res["r0"]`` is an output: the axes of the points first, then time, then strata.

    The result of a stored sweep reads each output from the store when it is asked for.

    Attributes
    ----------
    points
        ``points.columns`` maps each swept parameter to its values or labels, or to its axis of a grid.
    t : ndarray of shape (times,), or None
        The times of the trajectories.
    dimensions : dict
        For each output, the names of its axes after those of the points.
    strata : dict
        The labels of each stratum that is among those.
    status : ndarray of str, in the shape of the points
        ``"ok"``, or why some output is NaN at that point: ``"pending"`` where a store is unfinished.

    Examples
    --------
    >>> mk.sweep(mk.models.seis(), {"beta": [0.002, 0.004]}, ["r0"])
    <SweepResult: r0 at 2 points in beta>
    """

    _noun = "output"

    def __init__(
        self,
        points: Points,
        t: Array | None,
        values: Mapping[str, Array],
        status: Array,
        dimensions: Mapping[str, tuple[str, ...]] | None = None,
        strata: layout.Strata | None = None,
    ) -> None:
        self.points, self.t, self.status, self._values, self.strata = points, t, status, values, dict(strata or {})
        self.dimensions = dict(dimensions or {name: (TIME,) * (x.ndim - status.ndim) for name, x in values.items()})

    __eq__, __hash__ = object.__eq__, object.__hash__

    def to_xarray(self) -> Any:
        """The outputs and `status` as labelled arrays. Those of a stored sweep are lazy, and may exceed memory.

        Returns
        -------
        xarray.Dataset
            The dimensions are the parameters of a grid, or else ``point``; and ``t`` and strata.

        Raises
        ------
        ImportError
            Without the extra ``store``.

        Examples
        --------
        >>> res = mk.sweep(mk.models.varicella(), mk.grid(p=[0, 0.5, 1], xi=[0.01, 0.1]), ["r0"])
        >>> res.to_xarray()["r0"].sel(xi=0.1).dims
        ('p',)
        """
        axes = layout.dimensions(self.points, self)
        variables = {layout.output_label(name): (axes + self.dimensions[name], x) for name, x in self.items()}
        coordinates = layout.coordinates(self.points, self.t, self, self.strata)
        return require("xarray", "store").Dataset(variables | {STATUS: (axes, self.status)}, coordinates)

    def to_pandas(self) -> Any:
        """The points, the outputs and `status` as a table.

        Returns
        -------
        pandas.DataFrame
            With a row for each point; with a trajectory or strata, for each point, time and label.

        Raises
        ------
        ImportError
            Without the extra ``store``.

        Examples
        --------
        >>> mk.sweep(mk.models.seis(), {"beta": [0.002, 0.004]}, ["r0"]).to_pandas()
            beta        r0 status
        0  0.002  2.598753     ok
        1  0.004  5.197505     ok
        """
        pandas = require("pandas", "store")
        return pandas.DataFrame(self._table(range(len(self.points)), *self._flat()))

    def to_csv(self, destination: Destination) -> None:
        """Write the table of `to_pandas` as CSV. It needs no extra, and may exceed memory.

        Parameters
        ----------
        destination : path or text file
            A file of that name is replaced. An open file stays open.

        Raises
        ------
        DataError
            If the file cannot be written.

        Examples
        --------
        >>> mk.sweep(mk.models.seis(), {"beta": [0.002, 0.004]}, ["r0"]).to_csv("r0.csv")
        >>> np.loadtxt("r0.csv", delimiter=",", skiprows=1, usecols=1).round(4)
        array([2.5988, 5.1975])
        """
        write_csv(destination, self._tables())

    def _flat(self) -> tuple[dict[str, Array], Array]:
        axes = len(self.points.shape)
        return {name: x.reshape(-1, *x.shape[axes:]) for name, x in self.items()}, self.status.ravel()

    def _tables(self) -> Iterator[dict[str, Array]]:
        """The columns of `to_pandas`, a part at a time."""
        (values, status), size = self._flat(), max(1, ROWS // math.prod(map(len, self._inner.values())))
        for start in range(0, len(status), size):
            part = slice(start, start + size)
            yield self._table(range(len(status))[part], {name: x[part] for name, x in values.items()}, status[part])

    @cached_property
    def _inner(self) -> dict[str, Array]:
        """The coordinates that some output has at one point."""
        found = layout.inner_coordinates(self.t, self.strata)
        return {axis: x for axis, x in found.items() if any(axis in own for own in self.dimensions.values())}

    def _table(self, span: range, values: Mapping[str, Array], status: Array) -> dict[str, Array]:
        sizes = {POINT: len(span)} | {axis: len(x) for axis, x in self._inner.items()}

        def column(x: Array, *axes: str) -> Array:
            shape = [size if axis in axes else 1 for axis, size in sizes.items()]
            return np.broadcast_to(x.reshape(shape), tuple(sizes.values())).ravel()

        table = self.points.table(span.start, span.stop)
        columns = {layout.parameter_label(name, self): column(x, POINT) for name, x in table.items()}
        columns |= {axis: column(x, axis) for axis, x in self._inner.items()}
        for name, x in values.items():
            columns[layout.output_label(name)] = column(x, POINT, *self.dimensions[name])
        return columns | {STATUS: column(status, POINT)}

    def counts(self) -> dict[str, int]:
        """How many points are ok, have failed, and are pending.

        Returns
        -------
        dict of int
            With the keys ``"ok"``, ``"failed"`` and ``"pending"``.

        Examples
        --------
        >>> mk.sweep(mk.models.seis(), {"beta": [0.002, 0.004]}, ["r0"]).counts()
        {'ok': 2, 'failed': 0, 'pending': 0}
        """
        good = int((self.status == OK).sum())
        return {OK: good, "failed": len(self.points) - good, PENDING: 0}

    def __repr__(self) -> str:
        size = f"{' x '.join(map(str, self.points.shape))} points in {', '.join(self.points.names)}"
        notes = "".join(f", {count} {word}" for word, count in self.counts().items() if count and word != OK)
        return f"<SweepResult: {', '.join(self)} at {size}{notes}>"


class StoredOutputs(Mapping[str, Array]):
    """Reads an output when it is asked for. Only the one read last stays in memory."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._last: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._last:
            self._last = {}  # freed before the next is read
            self._last = {name: self._store.read_all(self._store.labels[name])}
        return self._last[name]

    def __contains__(self, name: object) -> bool:
        return name in self._store.labels

    def __iter__(self) -> Iterator[str]:
        return iter(self._store.labels)

    def __len__(self) -> int:
        return len(self._store.labels)


class StoredResult(SweepResult):
    """The chunks that were finished when the store was last scanned."""

    def __init__(self, store: Store) -> None:
        self.points, self.t, self._store, self._values = store.points, store.t, store, StoredOutputs(store)
        self.dimensions, self.strata = store.dimensions, store.strata

    @cached_property
    def status(self) -> Array:  # type: ignore[override]
        return self._store.read_all(STATUS)

    def to_xarray(self) -> Any:
        require("xarray", "store")
        from .dataset import lazy_dataset

        return lazy_dataset(self._store)

    def _tables(self) -> Iterator[dict[str, Array]]:
        store = self._store
        for index in range(len(store.blocks)):
            values = {name: store.read(label, index) for name, label in store.labels.items()}
            yield self._table(store.blocks.span(index), values, store.read(STATUS, index))

    def counts(self) -> dict[str, int]:
        return self._store.tally().counts()


def open_sweep(path: FilePath) -> SweepResult:
    """The result in a store, as far as it is finished now. Other points are NaN, with the status ``"pending"``.

    Parameters
    ----------
    path : path
        The folder that was the `store` of a `sweep`.

    Returns
    -------
    SweepResult
        It reads each output from the store when that is asked for.

    Raises
    ------
    DataError
        If there is no store at `path`, or it is damaged or of a later format.
    ModelError
        If `path` is not a path.

    Examples
    --------
    >>> points = mk.grid(p=[0, 0.5, 1])
    >>> _ = mk.sweep(mk.models.varicella(), points, ["r0"], store="run.zarr", shard=(0, 2), chunk_size=1)
    >>> mk.open_sweep("run.zarr").status
    array(['ok', 'pending', 'ok'], dtype=object)
    """
    return StoredResult(Store(path))
