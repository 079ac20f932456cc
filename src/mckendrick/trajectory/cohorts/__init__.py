"""Trajectories of models with clocks, along the characteristics."""
