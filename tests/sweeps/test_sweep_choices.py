"""Labelled axes of tables, expressions and scenarios, and columns that are only labels."""

import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mckendrick as mk
from mckendrick.cli import main
from mckendrick.sweeps.computation import Computation
from mckendrick.sweeps.study import Study
from mckendrick.trajectory.ode.driver import _SmoothSolver

MATRICES = {"uk": mk.ContactMatrix([[2, 1], [1, 3]], [0, 10]), "be": mk.ContactMatrix([[5, 2], [1, 1]], [0, 10])}
FLOWS = [mk.Inflow("S", 1), mk.Infection("S", "I", "q*contact(C, I, S + I)"), mk.Transition("I", "S", "gamma")]
MIXING = mk.Model({"a": 40}, ["S(a)", "I(a)"], ["I"], {"C": MATRICES["uk"], "q": 1, "gamma": 2}, FLOWS)
# N(t) = 1/k + (1 - 1/k)*exp(-k*t) from N = 1, if b = 1
POOL = mk.Model(compartments=["N"], parameters={"b": 1, "k": 1}, flows=[mk.Inflow("N", "b"), mk.Outflow("N", "k")])
POLICIES = {"none": {}, "more": {"b": 3}, "tied": {"b": "c*k", "c": 5}}


def pooled(store, policies=POLICIES, outputs=(), **options):
    outputs = {"rest": "endemic.N", "N/2": "N/2"} | dict(outputs)
    return mk.sweep(POOL, mk.grid(policy=policies, k=[1, 2]), outputs, [0, 1], {"N": 1}, store=store, **options)


@pytest.mark.parametrize("stored", [False, True])
def test_matrices_are_an_axis(tmp_path, stored):
    outputs = {"r0": "r0", "young": "endemic.integral((a < 5)*I)"}
    result = mk.sweep(MIXING, mk.grid(C=MATRICES, q=[1, 2]), outputs, store=tmp_path / "s" if stored else None)
    model, data = MIXING.with_parameters(C=MATRICES["be"], q=2), result.to_xarray()
    assert data.r0.sel(C="be", q=2).values == pytest.approx(mk.r0(model), rel=1e-12)
    assert result["young"][1, 1] == pytest.approx(mk.endemic(model).observe("integral((a < 5)*I)"), rel=1e-10)
    assert result.to_pandas()["C"].tolist() == ["uk", "uk", "be", "be"]
    data.to_netcdf(tmp_path / "s.nc")


def test_expressions_functions_and_numbers_are_choices():
    rates = {"number": 2, "expression": "1 + x", "function": lambda a: 4 + 0 * a, "bands": mk.Bands([0], [5])}
    model = mk.Model({"a": np.inf}, ["N(a)"], [], {"m": 1}, [mk.Inflow("N", 1), mk.Outflow("N", "m")])
    with pytest.raises(mk.ModelError, match=r"m=expression: .*unknown name 'x'"):
        mk.sweep(model, mk.grid(m=rates), ["endemic.N"])
    assert_allclose(
        1 / mk.sweep(model, mk.grid(m=rates, x=[2, 6]), "endemic.N")["endemic.N"], [[2, 2], [3, 7], [4, 4], [5, 5]]
    )


def test_scenarios_that_change_only_numbers_share_a_batch(monkeypatch):
    sizes, compute = [], Computation.compute
    monkeypatch.setattr(Computation, "compute", lambda *x: sizes.append(len(x[1])) or compute(*x))
    assert_allclose(pooled(None, threads=1)["rest"], [[1, 0.5], [3, 1.5], [5, 5]])
    assert sizes == [4, 2]


def test_labels_may_be_numbers():
    data = mk.sweep(POOL, mk.grid(b={2020: 2, 2010: "4*k"}), ["endemic.N"]).to_xarray()
    assert data["endemic.N"].sel(b=2010) == pytest.approx(4)


