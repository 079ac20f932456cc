"""The store of a study: made if there is none, enlarged if the study has grown, and refused if it is another's."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import kernels
from ..errors import DataError, McKendrickWarning, ModelError
from ..extras import require
from ..io.text import FilePath
from ..version import __version__
from . import history, layout, record
from .blocks import Blocks
from .files import explained
from .growth import has_grown
from .layout import PENDING, STATUS
from .points import Grid, Points
from .store import COMPRESSION, FORMAT, Store, located
from .study import Study

CHUNKS = 256  # aimed for, so that a kill loses little and later shards have enough to share
FEW_CHUNKS = 32  # made even if each is too small to repay its overhead
CHUNKS_A_SHARD = 4  # at least, so that no shard has over a quarter more chunks than another
MOST_CHUNKS = 10_000_000


def store_for(path: FilePath, study: Study, points: Points, chunk_size: int | None, shards: int) -> Store:
    where, attributes = located(path), record.describe(study)

    def builder(revision: int) -> history.Builder:
        blocks = Blocks.of_size(points.shape, chunk_size or _chunk_size(study, len(points), shards))
        if len(blocks) > MOST_CHUNKS:
            raise ModelError(
                f"{len(points):,} points make {len(blocks):,} chunks, and the limit is {MOST_CHUNKS:,}. "
                f"Raise chunk_size, or sweep fewer points."
            )
        require("zarr", "store")
        stamp = {
            "mckendrick_format": FORMAT if attributes.keys() & set(record.ADDITIONS) else 1,
            "mckendrick_version": __version__,
        }
        stamp |= {"mckendrick_revision": revision, "mckendrick_simd": kernels.LEVEL}
        return lambda folder: _build(folder, study, points, blocks, stamp | attributes)

    with explained(path, "create the store"):
        if history.vacant(where):
            history.create(where, builder(0))
    versions = set()
    while has_grown(store := Store(path), study, points, attributes, path):  # again, if another study was first
        versions.add(store.version)
        arrays = [*layout.coordinates(store.points, store.t, store.labels, store.strata), *store.forms]
        with explained(path, "enlarge the store"):
            history.revise(where, store.revision + 1, builder(store.revision + 1), arrays)
    if (others := (versions | {store.version}) - {__version__}) and not store.done.all():
        _warn(f"{path} was begun by mckendrick {min(others)}, and is continued by {__version__}")
    if chunk_size and Blocks.of_size(points.shape, chunk_size) != store.blocks:
        kept = f"its {len(store.blocks):,} chunks of up to {len(store.blocks.span(0)):,} points"
        _warn(f"chunk_size={chunk_size} has no effect: {path} keeps {kept}. Only a new store can have another size.")
    return store


def _warn(message: str) -> None:
    warnings.warn(message, McKendrickWarning, stacklevel=4)


def _chunk_size(study: Study, points: int, shards: int) -> int:
    """It need not depend on the threads or workers, since several of those can share a chunk."""
    fewest, most = study.chunk_sizes
    size = min(most, max(points // CHUNKS, min(fewest, -(-points // FEW_CHUNKS))))
    return max(1, min(size, points // (CHUNKS_A_SHARD * shards)))


def _build(folder: Path, study: Study, points: Points, blocks: Blocks, attributes: dict[str, Any]) -> None:
    import zarr

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Zarr (format 3|V3) specification")  # strings, consolidated metadata
        _define(zarr.create_group(folder, zarr_format=3, attributes=attributes), study, points, blocks)
        zarr.consolidate_metadata(folder)


def _define(group: Any, study: Study, points: Points, blocks: Blocks) -> None:
    from zarr.codecs import ZstdCodec

    def array(label: str, **options: Any) -> Any:
        if label in group:
            raise DataError(f"this file system ignores case, so it cannot tell {label} from another name. Rename one.")
        keys = {"name": "default", "separator": "."}
        return group.create_array(
            label, compressors=ZstdCodec(level=COMPRESSION, checksum=True), chunk_key_encoding=keys, **options
        )

    axes = layout.dimensions(points, study.outputs)
    for label, (axis, values) in layout.coordinates(points, study.t, study.outputs, study.strata).items():
        options = {
            "chunks": (min(len(values), 2**20),),
            "dimension_names": [axis],
            "config": {"write_empty_chunks": True},
        }
        dtype, fill = {"O": (str, ""), "f": (float, np.nan), "i": (int, 0)}[values.dtype.kind]
        array(label, shape=values.shape, dtype=dtype, fill_value=fill, **options)[...] = values
    listed = [] if isinstance(points, Grid) else [layout.parameter_label(x, study.outputs) for x in points.names]
    variables: dict[str, tuple[tuple[str, ...], tuple[int, ...], type, Any]] = {
        layout.array_name(name): (x.dimensions, x.shape, x.dtype, x.dtype(np.nan)) for name, x in study.outputs.items()
    }
    for label, (inner, shape, dtype, fill) in (variables | {STATUS: ((), (), str, PENDING)}).items():
        array(
            label,
            shape=points.shape + shape,
            chunks=blocks.shape + shape,
            dtype=dtype,
            fill_value=fill,
            dimension_names=axes + inner,
            attributes={"coordinates": " ".join(listed)} if listed else {},
        )
