"""The `Model` class."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import CheckedKeywords, ModelError, suggestion
from . import definition, plain, printing
from .arguments import as_list, as_mapping, checked_value
from .clocks import Clock
from .equations import Equations
from .flows import Flow, Parameter
from .rates import RateCheck
from .resolver import has_callable, variable_numbers
from .slips import slips_in_rates, warn
from .strata import Compartment, Label, Strata, checked_strata
from .units import days_with_years

_STRUCTURES: dict[object, RateCheck] = {}  # the latest few, so that a change of numbers reuses all compiled work
_KEPT = 32


class Model(CheckedKeywords):
    """An immutable compartment model, with any number of age clocks and strata.

    Parameters
    ----------
    ages : mapping, optional
        Each clock and its upper end: a number, ``math.inf``, or the name of a numeric parameter. A `Clock` also gives
        it a unit other than that of time.
    compartments : list of str
        ``"S(a)"`` is a density over the clock ``a``; ``"I"`` is a total. Either may have strata, as ``"S(a, sex)"``.
    infected : list of str, optional
        The compartments that are empty in the disease-free state.
    parameters : mapping, optional
        Numbers, expressions, functions of age, `Bands`, `Schedule`, `ContactMatrix`, `Kernel` or `By` objects.
    flows : list
        `Inflow`, `Infection`, `Transition`, `Outflow` and `Migration` objects.
    strata : mapping, optional
        Each stratum and its labels, as in ``{"sex": ["f", "m"]}``.

    Raises
    ------
    ModelError
        If anything in the definition is wrong. The message names the flow or parameter.

    Warns
    -----
    McKendrickWarning
        If a rate acts at one exact age or time, or integrates head counts as if they were a density, or if the rates
        seem to be per day and the ages in years.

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
    strata: Mapping[str, tuple[Label, ...]]
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    flows: tuple[Flow, ...]
    _given_ages: dict[str, float | str | Clock]
    _equations: Equations
    _rate_check: RateCheck
    _values: Array  # the numeric parameters, as a batch of one point

    def __init__(
        self,
        ages: Mapping[str, float | str | Clock] | None = None,
        compartments: Iterable[str] = (),
        infected: Iterable[str] = (),
        parameters: Mapping[str, Parameter] | None = None,
        flows: Iterable[Flow] = (),
        strata: Mapping[str, Iterable[Label]] | None = None,
    ) -> None:
        given, raw, labels = as_mapping(ages, "ages"), as_mapping(parameters, "parameters"), checked_strata(strata)
        as_list(raw.keys(), "parameters", limits.PARAMETERS)
        limits.require(len(given), limits.CLOCKS, "clocks")
        written = {name: x.end if isinstance(x, Clock) else x for name, x in given.items()}
        named_ends = [end for end in written.values() if isinstance(end, str)]
        checked = {name: checked_value(x, f"parameter {name}", name in named_ends) for name, x in raw.items()}
        definition.check_names(clock=given, stratum=labels)
        declared = definition.split_compartments(compartments, given, labels)
        names = [x.name for x in declared]
        definition.check_names(clock=given, stratum=labels, compartment=names, parameter=checked)
        ends, sick = definition.clock_ends(written, checked), definition.checked_infected(infected, names)
        for name, x in given.items():
            end = written[name] if isinstance(written[name], str) else ends[name]
            given[name] = Clock(end, x.speed) if isinstance(x, Clock) else end
        variable = dict.fromkeys(variable_numbers(checked, named_ends))
        self.__dict__.update(
            ages=MappingProxyType(ends),
            strata=MappingProxyType(labels),
            compartments=tuple(map(str, declared)),
            infected=sick,
            parameters=MappingProxyType(checked),
            flows=definition.checked_flows(flows, names, sick),
            _given_ages=given,
            _values=np.array([[checked[name] for name in variable]], dtype=float),
        )
        check = self._structure(declared, variable)
        self.__dict__.update(_rate_check=check, _equations=check.equations)
        for problem in check.problems(self._values).values():
            raise ModelError(problem)
        unstated = [name for name, x in given.items() if not isinstance(x, Clock)]
        for slip in (*slips_in_rates(check.equations), *days_with_years(check.equations, self._values, unstated)):
            warn(slip)

    def _structure(self, declared: Sequence[Compartment], variable: Collection[str]) -> RateCheck:
        shared = not has_callable(*self.parameters.values(), *(flow.rate for flow in self.flows))  # it may have changed
        shapes = tuple((name, None if name in variable else (type(x), x)) for name, x in self.parameters.items())
        axes = tuple(self._given_ages.items()), tuple(self.strata.items())
        key = (axes, self.compartments, self.infected, shapes, self.flows)
        check = _STRUCTURES.pop(key, None) if shared else None
        if check is None:
            clocks = {name: x if isinstance(x, Clock) else Clock(x) for name, x in self._given_ages.items()}
            strata = Strata(self.strata, declared)
            check = RateCheck(Equations(clocks, self.ages, strata, self.infected, self.parameters, self.flows))
        if shared:
            _STRUCTURES[key] = check
            for old in list(_STRUCTURES)[:-_KEPT]:
                _STRUCTURES.pop(old, None)
        return check

    def with_parameters(self, /, **changes: Parameter) -> Model:
        """A new model with some parameters changed.

        Parameters
        ----------
        **changes : float, str, table or callable
            The new values. A new name must be used by some expression.

        Returns
        -------
        Model
            This one stays as it is.

        Raises
        ------
        ModelError
            If no expression uses a new name, or a value makes the definition wrong.

        Examples
        --------
        >>> model = mk.models.seis().with_parameters(beta="2*b", b=0.001)
        >>> model.parameters["b"]
        0.001
        """
        parameters = {**self.parameters, **changes}
        model = Model(self._given_ages, self.compartments, self.infected, parameters, self.flows, self.strata)
        for name in changes:
            if name not in self.parameters and name not in model._equations.used:
                raise ModelError(f"no expression uses the parameter {name!r}.{suggestion(name, self.parameters)}")
        return model

    def _at(self, values: Array) -> Model:
        """The model with one row of a batch as its numbers. Nothing is checked, and no callable is sampled again."""
        model, numbers = object.__new__(Model), dict(zip(self._equations.numbers, values.tolist(), strict=True))
        ends = {name: x.end if isinstance(x, Clock) else x for name, x in self._given_ages.items()}
        model.__dict__.update(
            vars(self),
            ages=MappingProxyType({name: numbers[x] if isinstance(x, str) else x for name, x in ends.items()}),
            parameters=MappingProxyType({**self.parameters, **numbers}),
            _values=values[None],
        )
        return model

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Model:
        """The model that `to_dict` describes.

        Parameters
        ----------
        data : mapping
            The arguments of `Model`, in which each flow and table is a mapping with a ``kind``.

        Returns
        -------
        Model

        Raises
        ------
        ModelError
            If a key is unknown, or the definition is wrong.

        Examples
        --------
        >>> flow = {"kind": "outflow", "source": "N", "rate": "0.1"}
        >>> mk.Model.from_dict({"compartments": ["N"], "flows": [flow]}).flows
        (Outflow(source='N', rate='0.1'),)
        """
        return cls(**plain.arguments_from_data(data))

    def to_dict(self) -> dict[str, Any]:
        """The definition as dictionaries, lists, text and numbers. A callable parameter stays as it is.

        Returns
        -------
        dict
            The arguments of `Model`, in the form that `from_dict` reads.

        Examples
        --------
        >>> model = mk.models.hiv()
        >>> mk.Model.from_dict(model.to_dict()) == model
        True
        """
        return {
            "ages": {name: plain.clock_to_data(x) for name, x in self._given_ages.items()},
            **({"strata": {name: list(labels) for name, labels in self.strata.items()}} if self.strata else {}),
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
        parameters, strata = dict(self.parameters), dict(self.strata)
        return Model, (self._given_ages, self.compartments, self.infected, parameters, self.flows, strata)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash((self.compartments, self.infected, frozenset(self.parameters)))

    def __repr__(self) -> str:
        return f"<Model: {', '.join(self.compartments)}; {len(self.flows)} flows, {len(self.parameters)} parameters>"

    def __str__(self) -> str:
        return printing.as_text(self.ages, self._equations, self.flows, self.parameters)

    def _repr_latex_(self) -> str:
        return printing.as_latex(self.ages, self._equations, self.flows, self.parameters)
