"""Lowers a model to arrays and small programs for the kernels."""
