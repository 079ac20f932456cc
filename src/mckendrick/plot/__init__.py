"""Pictures of results, with matplotlib (the extra ``plot``). Each function takes ``ax=`` and returns the axes.

Examples
--------
>>> sol = mk.simulate(mk.models.seis(), t=range(50), initial={"I": 1})
>>> mk.plot.totals(sol).figure.savefig("totals.png")
"""

from .branches import bifurcation
from .fits import fit
from .influence import elasticities
from .maps import parameter_map
from .spectra import multipliers, roots
from .states import profiles, surface, totals

__all__ = [
    "bifurcation",
    "elasticities",
    "fit",
    "multipliers",
    "parameter_map",
    "profiles",
    "roots",
    "surface",
    "totals",
]
