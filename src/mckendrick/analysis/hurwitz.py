"""The Routh–Hurwitz determinants of the polynomial that has given roots.

They are the running products of the first column of Routh's table. That table loses digits with every row, so it is
built in decimal arithmetic, and the precision is doubled until two results agree.
"""

from __future__ import annotations

import decimal
import math
import sys
from decimal import Decimal

import numpy as np

from ..arrays import Array

DIGITS = 40  # of the first attempt, besides one for each root
DOUBLINGS = 4  # a determinant that has not settled by then is zero
AGREEMENT = Decimal("1e-17")


def _coefficients(roots: Array) -> list[Decimal]:
    result = [Decimal(1)]
    for root in roots[roots.imag >= 0]:
        x, y = Decimal(float(root.real)), Decimal(float(root.imag))
        factor = [Decimal(1), -2 * x, x * x + y * y] if y else [Decimal(1), -x]
        result = list(np.convolve(np.array(result), np.array(factor)))
    return result


def _minors(roots: Array, digits: int) -> list[Decimal]:
    with decimal.localcontext(decimal.Context(prec=digits, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)):
        coefficients = _coefficients(roots)
        upper, lower, minors = coefficients[::2], coefficients[1::2], [Decimal(1)]
        while lower:
            pivot = lower[0] or upper[0].scaleb(-digits // 3)  # the minors are continuous in a pivot that vanishes
            minors.append(minors[-1] * pivot)
            ratio, padded = upper[0] / pivot, [*lower[1:], Decimal(0)]
            upper, lower = [pivot, *lower[1:]], [x - ratio * y for x, y in zip(upper[1:], padded, strict=False)]
        return minors[1:]


def hurwitz_determinants(roots: Array) -> Array:
    """One too large for a float is infinite, and one too small is the smallest normal float. Both keep their signs."""
    digits = DIGITS + len(roots)
    minors = _minors(roots, digits)
    with decimal.localcontext(decimal.Context(Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)):
        for doubling in range(1, DOUBLINGS + 1):
            rough, minors = minors, _minors(roots, digits << doubling)
            settled = [abs(x - y) < AGREEMENT * abs(x) for x, y in zip(minors, rough, strict=True)]
            if all(settled):
                break
    floats = [math.copysign(max(abs(float(x)), sys.float_info.min), float(x)) for x in minors]
    return np.where(settled, floats, 0.0)
