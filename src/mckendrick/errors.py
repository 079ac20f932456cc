"""Every error and warning that the package raises."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Self


class McKendrickError(Exception):
    """Base class of all errors raised by this package.

    Examples
    --------
    >>> issubclass(mk.ModelError, mk.McKendrickError)
    True
    """


class ModelError(McKendrickError, ValueError):
    """A definition is wrong, or a question does not apply to this model.

    Examples
    --------
    >>> mk.models.seis(bta=0.1)
    Traceback (most recent call last):
    mckendrick.errors.ModelError: no expression uses the parameter 'bta'. Did you mean 'beta'?
    """


class DataError(McKendrickError, ValueError):
    """A file or a table is damaged or ambiguous.

    Examples
    --------
    >>> issubclass(mk.DataError, ValueError)
    True
    """


class SolverError(McKendrickError, RuntimeError):
    """A solver found no answer, or could not reach the promised accuracy.

    Examples
    --------
    >>> explosive = mk.Model(compartments=["N"], flows=[mk.Inflow("N", "N**2")])
    >>> mk.simulate(explosive, t=[0, 2], initial={"N": 1})
    Traceback (most recent call last):
    mckendrick.errors.SolverError: the solution blows up ...
    """


class McKendrickWarning(UserWarning):
    """A result was returned, but part of it needs attention.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mk.McKendrickWarning)
    """


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known name; empty if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known if candidate != name}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""


def unknown(what: str, name: object, known: Iterable[str]) -> ModelError:
    """The error for a name that is not among `known`."""
    names = list(known)
    hint = suggestion(name, names) or f" Known: {', '.join(names) or 'none'}."
    return ModelError(f"unknown {what} {name!r}.{hint}")


def check_keys(given: Iterable[str], known: Collection[str], what: str = "key") -> None:
    """Refuse the first of `given` that is not `known`."""
    for key in given:
        if key not in known:
            raise unknown(what, key, known)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place` before the message of any mistake in a definition or a file."""
    try:
        yield
    except (ModelError, DataError) as problem:
        raise type(problem)(f"{place}: {problem}") from None


class CheckedKeywords:
    """Base of the classes with which users define a model: a misspelt keyword gets a `ModelError`."""

    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        known = list(inspect.signature(cls.__init__).parameters)[1:] if keywords else []
        check_keys(keywords, known, f"keyword of {cls.__name__}:")
        return super().__new__(cls)
