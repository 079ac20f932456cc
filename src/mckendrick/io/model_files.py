"""Models from TOML files. A file holds data only: nothing in it is imported or executed."""

from __future__ import annotations

import inspect
import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import limits, models
from ..arrays import is_number
from ..errors import DataError, McKendrickWarning, ModelError, check_keys, unknown, within
from ..model import plain
from ..model.arguments import as_list, as_mapping
from ..model.contacts import ContactMatrix
from ..model.model import Model
from ..model.strata import By
from ..model.tables import Table
from .bands import read_bands, read_population
from .contacts import read_contact_matrix
from .life_tables import read_life_table
from .text import FilePath, decode, read_bytes

FORMAT = 1  # the latest that this version reads

_READERS: dict[str, Callable[..., Any]] = {
    "life_table": read_life_table,
    "contact_matrix": read_contact_matrix,
    "bands": read_bands,
    "population": read_population,
}
_KEYS = ("format", "model", *plain.KEYS, "study")
_ADJUSTMENTS = ("transpose", "regroup", "reciprocal")
_SLIPS = {  # to look for in a line that is not valid TOML
    "[\u00a0\u202f‘’“”]": "The line holds a no-break space or curly quotes; type plain ones.",
    r'"[^"]*\\': "Write / in the name of a file: between double quotes, a backslash starts an escape.",
    r"=\s*(?!true|false|inf|nan)[^\W\d]": "Put text, and any expression, in quotes.",
}
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){50}""")  # costs tomllib depth²


def load(path: FilePath) -> Model:
    """The model that a TOML file defines.

    The file holds the keys of `Model.to_dict`, or ``model = "name"`` for a built-in model with its ``[parameters]``.
    A parameter may name a data file, relative to the TOML file. A ``[study]`` table is ignored.

    Parameters
    ----------
    path : path
        The model file.

    Returns
    -------
    Model
        With the tables of its data files read in.

    Raises
    ------
    ModelError
        If the file is not valid TOML or the definition is wrong.
    DataError
        If the file, or a data file that it names, cannot be read.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("model.toml").write_text('model = "varicella"\\n[parameters]\\np = 0.9\\n')
    >>> mk.load("model.toml") == mk.models.varicella(p=0.9)
    True
    """
    return read_model_file(path)[0]


def read_model_file(path: FilePath) -> tuple[Model, dict[str, Any]]:
    """The model and the study that a TOML file defines.

    Parameters
    ----------
    path : path
        The model file.

    Returns
    -------
    model : Model
        As `load` gives it.
    study : dict
        The file's ``[study]`` table, unchecked; empty if there is none.

    Raises
    ------
    ModelError, DataError
        As for `load`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("model.toml").write_text('model = "seis"\\n[study]\\noutputs = ["r0"]\\n')
    >>> mk.read_model_file("model.toml")[1]
    {'outputs': ['r0']}
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"a model file is given by its path, not by a {type(path).__name__}")
    content = _parse(path)
    with within(path):
        _check_format(content.pop("format", FORMAT))
        for key in (x for x in content if x not in _KEYS and is_number(content[x])):
            raise ModelError(f"{unknown('key', key, _KEYS)} If it is a parameter, move it below [parameters].")
        check_keys(content, _KEYS)
        study = as_mapping(content.pop("study", None), "study")
        return _model(content, Path(path).parent), study


def _parse(path: FilePath) -> dict[str, Any]:
    import tomllib

    text, guess = decode(read_bytes(path), str(path))
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        content = tomllib.loads(text)
        written = repr(content)  # also refuses an integer that is too long to show in a message
    except RecursionError:
        raise ModelError(f"{path}: the file is nested too deeply") from None
    except ValueError as problem:
        at = re.search(r"at line (\d+)", str(problem))
        line = "\n    " + text.split("\n")[int(at[1]) - 1].strip()[:120] if at else ""
        hint = next((f"\n{advice}" for pattern, advice in _SLIPS.items() if re.search(pattern, line)), "")
        raise ModelError(f"{path}: this is not valid TOML: {problem}{line}{hint}") from None
    if guess and not written.isascii():
        message = f"{path} is not UTF-8, and was read as {guess}. If names in it look wrong, save it as UTF-8."
        warnings.warn(message, McKendrickWarning, stacklevel=3)
    return content


