"""Readers for data files and model files."""

__all__: list[str] = []
