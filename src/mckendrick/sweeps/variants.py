"""The models and the values of their parameters that the points of a sweep stand for."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import Array, equal_rows, is_number
from ..errors import ModelError, suggestion, unknown, within
from ..lowering.batch import Batch, column_of
from ..model.arguments import checked_value
from ..model.flows import Parameter
from ..model.model import Model
from ..model.resolver import names_in
from ..results.starts import with_numbers
from .points import Points

Changes = dict[str, Parameter]
Variant = tuple[int, ...]  # the choice on each labelled axis; or PLAIN if that changes nothing but numbers
PLAIN = -1


class Variants:
    """Choices that change only numbers stay in one batch with each other. Every other gets a model of its own.

    `mentioned` are the names that the outputs and states use. Those that the model lacks can be swept too.
    """

    def __init__(self, model: Model, points: Points, mentioned: Collection[str]) -> None:
        self.places = {name: i for i, name in enumerate(points.names)}  # in a row of `Points.rows`
        self.numeric = [name for name in points.names if name not in points.choices and name not in points.labels]
        self.labels = {name: points.columns[name].tolist() for name in points.choices}
        self.choices = {name: self._changes(model, name, values) for name, values in points.choices.items()}
        for name in (name for name in points.labels if name in model._equations.scope or name in mentioned):
            raise ModelError(f"{name} has a meaning in the model or the study, so it cannot be only a label")
        self.varied = dict.fromkeys(self.numeric, "")  # and the labelled axis that varies each
        for axis, choices in self.choices.items():
            for name in dict.fromkeys(name for changes in choices for name in changes):
                if self.varied.setdefault(name, axis) != axis:
                    raise ModelError(f"{name} is set twice: by {axis} and by {self.varied[name] or 'its own values'}")
        uses = {
            axis: {name for changes in choices for x in changes.values() for name in names_in(x, f"a choice of {axis}")}
            for axis, choices in self.choices.items()
        }
        self.model, self.mentioned = model, set(mentioned).union(*uses.values())
        for name, axis in self.varied.items():  # a name that only its own scenario uses stays with that
            if name in mentioned or any(name in names for other, names in uses.items() if other != axis):
                self.model = with_numbers(self.model, [name], self._typical(points, name))
        self._numbers = {axis: self._as_numbers(choices) for axis, choices in self.choices.items()}
        self._kinds = {
            axis: np.array([PLAIN if self._is_plain(x) else i for i, x in enumerate(choices)])
            for axis, choices in self.choices.items()
        }

    def _is_plain(self, changes: Changes) -> bool:
        return all(name in self.model._equations.numbers and is_number(x) for name, x in changes.items())

    def _changes(self, model: Model, axis: str, values: list[Any]) -> list[Changes]:
        scenarios = {isinstance(x, Mapping) for x in values}
        if len(scenarios) > 1:
            raise ModelError(f"the axis {axis} mixes values with scenarios. Write each choice as a dict of parameters.")
        if True in scenarios and (axis in model._equations.scope or not axis.isidentifier()):
            raise ModelError(f"{axis!r} cannot name an axis of scenarios: choose a word that the model does not use")
        given = zip(self.labels[axis], values if True in scenarios else ({axis: x} for x in values), strict=True)
        found = []
        for label, changes in given:
            with within(f"{axis}={label}"):
                if not all(isinstance(name, str) for name in changes):
                    raise ModelError("a scenario maps the names of parameters to their values")
                found.append({name: checked_value(x, name, may_be_infinite=True) for name, x in changes.items()})
        return found

    def _typical(self, points: Points, name: str) -> float:
        """A value at which to check a model that has gained the parameter `name`."""
        if not (axis := self.varied[name]):
            return float(next((x for x in points.columns[name] if np.isfinite(x)), 1))
        if not all(name in changes for changes in self.choices[axis]) and name not in self.model.parameters:
            raise ModelError(f"the model has no parameter {name}, so every choice of {axis} must give it a value")
        return next(filter(is_number, (x.get(name) for x in self.choices[axis])), 1.0)

    def _as_numbers(self, choices: list[Changes]) -> dict[str, Array]:
        """The value in each choice of each numeric parameter that some choice sets; NaN where it is no number."""
        numbers = {
            name: self.model.parameters[name] for x in choices for name in x if name in self.model._equations.numbers
        }
        given = {name: [x.get(name, default) for x in choices] for name, default in numbers.items()}
        return {name: np.array([x if is_number(x) else np.nan for x in values]) for name, values in given.items()}

    def samples(self) -> list[Variant]:
        """Variants among which each choice occurs."""
        first = [int(kinds[0]) for kinds in self._kinds.values()]
        others = (
            (*first[:i], kind, *first[i + 1 :]) for i, x in enumerate(self._kinds.values()) for kind in x.tolist()
        )
        return list(dict.fromkeys([tuple(first), *others]))

    def describe(self, variant: Variant) -> str:
        return ", ".join(
            f"{axis}={self.labels[axis][i]}" for axis, i in zip(self.choices, variant, strict=True) if i != PLAIN
        )

    def model_of(self, variant: Variant) -> Model:
        chosen = (choices[i] for choices, i in zip(self.choices.values(), variant, strict=True) if i != PLAIN)
        changes = {name: x for own in chosen for name, x in own.items()}
        return self.model.with_parameters(**changes) if changes else self.model

    def require_used(self, models: list[Model], columns: list[set[int]]) -> None:
        """Each varied name must count in some of these `models`, whose outputs depend on the parameters `columns`."""
        used = {
            name
            for model, own in zip(models, columns, strict=True)
            for i, name in enumerate(model._equations.numbers)
            if i in own
        }
        for name, axis in self.varied.items():
            if not axis and name not in self.model.parameters and not suggestion(name, self.model.parameters):
                error = unknown("numeric parameter", name, self.model._equations.numbers)
                raise ModelError(f"{error} If it is only a label, say labels=[{name!r}].")
            for model in () if axis else models:
                column_of(model, name)
            defined = any(
                name not in x._equations.numbers and name in {*x._equations.used, *self.mentioned} for x in models
            )
            if name not in used and not defined:
                raise ModelError(f"no rate uses the parameter {name!r}, so sweeping it would change nothing")

    def groups(self, points: Array) -> Iterator[tuple[Variant, Array]]:
        """The rows of `points` that have each variant."""
        kinds = np.zeros((len(points), len(self.choices)), int)
        for i, axis in enumerate(self.choices):
            kinds[:, i] = self._kinds[axis][points[:, self.places[axis]].astype(int)]
        return ((tuple(kinds[rows[0]].tolist()), rows) for rows in equal_rows(kinds))

    def batch(self, model: Model, points: Array) -> Batch:
        """For `points` of the variant that has this `model`."""
        values = {name: points[:, self.places[name]] for name in self.numeric}
        for axis, numbers in self._numbers.items():
            codes = points[:, self.places[axis]].astype(int)
            values |= {name: x[codes] for name, x in numbers.items() if name in model._equations.numbers}
        table = np.column_stack([np.empty((len(points), 0)), *values.values()])
        return Batch.varying(model, [column_of(model, name) for name in values], table)
