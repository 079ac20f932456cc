"""A sweep on disk, as a Zarr group. docs/cluster.md defines the format.

Zarr writes the metadata. The chunks are encoded here, because each must reach the disk before it takes its name,
which Zarr's own writer does not promise. A chunk is finished when every variable has its file, so no lock or
index is needed, and any number of processes may fill one store.
"""

from __future__ import annotations

import contextlib
import math
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DataError, McKendrickError, McKendrickWarning, ModelError
from ..extras import require
from ..io.text import FilePath
from ..version import __version__
from . import layout, record
from .blocks import Blocks
from .files import draft_of, drafted, explained, replacing
from .layout import OK, PENDING, POINT, STATUS, TIME
from .memory import require_memory
from .points import Grid, Points
from .study import Chunk, Study

FORMAT = 1  # the latest that this version reads
CHUNKS = 256  # aimed for, so that shards and workers have enough to share
FEW_CHUNKS = 32  # made even if each is too small to repay its overhead
MOST_CHUNKS = 10_000_000
LEVEL = 1  # of Zstandard: the fastest, since computed numbers hardly compress


class Store:
    """An existing store. `done` tells which chunks were finished when it was opened or last scanned."""

    def __init__(self, path: FilePath) -> None:
        self.path, zarr = _located(path), require("zarr", "store")
        if not os.path.isfile(self.path / "zarr.json"):
            found = "this exists, but is not the store of a sweep" if os.path.exists(self.path) else "there is no store"
            raise DataError(f"{path}: {found}")
        try:
            self._read_metadata(zarr.open_group(self.path, mode="r"))
        except McKendrickError:
            raise
        except Exception as problem:  # Zarr, its codecs and the JSON parser share no base class
            raise DataError(f"{path}: the store is damaged ({type(problem).__name__}: {problem})") from problem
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
        self.labels = {name: layout.output_label(name) for name in outputs}

        def coordinate(label: str) -> Array:
            if group[label].nchunks_initialized < group[label].nchunks:
                raise DataError(f"{self.path}: the store is damaged (the values of {label} are missing)")
            return group[label][...]

        status = group[STATUS]
        kind = Points if status.metadata.dimension_names == (POINT,) else Grid
        self.points = kind({x: coordinate(layout.parameter_label(x, outputs)) for x in self.attributes["parameters"]})
        self.t = coordinate(TIME) if TIME in group else None
        self.blocks = Blocks(self.points.shape, status.chunks)
        arrays = {label: group[label] for label in self.labels.values()}
        self._forms = {label: (x.shape[status.ndim :], np.dtype(x.dtype)) for label, x in arrays.items()}
        self._forms[STATUS] = (), np.dtype(object)

    @classmethod
    def for_study(cls, path: FilePath, study: Study, points: Points, chunk_size: int | None) -> Store:
        """The store of this study, which is created if there is none. That of another study is refused."""
        where, attributes = _located(path), record.describe(study)
        with explained(path, "create the store"):
            if not where.exists() or (where.is_dir() and not os.listdir(where)):
                blocks = Blocks.of_size(points.shape, chunk_size or _chunk_size(study, len(points)))
                if len(blocks) > MOST_CHUNKS:
                    raise ModelError(
                        f"{len(points):,} points make {len(blocks):,} chunks, and the limit is {MOST_CHUNKS:,}. "
                        f"Raise chunk_size, or sweep fewer points."
                    )
                _create(where, study, points, blocks, attributes)
        store = cls(path)
        if found := record.difference(store.attributes, attributes) or store._other_coordinates(points, study.t):
            raise DataError(f"{path} holds a different study ({found}). Choose another path, or delete that store.")
        if store.version != __version__ and not store.done.all():
            message = f"{path} was begun by mckendrick {store.version}, and is continued by {__version__}"
            warnings.warn(message, McKendrickWarning, stacklevel=4)
        return store

    def _other_coordinates(self, points: Points, t: Array | None) -> str | None:
        if type(points) is not type(self.points) or points.shape != self.points.shape:
            return f"points: {self.points} there, {points} here"
        for name, values in points.columns.items():
            if not record.same_numbers(self.points.columns[name], values):
                return f"the points have other values of {name}"
        same = record.same_numbers(() if self.t is None else self.t, () if t is None else t)
        return None if same else "the times t differ"

    def _file(self, label: str, index: int) -> Path:
        place = *self.blocks.place(index), *[0] * len(self._forms[label][0])
        return self.path / label / _key(place)

    def _encoded(self, label: str, index: int) -> bytes:
        with explained(file := self._file(label, index), "read the store"):
            return file.read_bytes()

    def scan(self) -> None:
        """Look for finished chunks, and for the drafts of processes that were killed."""
        files, self._stale = np.zeros(len(self.blocks), int), []
        for label, (shape, _) in self._forms.items():
            with explained(self.path / label, "read the store"):
                names = set(os.listdir(self.path / label))
            places = np.ndindex(*self.blocks.counts, *[1] * len(shape))
            files += np.fromiter((_key(place) in names for place in places), bool, len(files))
            self._stale += [self.path / label / name for name in names if drafted(name) in names]
        self.done = files == len(self._forms)

    def tidy(self) -> None:
        """Remove the drafts of whatever exists by now. Nobody needs those, not even a process that still runs."""
        self.scan()
        with contextlib.suppress(OSError):  # a finished store may be read-only
            for draft in self._stale:
                draft.unlink(missing_ok=True)
            for name in os.listdir(self.path.parent):
                if drafted(name) == self.path.name:
                    shutil.rmtree(self.path.parent / name, ignore_errors=True)

    def write(self, span: range, chunk: Chunk) -> None:
        from numcodecs import VLenUTF8, Zstd

        index, size = self.blocks.holding(span.start), math.prod(self.blocks.shape)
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
                        file.write(Zstd(LEVEL, checksum=True).encode(content))
                except FileNotFoundError:
                    if not target.exists():  # or else another process wrote it too, and tidied our draft away
                        raise

    def read(self, label: str, index: int) -> Array:
        """One chunk of a variable, as [point] or [point, time]."""
        from numcodecs import VLenUTF8, Zstd

        (shape, dtype), count = self._forms[label], len(self.blocks.span(index))
        if not self.done[index]:
            return np.array([PENDING] * count, object) if label == STATUS else np.full((count, *shape), np.nan, dtype)
        encoded = self._encoded(label, index)
        try:
            data = Zstd().decode(encoded)
            values = VLenUTF8().decode(data) if label == STATUS else np.frombuffer(data, dtype.newbyteorder("<"))
            return values.reshape(math.prod(self.blocks.shape), *shape)[:count]
        except (RuntimeError, ValueError, IndexError) as problem:
            file = self._file(label, index)
            raise DataError(f"{file} is damaged ({problem}). Delete that file and run the sweep again.") from problem

    def read_all(self, label: str) -> Array:
        shape, dtype = self._forms[label]
        size = len(self.points) * math.prod(shape) * dtype.itemsize
        require_memory(size, f"all of {label}", "Read it in parts through to_xarray().")
        whole = np.empty((len(self.points), *shape), dtype)
        for index in range(len(self.blocks)):
            span, values = self.blocks.span(index), self.read(label, index)
            if label == STATUS:
                values[values == OK] = OK  # one string for all, not one each
            whole[span.start : span.stop] = values
        return whole.reshape(self.points.shape + shape)

    def reasons(self, among: slice = slice(None)) -> Iterator[tuple[range, dict[int, str]]]:
        """The points of each finished chunk, and why some of them failed."""
        faultless = set()  # chunks in which nothing failed are the same bytes, which need decoding only once
        for index in filter(self.done.__getitem__, range(len(self.blocks))[among]):
            found = {}
            if (encoded := self._encoded(STATUS, index)) not in faultless:
                status = self.read(STATUS, index)
                found = {int(row): status[row] for row in np.flatnonzero(status != OK)}
                if not found:
                    faultless.add(encoded)
            yield self.blocks.span(index), found


