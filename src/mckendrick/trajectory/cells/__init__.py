"""Trajectories of models whose rates are constant between edges in age, at a cost that goes by the cell."""
