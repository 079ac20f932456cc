"""A definition is data, and the package leaves the process as it found it."""

import subprocess
import sys

import pytest

import mckendrick as mk

PROGRAMS = [
    "open('marker', 'w')",
    "__import__('pathlib').Path('marker').touch()",
    "exec(\"open('marker', 'w')\")",
    "exp(open('marker', 'w'))",
    "exp(x=open('marker', 'w'))",
    "(lambda: open('marker', 'w'))()",
    "[open('marker', 'w') for x in (1,)]",
    "f\"{open('marker', 'w')}\"",
    "1; open('marker', 'w')",
    "1\nopen('marker', 'w')",
    "(x := 1)",
    "().__class__",
    "N.real",
    "N[0]",
    "min(*N)",
    "'1'",
    "True",
    "1\0",
    "9**9**9**9",
]


@pytest.mark.parametrize("text", PROGRAMS)
def test_text_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain = mk.Model(compartments=["N"], parameters={"x": 1}, flows=[mk.Outflow("N", "x")])
    for use in (
        lambda: mk.Model(compartments=["N"], flows=[mk.Outflow("N", text)]),
        lambda: mk.Model.from_dict(plain.to_dict() | {"parameters": {"x": text}}),
        lambda: mk.simulate(plain, [0, 1], {"N": text}),
    ):
        with pytest.raises(mk.ModelError):
            use()
    assert not list(tmp_path.iterdir())


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()


def test_subnormal_numbers_survive_the_import_and_the_solvers():
    code = """
import sys
def alive():
    small = sys.float_info.min / 4
    print(small * 4 == sys.float_info.min)
import mckendrick as mk
alive()
for model in mk.models.sei(max_age=50), mk.models.seis():
    mk.endemic(model), mk.simulate(model, [0, 1], {"I": 0.1})
    alive()
"""
    assert run(code) == ["True"] * 3
