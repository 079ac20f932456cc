"""Age-structured epidemic models: from the equations to R0, equilibria, stability, trajectories and sweeps.

Each public name is imported when it is first used, so that a worker or a short script loads only what it needs.
They are listed once, in ``__init__.pyi``, which type checkers and editors read too.
"""

import lazy_loader as _lazy_loader

_lazy_attribute, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name not in __all__:
        from .errors import suggestion

        raise AttributeError(f"module {__name__!r} has no attribute {name!r}.{suggestion(name, __all__)}")
    return _lazy_attribute(name)
