"""The ``[study]`` table of a model file, as the arguments of `simulate` and `sweep`."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, is_number
from ..errors import DataError, ModelError, check_keys, within
from ..inference.observed import Observed
from ..io.model_files import data_file, read_model_file, read_value
from ..io.sheet import Row
from ..io.sources import read_sheet
from ..model.arguments import as_mapping
from ..results.equilibria import endemic
from ..results.starts import EndemicStart
from ..sweeps.memory import require_memory
from ..sweeps.points import Grid, Points, as_points, whole_number
from ..sweeps.sampling import sample

DESIGNS = ("grid", "points", "sample")
EXAMPLES = {"outputs": '["r0"]', "t": "{ from = 0, to = 50, step = 1 }", "initial": "{ I = 0.01 }"}
DIGITS = 15  # that a double always holds


class StudyFile:
    """A model and its study. A key is read when a command asks for it, but a misspelt one is always an error."""

    def __init__(self, path: str) -> None:
        self._folder = Path(path).parent
        self.model, self._table = read_model_file(path)
        self._readers: dict[str, Callable[[Any], Any]] = {
            "outputs": _outputs,
            "labels": _names,
            "t": _numbers,
            "initial": self._initial,
            "at": self._state,
            "rtol": lambda value: value,
            "horizon": lambda value: value,
            "chunk_size": lambda value: value,
            "grid": lambda value: Grid(self._columns(value), self._labels),
            "points": self._points,
            "sample": _sample,
        }
        with within(path):
            check_keys(self._table, self._readers, "key in [study]:")
            self._labels = self.arguments("labels").get("labels", [])

    def arguments(self, *optional: str, required: Collection[str] = ()) -> dict[str, Any]:
        for key in required:
            if key not in self._table:
                raise ModelError(f"[study] needs {key}, as in {key} = {EXAMPLES[key]}")
        return {key: self._read(key) for key in (*required, *optional) if key in self._table}

    def points(self) -> Points:
        given = [key for key in DESIGNS if key in self._table]
        if len(given) != 1:
            found = f"has {' and '.join(given)}" if given else "has none"
            raise ModelError(f"a sweep needs one of [study.grid], [study.points] and [study.sample]; the file {found}")
        points = self._read(given[0])
        with within("study.labels") if self._labels else nullcontext():
            return as_points(points, self._labels)

    def _read(self, key: str) -> Any:
        with within(f"study.{key}"):
            return self._readers[key](self._table[key])

    def _state(self, value: Any) -> dict[str, Any]:
        return {name: read_value(x, self._folder, name) for name, x in as_mapping(value, "a state").items()}

    def _initial(self, value: Any) -> Any:
        if isinstance(value, Mapping) and value.get("kind") == "own_endemic":
            check_keys(value, ("kind", "before"))
            return EndemicStart(**self._state(value.get("before")))
        if not isinstance(value, str):
            return self._state(value)
        if value != "endemic":
            raise ModelError(f'give a table such as {EXAMPLES["initial"]}, or "endemic", not {value!r}')
        if (state := endemic(self.model, **self.arguments("at"))) is None:
            raise ModelError("the model has no endemic state to start from")
        return state

    def _points(self, value: Any) -> Points:
        if not isinstance(value, str):
            return Points(self._columns(value), self._labels)
        try:
            return self._points_file(data_file(value, self._folder))
        except DataError as problem:  # a study file has no place for the readers' options
            cause, advised, _ = str(problem).partition(" Pass ")
            raise DataError(
                cause + " Save the points as CSV, with commas and decimal points." * bool(advised)
            ) from None

    def _points_file(self, file: Path) -> Points:
        sheet = read_sheet(file)
        header, *rows = list(itertools.dropwhile(_is_title, sheet.rows)) or sheet.rows
        for name in header.cells:
            if not name.isidentifier() or header.cells.count(name) > 1:
                raise sheet.error(f"the first row must name each parameter once, but has {name!r}", header)
        if not rows:
            raise sheet.error("there are no points below the names")
        sheet.check_width(rows, len(header.cells))
        columns: dict[str, Any] = {}
        for i, name in enumerate(header.cells):
            text = [row.at(i) for row in rows] if name in self._labels else []
            whole = all(
                re.fullmatch(r"0|-?[1-9][0-9]{0,14}", x) for x in text
            )  # any other number is kept as it is written
            columns[name] = [sheet.number(row, i, name) for row in rows] if whole else text
        return Points(columns, self._labels)

    def _columns(self, value: Any) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for name, x in as_mapping(value, "this table").items():
            with within(name):
                if isinstance(x, Mapping) and "choices" in x:
                    check_keys(x, ["choices"])
                    columns[name] = {
                        key: self._choice(key, y) for key, y in as_mapping(x["choices"], "choices").items()
                    }
                else:
                    columns[name] = x if name in self._labels and isinstance(x, list) else _numbers(x)
        return columns

    def _choice(self, label: str, value: Any) -> Any:
        """A parameter, or a scenario: a table that does not describe one."""
        if isinstance(value, Mapping) and value.keys().isdisjoint(("kind", "file")):
            with within(label):
                return self._state(value)
        return read_value(value, self._folder, label)


def _is_title(row: Row) -> bool:
    first = row.at(0)
    return first.startswith("#") or (len(row.cells) == 1 and first[:1].isalpha() and not first.isidentifier())


def _names(value: Any) -> list[str]:
    if not isinstance(value, str | list):
        raise ModelError(f"give a list of names, such as {EXAMPLES['outputs']}, not {value!r:.80}")
    return [value] if isinstance(value, str) else value


def _outputs(value: Any) -> Any:
    """A list, or a table that names them. In that, a table or a list of tables holds the arguments of `Observed`."""
    if not isinstance(value, Mapping):
        return _names(value)
    outputs: dict[str, Any] = {}
    for name, x in value.items():
        with within(name):
            outputs[name] = x if isinstance(x, str) else list(map(_observed, x if isinstance(x, list) else [x]))
    return outputs


def _observed(value: Any) -> Observed:
    table = as_mapping(value, "an output that is not text")
    if "expression" not in table:
        raise ModelError('data need an expression, as in expression = "I". Put a name with a dot in quotes.')
    return Observed(**(table | {key: _numbers(table[key]) for key in ("t", "ages") if key in table}))


def _numbers(value: Any) -> Any:
    """A list of numbers, or those that a table describes."""
    if isinstance(value, Mapping):
        return _spaced(value)
    if not isinstance(value, list):
        hint = " A setting of the study belongs above its [study.…] tables, and a fixed value in [parameters]."
        raise ModelError(f"give a list of numbers or {EXAMPLES['t']}, not {value!r:.80}.{hint * is_number(value)}")
    for x in value:
        if not is_number(x):
            raise ModelError(f"{x!r:.80} is not a number" + "; leave out the quotes" * isinstance(x, str))
    return value


def _spaced(table: Mapping[str, Any]) -> Array:
    """From one end to the other, both included."""
    check_keys(table, ("from", "to", "count", "step", "log"))
    if not {"from", "to"} <= table.keys() or ("count" in table) == ("step" in table):
        raise ModelError(f"a range needs from, to, and either count or step, as in {EXAMPLES['t']}")
    for key in table.keys() & {"from", "to", "step"}:
        if not is_number(table[key]) or not abs(table[key]) < 1e300:
            raise ModelError(f"{key} must be a finite number, not {table[key]!r:.80}")
    low, high, log = float(table["from"]), float(table["to"]), table.get("log", False)
    if not isinstance(log, bool):
        raise ModelError("log must be true or false, without quotes")
    if log and ("step" in table or min(low, high) <= 0):
        raise ModelError("a logarithmic range needs a count, and ends above 0")
    if low == high:
        raise ModelError(f"from and to are both {low:g}. Write one value as [{low:g}].")
    count = whole_number(table["count"], "count", 2) if "count" in table else _steps(low, high, table["step"]) + 1
    require_memory(32 * count, "the range", "Ask for fewer values.")
    if log:  # rounded, so that powers of ten are exact
        values = np.array([float(f"{x:.14g}") for x in np.geomspace(low, high, count)])
    else:
        values = _as_typed(np.linspace(low, high, count))
    values[[0, -1]] = low, high
    return values


def _steps(low: float, high: float, step: float) -> int:
    steps = (high - low) / step if step else math.inf
    if not 0.5 < steps < 1e18 or not math.isclose(steps, round(steps), rel_tol=1e-9):
        raise ModelError(f"no whole number of steps of {step:g} leads from {low:g} to {high:g}")
    return round(steps)


def _as_typed(values: Array) -> Array:
    """0.3 in place of 0.30000000000000004, so that a value can be looked up."""
    decimals = DIGITS - 1 - math.floor(math.log10(np.abs(values).max()))
    return values.round(decimals) + 0.0 if 0 <= decimals <= 22 else values  # 10**22 is the last exact power


def _sample(value: Any) -> Points:
    table = as_mapping(value, "this table")
    check_keys(table, ("n", "seed", "method", "ranges"))
    if missing := [key for key in ("n", "seed", "ranges") if key not in table]:
        example = "n = 1024, seed = 1, ranges = { beta = [0.1, 0.5] }"
        raise ModelError(f"a sample needs {' and '.join(missing)}, as in {example}")
    return Points(sample(**table))
