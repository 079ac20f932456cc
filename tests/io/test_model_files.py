"""TOML model files."""

import math
import shutil

import pytest

import mckendrick as mk

SEI = 'model = "sei"\n[parameters]\n'
CONTACTS = """
compartments = ["N(a)"]
ages = { a = 100 }
flows = [{ kind = "outflow", source = "N", rate = "contact(C, N)" }]
[parameters.C]
kind = "contact_matrix"
file = "contacts_labelled.csv"
"""


@pytest.fixture
def load(samples, tmp_path, write):
    """Loads a model that lies beside the samples."""
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    return lambda content: mk.load(write(content, "model.toml"))


def test_a_file_of_format_1_opens(samples):
    model, study = mk.read_model_file(samples / "format_1.toml")
    assert study == {"outputs": ["r0"]}
    assert model == mk.Model(
        ages={"a": math.inf},
        compartments=["S(a)", "I(a)", "R(a)"],
        infected=["I"],
        parameters={
            "q": 0.05,
            "gamma": 52,
            "mu": mk.read_life_table(samples / "who_layout.csv", "female"),
            "C": mk.read_contact_matrix(samples / "contacts_labelled.csv"),
            "fertility": mk.Bands([0, 15, 25, 35, 45], [0, 0.04, 0.105, 0.03, 0]),
            "susceptibility": mk.Bands([0, 1], [0.5, 1]),
            "births": mk.Schedule([0, 10], [1, 0.9], "linear"),
        },
        flows=[
            mk.Inflow("S", "births + 0.1*integral(fertility*R)"),
            mk.Infection("S", "I", "365*q*susceptibility*contact(C, I, S + I + R)"),
            mk.Transition("I", "R", "gamma"),
            *(mk.Outflow(name, "mu") for name in "SIR"),
        ],
    )


@pytest.mark.parametrize("name", mk.models.__all__)
def test_every_built_in_model_can_be_named(name, write):
    assert mk.read_model_file(write(f'model = "{name}"')) == (getattr(mk.models, name)(), {})


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"])
def test_encodings_and_line_ends_change_nothing(encoding, end, load):
    text = f'# modèle de l’âge\n{SEI}delta = 3\nm = """0.01 +\n1e-4*a"""\n'
    assert load(text.replace("\n", end).encode(encoding)) == mk.models.sei(delta=3, m="0.01 +\n1e-4*a")


def test_a_guessed_code_page_is_reported_when_it_matters(write):
    path = write(f'{SEI}[study]\ntitle = "première étude"'.encode("cp1252"))
    with pytest.warns(mk.McKendrickWarning, match="read as cp1252"):
        assert mk.read_model_file(path)[1] == {"title": "première étude"}


def test_a_rate_may_name_a_file(load, samples):
    rate = "{ kind = 'life_table', file = '.\\ssa_layout.csv' }"
    model = load(f"ages.a = inf\ncompartments = ['N(a)']\n[[flows]]\nkind = 'outflow'\nsource = 'N'\nrate = {rate}")
    assert model.flows[0].rate == mk.read_life_table(samples / "ssa_layout.csv")


def test_a_matrix_is_changed_only_on_request(load, samples):
    matrix = mk.read_contact_matrix(samples / "contacts_labelled.csv")
    people = mk.read_population(samples / "population.csv")
    assert load(CONTACTS + 'population = "population.csv"').parameters["C"] == matrix
    assert load(CONTACTS + "transpose = true").parameters["C"] == matrix.transpose()
    changed = load(CONTACTS + 'population = { file = "population.csv" }\nreciprocal = true\nregroup = [0, 10]')
    assert changed.parameters["C"] == matrix.make_reciprocal(people).regroup([0, 10], people)
    with pytest.warns(mk.McKendrickWarning, match="transpose"):
        load(CONTACTS + 'population = "population.csv"\ntranspose = true')


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "there is no model"),
        ("format = 2\nnovelty = 1", "format 2, .*Upgrade"),
        ("format = true", "format must be a whole number"),
        ('modle = "sei"', "Did you mean 'model'"),
        ('model = "siei"', "Did you mean 'sei'"),
        ('model = "__class__"', "unknown built-in model"),
        ('model = "sei"\nflows = []', "Remove either model or flows"),
        ('model = "sei"\nstudy = 3', "study must map"),
        ('[parameters]\nmodel = "sei"', "Move it to the top"),
        (SEI + "detla = 3", "Did you mean 'delta'"),
        (SEI + "delta = 3,5", r"line 3.*\n    delta = 3,5"),
        (SEI + "delta =\u00a03", r"line 3.*\n.*\n.*no-break space"),
        ('model = "sei"\ndelta = 3', r"move it below \[parameters\]"),
        (SEI + "m = exp(a/9)", r"line 3.*\n.*\n.*in quotes"),
        (SEI + 'm = { file = "C:\\Users\\m.csv" }', r"line 3.*\n.*\nWrite / in the name"),
        (SEI + 'm = "deaths.csv"', r"\n.*\n.*\nTo read a file"),
        (SEI + "".join(f'p{i} = {{ file = "absent.csv" }}\n' for i in range(2001)), "too many parameters"),
        (SEI + "delta = 2024-01-01", "parameter delta must be a number"),
        (SEI + "delta = " + "[" * 5000, "nested too deeply"),
        (SEI + "a." * 5000 + "a = 1", "nested too deeply"),
        (SEI + 'm = { file = "x.csv" }', "parameter m: a table needs a kind"),
        (SEI + 'm = { kind = "lifetable", file = "x.csv" }', "Did you mean 'life_table'"),
        (SEI + 'm = { kind = "life_table" }', "give the name of the data file"),
        (SEI + 'm = { kind = "life_table", file = "x.csv", yaer = 1 }', "Did you mean 'year'"),
        (CONTACTS + "reciprocal = true", "need a population"),
        (CONTACTS + 'transpose = "false"', "true or false"),
    ],
    ids=lambda x: x[-25:],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(content, cause, load):
    with pytest.raises(mk.ModelError, match=rf"model\.toml: .*{cause}"):
        load(content)


@pytest.mark.parametrize(("name", "cause"), [("absent.csv", "there is no file"), ("hmd_layout.txt", "2017, 2018")])
def test_a_fault_in_a_data_file_names_the_parameter(name, cause, load):
    with pytest.raises(mk.DataError, match=f"parameter m: .*{cause}"):
        load(SEI + f'm = {{ kind = "life_table", file = "{name}" }}')


@pytest.mark.parametrize("code", ["open('ran', 'w')", "__import__('os').mkdir('ran')", "(lambda: open('ran', 'w'))()"])
def test_python_in_a_model_file_is_refused_and_not_run(code, load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mk.ModelError):
        load(SEI + f'delta = "{code}"')
    assert not (tmp_path / "ran").exists()