def _key(place: tuple[int, ...]) -> str:
    """Zarr's name for a chunk."""
    return ".".join(map(str, ("c", *place)))


def _chunk_size(study: Study, points: int) -> int:
    """It cannot depend on the workers, who may differ from one shard or run to the next."""
    fewest, most = study.chunk_sizes
    return min(most, max(points // CHUNKS, min(fewest, -(-points // FEW_CHUNKS))))


def _located(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in str(path) or "\0" in str(path):
        raise ModelError(f'a store is given by the path of a folder, such as "run.zarr", not by {path!r}')
    return Path(os.path.realpath(os.path.expanduser(path)))


def _create(path: Path, study: Study, points: Points, blocks: Blocks, attributes: dict[str, Any]) -> None:
    """Build the store beside its place and move it there. Of several processes that try, the first wins."""
    zarr, draft = require("zarr", "store"), draft_of(path)
    try:
        draft.mkdir(parents=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Zarr (format 3|V3) specification")  # strings, consolidated metadata
            stamp = {"mckendrick_format": FORMAT, "mckendrick_version": __version__}
            _define(zarr.create_group(draft, zarr_format=3, attributes=stamp | attributes), study, points, blocks)
            zarr.consolidate_metadata(draft)
        for file in filter(Path.is_file, draft.rglob("*")):
            with open(file, "rb+") as opened:
                os.fsync(opened.fileno())
        os.replace(draft, path)
    except Exception:
        if not (path / "zarr.json").exists():  # the winner may also have tidied our draft away
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _define(group: Any, study: Study, points: Points, blocks: Blocks) -> None:
    from zarr.codecs import ZstdCodec

    def array(label: str, **options: Any) -> Any:
        if label in group:
            raise DataError(f"this file system ignores case, so it cannot tell {label} from another name. Rename one.")
        keys = {"name": "default", "separator": "."}
        return group.create_array(
            label, compressors=ZstdCodec(level=LEVEL, checksum=True), chunk_key_encoding=keys, **options
        )

    axes = layout.dimensions(points, study.outputs)
    for label, (axis, values) in layout.coordinates(points, study.t, study.outputs).items():
        options = {
            "chunks": (min(len(values), 2**20),),
            "dimension_names": [axis],
            "config": {"write_empty_chunks": True},
        }
        array(label, shape=values.shape, dtype=float, fill_value=np.nan, **options)[...] = values
    listed = [] if isinstance(points, Grid) else [layout.parameter_label(x, study.outputs) for x in points.names]
    variables: dict[str, tuple[tuple[int, ...], type, Any]] = {
        layout.output_label(name): (x.shape, x.dtype, x.dtype(np.nan)) for name, x in study.outputs.items()
    }
    for label, (shape, dtype, fill) in (variables | {STATUS: ((), str, PENDING)}).items():
        array(
            label,
            shape=points.shape + shape,
            chunks=blocks.shape + shape,
            dtype=dtype,
            fill_value=fill,
            dimension_names=axes + (TIME,) * len(shape),
            attributes={"coordinates": " ".join(listed)} if listed else {},
        )
