"""Characteristic roots of steady states: their count by the argument principle, and the rightmost ones."""
