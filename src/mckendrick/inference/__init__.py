"""Likelihoods of data, and fits."""
