"""How the errors of trajectories are measured."""

import numpy as np


def error_over_peak(result, exact):
    """The largest error at any point and time, relative to that point's peak."""
    return float((np.abs(result - exact).max(axis=-1) / np.abs(exact).max(axis=-1)).max())
