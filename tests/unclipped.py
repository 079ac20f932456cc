"""The totals of a trajectory as the solver gives them, before negative values are set to zero."""

import numpy as np

import mckendrick as mk


def unclipped_totals(model, t, initial, rtol):
    """As [compartment, time]. `observe` does not clip, since an expression may be negative."""
    solution = mk.simulate(model, t, initial, rtol)
    names = [name.partition("(") for name in model.compartments]
    return np.array([solution.observe(f"integral({name})" if clock else name) for name, clock, _ in names])
