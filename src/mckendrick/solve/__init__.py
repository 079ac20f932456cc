"""Solvers. Each works on a batch of parameter values; one model is a batch of one."""
