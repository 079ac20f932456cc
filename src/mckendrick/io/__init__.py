"""Readers for data files and model files."""

from .bands import read_bands, read_population
from .contacts import read_contact_matrix
from .life_tables import read_life_table
from .model_files import load, read_model_file

__all__ = ["load", "read_bands", "read_contact_matrix", "read_life_table", "read_model_file", "read_population"]
