"""The build puts the kernels of the level avx512 here."""