def test_a_combination_that_is_no_model_fails_alone():
    points = mk.grid(b={"one": 1, "tied": "k"}, k={"two": 2, "tied": "b"})
    with pytest.warns(mk.McKendrickWarning, match="b=tied, k=tied: .*cycle"):
        assert_allclose(mk.sweep(POOL, points, ["endemic.N"])["endemic.N"], [[0.5, 1], [1, np.nan]])


@pytest.mark.parametrize("stored", [False, True])
def test_columns_that_are_only_labels_are_kept(tmp_path, stored):
    frame = pd.DataFrame({"run": [7, 8], "place": ["Gent", "Liège"], "k": [2, 4]})
    with pytest.raises(mk.ModelError, match=r"labels=\['run'\]"):
        mk.sweep(POOL, frame[["run", "k"]], ["endemic.N"])
    result = mk.sweep(POOL, frame, ["endemic.N"], store=tmp_path / "s" if stored else None, labels=["run", "place"])
    assert result.to_pandas().iloc[1].tolist() == [8, "Liège", 4, pytest.approx(0.25), "ok"]
    assert result.to_xarray().place.values.tolist() == ["Gent", "Liège"]


@pytest.mark.parametrize(
    ("points", "labels", "message"),
    [
        ({"k": [1]}, ["k"], "cannot be only a label"),
        ({"k": [1]}, ["run"], "unknown column"),
        ({"s": {"x": {"k": 2}}, "k": [1]}, [], "k is set twice"),
        ({"s": {"x": {"kk": 2}}}, [], "s=x: no expression uses the parameter 'kk'"),
        ({"k": {"x": {"b": 2}}}, [], "cannot name an axis of scenarios"),
        ({"s": {"x": {"b": 2}, "y": 1}}, [], "mixes values with scenarios"),
        ({"k": {"x": 1, 2: 2}}, [], "all text or all numbers"),
        ({"k": {"x": [1, 2]}}, [], "k=x: k must be a number"),
        ({"k": {"x": "-b"}}, [], "k=x: .*negative"),
    ],
)
def test_mistakes_are_named(points, labels, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.sweep(POOL, points, ["endemic.N"], labels=labels)


def test_other_processes_give_the_same_bits():
    data = mk.Observed("N", [0.5], [1], "poisson")
    with ProcessPoolExecutor(1) as pool:
        there = pooled(None, outputs={"fit": data}, executor=pool, chunk_size=3)
    for name, values in pooled(None, outputs={"fit": data}).items():
        assert_array_equal(there[name], values)


def test_a_store_of_format_2_opens_gains_a_choice_and_refuses_a_changed_one(tmp_path, monkeypatch):
    store = shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "s")
    assert_allclose(mk.open_sweep(store).to_xarray()["N/2"].sel(policy="more", k=1), [0.5, 1.5 - np.exp(-1)], rtol=1e-6)
    with pytest.raises(mk.DataError, match=r"choice.policy.more.b: 3.0 there, 4.0 here"):
        pooled(store, POLICIES | {"more": {"b": 4}})
    with pytest.raises(mk.DataError, match=r"output.rest: 'endemic.N' there"):
        pooled(store, outputs={"rest": "endemic.2*N"})
    sizes, compute = [], Study.compute
    monkeypatch.setattr(Study, "compute", lambda self, rows: sizes.append(len(rows)) or compute(self, rows))
    assert_allclose(pooled(store, {"less": {"b": 0.5}} | POLICIES)["rest"][:, 0], [0.5, 1, 3, 5])
    assert sum(sizes) == 2


def test_a_store_of_format_1_gains_a_named_output(tmp_path):
    assert mk.sweep(POOL, {"k": [2]}, ["endemic.N"], store=tmp_path).to_xarray().attrs["mckendrick_format"] == 1
    grown = mk.sweep(POOL, {"k": [2]}, {"endemic.N": "endemic.N", "flow": "endemic.k*N"}, store=tmp_path)
    assert grown.to_xarray().attrs["mckendrick_format"] == 2
    assert_allclose([grown["endemic.N"], grown["flow"]], [[0.5], [1]])


