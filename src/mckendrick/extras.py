"""Optional dependencies, imported when they are first needed."""

from __future__ import annotations

import importlib
from types import ModuleType

from .errors import McKendrickError


class MissingExtraError(McKendrickError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an error that says how to install the `extra` that provides it.

    Examples
    --------
    >>> require("no_such_module", "plot")
    Traceback (most recent call last):
    mckendrick.extras.MissingExtraError: this needs no_such_module, ... pip install ".[plot]" ...
    """
    try:
        return importlib.import_module(module)
    except ImportError as problem:
        raise MissingExtraError(
            f"this needs {module}, which cannot be imported ({problem}). "
            f'Install the extra: pip install ".[{extra}]" in a clone of the project.',
            name=module,
        ) from problem
