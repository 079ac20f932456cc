"""Trajectories of models without a clock."""
