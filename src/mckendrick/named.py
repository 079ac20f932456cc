"""What the results have in common: values that are looked up by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Generic, TypeVar

from .errors import ModelError, unknown

Value = TypeVar("Value")


class Named(Generic[Value]):
    """``result[name]``, ``name in result`` and `get`. An unknown name is a `ModelError` that offers the nearest one."""

    _noun: ClassVar[str] = "compartment"
    _values: Mapping[str, Value]

    def __getitem__(self, name: str) -> Value:
        if name not in self:
            hint = f" It is an attribute: write .{name}" * (isinstance(name, str) and name in dir(self))
            raise ModelError(f"{unknown(self._noun, name, self._values)}{hint}")
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._values

    def get(self, name: str, default: Any = None) -> Any:
        """The values of a compartment or an output, or `default` if there is none of that name.

        Parameters
        ----------
        name : str
            As between the square brackets.
        default : optional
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
        return self._values[name] if name in self else default


class NamedMapping(Named[Value], Mapping[str, Value]):
    """A result that also iterates over its names and counts them, as a dict does."""

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
