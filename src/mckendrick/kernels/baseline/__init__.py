"""The build puts the kernels of the level baseline here."""