def test_a_store_knows_its_data_and_its_start(tmp_path):
    def run(last, k):
        outputs = {"fit": mk.Observed("N", [1, 2], [None, last], "poisson")}
        return mk.sweep(POOL, {"b": [2]}, outputs, [0, 2], mk.EndemicStart(k=k), store=tmp_path)["fit"]

    assert_allclose([run(0, 1), run(0, 1)], -2)
    for other in ((1, 1), (0, 2)):
        with pytest.raises(mk.DataError, match="there"):
            run(*other)


def test_all_of_it_from_a_file(tmp_path):
    (tmp_path / "points.csv").write_text("run,k\n007,1\nb,2\n")
    head = """compartments = ["N"]
        parameters = { b = 1, k = 1 }
        flows = [{ kind = "inflow", target = "N", rate = "b" }, { kind = "outflow", source = "N", rate = "k" }]
        [study]
        t = [0, 1]
        initial = { kind = "own_endemic", before = { k = 0.5 } }
        outputs.half = "final.N/2"
        outputs.fit = { expression = "N", t = [1, 2], values = [0, nan], distribution = "poisson" }
        """
    choices = """[study.grid.policy.choices]
        none = {}
        more = { b = { kind = "schedule", times = [0], values = [3] } }
        """

    def run(text):
        (tmp_path / "study.toml").write_text(head + text)
        assert main(["sweep", str(tmp_path / "study.toml"), "-q", "-o", str(tmp_path / "out.csv")]) == 0
        return pd.read_csv(tmp_path / "out.csv", dtype={"run": str})

    table = run('labels = ["run"]\npoints = "points.csv"')
    final = [1 + np.exp(-1), 0.5 + 1.5 * np.exp(-2)]
    assert table["run"].tolist() == ["007", "b"]
    assert_allclose([2 * table["half"], -table["fit"]], [final, final], rtol=1e-6)
    head = head.replace("k = 0.5", "k = 0.5, b = 1")
    assert_allclose(
        2 * run(choices).set_index("policy")["half"][["none", "more"]], [final[0], 3 - np.exp(-1)], rtol=1e-6
    )


def test_a_map_can_hold_a_labelled_axis():
    from matplotlib.figure import Figure

    result = mk.sweep(POOL, mk.grid(s={"x": {}, "y": {}}, b=[1, 2], k=[1, 4]), ["endemic.N"])
    ax = mk.plot.parameter_map(result, fixed={"s": "y"}, ax=Figure().subplots())
    assert_allclose(ax.collections[0].get_array(), [[1, 2], [0.25, 0.5]])
    with pytest.raises(mk.ModelError, match="has labels"):
        mk.plot.parameter_map(result, fixed={"b": 1})


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("(t > x)", lambda x: np.maximum(4 - x, 0)),
        ("(t % 2 < x/3)", lambda x: 2 * x / 3),
        ("1 + x/6*cos(pi*t/8)", lambda x: 4 + x * 4 / (3 * np.pi)),
        ("exp(-((t - x/2 - 0.5)/0.001)**2)*100", lambda x: 0.1 * np.sqrt(np.pi) + 0 * x),
        ("(t**2 > x)", lambda x: 4 - np.sqrt(x)),
    ],
    ids=["date", "term", "amplitude", "pulse", "curved condition"],
)
def test_points_that_differ_in_their_forcing_stay_in_one_batch(monkeypatch, rate, integral):
    model = mk.Model(compartments=["N"], parameters={"x": 1}, flows=[mk.Outflow("N", rate)])
    runs, run, x = [], _SmoothSolver._run, np.linspace(0.1, 5, 50)
    monkeypatch.setattr(_SmoothSolver, "_run", lambda *given: runs.append(1) or run(*given))
    together = mk.sweep(model, {"x": x}, ["final.N"], [0, 1, 4], {"N": 1}, threads=1)["final.N"]
    assert len(runs) <= 4
    assert_allclose(together, np.exp(-integral(x)), atol=1e-6)
    assert_array_equal(
        mk.sweep(model, {"x": x[::7]}, ["final.N"], [0, 1, 4], {"N": 1}, chunk_size=1)["final.N"], together[::7]
    )
