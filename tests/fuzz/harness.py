"""Fuzzes a parser with atheris: every input must give a result or a `McKendrickError`.

    pip install atheris
    python tests/fuzz/harness.py table -max_total_time=240

The targets are expression, table, model and study. Further arguments go to libFuzzer; a file among them is replayed.
"""

import importlib
import random
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import mckendrick as mk  # loads none of its modules yet, so they can still be instrumented

SAMPLES = Path(__file__).resolve().parents[1] / "io" / "samples"
# Small, because a model file reads its tables again for every input.
DATA = {
    "deaths.csv": "age,mx\n0,0.01\n5+,0.1\n",
    "people.csv": "0-4,10\n5+,90\n",
    "contacts.csv": ",0-4,5+\n0-4,2,9\n5+,1,3\n",
    "points.csv": "b,g\n1,2\n",
}
EXTREMES = ["0", "1", "-1", "0.5", "1e308", "1e-320", "9" * 19, "9" * 400, "inf", "nan", '""']
TOML_VALUES = 'true [] {} [[1]] [1,"a"] [0,5] [{}] {a=1} -inf 2024-01-01 07:00:00 "\\u0000" "é" "." "a" "t" "1/0"'
TOKEN = re.compile(rb'"[^"\n]*"|\[[\d., ]*\]|[\w.+-]+')
GROUP = re.compile(rb"\{[^{}\n]*\}|\[[^\[\]\n]*\]|\([^()]*\)")
ENTRY = re.compile(rb'\w+ = (?:"[^"\n]*"|\[[^\]\n]*\]|[\w.+-]+)(?=,| })')  # of an inline table
LINE = re.compile(rb".*\n")


def expression(path):
    tables = {"B": mk.Bands([0, 5], [1, 2]), "C": mk.ContactMatrix([[2, 1], [1, 3]], [0, 5])}
    rate = path.read_bytes().decode(errors="replace")
    model = mk.Model(
        ages={"a": 80},
        compartments=["S(a)", "I"],
        infected=["I"],
        parameters={"b": 0.5, "m": "b*exp(a/50)", **tables},
        flows=[mk.Infection("S", "I", rate)],
    )
    return str(model), model._repr_latex_()


def table(path):
    """The first line names the reader, so that a change to the table does not change the reader."""
    readers = {
        b"life": mk.read_life_table,
        b"women": partial(mk.read_life_table, sex="female", year=2017),
        b"contacts": partial(mk.read_contact_matrix, population=[1, 2, 3]),
        b"bare": partial(mk.read_contact_matrix, edges=[0, 5, 18]),
        b"people": partial(mk.read_population, edges=[0, 5, 18]),
        b"bands": partial(mk.read_bands, outside=0),
    }
    name, _, data = path.read_bytes().partition(b"\n")
    return repr(readers.get(name, mk.read_life_table)(overwrite(path, data)))


def model(path):
    loaded = mk.load(path)
    assert mk.Model.from_dict(loaded.to_dict()) == loaded
    return str(loaded)


def study(path):
    """All that the command line does with a study before it computes a point."""
    from mckendrick.cli.study_file import StudyFile
    from mckendrick.sweeps.study import Study

    file = StudyFile(str(overwrite(path, STUDIED + path.read_bytes())))
    arguments, points = file.arguments("t", "initial", "at", "rtol", required=("outputs",)), file.points()
    return Study(file.model, points, **arguments).chunk_sizes, points.describe(0)


class Target(NamedTuple):
    run: Callable[[Path], object]
    parsers: str  # a pattern for the modules whose coverage guides the search; the rest run at full speed
    words: str  # for the fuzzer to insert
    seeds: list[bytes]


def sample(reader, name):
    return reader + b"\n" + b"".join((SAMPLES / name).read_bytes().splitlines(keepends=True)[:9])


