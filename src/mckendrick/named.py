"""What the results have in common: values that are looked up by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Generic, TypeVar

from .errors import ModelError, unknown

Value = TypeVar("Value")


class Named(Generic[Value]):
    """``result[name]``, ``name in result`` and `get`. An unknown name is a `ModelError` that offers the nearest one."""

    _noun: ClassVar[str] = "compartment"
    _values: Mapping[str, Value]
    _members: Mapping[str, Value] = MappingProxyType({})  # as "S[f, low]": these can be looked up, but are not listed

    def __getitem__(self, name: str) -> Value:
        if name not in self:
            hint = f" It is an attribute: write .{name}" * (isinstance(name, str) and name in dir(self))
            known = self._members if "[" in str(name) and self._members else self._values
            raise ModelError(f"{unknown(self._noun, name, known)}{hint}")
        return self._values[name] if name in self._values else self._members[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._values or name in self._members)

    def get(self, name: str, default: Any = None) -> Any:
        """The values of a compartment or an output, or `default` if there is none of that name.

        Parameters
        ----------
        name : str
            As between the square brackets.
        default : object, optional
            What to return for an unknown name.

        Returns
        -------
        float or ndarray
            ``self[name]``, with its shape and unit, or `default`.

        Examples
        --------
        >>> mk.disease_free(mk.models.seis()).get("R", 0)
        0
        """
        return self[name] if name in self else default  # noqa: SIM401


class NamedMapping(Named[Value], Mapping[str, Value]):
    """A result that also iterates over its names and counts them, as a dict does."""

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
