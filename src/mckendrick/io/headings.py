"""What the rows above a table say of each column: its name, its sex and its year."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from .cells import is_date, key, unmarked, words, year_named, years_in
from .sheet import Row
from .vocabulary import AGE_COLUMNS, LINKS, SEXES

_SEX_OF = {word: sex for sex, spellings in SEXES.items() for word in spellings}
_WORD_BREAKS = re.compile(  # as in PopMale, POPFEMALE and 男性人口
    r"(?<=[a-z])(?=[A-Z][a-z])|(?i:(?<=pop)(?=male|female|total))|(?=[男女])|(?<=[男女])(?!性)|(?<=[男女]性)"
)
_OTHER_USES = ("all", "persons")  # within a longer text these name no sex


class Column(NamedTuple):
    """A column of the table. `texts` are its headings from the top, and `names` what they say besides sex and year."""

    position: int
    title: str
    texts: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    sex: str | None = None
    year: str | None = None


def sexes_named(texts: Sequence[str]) -> list[str | None]:
    """One of female, male and both for each cell that says just that. A letter depends on the others beside it."""
    keys = [_plain(text) for text in texts]
    letters = {"f": "female", "m": "male"}
    if "h" in keys and ("m" in keys) != ("f" in keys):  # hombres and mujeres, or hommes and femmes
        letters = {"f": "female", "m": "female", "h": "male"}
    if "m" in keys:
        letters["w"] = "female"
    if letters.keys() & keys:
        letters["t"] = "both"
    return [_SEX_OF.get(key(text)) or letters.get(x) for text, x in zip(texts, keys, strict=True)]


def sex_named(text: str) -> str | None:
    """The sex that a cell names by itself."""
    return {"w": "female", "h": "male", "t": "both"}.get(_plain(text)) or sexes_named([text])[0]


def _plain(text: str) -> str:
    return "".join(words(unmarked(text)))


def sexes_in(text: str) -> set[str]:
    """The sexes that a longer text mentions."""
    return {_SEX_OF[word] for word in _split(text) if word in _SEX_OF and word not in _OTHER_USES}


def name_of(text: str) -> str:
    """A heading as the vocabulary lists it, without any sex or year."""
    found = _split(unmarked(text))
    kept = [x for x in found if x not in LINKS and not sexes_in(x) and not year_named(x)]
    kept = found if LINKS.issuperset(found) else kept  # DE and IN are countries
    return "" if year_named(text) or is_date(text) else "".join(kept)


def _split(text: str) -> list[str]:
    return words(_WORD_BREAKS.sub(" ", text))


def read_columns(above: Sequence[Row], header: Sequence[Row], width: int) -> list[Column]:
    """The columns under the rows of the `header`, which name them. The rows `above` may group them."""
    own = _spread([[row.at(i) for i in range(width)] for row in header])
    stacks = [tuple(texts[i] for texts in own) for i in range(width)]
    starts = _blocks(stacks)
    repeated = len(set(filter(any, stacks))) < sum(map(any, stacks))
    upper = [_grouping(row, width, starts, repeated) for row in above]
    rows = [texts for texts in upper if any(texts)] + own
    depth = len(rows) - len(own)
    sexes, years = [_sexes(texts) for texts in rows], [[_year(text) for text in texts] for texts in rows]
    columns = []
    for i in range(width):
        texts = [row[i] for row in rows]
        names = [_name(text, sex[i]) for text, sex in zip(texts, sexes, strict=True)]
        named = list(filter(None, names[depth:])) or list(filter(None, names))[-1:]
        title = " ".join(filter(None, texts if repeated else texts[depth:]))
        sex, year = (next(filter(None, (row[i] for row in reversed(tags))), None) for tags in (sexes, years))
        columns.append(Column(i, title, tuple(filter(None, texts)), tuple(named), sex, year))
    return columns


def _name(text: str, sex: str | None) -> str:
    return "" if sex and (len(_plain(text)) == 1 or _plain(text) in _SEX_OF) else name_of(text)


def carried(texts: Sequence[str]) -> list[str]:
    """With each empty cell replaced by the last one before it that is filled."""
    return list(itertools.accumulate(texts, lambda before, text: text or before, initial=""))[1:]


def _spread(rows: list[list[str]]) -> list[list[str]]:
    """A heading reaches to the right over the columns that have one below it, until one in a higher row starts."""
    result = [list(row) for row in rows]
    for level, row in enumerate(result):
        for i in range(1, len(row)):
            below, higher = (any(x[i] for x in part) for part in (rows[level + 1 :], rows[:level]))
            if not row[i] and below and not higher and key(row[i - 1]) not in AGE_COLUMNS:
                row[i] = row[i - 1]
    return result


def _blocks(stacks: Sequence[tuple[str, ...]]) -> list[int]:
    """Where tables that stand side by side start: wherever the first name that is repeated comes again."""
    places: dict[tuple[str, ...], list[int]] = {}
    for i, stack in enumerate(stacks):
        if any(stack):
            places.setdefault(stack, []).append(i)
    return next((found for found in places.values() if len(found) > 1), [])


def _grouping(row: Row, width: int, starts: Sequence[int], repeated: bool) -> list[str]:
    """The heading that a row above the names gives to each column. A title gives none, but for a sex or a year."""
    texts = ["" if key(row.at(i)) in AGE_COLUMNS else row.at(i) for i in range(width)]
    blocks = list(itertools.pairwise([0, *starts[1:], width]))
    within = [list(filter(None, texts[max(low, starts[0]) : high])) for low, high in blocks] if starts else []
    if within and all(len(found) == 1 for found in within):  # wherever it stands, as it may be centred
        return [found[0] for found, (low, high) in zip(within, blocks, strict=True) for _ in range(low, high)]
    spread = carried(texts)
    if not texts[0] or (repeated and any(texts[1:])):
        return spread
    return [text if sex or year_named(text) else "" for text, sex in zip(spread, sexes_named(spread), strict=True)]


def _sexes(texts: Sequence[str]) -> list[str | None]:
    tags = [sex or _one_sex(text) for text, sex in zip(texts, sexes_named(texts), strict=True)]
    if set(tags) <= {"both", None}:  # "total" and "persons" name a sex only beside another
        return [tag if "both" in text.casefold() else None for tag, text in zip(tags, texts, strict=True)]
    return tags


def _one_sex(text: str) -> str | None:
    found = sexes_in(text)
    found = found - {"both"} or found  # "total males" are males
    return found.pop() if len(found) == 1 else None


def _year(text: str) -> str | None:
    """A date stays as it is, because a year can have several."""
    found = years_in(text)
    return year_named(text) or (None if len(found) != 1 else text if is_date(text) else found.pop())