STUDIED = b"""compartments = ["I"]
infected = ["I"]
parameters = { b = 2, g = 1 }
flows = [{ kind = "inflow", target = "I", rate = "b*I/(1 + I)" }, { kind = "outflow", source = "I", rate = "g" }]
[study]
"""
TARGETS = {
    "expression": Target(
        expression,
        r"model\.(parser|equations|printing)",
        "exp log sqrt cos tanh abs min where integral contact ** <= == != and or not if (a-b) (-a) (I) (a>b) /0 é",
        [b"b*I*where((a > 5) & (t < 2*b), B, m)", b"contact(C, S, S + 1)*I/integral(S)", b"max(a, 1, sin(pi*t))**2*I"],
    ),
    "table": Target(
        table,
        r"io\..*",
        "age qx mx lx Lx ex sex year female total indicator from to 0-4 [0,5) 85+ <1 1,234 05-Sep sep=; \t ; | # é",
        [
            sample(b"life", "ssa_layout.csv"),
            sample(b"women", "hmd_layout.txt"),
            sample(b"life", "who_layout.csv"),
            sample(b"contacts", "contacts_labelled.csv"),
            sample(b"bare", "contacts_bare.csv"),
            sample(b"people", "population.csv"),
            sample(b"people", "population_bare.csv"),
            sample(b"bands", "fertility.csv"),
            b"bare\nfrom,to,n\n0,0,1\n0,5,2\n0,18,3\n5,0,4\n5,5,5\n5,18,6\n18,0,7\n18,5,8\n18,18,9\n",
            b"life\nage;lx\n0;1.000\n1;900,5\n5;400\n10+;20\n",
            b"life\nsex,age,mx,qx,ex\nf,0,0.1,0.1,3\nf,1,0.2,0.2,2\nf,2+,0.5,1,2\n",
            b"women\n2017\nage\tqx\t\n\tmale\tfemale\n0\t0.1\t0.1\n1\t0.3\t0.2\n2\t1\t1\n",
        ],
    ),
    "model": Target(
        model,
        r"io\.(model_files|text)|model\.(definition|plain|model|tables|contacts)|arrays",
        TOML_VALUES + ' sheet decimal column edges sex year study ages "hiv" "varicella" "sveir" "sveir_counts"',
        [
            b'format = 1\nmodel = "seis"\n[parameters]\nbeta = "2*b"\nb = 0.1\n',
            b'model = "sei"\n[parameters]\nmax_age = 50\nm = { kind = "life_table", file = "deaths.csv" }\n',
            b'compartments = ["S", "I"]\ninfected = ["I"]\nflows = [{ kind = "inflow", target = "S", rate = 1 }]\n',
            b'compartments = ["S", "I"]\n[[flows]]\nkind = "infection"\nsource = "S"\ntarget = "I"\nrate = "I"\n',
            *(
                b'compartments = ["N(a)"]\nages = { a = 9 }\nflows = [{ kind = "outflow", source = "N", rate = %s }]\n'
                b"[parameters.x]\n%s" % (b'"contact(x, N)"' if b"contact" in x else b'"x"', x)
                for x in (
                    b'kind = "bands"\nedges = [0, 1]\nvalues = [2, 1]\n',
                    b'kind = "bands"\nfile = "people.csv"\noutside = 0\n',
                    b'kind = "population"\nfile = "people.csv"\nedges = [0]\n',
                    b'kind = "schedule"\ntimes = [0, 1]\nvalues = [2, 1]\ninterpolation = "linear"\n',
                    b'kind = "contact_matrix"\nedges = [0, 5]\nvalues = [[2, 1], [1, 3]]\n',
                    b'kind = "contact_matrix"\nfile = "contacts.csv"\npopulation = [1, 9]\nregroup = [0]\n',
                    b'kind = "contact_matrix"\nfile = "contacts.csv"\npopulation = "people.csv"\nreciprocal = true\n',
                )
            ),
        ],
    ),
    "study": Target(
        study,
        r"cli\.study_file|sweeps\.(points|sampling|study)|arrays",
        TOML_VALUES + ' chunk_size "sobol" "root" "growth_rate" "endemic" "endemic.I" "people.csv"',
        [
            b'outputs = ["r0", "stable"]\nat = { I = 0 }\ngrid = { b = [1, 2], g = { from = 1, to = 2, count = 3 } }\n',
            b'outputs = "I"\nt = { from = 0, to = 1, step = 0.5 }\ninitial = { I = "b" }\npoints = "points.csv"\n',
            b'outputs = ["peak.I"]\nt = [0, 1]\nrtol = 1e-4\ninitial = {}\n[study.points]\nb = [1]\ng = [2]\n',
            b'outputs = ["r0"]\n[study.grid.b]\nfrom = 0.1\nto = 10\ncount = 3\nlog = true\n',
            b'outputs = ["r0"]\n[study.sample]\nn = 4\nseed = 1\nmethod = "lhs"\nranges = { b = [1, 2, "log"] }\n',
        ],
    ),
}


