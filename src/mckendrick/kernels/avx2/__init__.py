"""The build puts the kernels of the level avx2 here."""
