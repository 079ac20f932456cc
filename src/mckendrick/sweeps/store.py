"""A sweep on disk, as a Zarr group. docs/cluster.md defines the format.

Zarr writes the metadata. The chunks are encoded here, because each must reach the disk before it takes its name,
which Zarr's own writer does not promise. A chunk is finished when every variable has its file and none is empty, so
no lock or index is needed, and any number of processes may fill one store.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..caching import cached_property
from ..errors import DataError, McKendrickError, ModelError
from ..extras import require
from ..io.text import FilePath
from . import history, layout, record
from .blocks import Blocks
from .computation import Chunk
from .files import drafted, explained, replacing
from .layout import OK, PENDING, POINT, STATUS, TIME
from .matching import ABSENT, Match
from .memory import require_memory
from .points import Grid, Points
from .report import Tally

FORMAT = 2  # the latest that this version reads
COMPRESSION = 1  # Zstandard's fastest level, since computed numbers hardly compress


class Store:
    """An existing store. `done` tells which chunks were finished when it was opened or last scanned.

    A store that has grown keeps its `earlier` self until it is finished, and an unfinished chunk reads what that has.
    `root` is the store that such an earlier one belongs to.
    """

    def __init__(self, path: FilePath, root: Path | None = None) -> None:
        self.path, self._root = located(path), root
        while True:
            with explained(path, "open the store"):
                revision = history.settle(self.path)
            try:
                self._open(path)
                return
            except DataError:
                if history.latest(self.path) == revision:  # or else it was defined anew while we read
                    raise

    def _open(self, name: FilePath) -> None:
        zarr = require("zarr", "store")
        if not os.path.isfile(self.path / history.METADATA):
            found = "this exists, but is not the store of a sweep" if os.path.exists(self.path) else "there is no store"
            raise DataError(f"{name}: {found}")
        try:
            self._read_metadata(zarr.open_group(self.path, mode="r"))
        except McKendrickError:
            raise
        except Exception as problem:  # Zarr, its codecs and the JSON parser share no base class
            raise DataError(f"{name}: the store is damaged ({type(problem).__name__}: {problem})") from problem
        root = self._root or self.path
        self.earlier: Store | None = None
        with contextlib.suppress(DataError):  # it is gone, or too damaged to spare any work
            self.earlier = Store(history.revision(root, self.revision) / history.EARLIER, root)
        self.levels = history.levels(root)
        self.scan()

    def _read_metadata(self, group: Any) -> None:
        self.attributes = dict(group.attrs)
        number = self.attributes.get("mckendrick_format")
        if number is None:
            raise DataError(f"{self.path}: this is a Zarr group, but not the store of a sweep")
        if number > FORMAT:
            found = f"the store has format {number}, but this version reads up to {FORMAT}"
            raise DataError(f"{self.path}: {found}. Upgrade mckendrick.")
        record.difference(self.attributes, self.attributes)  # reads all of the record, so that damage shows here
        self.version, outputs = self.attributes["mckendrick_version"], self.attributes["outputs"]
        self.revision = int(self.attributes.get("mckendrick_revision", 0))
        self.labels = {name: layout.array_name(name) for name in outputs}
        self.strata = record.addition(self.attributes, "strata")

        def coordinate(label: str) -> Array:
            if group[label].nchunks_initialized < group[label].nchunks:
                raise DataError(f"{self.path}: the store is damaged (the values of {label} are missing)")
            values: Array = group[label][...]
            return values if values.dtype == float else values.astype(object)

        status = group[STATUS]
        kind = Points if status.metadata.dimension_names == (POINT,) else Grid
        columns: dict[str, Any] = {
            x: coordinate(layout.parameter_label(x, outputs)) for x in self.attributes["parameters"]
        }
        columns |= {
            x: dict.fromkeys(columns[x]) for x in record.addition(self.attributes, "choices")
        }  # a study has those
        self.points = kind(columns, record.addition(self.attributes, "labels"))
        self.t = coordinate(TIME) if TIME in group else None
        self.blocks = Blocks(self.points.shape, status.chunks)
        arrays = {label: group[label] for label in self.labels.values()}
        self.forms = {label: (x.shape[status.ndim :], np.dtype(x.dtype)) for label, x in arrays.items()}
        self.dimensions = {name: arrays[x].metadata.dimension_names[status.ndim :] for name, x in self.labels.items()}
        self.forms[STATUS] = (), np.dtype(object)

    def _superseded(self) -> bool:
        """Whether the store has grown since it was opened, after which the names of chunks mean other points."""
        return history.revision(self.path, self.revision + 1).exists()

    def _require_current(self) -> None:
        if self._superseded():
            raise DataError(f"{self.path}: another run has given the store more outputs or points. Go on with those.")

    def _file(self, label: str, index: int) -> Path:
        place = *self.blocks.place(index), *[0] * len(self.forms[label][0])
        return self.path / label / _key(place)

    def scan(self) -> None:
        """Look for finished chunks, and for the drafts of processes that were killed."""
        files, self._stale = np.zeros(len(self.blocks), int), []
        for label, (shape, _) in self.forms.items():
            with explained(self.path / label, "read the store"), os.scandir(self.path / label) as entries:
                sizes = {x.name: 0 if drafted(x.name) else x.stat().st_size for x in entries}
            places = np.ndindex(*self.blocks.counts, *[1] * len(shape))
            files += np.fromiter((sizes.get(_key(place), 0) > 0 for place in places), bool, len(files))
            self._stale += [self.path / label / name for name in sizes if drafted(name) in sizes]
        self._require_current()
        self.done = files == len(self.forms)

    def verify(self, indices: Iterable[int]) -> list[Path]:
        """The files of these chunks that fail their checksum. Their chunks count as unfinished from now on."""
        damaged, sources = [], set()
        for index in indices:
            for label in self.forms if self.done[index] else ():
                try:
                    self._decoded(label, index)
                except DataError:
                    self._require_current()
                    damaged.append(self._file(label, index))
                    self.done[index] = False
            if self.earlier and not self.done[index]:
                points = self._in_earlier(np.array(self.blocks.span(index)))
                sources.update(np.unique(self.earlier.blocks.holding(points[points != ABSENT])).tolist())
        return damaged + (self.earlier.verify(sorted(sources)) if self.earlier else [])

    def tidy(self) -> None:
        """Remove the drafts of whatever exists by now. Nobody needs those, not even a process that still runs."""
        self.scan()
        with contextlib.suppress(OSError):  # a finished store may be read-only
            for draft in self._stale:
                draft.unlink(missing_ok=True)
            history.tidy(self.path, self.revision if self.done.all() else 0)

    def record_levels(self, levels: set[str]) -> None:
        with explained(self.path, "write to the store"):
            for level in levels - self.levels:
                history.mark_level(self.path, level)
        self.levels |= levels

    def write(self, span: range, chunk: Chunk) -> None:
        from numcodecs import VLenUTF8, Zstd

        index, size = int(self.blocks.holding(span.start)), math.prod(self.blocks.shape)
        status = np.array([OK] * len(span) + [PENDING] * (size - len(span)), object)
        for row, reason in chunk.reasons.items():
            status[row] = reason
        contents = {}
        for name, values in chunk.values.items():
            contents[self.labels[name]] = np.full((size, *values.shape[1:]), np.nan, values.dtype.newbyteorder("<"))
            contents[self.labels[name]][: len(span)] = values  # Zarr pads the last chunk along an axis
        contents[STATUS] = VLenUTF8().encode(status)  # last, so that a reader who sees "ok" finds the values
        with explained(self.path, "write to the store", "Finished chunks are kept: run again to go on."):
            for label, content in contents.items():
                target = self._file(label, index)
                try:
                    with replacing(target, "wb") as file:
                        file.write(Zstd(COMPRESSION, checksum=True).encode(content))
                        self._require_current()  # if it grows after this, the draft moves away with its folder
                except FileNotFoundError:
                    self._require_current()
                    if not target.exists():  # or else another process wrote it too, and tidied our draft away
                        raise

    def _decoded(self, label: str, index: int) -> Array:
        from numcodecs import VLenUTF8, Zstd

        (shape, dtype), file = self.forms[label], self._file(label, index)
        with explained(file, "read the store"):
            encoded = file.read_bytes()
        self._require_current()
        try:
            data = Zstd().decode(encoded)
            values = VLenUTF8().decode(data) if label == STATUS else np.frombuffer(data, dtype.newbyteorder("<"))
            return values.reshape(math.prod(self.blocks.shape), *shape)[: len(self.blocks.span(index))]
        except (RuntimeError, ValueError, IndexError, MemoryError) as problem:  # a damaged header may ask for any size
            raise DataError(f"{file} is damaged ({problem}). Run the sweep again to replace it.") from problem

    def _blank(self, label: str, count: int) -> Array:
        shape, dtype = self.forms[label]
        return np.array([PENDING] * count, object) if label == STATUS else np.full((count, *shape), np.nan, dtype)

    @cached_property
    def _in_earlier(self) -> Match:
        assert self.earlier
        return Match(self.points, self.earlier.points)

    @cached_property
    def _later(self) -> tuple[Store, Match]:
        later = Store(self.path)
        return later, Match(self.points, later.points)

    def known(self, points: Array) -> Array:
        """How many outputs are there at each of these points. That tells which, since outputs are only ever added."""
        counts = np.where(self.done[self.blocks.holding(points)], len(self.labels), 0)
        if self.earlier:
            there = self._in_earlier(points)
            sought = (counts == 0) & (there != ABSENT)
            counts[sought] = self.earlier.known(there[sought])
        return counts

    def held(self, label: str, index: int) -> Array:
        """As `read`, but the status of a point that lacks some outputs is that of the others."""
        span = self.blocks.span(index)
        try:
            if self.done[index]:
                return self._decoded(label, index)
            values = self._blank(label, len(span))
            if self.earlier and label in self.earlier.forms:
                there = self._in_earlier(np.array(span))
                values[there != ABSENT] = self.earlier._take(label, there[there != ABSENT])
            return values
        except DataError:
            if self._superseded():
                later, match = self._later
                return later._take(label, match(np.array(span)))
            if not self.done[index] and self._file(STATUS, index).exists():  # finished since, and `earlier` removed
                return self._decoded(label, index)
            raise

    def _take(self, label: str, points: Array) -> Array:
        values = self._blank(label, len(points))
        for index, among, rows in self.blocks.grouped(points):
            values[among] = self.held(label, index)[rows]
        return values

    def read(self, label: str, index: int) -> Array:
        """One chunk of a variable, with the points on its first axis."""
        values = self.held(label, index)
        if label == STATUS and self.earlier and not self.done[index]:
            values[self.known(np.array(self.blocks.span(index))) < len(self.labels)] = PENDING
        return values

    def read_all(self, label: str) -> Array:
        shape, dtype = self.forms[label]
        size = len(self.points) * math.prod(shape) * dtype.itemsize
        require_memory(size, f"all of {label}", "Read it in parts through to_xarray().")
        whole = np.empty((len(self.points), *shape), dtype)
        for index in range(len(self.blocks)):
            span, values = self.blocks.span(index), self.read(label, index)
            if label == STATUS:
                values[values == OK] = OK  # one string for all, not one each
            whole[span.start : span.stop] = values
        return whole.reshape(self.points.shape + shape)

    def tally(self, indices: Iterable[int] | None = None) -> Tally:
        """The finished and the failed points of these chunks, by default of all."""
        tally = Tally(self.points)
        for index in range(len(self.blocks)) if indices is None else indices:
            if self.done[index] or self.earlier:
                status = self.read(STATUS, index)
                others = {int(row): status[row] for row in np.flatnonzero(status != OK)}
                reasons = {row: why for row, why in others.items() if why != PENDING}
                tally.add(self.blocks.span(index), reasons, len(others) - len(reasons))
        return tally


def _key(place: tuple[int, ...]) -> str:
    """Zarr's name for a chunk."""
    return ".".join(map(str, ("c", *place)))


def located(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in str(path) or "\0" in str(path):
        raise ModelError(f'a store is given by the path of a folder, such as "run.zarr", not by {path!r}')
    return Path(os.path.realpath(os.path.expanduser(path)))
