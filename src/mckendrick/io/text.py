"""From a path to text: the one place that opens and decodes files."""

from __future__ import annotations

import codecs
import io
import os
from typing import TypeAlias

from .. import limits
from ..errors import DataError
from ..extras import require

FilePath: TypeAlias = str | os.PathLike[str]

_MARKS = {  # UTF-32 comes first, because one of its marks starts with one of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Most usual first, which decides between code pages that fit equally well.
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp932 gbk cp949 big5 mac_roman".split()
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"%PDF": "a PDF document; export the table as CSV",
}


def check_size(size: int, name: str, verb: str = "holds") -> None:
    if size > limits.FILE_BYTES:
        raise DataError(f"{name}: the file {verb} more than the limit of {limits.FILE_BYTES:,} bytes")


def read_bytes(path: FilePath) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as problem:
        raise DataError(f"{path}: cannot open the file ({getattr(problem, 'strerror', None) or problem})") from problem
    check_size(len(data), str(path))
    return data


def gunzip(data: bytes, name: str) -> bytes:
    import gzip
    import zlib

    try:
        with gzip.open(io.BytesIO(data)) as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as problem:
        raise DataError(f"{name}: this gzip archive is damaged ({problem})") from problem
    check_size(len(data), name, "unpacks to")
    return data


def decode(data: bytes, name: str) -> tuple[str, str | None]:
    """The text with ``\\n`` line ends, and the code page if one had to be guessed."""
    for signature, what in _NOT_TEXT.items():
        if data.startswith(signature):
            raise DataError(f"{name}: this is {what}")
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    data, guess = data[len(mark) :], None
    encoding = _MARKS.get(mark) or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as problem:
        if mark or b"\0" in data or not (guess := _code_page(data)):
            line = _unix_lines(data[: problem.start].decode(encoding)).count("\n") + 1
            raise DataError(f"{name}, line {line}: this is not {encoding.upper()} text; save it as UTF-8") from None
        text = data.decode(guess)
    text = _unix_lines(text).lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{name}, line {line}: there is a NUL character, so the file is damaged or is not text")
    return text, guess


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_encoding(data: bytes) -> str:
    """In UTF-16, every second byte of digits and Latin letters is zero."""
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if 4 * max(even, odd) <= len(data):
        return "utf-8"
    return "utf-16-le" if odd > even else "utf-16-be"


def _code_page(data: bytes) -> str | None:
    detector = require("charset_normalizer", "files")
    # Lines of plain ASCII are the same in every code page, and would drown the few that tell them apart.
    telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
    matches = detector.from_bytes(telling, cp_isolation=_CODE_PAGES, threshold=10.0, preemptive_behaviour=False)
    best = matches.best()
    if best is None:
        return None
    equals = [match for match in matches if match.chaos <= best.chaos]
    return min((page for match in equals for page in match.could_be_from_charset), key=_rank)


def _rank(page: str) -> int:
    return _CODE_PAGES.index(page) if page in _CODE_PAGES else len(_CODE_PAGES)