def overwrite(path, data):
    """In place: some file systems go to the disk when a file is emptied, which takes longer than parsing it."""
    with path.open("r+b") as file:
        file.write(data)
        file.truncate()
    return path


def prepare(folder):
    """The file for the inputs, with the tables that they may name beside it."""
    for name, text in (DATA | {"input": ""}).items():
        (folder / name).write_text(text)
    return folder / "input"


def mutate(target, by_bytes, data, max_size, seed):
    """Mostly replaces, drops or repeats a whole part. Changes to single bytes seldom get past the syntax."""
    choice = random.Random(seed)
    pattern = choice.choice([TOKEN, TOKEN, TOKEN, GROUP, ENTRY, LINE])
    parts = list(pattern.finditer(data))
    if not parts or choice.random() < 0.2:
        return by_bytes(data, max_size)
    old, other = choice.choice(parts), choice.choice(pattern.findall(data + choice.choice(target.seeds)))
    if pattern is LINE:
        new = choice.choice([b"", other, other + old[0]])
    else:
        word = choice.choice(choice.choice([target.words.split(" "), EXTREMES])).encode()
        new = other if pattern is ENTRY else choice.choice([other, word, word])
    return (data[: old.start()] + new + data[old.end() :])[:max_size]


def main(name, *options):
    import atheris

    target, source = TARGETS[name], Path(mk.__file__).parent
    modules = [".".join(x.relative_to(source).with_suffix("").parts) for x in source.rglob("[!_]*.py")]
    parsers = [x for x in modules if re.fullmatch(target.parsers, x)]
    with atheris.instrument_imports(["mckendrick"], [f"mckendrick.{x}" for x in modules if x not in parsers]):
        for module in parsers:
            importlib.import_module(f"mckendrick.{module}")
    # On a small machine a range of a billion values is refused, where a large one would spend the run on it.
    importlib.import_module("mckendrick.sweeps.memory").machine_memory = lambda: 2**20
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", mk.McKendrickWarning)

    folder = Path(tempfile.mkdtemp(prefix="fuzz-"))  # libFuzzer ends the process, so nothing could remove it
    path, corpus = prepare(folder), folder / "corpus"
    corpus.mkdir()
    for i, seed in enumerate(target.seeds):
        (corpus / str(i)).write_bytes(seed)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.words.split(" "))
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped))

    def attempt(data):
        with suppress(mk.McKendrickError):
            target.run(overwrite(path, data))

    inputs = [] if any(not x.startswith("-") for x in options) else [str(corpus)]
    defaults = [f"-dict={folder / 'words'}", f"-artifact_prefix={folder}/", "-timeout=20", "-max_len=1000"]
    mutator = partial(mutate, target, lambda *x: atheris.Mutate(*x))  # Fuzz() rebinds Mutate
    atheris.Setup([sys.argv[0], *defaults, *options, *inputs], attempt, custom_mutator=mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
