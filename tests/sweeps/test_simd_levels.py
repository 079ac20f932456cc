"""One installation serves nodes with different processors, whichever of them built it."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from mckendrick import kernels

ROOT = Path(__file__).parents[2]
WATCHED = {"SSE2", "SSE3", "SSE4_2", "AVX", "AVX2", "FMA", "AVX512F", "AVX512DQ", "AVX512VL", "BMI2", "MOVBE"}
AVX2 = {"SSE2", "SSE3", "SSE4_2", "AVX", "AVX2", "FMA"}
ALLOWED = {"avx2": AVX2, "avx512": AVX2 | {"AVX512F", "AVX512DQ"}}


def extensions():
    """Those that setup.py asks for."""
    setuptools = mock.Mock(Extension=lambda name, sources, **more: SimpleNamespace(name=name, sources=sources, **more))
    cython = mock.Mock(cythonize=lambda modules, **_: modules)
    with mock.patch.dict(sys.modules, {"setuptools": setuptools, "Cython": cython, "Cython.Build": cython}):
        runpy.run_path(str(ROOT / "setup.py"))
    return setuptools.setup.call_args.kwargs["ext_modules"]


@pytest.mark.skipif(not sysconfig.get_platform().endswith("x86_64") or not shutil.which("cc"), reason="needs x86 cc")
@pytest.mark.parametrize("cflags", ["-march=native", "-march=skylake-avx512", "-mavx512vl -mfma -mbmi2"])
def test_the_flags_of_the_builder_do_not_raise_a_level(cflags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MCKENDRICK_LEVELS", raising=False)
    Path("cext").symlink_to(ROOT / "cext")
    targets = {(x.name.split(".")[2], *x.extra_compile_args) for x in extensions()}
    assert {x[0] for x in targets} >= {"baseline", "avx2", "avx512", "processor", "_cython"}
    for level, *flags in targets:
        command = ["cc", *cflags.split(), *flags, "-dM", "-E", "-x", "c", os.devnull]
        macros = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
        assert {x for x in WATCHED if f"__{x}__" in macros} == ALLOWED.get(level, {"SSE2"}), level


@pytest.mark.parametrize(
    ("built", "runs", "chosen"),
    [(["baseline"], 2, "baseline"), (["baseline", "avx512"], 1, "baseline"), (["baseline", "avx2"], 2, "avx2")],
)
def test_the_best_level_that_was_built_and_runs_is_chosen(built, runs, chosen, tmp_path, monkeypatch):
    for level in built:
        (tmp_path / level).mkdir()
        (tmp_path / level / "common.py").touch()
    monkeypatch.delenv("MCKENDRICK_SIMD", raising=False)
    monkeypatch.setattr("mckendrick.kernels.processor.supported_level", lambda: runs)
    names = {"__package__": kernels.__name__, "__file__": str(tmp_path / "__init__.py"), "__path__": []}
    exec(Path(kernels.__file__).read_text(), names)
    assert names["__path__"] == [str(tmp_path / chosen)]
