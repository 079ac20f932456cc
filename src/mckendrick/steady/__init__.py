"""Steady states: the system in age, Newton's method, disease-free and endemic states, R0 and the growth rate."""
