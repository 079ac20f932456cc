"""Builds the kernels once for each SIMD level. The rest of the configuration is in pyproject.toml.

MCKENDRICK_CHECKED=1 turns on bounds checks, AddressSanitizer and UBSan.
"""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("MCKENDRICK_CHECKED") == "1"
TARGETS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    TARGETS["avx2"] = ["-mavx2", "-mfma"]
    TARGETS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"] if CHECKED else []
# No -ffast-math: it changes results, and with GCC 12 it turns off subnormal numbers for the whole process.
FLAGS = ["-O1", "-g1", "-DUNROLL=", *SANITIZERS] if CHECKED else ["-O3", "-g0"]
FLAGS += ["-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"]
SHARED = sorted(str(path) for path in Path("cext").iterdir() if path.suffix in (".h", ".pxi"))

setup(
    ext_modules=cythonize(
        [
            Extension(
                f"mckendrick.kernels.{level}",
                [f"cext/{level}.pyx"],
                include_dirs=["cext"],
                depends=SHARED,
                extra_compile_args=FLAGS + target,
                extra_link_args=SANITIZERS,
            )
            for level, target in TARGETS.items()
        ],
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": min(len(TARGETS), os.cpu_count() or 1)}},
)
