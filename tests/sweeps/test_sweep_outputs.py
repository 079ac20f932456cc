"""What a sweep can report, against SciPy, closed forms and single calls."""

import io

import numpy as np
import pytest
from boarding_school import DATA, SCHOOL, START, assert_close, course, log_likelihood
from numpy.testing import assert_allclose, assert_array_equal

import mckendrick as mk

DAYS = range(15)
GROUPS = mk.Model(
    strata={"sex": ["f", "m"], "town": [1, 2, 3]},
    compartments=["N(sex, town)"],
    parameters={"k": 1, "r": mk.By("sex", [1, 2]), "size": mk.By("town", [1, 10, 100])},
    flows=[mk.Inflow("N", "size"), mk.Outflow("N", "k*r")],
)


def test_any_expression_is_an_output():
    outputs = {"cases": "final.cumulative_incidence", "share": "I/(S + I + R)", "most": "peak.incidence"}
    outputs |= {"cost": "final.price*cumulative_incidence + I", "fit": DATA, "t": "r_effective", "time": "t"}
    result = mk.sweep(SCHOOL, {"beta": [1.5, 2], "price": [1, 3]}, outputs, t=DAYS, initial=START)
    s, i = course(2, 0.5)
    expected = {"cases": 762 - s[-1], "share": i / 763, "most": max(2 * s * i / 763), "t": 4 * s / 763, "time": DAYS}
    for name, values in (expected | {"cost": 3 * (762 - s[-1]) + i[-1], "fit": log_likelihood([2, 0.5])}).items():
        assert_close(result[name][1], values, 1e-6)
    assert result.to_xarray()["output.t"].dims == ("point", "t")


def test_outputs_of_a_model_with_ages_are_those_of_single_calls():
    young, times, first = "integral((a < limit)*S)", [0, 2, 4], {"I": 0.01}
    outputs = [young, f"endemic.{young}", "endemic.incidence", "r_effective", "endemic.r_effective"]
    result = mk.sweep(mk.models.sei(max_age=100), {"max_age": [100, 60], "limit": [5, 9]}, outputs, times, first)
    model = mk.models.sei(max_age=60)
    solution, state = mk.simulate(model, times, first), mk.endemic(model)
    assert_close(result[young][1], solution.observe(young, limit=9), 2e-6)
    assert_close(result["r_effective"][1], mk.r_effective(solution), 2e-6)
    expected = [state.observe(young, limit=9), state.incidence, 1]
    assert_allclose([result[name][1] for name in outputs if "endemic" in name], expected, rtol=1e-8)


@pytest.mark.parametrize("stored", [False, True])
def test_results_by_stratum(tmp_path, stored):
    outputs = {
        "all": "N",
        "each": "1*N",
        "rest": "endemic.sum(N, town)",
        "one": "final.N[m, 2]",
        "a/b": "peak.sum(N, sex)",
    }
    store = tmp_path / "run.zarr" if stored else None
    result = mk.sweep(GROUPS, mk.grid(k=[1, 3]), outputs, t=[0, 1], initial={"N": 0}, store=store)
    each = np.outer(-np.expm1([-3, -6]) / [3, 6], [1, 10, 100])
    data = result.to_xarray().sel(k=3)
    assert data["each"].dims == ("t", "sex", "town") and data["rest"].dims == ("sex",)
    assert_allclose(data["each"].sel(t=1), each, rtol=1e-6)
    assert_allclose([data["all"][1], data["one"], data["a/b"].sel(town=3)], [each.sum(), each[1, 1], each[:, 2].sum()])
    assert_allclose(data["rest"].sel(sex="m"), 111 / 6, rtol=1e-8)
    table = result.to_pandas().set_index(["k", "t", "sex", "town"])
    assert len(table) == 24
    assert_allclose(table.loc[3, 1, "m", 3][["each", "rest", "a/b"]].tolist(), [each[1, 2], 111 / 6, each[:, 2].sum()])
    result.to_csv(text := io.StringIO())
    assert text.getvalue().startswith("k,t,sex,town,all,each,rest,one,a/b,status\n1.0,0.0,f,1,")


def test_the_start_of_a_built_in_model_can_be_swept():
    result = mk.sweep(mk.models.varicella(), {"I0": [1, 2]}, ["I"], t=range(5), initial={"I": "I0"})
    assert_array_equal(result["I"][:, 0], [1, 2])


@pytest.mark.parametrize("model", [mk.models.seis(), mk.models.sei(max_age=100)], ids=["totals", "ages"])
def test_each_point_starts_in_its_own_endemic_state(model):
    swept, changed = ("gamma", "epsilon") if not model.ages else ("max_age", "delta")
    values, before = model.parameters[swept] * np.array([1, 0.5]), model.parameters[changed]
    points = {swept: values, changed: [before, 2 * before]}
    result = mk.sweep(model, points, ["I"], t=[0, 1, 2], initial=mk.EndemicStart(**{changed: before}))
    assert_close(result["I"][0], [mk.endemic(model)["I"]] * 3, 1e-6)
    second = model.with_parameters(**{swept: values[1]})
    expected = mk.simulate(second.with_parameters(**{changed: 2 * before}), [0, 1, 2], mk.endemic(second))["I"]
    assert_close(result["I"][1], expected, 2e-6)


def test_an_output_without_a_value_gives_its_point_a_reason():
    with pytest.warns(mk.McKendrickWarning, match="1 of 2 points"):
        result = mk.sweep(SCHOOL, {"c": [1, -1]}, ["final.sqrt(c*I)", "final.I"], t=[0, 1], initial=START)
    assert "sqrt(c*I) has no value" in result.status[1] and np.isfinite(result["final.I"]).all()


@pytest.mark.parametrize(
    ("outputs", "initial", "message"),
    [
        (["final.cumulative_incidense"], START, "Did you mean 'final.cumulative_incidence'"),
        (["peak.I/Q"], START, "unknown name 'Q'"),
        (["endemic.cumulative_incidence"], START, "no cumulative incidence"),
        ([DATA], START, "needs a name"),
        ({"x": 3}, START, "must be text, an Observed"),
        (["I"], mk.EndemicStart(gama=1), "Did you mean 'gamma'"),
        (["I"], mk.EndemicStart(), "not unique"),
    ],
)
def test_mistakes_are_named(outputs, initial, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.sweep(SCHOOL, {"beta": [1]}, outputs, t=DAYS, initial=initial)
