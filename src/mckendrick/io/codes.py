"""Numbers in a column of ages that are no ages, such as 999 for the total or for an age that was not stated."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from .cells import Band

OLDEST = 130  # years; the longest tables of human lives end here
_CODE = re.compile(r"9+[6-9]|8{3,}|7{3,}")  # as statistical offices and surveys write them
_LEAP = 10  # equal steps; in a table of unknown unit, a longer last step is taken for a code whatever its digits


def first_code(bands: Sequence[Band], in_years: bool) -> int | None:
    """The first of `bands`, which are in order of age, that is a bare number out of step with those before it.

    A table that is not known to be `in_years` may be in days, so there a large number alone proves nothing.
    """
    ages = np.array([band.lower for band in bands])
    steps = np.diff(ages)
    widest = np.maximum.accumulate(np.append(0, steps))[:-1]  # before each step
    for i in np.flatnonzero(steps > 2 * widest).tolist():
        age, regular = ages[i + 1], i >= 3 and np.allclose(steps[i - 3 : i], widest[i])
        if bands[i + 1].ends:
            continue
        if _CODE.fullmatch(f"{age:.15g}") and (age > OLDEST or regular):
            return i + 1
        goes_on = i + 1 < len(steps) and 2 * steps[i + 1] >= steps[i]  # as 0, 365, 730 does, in days
        too_old = in_years and ages[i] <= OLDEST and not goes_on
        if age > OLDEST and (too_old or (regular and steps[i] > _LEAP * widest[i])):
            return i + 1
    return None
