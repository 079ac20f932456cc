"""Where pickled equilibria look for their class."""

from ..results.equilibria import Equilibrium

__all__ = ["Equilibrium"]
