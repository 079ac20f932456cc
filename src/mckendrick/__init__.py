"""Age-structured epidemic models: from the equations to R0, equilibria, stability, trajectories and sweeps."""

from . import models
from .errors import DataError, McKendrickError, McKendrickWarning, ModelError, SolverError
from .io import *
from .model.contacts import ContactMatrix
from .model.flows import Infection, Inflow, Outflow, Transition
from .model.model import Model
from .model.tables import Bands, Schedule
from .solve.equilibria import (
    Equilibrium,
    disease_free,
    endemic,
    equilibria,
    equilibrium,
    growth_rate,
    population_growth,
    r0,
)
from .solve.simulation import Solution, simulate
from .version import __version__

