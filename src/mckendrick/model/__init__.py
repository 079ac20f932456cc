"""Model definitions: flows, expressions, tables and their validation."""
