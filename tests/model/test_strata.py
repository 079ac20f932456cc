"""Stratified models against closed forms and SciPy, their stored forms, and mistakes in them."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk
from mckendrick import By, ContactMatrix, Infection, Inflow, Migration, Model, Outflow, Transition

SEX_AND_RISK = {"sex": ["f", "m"], "risk": ["low", "mid", "high"]}
SWAP = ContactMatrix([[0, 1], [1, 0]], over="sex")


def build(*flows, compartments=("S(sex)", "N"), strata=SEX_AND_RISK, **parameters):
    return Model({"a": 10}, compartments, (), parameters, flows, strata)


def test_age_groups_that_do_not_age():
    survey = ContactMatrix([[6, 2, 0.4], [1, 7, 0.8], [0.5, 2, 3]], [0, 18, 65])
    people, susceptibility = mk.HeadCounts([0, 18, 65], [14e6, 40e6, 12e6]), np.array([0.5, 1, 1])
    model = Model(
        strata={"group": survey.labels},
        compartments=["S(group)", "I(group)", "R(group)"],
        infected=["I"],
        parameters={"C": ContactMatrix(survey, over="group"), "q": 0.04, "u": By("group", susceptibility)},
        flows=[Infection("S", "I", "q*u*contact(C, I, S + I + R)"), Transition("I", "R", 0.2)],
    )
    contacts, times = 0.04 * susceptibility[:, None] * survey.values, np.arange(0.0, 401, 10)
    r0 = np.linalg.eigvals(contacts / 0.2).real.max()
    assert mk.r0(model, at={"S": By("group", people)}) == pytest.approx(r0, rel=1e-8)

    def rates(t, y):
        cases = y[:3] * (contacts @ (y[3:] / (people.values + 10)))
        return np.append(-cases, cases - 0.2 * y[3:])

    s, i = np.split(solve_ivp(rates, (0, 400), [*people.values, 10, 10, 10], "DOP853", times, rtol=1e-12).y, 2)
    sol = mk.simulate(model, times, {"S": By("group", people), "I": 10, "R": 0})
    assert list(sol) == ["S", "I", "R"]
    assert sol["I"] == pytest.approx(i.sum(axis=0), abs=1e-6 * i.sum(axis=0).max())
    assert sol.observe("I") == pytest.approx(i.T, abs=1e-6 * i.max())
    for oldest in sol.observe("sum((group == '65+')*I)"), sol["I[65+]"], sol.to_xarray()["I"].sel(group="65+").values:
        assert oldest == pytest.approx(i[2], abs=1e-6 * i[2].max())
    assert mk.incidence_by_age(sol, cumulative=True) == pytest.approx(people.values - s.T, abs=1e-6 * s.max())
    with pytest.raises(mk.ModelError, match=r'write By\("group", population\)'):
        mk.simulate(model, times, {"S": people})


def test_two_sexes_and_three_risk_groups_by_age():
    share, partners = np.array([0.8, 0.15, 0.05]), np.array([0.6, 2.5, 9])
    activity = np.array([1, 1.3, 0.8, 0.5, 0.3, 0.2])
    choice = 0.4 * np.eye(3) + 0.6 * share * partners / (share @ partners)
    by_age = activity[:, None] * (0.6 * np.eye(6) + 0.4 * activity / activity.sum())
    model = Model(
        ages={"a": 60},
        strata=SEX_AND_RISK,
        compartments=[f"{x}(a, sex, risk)" for x in "SIR"],
        infected=["I"],
        parameters={"share": By("risk", share), "c": By("risk", partners), "beta": By("sex", {"m": 0.6, "f": 0.8})}
        | {"A": ContactMatrix(by_age, range(0, 60, 10)), "Risk": ContactMatrix(choice, over="risk")}
        | {"Other": SWAP, "p": 0},
        flows=[
            Inflow("S", "share*(1 - p*(sex == 'f'))"),
            Infection("S", "I", "beta*c*contact(Other, contact(Risk, contact(A, I/share/10)))"),
            *(Transition(*x) for x in [("I", "R", 0.6), ("I", "S", 0.4), ("R", "S", 0.1)]),
        ],
    )
    lost = math.exp(-10)  # stay[j, i]: the years spent infectious in band j by one infected at an even age in band i
    later = np.subtract.outer(np.arange(6), np.arange(6))
    stay = np.where(later > 0, (1 - lost) ** 2 * lost ** (later - 1.0), (later == 0) * (9 + lost)) / 10
    r0 = math.sqrt(0.48) * math.prod(
        np.linalg.eigvals(x).real.max() for x in (partners[:, None] * choice, by_age @ stay)
    )
    assert [mk.r0(model), mk.threshold(model, "p", (0, 0.999))] == pytest.approx([r0, 1 - 1 / r0**2], rel=1e-8)
    assert mk.r0_by_route(model) == {"I": pytest.approx(r0, rel=1e-6)}
    assert mk.endemic(model).observe("integral(S + I + R)") == pytest.approx(np.tile(60 * share, (2, 1)), rel=1e-8)


def test_a_target_receives_the_sum_or_a_share():
    flows = [Inflow("N", 6), Transition("N", "S", By("sex", [1, 2])), Transition("S", "D", 4), Outflow("D", 3)]
    state = mk.disease_free(build(*flows, compartments=["N", "S(sex)", "D"]))
    assert [state["N"], *state.observe("S"), state["D"]] == pytest.approx([2, 0.5, 1, 2])


def test_values_of_every_kind_by_label():
    rate = By("sex", {"f": By("risk", [0.5, "2*b", mk.Bands([0, 5], [0, 1])]), "m": lambda a: 0.1 + 0 * a})
    state = mk.disease_free(build(Inflow("S", 1), Outflow("S", rate), compartments=["S(risk, a, sex)"], b=0.2))
    assert state.model.compartments == ("S(a, sex, risk)",)
    assert -np.log(state.density("S", 7)) == pytest.approx(np.array([[3.5, 2.8, 2], [0.7] * 3]))
    assert state.density("S", [1, 2, 3, 4]).shape == (4, 2, 3)


def test_labels_in_comparisons():
    state = mk.disease_free(build(Inflow("S", 1), Outflow("S", 1), compartments=["S(p)"], strata={"p": range(4)}))
    assert state.observe("(p == 1) + 2*(p in (2, 3)) + 4*(0 != p) + 8*(p not in [0, 1, 2])").tolist() == [0, 5, 6, 14]


def test_a_matrix_for_each_label():
    model = build(Inflow("S", By("risk", [1, 2, 4])), Outflow("S", 1), compartments=["S(sex, risk)"])
    matrices = By("sex", [ContactMatrix(np.eye(3)[::-1], over="risk"), ContactMatrix(np.ones((3, 3)), over="risk")])
    found = mk.disease_free(model).observe("contact(2*M, S)", M=matrices)
    assert found == pytest.approx(np.array([[8, 4, 2], [14] * 3]))


def test_migration_follows_rows_to_columns_and_can_be_swept():
    model = build(Migration("S", "m*M"), compartments=["S(sex)"], M=ContactMatrix([[7, 2], [0, 0]], over="sex"), m=1)
    start = {"S": 0, "S[f]": 1}
    result = mk.sweep(model, {"m": [0.5, 1]}, ["final.S[f]", "final.S"], t=[0, 1], initial=start)
    assert result["final.S[f]"] == pytest.approx(np.exp([-1, -2]), rel=1e-6)
    assert result["final.S"] == pytest.approx(1, rel=1e-6)


def varied():
    flows = [Inflow("N", 1), Transition("N", "S", "share"), Migration("S", SWAP), Outflow("S", "sex == 'f'")]
    flows += [Transition("S", "N", By("sex", {"m": mk.Bands([0], [1]), "f": "sum(share, sex)"}))]
    return build(*flows, compartments=["S(a, sex)", "N"], share=By("sex", [0.4, 0.6]))


def test_one_equation_is_printed_for_all_strata():
    lines = str(varied()).splitlines()
    assert lines[0].startswith("(d/dt + d/da) S[sex] = arrivals(<ContactMatrix: 2 rows over sex")
    assert lines[1] == "    S[sex](t, 0) = share*N"
    assert lines[2].startswith("dN/dt = 1 - sum(share*N, sex) + sum(integral(")
    assert lines[5:] == ["    sex in {f, m}", "    risk in {low, mid, high}", "    share = <By sex: 0.4, 0.6>"]
    assert r"\sum_{{\mathrm{sex}}}" in varied()._repr_latex_()


def test_stored_forms():
    model = varied()
    assert Model.from_dict(model.to_dict()) == model == pickle.loads(pickle.dumps(model))
    assert model != model.with_parameters(share=By("sex", [0.5, 0.5]))
    assert model != Model.from_dict(model.to_dict() | {"strata": SEX_AND_RISK | {"sex": ["m", "f"]}})
    state = pickle.loads(pickle.dumps(mk.disease_free(model)))
    assert mk.simulate(model, [0, 1], state)["S[m]"] == pytest.approx(state["S[m]"], rel=1e-6)


def test_a_store_tells_values_by_stratum_apart(tmp_path):
    def run(values):
        model = build(Outflow("S", "m"), compartments=["S(sex)"], m=1)
        return mk.sweep(model, {"m": [1]}, ["S[m]"], [0, 1], {"S": By("sex", values)}, store=tmp_path / "x.zarr")

    assert run([1, 2])["S[m]"][0, 0] == 2
    with pytest.raises(mk.McKendrickError, match=r"initial\.S"):
        run([1, 3])


MANY = {"p": range(1000), "q": range(1000)}
MISTAKES = {
    "parameter x: unknown stratum 'sx'": lambda: build(x=By("sx", [1, 2])),
    "parameter x: unknown label of the stratum sex: 'w'": lambda: build(x=By("sex", {"f": 1, "w": 2})),
    "parameter x: By has no value for sex m": lambda: build(x=By("sex", {"f": 1})),
    "outflow from S: By has 3 values for the 2 labels": lambda: build(Outflow("S", By("sex", [1, 2, 3]))),
    "outflow from S: unknown label 'F' of the stratum sex": lambda: build(Outflow("S", "sex == 'F'")),
    "outflow from S: the rate varies with risk, a stratum that neither": lambda: build(Outflow("S", "risk == 'low'")),
    "outflow from N: the rate varies with sex": lambda: build(Outflow("N", "S")),
    "flow N -> S: S has the stratum sex and N does not": lambda: build(Transition("N", "S", 1)),
    r"outflow from S\[m\]: the rate is negative": lambda: build(Outflow("S", By("sex", [1, -1]))),
    "outflow from N: sum.* does not vary with risk": lambda: build(Outflow("N", "sum(S, risk)")),
    "but a is none": lambda: build(Outflow("N", "sum(S, a)")),
    "sex is a stratum": lambda: build(Outflow("S", "2*sex")),
    "only be compared with a label": lambda: build(Outflow("S", "sex == f")),
    "compared with ==": lambda: build(Outflow("S", "sex < 'm'")),
    "no indices": lambda: build(Outflow("N", "S[f]")),
    "parameter M: the matrix has 2 rows for the 3 labels": lambda: build(M=ContactMatrix(np.eye(2), over="risk")),
    "parameter M: unknown stratum 'a'": lambda: build(M=ContactMatrix(np.eye(2), over="a")),
    "over=stratum": lambda: build(Outflow("S", "contact(C, S)"), C=ContactMatrix(np.eye(2), [0, 5])),
    "either edges": lambda: ContactMatrix(np.eye(2)),
    "has no ages": lambda: SWAP.regroup([0], [1, 1]),
    "needs one for all": lambda: build(M=By("sex", [SWAP, 1])),
    "migration of N: the matrix is over sex, a stratum that N does not": lambda: build(Migration("N", SWAP)),
    "migration of S: the rate must be a ContactMatrix": lambda: build(Migration("S", 1)),
    "unknown clock or stratum 'sx'": lambda: build(compartments=["S(sx)"]),
    "cannot read the compartment": lambda: build(compartments=["S(sex, sex)"]),
    "defined twice": lambda: build(sex=1),
    "hold 'f' twice": lambda: build(strata={"sex": ["f", "f"]}),
    "must be a list": lambda: build(strata={"sex": "fm"}),
    "text or whole numbers": lambda: build(strata={"sex": [0.5]}),
    "holds several values": lambda: By("sex", np.eye(2)),
    "initial N varies with sex": lambda: mk.simulate(build(), [0, 1], {"S": 1, "N": By("sex", [1, 2])}),
    r"unknown compartment 'S\[w\]'": lambda: mk.simulate(build(), [0, 1], {"S[w]": 1}),
    "1,000,000 compartments": lambda: build(compartments=["S(p, q)"], strata=MANY),
    "operations when each stratum": lambda: build(
        Inflow("N", "sum((p == 1)*(q == 1))"), compartments=["N"], strata=MANY
    ),
    "flows in the migration of S": lambda: build(
        Migration("S", ContactMatrix(np.ones((1000, 1000)), over="p")), compartments=["S(p)"], strata=MANY
    ),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named(words):
    with pytest.raises(mk.ModelError, match=words):
        MISTAKES[words]()