def _check_format(number: object) -> None:
    if type(number) is not int or number < 1:
        raise ModelError(f"format must be a whole number from 1, not {number!r}")
    if number > FORMAT:
        raise ModelError(f"the file has format {number}, but this version reads up to {FORMAT}. Upgrade mckendrick.")


def _model(content: dict[str, Any], folder: Path) -> Model:
    given = as_mapping(content.pop("parameters", None), "parameters")
    for key in ("model", *plain.KEYS):
        if isinstance(given.get(key), list) or (key == "model" and given.get(key) in models.__all__):
            raise ModelError(f"{key} stands below [parameters], which makes it a parameter. Move it to the top.")
    as_list(given.keys(), "parameters", limits.PARAMETERS)  # before the file of each is read
    parameters = {name: read_value(x, folder, f"parameter {name}") for name, x in given.items()}
    if "model" in content:
        name = content.pop("model")
        if name not in models.__all__:
            raise unknown("built-in model", name, models.__all__)
        if content:
            raise ModelError(f"a built-in model takes only [parameters]. Remove either model or {', '.join(content)}.")
        return getattr(models, name)(**parameters)
    if not content:
        raise ModelError('there is no model. Give compartments and flows, or name a built-in one as model = "sei".')
    for i, flow in enumerate(as_list(content.get("flows", ()), "flows", limits.FLOWS)):
        if isinstance(flow, dict) and "rate" in flow:
            flow["rate"] = read_value(flow["rate"], folder, f"flow {i + 1}")
    return Model.from_dict(content | {"parameters": parameters})


def read_value(value: Any, folder: Path, place: str) -> Any:
    """A parameter or a rate, with the data file that it names read."""
    if isinstance(value, Mapping) and value.get("kind") == By.kind:
        return plain.by_from_data(value, place, lambda entry, inner: read_value(entry, folder, inner))
    if not isinstance(value, Mapping) or ("file" not in value and value.get("kind") in list(plain.TABLES)):
        return plain.value_from_data(value, place)
    with within(place):
        return _table(dict(value), folder)


def _table(options: dict[str, Any], folder: Path) -> Table:
    kind = options.pop("kind", None)
    kinds = list(_READERS if "file" in options else _READERS | plain.TABLES)
    if kind not in kinds:
        raise unknown("kind", kind, kinds) if kind else ModelError(f"a table needs a kind: {', '.join(kinds)}")
    reader = _READERS[kind]
    adjustments = (*_ADJUSTMENTS, "over") if reader is read_contact_matrix else ()
    check_keys(options, ("file", *list(inspect.signature(reader).parameters)[1:], *adjustments))
    file = data_file(options.pop("file", None), folder)
    if not adjustments:
        return reader(file, **options)
    over = options.pop("over", None)
    matrix = _contact_matrix(file, options, folder)
    return matrix if over is None else ContactMatrix(matrix, over=over)


def data_file(name: object, folder: Path) -> Path:
    if not isinstance(name, str):
        raise ModelError('give the name of the data file, as in file = "data.csv"')
    file = folder / name.replace("\\", "/")  # so that a model written on Windows opens anywhere
    if not os.path.isfile(file):  # a pipe or a device could block for ever
        raise DataError(f"there is no file {file}. Names are relative to the folder of the model file.")
    return file


def _contact_matrix(file: Path, options: dict[str, Any], folder: Path) -> ContactMatrix:
    people = options.pop("population", None)
    transpose, regroup, reciprocal = (options.pop(key, False) for key in _ADJUSTMENTS)
    if not isinstance(transpose, bool) or not isinstance(reciprocal, bool):
        raise ModelError("transpose and reciprocal must be true or false, without quotes")
    if isinstance(people, str | dict):
        source = {"file": people} if isinstance(people, str) else people
        people = _table(source | {"kind": "population"}, folder)
    matrix = read_contact_matrix(file, **options)
    matrix = matrix.transpose() if transpose else matrix
    if people is None:
        if reciprocal or regroup is not False:
            raise ModelError('regroup and reciprocal need a population, as in population = "people.csv"')
        return matrix
    if reciprocal:
        matrix = matrix.make_reciprocal(people)
    if regroup is not False:
        return matrix.regroup(regroup, people)
    matrix.check_orientation(people)
    return matrix
