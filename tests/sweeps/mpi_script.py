"""Run as ``mpiexec -n 3 python -m mpi4py.futures mpi_script.py STORE``."""

import sys

from sweeps.cases import aged_study, bits

import mckendrick as mk

if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor  # here, since it starts MPI, and pytest imports every file

    study = aged_study(model=mk.models.sei(max_age=60, m=lambda a: 0.01 + 1e-4 * a))
    expected = bits(mk.sweep(**study, threads=2))
    with MPIPoolExecutor() as executor:
        assert bits(mk.sweep(**study, executor=executor)) == expected
        assert bits(mk.sweep(**study, executor=executor, store=sys.argv[1], chunk_size=2)) == expected
        print(f"the same bits on {executor.num_workers} workers")
