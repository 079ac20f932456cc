"""The flows from which every model is built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, get_args

from ..errors import CheckedKeywords
from .contacts import ContactMatrix
from .smooth_kernels import Kernel
from .strata import By
from .tables import Bands, Schedule

Rate = float | str | Callable[..., Any] | Bands | Schedule | By
Parameter = Rate | ContactMatrix | Kernel


@dataclass(frozen=True)
class Inflow(CheckedKeywords):
    """People enter `target`, at age 0 if it has a clock. `rate` is an amount per unit time.

    Parameters
    ----------
    target : str
        The compartment that people enter. A density is entered at age 0.
    rate : float, str, table or callable
        An amount per unit time, not per head. It cannot vary with age, except inside an integral.

    Raises
    ------
    ModelError
        For a misspelt keyword. All else is checked when the `Model` is built.

    Examples
    --------
    >>> mk.Inflow("S", "integral(fertility*S)").target
    'S'
    """

    target: str
    rate: Rate
    source: ClassVar[None] = None


@dataclass(frozen=True)
class Outflow(CheckedKeywords):
    """People leave the model from `source`, at `rate` per head.

    Parameters
    ----------
    source : str
        The compartment that people leave.
    rate : float, str, table or callable
        Per head and unit time. It may vary with the source's age.

    Raises
    ------
    ModelError
        For a misspelt keyword. All else is checked when the `Model` is built.

    Examples
    --------
    >>> mk.Outflow("S", "0.005 + 5e-5*exp(0.09*a)").source
    'S'
    """

    source: str
    rate: Rate
    target: ClassVar[None] = None


@dataclass(frozen=True)
class Transition(CheckedKeywords):
    """People move from `source` to `target`, at `rate` per head of the source.

    They keep their age if both share a clock. Otherwise they enter a density at age 0.

    Parameters
    ----------
    source : str
        The compartment that people leave.
    target : str
        The compartment that they enter.
    rate : float, str, table or callable
        Per head and unit time. It may vary with the source's age.

    Raises
    ------
    ModelError
        For a misspelt keyword. All else is checked when the `Model` is built.

    Examples
    --------
    >>> mk.Transition("S", "V", "where(1 < a < 2, 0.7, 0)").target
    'V'
    """

    source: str
    target: str
    rate: Rate


@dataclass(frozen=True)
class Infection(CheckedKeywords):
    """A transition that counts as a new infection. `rate` is the force of infection.

    Parameters
    ----------
    source : str
        The compartment of those at risk.
    target : str
        The infected compartment that they enter.
    rate : float, str, table or callable
        Per head of the source and unit time, so ``beta*I`` and not ``beta*S*I``. It may vary with the source's age.

    Raises
    ------
    ModelError
        For a misspelt keyword. All else is checked when the `Model` is built.

    Examples
    --------
    >>> mk.Infection("S", "E", "q*contact(C, I, S + E + I + R)").source
    'S'
    """

    source: str
    target: str
    rate: Rate


@dataclass(frozen=True)
class Migration(CheckedKeywords):
    """People move from label i of a stratum to label j, at the rate M[i, j] per head and unit time.

    They keep their age.

    Parameters
    ----------
    compartment : str
        The compartment within which they move.
    rate : ContactMatrix or str
        A ``ContactMatrix(M, over=stratum)``, the name of one, or a sum of multiples of such. The diagonal has no
        effect.

    Raises
    ------
    ModelError
        For a misspelt keyword. All else is checked when the `Model` is built.

    Examples
    --------
    >>> mk.Migration("S", "mobility*M").compartment
    'S'
    """

    compartment: str
    rate: Parameter

    @property
    def source(self) -> str:
        """The compartment, which people neither leave nor enter."""
        return self.compartment

    target = source


Flow = Inflow | Outflow | Transition | Infection | Migration
KINDS: dict[str, Any] = {kind.__name__.lower(): kind for kind in get_args(Flow)}


def between(source: str | None, target: str | None) -> str:
    """How messages name a flow with these ends."""
    if source is None:
        return f"inflow to {target}"
    return f"outflow from {source}" if target is None else f"flow {source} -> {target}"


def label(flow: Flow) -> str:
    return f"migration of {flow.compartment}" if isinstance(flow, Migration) else between(flow.source, flow.target)
