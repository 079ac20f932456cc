"""Data flows one way through the package, and importing it is light."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from itertools import permutations
from pathlib import Path

import pytest

import mckendrick as mk

SOURCE = Path(mk.__file__).parent
BASE = ["version", "errors", "limits", "arrays", "caching", "extras", "named"]
CORE = ["kernels", "model", "lowering", "steady", "spectrum", "trajectory", "results", "periodic", "solve"]
LAYERS = [*BASE, *CORE, "models", "analysis", "inference", "io", "sweeps", "plot", "cli", "__main__"]
APART = [("trajectory.ode", "trajectory.cohorts"), ("trajectory", "spectrum")]  # neither imports the other


def imports():
    """For each module, the others that it imports, also inside functions and for types."""
    paths = {".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path for path in SOURCE.rglob("*.py")}
    graph = {name.removesuffix(".__init__"): set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found = {f"{base}.{x.name}" if f"{base}.{x.name}" in graph else base for x in node.names}
                graph[name.removesuffix(".__init__")] |= found - {name.removesuffix(".__init__")}
    return graph


def layer(module):
    return LAYERS.index(module.split(".")[1]) if "." in module else LAYERS.index("plot") + 0.5


def test_no_module_imports_from_a_later_layer():
    assert [(x, y) for x, used in imports().items() for y in used if layer(y) > layer(x)] == []


@pytest.mark.parametrize("pair", APART, ids=" and ".join)
def test_separate_problems_do_not_import_each_other(pair):
    edges = [(f"{x}.", f"{y}.") for x, used in imports().items() for y in used]
    for one, other in permutations(f"mckendrick.{name}." for name in pair):
        assert [(x, y) for x, y in edges if x.startswith(one) and y.startswith(other)] == []


def test_there_is_no_import_cycle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_importing_loads_no_heavy_library():
    script = "import sys; from mckendrick import *; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "numpy" in loaded
    assert not {"scipy", "tqdm", "matplotlib", "pandas", "zarr", "xarray", "distributed", "mpi4py"} & set(loaded)


@pytest.mark.parametrize("stub", sorted((SOURCE / "kernels").glob("*.pyi")), ids=lambda path: path.stem)
def test_a_stub_names_only_what_its_kernel_has(stub):
    kernel = importlib.import_module(f"mckendrick.kernels.{stub.stem}")
    body = ast.parse(stub.read_text()).body
    for node in (x for x in body if isinstance(x, ast.FunctionDef | ast.ClassDef) and not x.name.startswith("_")):
        owner = getattr(kernel, node.name)
        assert all(hasattr(owner, x.name) for x in node.body if isinstance(x, ast.FunctionDef))
    assert [x.target.id for x in body if isinstance(x, ast.AnnAssign) and not hasattr(kernel, x.target.id)] == []
