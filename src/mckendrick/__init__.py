"""Age-structured epidemic models: from the equations to R0, equilibria, stability, trajectories and sweeps.

Each public name is imported when it is first used, so that a worker or a short script loads only what it needs.
They are listed once, in ``__init__.pyi``, which type checkers and editors read too.
"""

import importlib as _importlib
import os as _os

with open(_os.path.join(_os.path.dirname(__file__), "__init__.pyi"), encoding="utf-8") as _stub:
    _HOMES = {words[3]: words[1] for words in map(str.split, _stub) if words[:1] == ["from"]}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        from .errors import suggestion

        raise AttributeError(f"module {__name__!r} has no attribute {name!r}.{suggestion(name, _HOMES)}")
    if _HOMES[name] == ".":
        return _importlib.import_module(f".{name}", __name__)
    value = globals()[name] = getattr(_importlib.import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
