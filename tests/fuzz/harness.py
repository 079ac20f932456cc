"""Fuzzes a parser with atheris: every input must give a result or a `McKendrickError`.

    pip install atheris
    python tests/fuzz/harness.py table -max_total_time=120

The targets are table, toml and expression. Further arguments go to libFuzzer; a file among them is replayed.
"""

import random
import re
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

SAMPLES = Path(__file__).resolve().parents[1] / "io" / "samples"
EXTREMES = [b"", b"0", b"1", b"-1", b"1e308", b"1e-320", b"9" * 400, b"inf", b"nan", b'""']


def table(mk, data, folder):
    path = folder / "input"
    path.write_bytes(data)
    readers = (
        mk.read_life_table,
        partial(mk.read_life_table, sex="female", year=2018),
        partial(mk.read_contact_matrix, population=[1, 2, 3]),
        partial(mk.read_contact_matrix, edges=[0, 5, 18]),
        partial(mk.read_population, edges=[0, 5]),
        partial(mk.read_bands, outside=0),
    )
    with suppress(mk.McKendrickError):
        repr(readers[len(data) % len(readers)](path))


def toml(mk, data, folder):
    path = folder / "input"
    path.write_bytes(data)
    with suppress(mk.McKendrickError):
        model = mk.load(path)
        assert mk.Model.from_dict(model.to_dict()) == model


def expression(mk, data, folder):
    tables = {"B": mk.Bands([0, 5], [1, 2]), "C": mk.ContactMatrix([[2, 1], [1, 3]], [0, 5])}
    with suppress(mk.McKendrickError):
        model = mk.Model(
            ages={"a": 80},
            compartments=["S(a)", "I"],
            infected=["I"],
            parameters={"b": 0.5, "m": "b*exp(a/50)", **tables},
            flows=[mk.Inflow("S", 1), mk.Infection("S", "I", data.decode(errors="replace")), mk.Outflow("I", "b")],
        )
        str(model), model._repr_latex_()


def _short(path):
    lines = path.read_bytes().splitlines(keepends=True)
    return b"".join(lines[:9])


# Each target, the inputs it starts from, and words for the fuzzer to insert.
TARGETS = {
    "table": (
        table,
        [
            *(_short(path) for path in sorted(SAMPLES.iterdir()) if path.suffix != ".toml"),
            b"age;lx\n0;1.000\n1;900,5\n5;400\n10+;20\n",
            b"sex,age,mx,qx,ex\nf,0,0.1,0.1,3\nf,1,0.2,0.2,2\nf,2+,0.5,1,2\n",
        ],
        "age qx mx lx ex sex year female total indicator from to 0-4 [0,5) 85+ <1 1e308 1e-320 05-Sep sep=; \t ; |",
    ),
    "toml": (
        toml,
        [
            (SAMPLES / "format_1.toml").read_bytes(),
            b'model = "sei"\n[parameters]\ndelta = 2\nm = {kind = "bands", file = "fertility.csv", outside = 0}\n',
            b'compartments = ["N(a)"]\nages.a = 9\nflows = [{kind = "outflow", source = "N", rate = "contact(C, N)"}]\n'
            b'[parameters.C]\nkind = "contact_matrix"\nfile = "contacts_long.csv"\npopulation = "population.csv"\n'
            b"regroup = [0, 10]\nreciprocal = true\ntranspose = false\n",
        ],
        "inf nan true [] {} [[1]] 1e308 2024-01-01 kind file sheet decimal column edges sex year study format",
    ),
    "expression": (
        expression,
        [b"b*I*where((a > 5) & (t < 2*b), B, m)", b"contact(C, S, S + 1)*I/integral(S)", b"max(a, 1, sin(pi*t))**2*I"],
        "exp( log( sqrt( cos( tanh( abs( min( where( integral( contact(C, ** <= == != and or 1e308 1e-320 (a-b) /0",
    ),
}


def swap_token(words, fallback, data, max_size, seed):
    """Half of the time, replaces a whole value or name. Changes to single bytes seldom get past the syntax."""
    choice = random.Random(seed)
    tokens = list(re.finditer(rb'"[^"\n]*"|\[[\d., ]*\]|[\w.+-]+', data))
    if not tokens or choice.random() < 0.5:
        return fallback(data, max_size)
    old = choice.choice(tokens)
    new = choice.choice([choice.choice(tokens)[0], choice.choice(words).encode(), choice.choice(EXTREMES)])
    return (data[: old.start()] + new + data[old.end() :])[:max_size]


def main(target, *options):
    import atheris

    with atheris.instrument_imports(include=["mckendrick"]):
        import mckendrick as mk

    run, seeds, words = TARGETS[target]
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", mk.McKendrickWarning)
    folder = Path(tempfile.mkdtemp(prefix="fuzz-"))  # libFuzzer ends the process, so nothing could remove it
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    corpus = folder / "corpus"
    corpus.mkdir()
    for i, seed in enumerate(seeds):
        (corpus / str(i)).write_bytes(seed)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in words.split(" ")))
    inputs = [] if any(not x.startswith("-") for x in options) else [str(corpus)]
    defaults = [f"-dict={folder / 'words'}", f"-artifact_prefix={folder}/", "-timeout=20", "-max_len=1500"]
    mutator = partial(swap_token, words.split(" "), lambda *x: atheris.Mutate(*x))  # Fuzz() rebinds Mutate
    atheris.Setup([sys.argv[0], *defaults, *options, *inputs], partial(run, mk, folder=folder), custom_mutator=mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
