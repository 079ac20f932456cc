"""What strata cost: an outbreak in 16 age groups against age groups in C, and 10 to 100 places with exact ageing."""

import os
import time

import numpy as np
import pytest
from peers import applied
from peers.measures import error_over_peak
from scipy.integrate import solve_ivp

import mckendrick as mk

WORK = applied.WORK["pandemic"]
QS = WORK.q * np.random.default_rng(0).uniform(0.95, 1.05, 256)
MATRIX = mk.ContactMatrix(applied.contacts(WORK.edges), WORK.edges)
PEOPLE = np.add.reduceat(applied.people(), WORK.edges)
CASES = np.add.reduceat(np.isin(applied.YEARS, range(20, 50)) * 100 / 30, WORK.edges)
DATES, LEVELS = [0, *(x[0] for x in WORK.phases[:-1])], [x[1] for x in WORK.phases]


def outbreak():
    model = mk.Model(
        strata={"group": MATRIX.labels},
        compartments=[f"{x}(group)" for x in "SEIR"],
        infected=["E", "I"],
        parameters={"q": WORK.q, "C": mk.ContactMatrix(MATRIX, over="group"), "distancing": mk.Schedule(DATES, LEVELS)},
        flows=[
            mk.Infection("S", "E", "365*q*distancing*contact(C, I, S + E + I + R)"),
            mk.Transition("E", "I", WORK.sigma),
            mk.Transition("I", "R", WORK.gamma),
        ],
    )
    return model, {"S": mk.By("group", PEOPLE), "E": 0, "I": mk.By("group", CASES), "R": 0}


def outbreak_by_scipy(q):
    def rates(t, y):
        s, e, i = y.reshape(3, -1)
        cases = 365 * q * LEVELS[np.searchsorted(DATES, t, "right") - 1] * s * (MATRIX.values @ (i / (PEOPLE + CASES)))
        return np.concatenate([-cases, cases - WORK.sigma * e, WORK.sigma * e - WORK.gamma * i])

    y = solve_ivp(rates, (0, 1), np.concatenate([PEOPLE, 0 * CASES, CASES]), "DOP853", WORK.times, rtol=1e-12).y
    return y.reshape(3, -1, len(WORK.times))[2].sum(axis=0)[None]


@pytest.mark.parametrize("kind", ["sweep", "single call"])
def test_age_groups(race, kind):
    (model, start), exact = outbreak(), outbreak_by_scipy(QS[0])
    qs, row = QS if kind == "sweep" else QS[:1], f"16 age groups, {kind}"

    def run():
        if kind == "sweep":
            return mk.sweep(model, {"q": qs}, ["I"], t=WORK.times, initial=start)["I"]
        return mk.simulate(model.with_parameters(q=qs[0]), WORK.times, start)["I"][None]

    race(row, "mckendrick", run, len(qs), lambda x: error_over_peak(x[:1], exact), limit=1e-6)


@pytest.mark.parametrize("kind", ["sweep", "single call"])
def test_age_groups_in_c(race, kind):
    peer, qs = applied.Peer(WORK), QS if kind == "sweep" else QS[:1]
    row, exact = f"16 age groups, {kind}", peer.exact(qs[:1])
    race(row, "100 age groups in C", lambda: peer.groups(qs), len(qs), lambda x: error_over_peak(x[:1], exact), None)


def places(count, coupling):
    """SIR by age in places on a ring, or with contacts between all pairs."""
    steps = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    distance = np.minimum(steps, count - steps)
    away = (distance > 0) / (1 + distance**2) if coupling == "all pairs" else 1.0 * (distance == 1)
    away, moving = away / away.sum(axis=1, keepdims=True), coupling == "migration"
    local = "contact(C, I, S + I + R)"
    return mk.Model(
        ages={"a": 80},
        strata={"place": range(count)},
        compartments=[f"{x}(a, place)" for x in "SIR"],
        infected=["I"],
        parameters={
            "C": mk.ContactMatrix(applied.contacts(applied.EIGHT), applied.EIGHT),
            "P": mk.ContactMatrix(0.05 * away + 0.95 * np.eye(count), over="place"),
            "q": mk.By("place", np.random.default_rng(0).uniform(0.04, 0.06, count)),
        },
        flows=[
            mk.Inflow("S", 1),
            mk.Infection("S", "I", f"365*q*{local if moving else f'contact(P, {local})'}"),
            mk.Transition("I", "R", 52),
            *(mk.Migration(x, "P") for x in "SIR" * moving),
        ],
    )


QUICK = [("neighbours", 10), ("neighbours", 25), ("all pairs", 10), ("all pairs", 25), ("migration", 10)]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.skipif("MCKENDRICK_SLOW" not in os.environ, reason="takes minutes"))


def timed(run):
    """The result of a first call, and its processor time."""
    start, result = time.process_time(), run()
    return result, time.process_time() - start


@pytest.mark.parametrize(
    ("coupling", "count"), [*QUICK, ("neighbours", 100), ("all pairs", 100), slow("migration", 25)]
)
def test_places_over_ten_years(note, count, coupling):
    model, building = timed(lambda: places(count, coupling))
    start = {"S": "exp(-a/15)", "I": "1e-3*exp(-a/15)", "R": "1 - 1.001*exp(-a/15) + 1e-3"}
    sol, seconds = timed(lambda: mk.simulate(model, np.arange(521) / 52, start))
    assert sol["S"] + sol["I"] + sol["R"] == pytest.approx(count * (80.08 - 1e-3 * sol.t), rel=3e-6)
    note(f"{count} places, {coupling}: build {building:.2f} s, simulate {seconds:.2f} s")


@pytest.mark.parametrize(("coupling", "count"), [*QUICK, slow("neighbours", 100)])
def test_places_at_rest(note, count, coupling):
    model = places(count, coupling)
    (r0, first), (state, second) = timed(lambda: mk.r0(model)), timed(lambda: mk.endemic(model))
    assert r0 > 1 and state["S"] + state["I"] + state["R"] == pytest.approx(80 * count, rel=1e-8)
    note(f"{count} places, {coupling}: r0 {first:.2f} s, endemic {second:.2f} s")
