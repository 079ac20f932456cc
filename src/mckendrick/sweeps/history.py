"""How a store is defined, and defined again when it grows, without a lock and safe from a kill at any moment.

A definition is a Zarr group without results. It is built as a draft and then renamed to ``__history/N``, where N
counts the revisions. Of several processes only the first succeeds, since that folder is never empty or removed.
Whoever opens the store next moves the arrays in use to ``N/earlier``, and those in ``N/next`` to their place.
Each move can succeed only once, so any number of processes may try them all.
"""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from .files import draft_of, drafted

HISTORY = "__history"  # Zarr reserves this prefix, so no array has the name
METADATA = "zarr.json"
NEXT, EARLIER, REPLACES = "next", "earlier", "replaces"
LEVEL_MARK = "simd."

Builder = Callable[[Path], None]  # writes a definition to this folder


def vacant(store: Path) -> bool:
    return not store.exists() or (store.is_dir() and set(os.listdir(store)) <= {HISTORY})


def create(store: Path, build: Builder) -> None:
    """A folder that exists is filled, and so keeps its mode, group and attributes. A new one appears whole."""
    if store.exists():
        revise(store, 0, build, ())
    else:
        _first_to_make(store, lambda draft: revise(draft, 0, build, ()))


def revise(store: Path, number: int, build: Builder, replaced: Iterable[str]) -> None:
    """Make revision `number`, in place of the arrays `replaced`, unless another process is first."""

    def fill(draft: Path) -> None:
        build(draft / NEXT)
        (draft / REPLACES).write_text("".join(f"{label}\n" for label in replaced), "utf-8")
        if number:
            (draft / EARLIER).mkdir()
            shutil.copyfile(store / METADATA, draft / EARLIER / METADATA)
        for file in filter(Path.is_file, draft.rglob("*")):
            with open(file, "rb+") as opened:
                os.fsync(opened.fileno())

    _first_to_make(revision(store, number), fill)
    settle(store)


def _first_to_make(folder: Path, fill: Builder) -> None:
    draft = draft_of(folder)
    try:
        draft.mkdir(parents=True)
        fill(draft)
        os.rename(draft, folder)
    except Exception:
        if not folder.exists():  # the winner may also have tidied our draft away
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def revision(store: Path, number: int) -> Path:
    return store / HISTORY / str(number)


def _entries(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def latest(store: Path) -> int:
    """The number of the last revision; -1 if there is no history."""
    return max(map(int, filter(str.isdecimal, _entries(store / HISTORY))), default=-1)


def settle(store: Path) -> int:
    """Put the last revision in its place if nobody has yet, and return its number."""
    number = latest(store)
    folder = revision(store, number)
    if (folder / NEXT / METADATA).exists():
        for label in (folder / REPLACES).read_text("utf-8").splitlines():
            try:
                os.rename(store / label, folder / EARLIER / label)
            except OSError as problem:
                if problem.errno not in (errno.ENOENT, errno.ENOTEMPTY, errno.EEXIST):  # moved already
                    raise
        for name in sorted(_entries(folder / NEXT), key=lambda name: name == METADATA):  # which goes last
            with suppress(FileNotFoundError):
                os.replace(folder / NEXT / name, store / name)
    return number


def tidy(store: Path, finished: int) -> None:
    """Remove the drafts that lost, and the earlier results of the revisions up to `finished`."""
    for number in range(finished + 1):
        with suppress(FileNotFoundError):  # renamed first, so that it is whole or gone
            os.rename(revision(store, number) / EARLIER, draft_of(revision(store, number)))
    names = _entries(store / HISTORY)
    drafts = [store / HISTORY / name for name in names if drafted(name) in names]
    for draft in drafts + [store.parent / name for name in os.listdir(store.parent) if drafted(name) == store.name]:
        shutil.rmtree(draft, ignore_errors=True)


def levels(store: Path) -> set[str]:
    """The SIMD levels on which chunks were computed."""
    return {name.removeprefix(LEVEL_MARK) for name in _entries(store / HISTORY) if name.startswith(LEVEL_MARK)}


def mark_level(store: Path, level: str) -> None:
    """An empty file for each level, since shards could not all edit one list."""
    (store / HISTORY).mkdir(exist_ok=True)
    (store / HISTORY / (LEVEL_MARK + level)).touch()
