"""From a text file, a workbook, a data frame or an array to a `Sheet`: the one place that splits input."""

from __future__ import annotations

import io
import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, McKendrickError, suggestion
from ..extras import require
from .cells import cell, is_datum, readings
from .sheet import Sheet, check_cells
from .text import FilePath, check_size, decode, gunzip, read_bytes

Source: TypeAlias = FilePath | ArrayLike | Mapping[str, ArrayLike]

# Each separator, and the decimal mark it implies. Those that may also lie inside a cell come last.
_SEPARATORS = {"\t": None, ";": None, "|": ".", ",": ".", " ": "."}
_SAMPLE_LINES = 100
_SAMPLE_CELLS = 30
_SAMPLE_CHARACTERS = 2_000
_JOINED_KEYS = re.compile(r"\w+(?:,\w+)+\\\w+")  # Eurostat's first cell, such as unit,sex,age,geo\time
_FLAG_LETTERS = re.compile(r"(?<=[\d:]) [a-z]{1,4}$", re.IGNORECASE)  # Eurostat's, as in "81.2 p" or ": c"
_END = "\0"  # cannot occur in decoded text


def read_sheet(source: Source, sheet: str | None = None, decimal: str | None = None) -> Sheet:
    """The cells of `source`. `sheet` names one of a workbook's sheets."""
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}")
    if not isinstance(source, str | os.PathLike):
        return Sheet(f"the {type(source).__name__}", _unjoined(_object_rows(source)), decimal=decimal, usual=".")
    name, data = str(source), read_bytes(source)
    if data.startswith(b"\x1f\x8b"):
        data = gunzip(data, name)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, name, sheet, decimal)
    if sheet is not None:
        raise DataError(f"{name}: this is not a workbook, so it has no sheet {sheet!r}")
    text = decode(data, name)[0]
    check_cells(2 * text.count("\n") + max(map(text.count, "\t;|,")), name)  # refuses sooner than splitting would
    declared = re.match(r'"?sep=([\t;|,])"?$', text, re.IGNORECASE | re.MULTILINE)  # Excel's convention
    joined = re.search(rf"^{_JOINED_KEYS.pattern} *\t", text[:_SAMPLE_CHARACTERS], re.MULTILINE)
    separator = declared[1] if declared else "\t" if joined else _separator(text, name)
    lines = _split(text[declared.end() :] if declared else text, separator, name)
    return Sheet(name, _unjoined(lines), "line", decimal, "." if joined else _SEPARATORS[separator], separator == " ")


def _unjoined(lines: Iterable[tuple[int, Sequence[object]]]) -> Iterator[tuple[int, Sequence[object]]]:
    """Below a heading of keys joined by commas, each key gets a column and each value loses its flags."""
    column = None
    for count, (line, values) in enumerate(lines):
        if column is None and count < _SAMPLE_LINES:
            column = next((i for i, x in enumerate(values[:2]) if _JOINED_KEYS.fullmatch(cell(x))), None)
        if column is not None and len(values) > column:
            keys = cell(values[column]).partition("\\")[0].split(",")
            rest = (_FLAG_LETTERS.sub("", cell(x)) if isinstance(x, str) else x for x in values[column + 1 :])
            values = [*values[:column], *keys, *rest]
        yield line, values


