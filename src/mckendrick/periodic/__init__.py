"""Periodic solutions and their multipliers, and the invasion of a periodic or an endemic state."""
