"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import DataError

_DRAFT = re.compile(r"(.+)\.[0-9a-f]{16}\.partial")


def draft_of(path: Path) -> Path:
    """A name beside `path` that no other process uses."""
    return path.with_name(f"{path.name}.{os.urandom(8).hex()}.partial")


def drafted(name: str) -> str | None:
    """The name that a draft was to take; None if this is no draft."""
    match = _DRAFT.fullmatch(name)
    return match[1] if match else None


@contextmanager
def replacing(path: Path, mode: str, **options: Any) -> Iterator[IO[Any]]:
    """An open draft, which becomes `path` once the disk has all of it."""
    draft = draft_of(path)
    try:
        with open(draft, mode, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def explained(path: object, action: str, advice: str = "") -> Iterator[None]:
    """Turn an error of the file system into one of ours."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as problem:
        raise DataError(f"{path}: cannot {action} ({problem.strerror or problem}). {advice}".strip()) from problem
