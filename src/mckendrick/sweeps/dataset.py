"""A store as a lazy `xarray.Dataset`. This module needs xarray.

`xarray.open_zarr` would not do. It reads a lost chunk as NaN beside the status "ok", and gives `status` a type of
string that xarray cannot mask, join or save.
"""

from __future__ import annotations

import json
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from ..arrays import Array
from . import layout
from .store import Store


class _StoredArray(xarray.backends.BackendArray):
    def __init__(self, store: Store, label: str) -> None:
        shape, self.dtype = store.forms[label]
        self.store, self.label, self.shape = store, label, store.points.shape + shape

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> Array:
        """`key` has a number, a slice or an array for each axis."""
        chosen = [np.arange(*x.indices(n)) if isinstance(x, slice) else x for x, n in zip(key, self.shape, strict=True)]
        whole, places = self.store.points.shape, [np.atleast_1d(x).astype(int) for x in chosen]
        points, inner = np.ravel_multi_index(np.ix_(*places[: len(whole)]), whole).ravel(), places[len(whole) :]
        values = np.empty((len(points), *map(len, inner)), self.dtype)
        for index, among, rows in self.store.blocks.grouped(points):
            values[among] = self.store.read(self.label, index)[np.ix_(rows, *inner)]
        if self.label == layout.STATUS:
            values[values == layout.OK] = layout.OK  # one string for all, not one each
        return values.reshape([len(x) for x in chosen if np.ndim(x)])


class _Backend(xarray.backends.BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        store: Store = filename_or_obj
        axes, variables = layout.dimensions(store.points, store.labels), {}
        stored = {layout.output_label(name): (x, store.dimensions[name]) for name, x in store.labels.items()}
        for label, (name, inner) in (stored | {layout.STATUS: (layout.STATUS, ())}).items():
            chunks = dict(zip(axes + inner, store.blocks.shape + store.forms[name][0], strict=True))
            array = indexing.LazilyIndexedArray(_StoredArray(store, name))
            variables[label] = xarray.Variable(tuple(chunks), array, encoding={"preferred_chunks": chunks})
        # netCDF 3 has no lists of strings
        attributes = {key: json.dumps(x) if isinstance(x, list) else x for key, x in store.attributes.items()}
        if store.levels:
            attributes["mckendrick_simd"] = " ".join(sorted(store.levels))
        return xarray.Dataset(
            variables, layout.coordinates(store.points, store.t, store.labels, store.strata), attributes
        )


def lazy_dataset(store: Store) -> xarray.Dataset:
    """The outputs are Dask arrays if Dask is installed. `status` is not: xarray could not join it to one in memory."""
    source: Any = store
    plain = xarray.open_dataset(source, engine=_Backend)
    if not find_spec("dask"):
        return plain
    return xarray.open_dataset(source, engine=_Backend, chunks={}).assign({layout.STATUS: plain[layout.STATUS]})
