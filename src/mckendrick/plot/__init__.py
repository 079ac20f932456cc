"""Pictures of results, with matplotlib (the extra ``plot``). Each function takes ``ax=`` and returns the axes.

Examples
--------
>>> sol = mk.simulate(mk.models.seis(), t=range(50), initial={"I": 1})
>>> mk.plot.totals(sol).figure.savefig("totals.png")
"""

from .maps import parameter_map
from .states import profiles, surface, totals

__all__ = ["parameter_map", "profiles", "surface", "totals"]
