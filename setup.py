"""Builds each folder of cext/ as one module, once for each SIMD level. The rest is configured in pyproject.toml.

MCKENDRICK_CHECKED=1 turns on bounds checks, AddressSanitizer and UBSan. MCKENDRICK_LEVELS=avx2 builds only that level.
"""

import os
import shutil
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("MCKENDRICK_CHECKED") == "1"
PACKAGE, BUILD = "mckendrick.kernels", Path("build", "checked" if CHECKED else "cython")
FOLDERS = sorted(path for path in Path("cext").iterdir() if path.is_dir())
TARGETS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    # These follow CFLAGS, and so undo its -march=native. A flag such as -mavx2 outlives a later -march, so those are
    # undone too: every later vector extension builds on SSE3.
    PLAIN = ["-march=x86-64", "-mtune=generic", "-mno-sse3", "-mno-bmi", "-mno-bmi2", "-mno-lzcnt", "-mno-movbe"]
    TARGETS["baseline"] = [*PLAIN, "-mno-popcnt"]
    TARGETS["avx2"] = [*PLAIN, "-mavx2", "-mfma"]
    TARGETS["avx512"] = [*PLAIN, "-mavx512f", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"]
BASELINE = TARGETS["baseline"]
LEVELS = os.environ.get("MCKENDRICK_LEVELS", " ".join(TARGETS)).replace(",", " ").split()
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"] if CHECKED else []
# No -ffast-math: it changes results, and with GCC 12 it turns off subnormal numbers for the whole process.
FLAGS = ["-O1", "-g1", "-DUNROLL=", "-DMK_CHECKED", *SANITIZERS] if CHECKED else ["-O3", "-g0"]
FLAGS += ["-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"]
DIRECTIVES = {"language_level": 3, "wraparound": False, "cdivision": True, "cpow": True, "auto_pickle": False}
DIRECTIVES |= {"boundscheck": CHECKED, "initializedcheck": CHECKED}


def stage_declarations() -> Path:
    """Cython looks for the .pxd of a module along its dotted name, so put copies there."""
    folder = BUILD.joinpath("declarations", *PACKAGE.split("."))
    folder.mkdir(parents=True, exist_ok=True)
    for declarations in Path("cext").glob("*/*.pxd"):
        shutil.copy2(declarations, folder)
    return BUILD / "declarations"


def extension(name: str, source: Path, target: list[str], depends: list[str]) -> Extension:
    options = {"extra_compile_args": FLAGS + target, "extra_link_args": SANITIZERS, "depends": depends}
    return Extension(name, [str(source)], include_dirs=["cext"], **options)


def at_level(level: str, generated: Path) -> Extension:
    """Each level compiles the same C through a file of its own, since object files are named after their source."""
    wrapper, text = BUILD / level / generated.name, f'#include "{os.path.relpath(generated, BUILD / level)}"\n'
    wrapper.parent.mkdir(exist_ok=True)
    if not wrapper.exists() or wrapper.read_text() != text:
        wrapper.write_text(text)
    headers = [*Path("cext", "common").glob("*.h"), *Path("cext", generated.stem).glob("*.h")]
    depends = [str(path) for path in (generated, *headers)]
    return extension(f"{PACKAGE}.{level}.{generated.stem}", wrapper, TARGETS[level], depends)


# Cython's own support code, such as that for memory views, is compiled once for all modules.
support, processor, *kernels = cythonize(
    [
        Extension(f"{PACKAGE}._cython", [str(BUILD / "_cython.c")], extra_compile_args=["-O2", "-g0", *BASELINE]),
        extension(f"{PACKAGE}.processor", Path("cext/common/processor.pyx"), BASELINE, ["cext/common/simd.h"]),
        *(Extension(f"{PACKAGE}.{folder.name}", [str(folder / f"{folder.name}.pyx")]) for folder in FOLDERS),
    ],
    build_dir=str(BUILD),
    include_path=[str(stage_declarations())],
    compiler_directives=DIRECTIVES,
    shared_utility_qualified_name=f"{PACKAGE}._cython",
)
setup(
    ext_modules=[support, processor, *(at_level(level, Path(x.sources[0])) for x in kernels for level in LEVELS)],
    options={"build_ext": {"parallel": os.cpu_count() or 1}},
)
