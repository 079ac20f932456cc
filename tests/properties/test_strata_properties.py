"""A stratified model equals the same model written out, compartment by compartment."""

import itertools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from properties.strategies import examples

import mckendrick as mk
from mckendrick import By, ContactMatrix, Infection, Inflow, Migration, Model, Outflow, Transition

AGES = ContactMatrix([[1.5, 0.5], [0.3, 1]], [0, 4])


def pair(seed, aged, moving):
    """SIS by place and risk with a reservoir in each place, both ways; and the cells in order."""
    random = np.random.default_rng(seed)
    places, risks = range(random.integers(2, 4)), range(random.integers(1, 3))
    cells = list(itertools.product(places, risks))
    births, beta = random.uniform(0.5, 2, len(places)), random.uniform(3, 6, (len(places), len(risks)))
    travel, moves = random.uniform(0, 1, (2, len(places), len(places))) * (random.random((len(places),) * 2) < 0.7)
    travel += np.eye(len(places))
    ages, clock, size = ({"a": 10}, "a, ", "integral({})") if aged else ({}, "", "({})")
    seen = "contact(C, {}, {})" if aged else "({})/({})"
    short = Model(
        ages,
        [f"S({clock}place, risk)", f"I({clock}place, risk)", "W(place)"],
        ["I", "W"],
        {"C": AGES, "b": By("place", births), "beta": By("place", [By("risk", row) for row in beta]), "g": 1.5}
        | {"P": ContactMatrix(travel, over="place"), "M": ContactMatrix(moves, over="place")},
        [
            Inflow("S", "b"),
            Infection("S", "I", f"beta*contact(P, {seen.format('sum(I, risk)', 'sum(S + I, risk)')}) + 0.1*W"),
            Transition("I", "S", "g*(1 + (risk == 0))"),
            Inflow("W", f"sum({size.format('I')}, risk)"),
            *(Outflow(x, rate) for x, rate in [("S", 0.2), ("I", 0.3), ("W", 2)]),
            *(Migration(x, "M") for x in "SI" * moving),
        ],
        {"place": places, "risk": risks},
    )
    sick, all_ = (["+".join(f"{x}{p}{r}" for x in kinds for r in risks) for p in places] for kinds in ("I", "SI"))
    flows = [flow for p in places for flow in (Inflow(f"W{p}", size.format(sick[p])), Outflow(f"W{p}", 2))]
    for p, r in cells:
        s, i = f"S{p}{r}", f"I{p}{r}"
        force = "+".join(f"{travel[p, q]}*{seen.format(sick[q], all_[q])}" for q in places)
        flows += [Inflow(s, births[p]), Infection(s, i, f"{beta[p, r]}*({force}) + 0.1*W{p}")]
        flows += [Transition(i, s, "g" if r else "2*g"), Outflow(s, 0.2), Outflow(i, 0.3)]
        flows += [Transition(f"{x}{p}{r}", f"{x}{q}{r}", moves[p, q]) for x in "SI" * moving for q in places if q != p]
    people, water = [f"{x}{p}{r}" for x in "SI" for p, r in cells], [f"W{p}" for p in places]
    compartments = [f"{x}(a)" if aged else x for x in people] + water
    return short, Model(ages, compartments, people[len(cells) :] + water, {"C": AGES, "g": 1.5}, flows), cells


@examples(3)
@example(1, True, True)
@example(3, False, True)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_a_stratified_model_equals_the_model_written_out(seed, aged, moving):
    short, long, cells = pair(seed, aged, moving)
    for question in (mk.r0, mk.growth_rate):
        assert question(short) == pytest.approx(question(long), rel=1e-8)
    state, written = mk.endemic(short), mk.endemic(long)
    assert [state[f"I[{p}, {r}]"] for p, r in cells] == pytest.approx([written[f"I{p}{r}"] for p, r in cells], rel=1e-8)
    sol, written = mk.simulate(short, range(4), {"W[0]": 1}), mk.simulate(long, range(4), {"W0": 1})
    expected = np.array([written[f"I{p}{r}"] for p, r in cells]).T
    found = sol.observe("integral(I)" if aged else "I")
    assert found.reshape(4, -1) == pytest.approx(expected, abs=2e-6 * expected.max())
    assert sol["I"] == pytest.approx(expected.sum(axis=1), abs=2e-6 * sol["I"].max())


def test_reports_and_analyses_by_stratum():
    short, long, cells = pair(2, True, False)
    shape, ages = np.add(cells[-1], 1).tolist(), [1, 3, 7]
    state, written = mk.endemic(short), mk.endemic(long)
    sol, run = mk.simulate(short, [0, 1], {"W": 1}), mk.simulate(long, [0, 1], {f"W{p}": 1 for p, _ in cells})
    reports = [
        lambda x, s, i: mk.incidence_by_age(x, [0, 5], source=s),
        lambda x, s, i: mk.mean_age_at_infection(x, source=s),
        lambda x, s, i: mk.force_of_infection(x, ages, source=s),
        lambda x, s, i: mk.seroprevalence(x, ages, i),
    ]
    for report in reports:
        for one, other, rtol in [(state, written, 1e-7), (sol, run, 1e-5)]:
            expected = np.stack([report(other, f"S{p}{r}", f"I{p}{r}") for p, r in cells], axis=-1)
            assert report(one, "S", "I") == pytest.approx(expected.reshape(*expected.shape[:-1], *shape), rel=rtol)
            assert report(one, "S[1, 0]", "I[1, 0]") == pytest.approx(report(other, "S10", "I10"), rel=rtol)
    assert mk.r_effective(state) == pytest.approx(1, rel=1e-7)
    assert mk.stability(short, state, 1).roots == pytest.approx(mk.stability(long, written, 1).roots, rel=1e-6)


def test_analyses_add_up_the_strata():
    short, long, cells = pair(2, False, True)
    sick = [f"I{p}{r}" for p, r in cells]
    slope = sum(mk.sensitivity(long, f"endemic.{x}")["g"] for x in sick)
    assert mk.sensitivity(short, "endemic.I")["g"] == pytest.approx(slope, rel=1e-6)
    last = mk.endemic(long.with_parameters(g=2))
    assert mk.continuation(short, "g", (1, 2))["I"][-1] == pytest.approx(sum(last[x] for x in sick), rel=1e-7)
    assert mk.sweep(short, {"g": [2]}, ["endemic.I"])["endemic.I"] == pytest.approx(sum(last[x] for x in sick))
    assert mk.analyse(short, starts=2).fates == {"settles": 2}
    sol = mk.simulate(short, [0, 1], {"I": 1})
    ratios = np.array([sol[f"I[{p}, {r}]"] / mk.endemic(long)[f"I{p}{r}"] for p, r in cells])
    assert mk.lyapunov(short, sol, "sum(Phi_I/I_star)") == pytest.approx((ratios - 1 - np.log(ratios)).sum(axis=0))
    lines = mk.plot.totals(sol, "I", by="place").lines
    assert lines[1].get_label() == "I[1]"
    assert lines[1].get_ydata() == pytest.approx(sol.observe("sum(I, risk)")[:, 1], rel=1e-5)