def _split(text: str, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it starts."""
    import csv

    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells != [_END]:
                    raise csv.Error("a quotation mark is never closed")
                return
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as problem:
        raise DataError(f"{name}, line {line}: cannot split the line ({problem})") from None


def _separator(text: str, name: str) -> str:
    """The first separator that sets numbers apart in about as many lines as any other does."""
    filled = (line for line in io.StringIO(text) if any(map(str.isdigit, line)))
    sample = list(itertools.islice(filled, _SAMPLE_LINES))

    def data_in(line: str, separator: str) -> int:
        if separator != " " and separator not in line:
            return 0
        try:
            cells = next(_split(line, separator, name))[1]
        except DataError:
            return 0
        data = filter(is_datum, map(cell, cells[:_SAMPLE_CELLS]))
        return len(list(itertools.islice(data, 2))) if len(cells) > 1 else 0  # more than two change nothing

    counts = {separator: [data_in(line, separator) for line in sample] for separator in _SEPARATORS}
    for least in (2, 1):  # a table whose labels are names or dates has one number in a line
        scores = {separator: sum(count >= least for count in found) for separator, found in counts.items()}
        if 2 * max(scores.values()) > len(sample) or least == 1:
            break
    return next((separator for separator, score in scores.items() if 2 * score > max(scores.values())), ",")


def _workbook(data: bytes, name: str, title: str | None, decimal: str | None) -> Sheet:
    import zipfile

    openpyxl = require("openpyxl", "files")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:  # it never unpacks more than the sizes it lists
            check_size(sum(member.file_size for member in archive.infolist()), name, "unpacks to")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, not values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            page = _page(book.worksheets, name, title)
            rows = enumerate(page.iter_rows(values_only=True), 1)
            return Sheet(f"{name}, sheet {page.title!r}", _unjoined(rows), decimal=decimal)
    except McKendrickError:
        raise
    except Exception as problem:  # zipfile, zlib, the XML parser and openpyxl share no base class
        raise DataError(f"{name}: this is not a readable .xlsx workbook ({problem})") from problem


def _page(pages: Sequence[Any], name: str, title: str | None) -> Any:
    for page in pages:
        page.reset_dimensions()  # some programs record a wrong size, which would cut off rows
    if title is None:
        found = [x for x in pages if x.sheet_state == "visible" and _has_numbers(x)] or pages[:1]
    else:
        found = [x for x in pages if x.title.casefold() == str(title).casefold()]
    if len(found) == 1:
        return found[0]
    titles = [page.title for page in found or pages]
    cause = "there are several sheets." if found else f"there is no sheet {title!r}.{suggestion(title, titles)}"
    raise DataError(f"{name}: {cause} Pass sheet= with one of: {', '.join(titles)}")


def _has_numbers(page: Any) -> bool:
    """Whether a sheet could hold a table, and not just notes."""
    rows = itertools.islice(page.iter_rows(values_only=True), 10 * _SAMPLE_LINES)
    return any(readings(cell(value)) for row in rows for value in row if value is not None)


def _object_rows(source: Any) -> Iterable[tuple[int, Sequence[object]]]:
    """Rows counted from 1, below their column names if they have any."""
    if hasattr(source, "to_frame"):
        source = source.to_frame()
    if hasattr(source, "itertuples"):
        index = not _is_default(source.index)
        rows = [[*key, *row] for key, row in zip(_keys(source.index, index), source.to_numpy(object), strict=True)]
        names = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in source.columns]
        header = [] if _is_default(source.columns) else [*(source.index.names if index else []), *names]
    elif isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        header = list(source if isinstance(source, Mapping) else source.dtype.names)
        rows = list(map(list, itertools.zip_longest(*(_objects(source[key], (1,)) for key in header))))
    else:
        header = list(getattr(source, "columns", []))
        rows = [list(x) if isinstance(x, list | tuple | np.ndarray) else [x] for x in _objects(source, (1, 2))]
    return enumerate([header, *rows])


def _objects(values: Any, dimensions: tuple[int, ...]) -> Any:
    array: Any = np.ma.asarray(values, dtype=object)
    if array.ndim not in dimensions:
        found = f"an array of shape {array.shape}" if array.ndim else f"a {type(values).__name__}"
        raise DataError(f"a table must be a path, a data frame, rows of cells or a dict of columns, not {found}")
    return array.tolist()  # a masked entry becomes None


def _keys(index: Any, wanted: bool) -> list[tuple[object, ...]]:
    return [(key if isinstance(key, tuple) else (key,)) if wanted else () for key in index]


def _is_default(axis: Any) -> bool:
    """Whether the labels of a data frame's axis only count its rows or columns."""
    return axis.name is None and list(axis) == list(range(len(axis)))
