"""Tables as CSV that a spreadsheet, pandas and R all read as they were meant."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias

from ..arrays import Array
from ..errors import DataError, ModelError
from ..io.text import FilePath
from .files import draft_of, explained, replacing

Destination: TypeAlias = FilePath | IO[str]

_MONTH = "|".join(
    "jan feb mar apr may jun jul aug sep sept oct nov dec "
    "january february march april june july august september october november december".split()
)
_NOT_TEXT = re.compile(rf"\s*[-+=@]|[\t\r]|(?:true|false|(?:{_MONTH})\d+)$", re.IGNORECASE)


def as_text(text: str) -> str:
    """`text`, after an apostrophe if a spreadsheet would take it for a formula, a truth value or a date."""
    return "'" + text if _NOT_TEXT.match(text) else text


def write_csv(destination: Destination, parts: Iterable[Mapping[str, Array]]) -> None:
    """Write consecutive parts of one table. Numbers keep all their digits; a complex column becomes two."""
    import csv

    with _opened(destination) as file:
        writer = csv.writer(file, lineterminator="\n")
        for index, part in enumerate(parts):
            columns = dict(_plain_columns(part))
            if index == 0:
                if file is not destination and not "".join(columns).isascii():
                    file.write("\ufeff")  # or else Excel reads the file in a legacy code page
                writer.writerow(map(as_text, columns))
            writer.writerows(zip(*columns.values(), strict=True))


def _plain_columns(part: Mapping[str, Array]) -> Iterator[tuple[str, Iterable[object]]]:
    for name, values in part.items():
        if values.dtype.kind == "c":
            yield f"{name}.real", values.real.tolist()
            yield f"{name}.imag", values.imag.tolist()
        else:
            yield name, map(as_text, values) if values.dtype == object else values.tolist()


@contextmanager
def _opened(destination: Destination) -> Iterator[IO[str]]:
    if not isinstance(destination, str | os.PathLike):
        if not hasattr(destination, "write") or isinstance(destination, io.RawIOBase | io.BufferedIOBase):
            raise ModelError(f"a table goes to a path or an open text file, not to {destination!r}")
        yield destination
        return
    path = _regular_file(destination)
    with explained(destination, "write the file"):
        if path is None:
            with open(destination, "w", encoding="utf-8", newline="") as file:
                yield file
        else:
            with replacing(path, "w", encoding="utf-8", newline="") as file:
                yield file


def _regular_file(name: FilePath) -> Path | None:
    """The file that `name` leads to; None for a pipe or a device, which must not be replaced."""
    path = os.path.expanduser(name)
    if os.path.isdir(path or "."):
        raise DataError(f"{name}: this is a folder. Give the name of a file.")
    return None if os.path.exists(path) and not os.path.isfile(path) else Path(os.path.realpath(path))


def require_writable(name: FilePath) -> None:
    """Fail now, rather than after the work, if the file cannot be made."""
    if (path := _regular_file(name)) is not None:
        with explained(name, "write the file"):
            draft = draft_of(path)
            draft.touch()
            draft.unlink()
