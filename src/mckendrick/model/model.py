"""The `Model` class."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, is_number
from ..errors import CheckedKeywords, ModelError, suggestion
from . import definition, plain, printing
from .equations import Equations
from .flows import Flow, Parameter
from .rates import RateCheck
from .slips import slips_in_rates, warn
from .tables import Table

_STRUCTURES: dict[object, RateCheck] = {}  # the latest few, so that a change of numbers reuses all compiled work
_KEPT = 32


class Model(CheckedKeywords):
    """An immutable compartment model, with any number of age clocks.

    Parameters
    ----------
    ages : mapping, optional
        Each clock and its upper end: a number, ``math.inf``, or the name of a numeric parameter.
    compartments : list of str
        ``"S(a)"`` is a density over the clock ``a``; ``"I"`` is a total.
    infected : list of str, optional
        The compartments that are empty in the disease-free state.
    parameters : mapping, optional
        Numbers, expressions, functions of age, `Bands`, `Schedule` or `ContactMatrix` objects.
    flows : list
        `Inflow`, `Infection`, `Transition` and `Outflow` objects.

    Raises
    ------
    ModelError
        If anything in the definition is wrong. The message names the flow or parameter.

    Warns
    -----
    McKendrickWarning
        If a rate acts at one exact age or time, or integrates head counts as if they were a density.

    Examples
    --------
    >>> model = mk.Model(
    ...     ages={"a": 80},
    ...     compartments=["S(a)", "I"],
    ...     infected=["I"],
    ...     parameters={"beta": 0.05, "gamma": 2},
    ...     flows=[mk.Inflow("S", 1), mk.Infection("S", "I", "beta*I"), mk.Outflow("I", "gamma")],
    ... )
    >>> round(mk.r0(model), 8)
    2.0
    """

    ages: Mapping[str, float]
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    flows: tuple[Flow, ...]
    _given_ages: dict[str, float | str]
    _equations: Equations
    _rate_check: RateCheck
    _values: Array  # the numeric parameters, as a batch of one point

    def __init__(
        self,
        ages: Mapping[str, float | str] | None = None,
        compartments: Iterable[str] = (),
        infected: Iterable[str] = (),
        parameters: Mapping[str, Parameter] | None = None,
        flows: Iterable[Flow] = (),
    ) -> None:
        given = definition.as_mapping(ages, "ages")
        raw = definition.as_mapping(parameters, "parameters")
        definition.as_list(raw.keys(), "parameters", limits.PARAMETERS)
        limits.require(len(given), limits.CLOCKS, "clocks")
        named_ends = [end for end in given.values() if isinstance(end, str)]
        checked = {
            name: definition.checked_value(x, f"parameter {name}", name in named_ends) for name, x in raw.items()
        }
        pairs = definition.split_compartments(compartments, [x for x in given if isinstance(x, str)])
        definition.check_names(clock=given, compartment=[name for name, _ in pairs], parameter=checked)
        ends, clock_of = definition.clock_ends(given, checked), dict(pairs)
        sick = definition.checked_infected(infected, clock_of)
        self.__dict__.update(
            ages=MappingProxyType(ends),
            compartments=tuple(f"{name}({clock})" if clock else name for name, clock in pairs),
            infected=sick,
            parameters=MappingProxyType(checked),
            flows=definition.checked_flows(flows, clock_of, sick),
            _given_ages={clock: end if isinstance(end, str) else ends[clock] for clock, end in given.items()},
            _values=np.array([[x for x in checked.values() if is_number(x)]], dtype=float),
        )
        check = self._structure(clock_of)
        self.__dict__.update(_rate_check=check, _equations=check.equations)
        for problem in check.problems(self._values).values():
            raise ModelError(problem)
        for slip in slips_in_rates(check.equations):
            warn(slip)

    def _structure(self, clock_of: Mapping[str, str | None]) -> RateCheck:
        values = [*self.parameters.values(), *(flow.rate for flow in self.flows)]
        shared = not any(callable(x) and not isinstance(x, Table) for x in values)  # a callable may have changed
        shapes = tuple((name, None if is_number(x) else (type(x), x)) for name, x in self.parameters.items())
        key = (tuple(self._given_ages.items()), self.compartments, self.infected, shapes, self.flows)
        check = _STRUCTURES.pop(key, None) if shared else None
        if check is None:
            check = RateCheck(
                Equations(self._given_ages, self.ages, clock_of, self.infected, self.parameters, self.flows)
            )
        if shared:
            _STRUCTURES[key] = check
            for old in list(_STRUCTURES)[:-_KEPT]:
                _STRUCTURES.pop(old, None)
        return check

    def with_parameters(self, /, **changes: Parameter) -> Model:
        """A new model with some parameters changed. A new name must be used by some expression.

        Examples
        --------
        >>> model = mk.models.seis().with_parameters(beta="2*b", b=0.001)
        >>> model.parameters["b"]
        0.001
        """
        model = Model(self._given_ages, self.compartments, self.infected, {**self.parameters, **changes}, self.flows)
        for name in changes:
            if name not in self.parameters and name not in model._equations.used:
                raise ModelError(f"no expression uses the parameter {name!r}.{suggestion(name, self.parameters)}")
        return model

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Model:
        """The model that `to_dict` describes.

        Examples
        --------
        >>> flow = {"kind": "outflow", "source": "N", "rate": "0.1"}
        >>> mk.Model.from_dict({"compartments": ["N"], "flows": [flow]}).flows
        (Outflow(source='N', rate='0.1'),)
        """
        return cls(**plain.arguments_from_data(data))

    def to_dict(self) -> dict[str, Any]:
        """The definition as dictionaries, lists, text and numbers. A callable parameter stays as it is.

        Examples
        --------
        >>> model = mk.models.hiv()
        >>> mk.Model.from_dict(model.to_dict()) == model
        True
        """
        return {
            "ages": dict(self._given_ages),
            "compartments": list(self.compartments),
            "infected": list(self.infected),
            "parameters": {name: plain.value_to_data(x) for name, x in self.parameters.items()},
            "flows": [plain.flow_to_data(flow) for flow in self.flows],
        }

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError("a Model is immutable; use with_parameters")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._given_ages, self.compartments, self.infected, dict(self.parameters), self.flows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash((self.compartments, self.infected, frozenset(self.parameters)))

    def __repr__(self) -> str:
        return f"<Model: {', '.join(self.compartments)}; {len(self.flows)} flows, {len(self.parameters)} parameters>"

    def __str__(self) -> str:
        return printing.as_text(self.ages, self._equations.clock_of, self.flows, self.parameters)

    def _repr_latex_(self) -> str:
        return printing.as_latex(self.ages, self._equations.clock_of, self.flows, self.parameters)
