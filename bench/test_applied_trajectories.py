"""The applied workloads: against the same method written by hand for one model, and against age groups.

Then what makes a call dearer than the plain one: dates that share no unit, a smooth death rate, results by age.
"""

import functools
import time

import numpy as np
import pytest
from peers import applied
from peers.measures import error_over_peak

import mckendrick as mk

POINTS, DAY = 16, 1 / 365.25
each_workload = pytest.mark.parametrize("name", applied.WORK)


@functools.cache
def prepared(name):
    work = applied.WORK[name]
    qs, peer = work.q * np.random.default_rng(0).uniform(0.95, 1.05, POINTS), applied.Peer(work)
    exact = peer.exact(qs)
    return work, qs, peer, *applied.definition(work), lambda result: error_over_peak(result, exact[: len(result)])


@each_workload
@pytest.mark.parametrize("kind", ["sweep", "rough sweep", "single call"])
def test_mckendrick(race, name, kind):
    work, qs, _, model, start, error = prepared(name)
    rtol = 1e-3 if kind == "rough sweep" else 1e-6

    def sweep():
        return mk.sweep(model, {"q": qs}, ["I"], t=work.times, initial=start, rtol=rtol)["I"]

    def single():
        return mk.simulate(model.with_parameters(q=qs[0]), work.times, start)["I"][None]

    run, points = (single, 1) if kind == "single call" else (sweep, POINTS)
    race(row=f"{name}, {kind}", name="mckendrick", run=run, points=points, error=error, limit=rtol)


@each_workload
@pytest.mark.parametrize("kind", ["sweep", "rough sweep", "single call"])
def test_peer(race, name, kind):
    _, qs, peer, _, _, error = prepared(name)
    qs = qs[:1] if kind == "single call" else qs
    label, solve = ("100 age groups in C", peer.groups) if kind == "rough sweep" else ("cells in C", peer.cohorts)
    race(row=f"{name}, {kind}", name=label, run=lambda: solve(qs), points=len(qs), error=error, limit=None)


def seconds(run):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def simulation(work, times=None, **changes):
    model, start = applied.definition(work, **changes)
    return lambda: mk.simulate(model, work.times if times is None else times, start)


def test_dates_and_rates_that_are_not_round(note):
    measles, campaign, terms = (applied.WORK[x] for x in ("measles", "campaign", "school_terms"))
    weeks = np.arange(0, 20, 7 * DAY)
    dated = campaign._replace(phases=((843 * DAY, 1, 0), (857 * DAY, 1, 42), (20, 1, 0)), ages=(0.75, 5))
    shifted = terms._replace(phases=tuple((end * 365 * DAY, *rest) for end, *rest in terms.phases))
    months = mk.ContactMatrix(applied.contacts(measles.edges), [0, 7 / 12, *measles.edges[2:]])
    variants = {
        "weeks in years of 365.25 days": (measles, simulation(measles, weeks)),
        "a campaign from day 843, from the age of 9 months": (campaign, simulation(dated, weeks)),
        "school terms in years of 365.25 days": (terms, simulation(shifted, weeks[weeks < 6.99])),
        "a band edge in months": (measles, simulation(measles, weeks, C=months)),
        "a smooth death rate": (measles, simulation(measles, mu="5e-4 + 3e-5*exp(0.095*a)")),
        "ten times the span": (measles, simulation(measles, np.arange(200 * 52 + 1) / 52)),
    }
    for label, (plain, run) in variants.items():
        note(f"{label}: {seconds(run) / seconds(simulation(plain)):.1f} times the plain call")


def test_results_by_age(note):
    solve = simulation(applied.WORK["measles"])
    whole = seconds(solve)
    reports = {
        "incidence in 16 bands": lambda x: mk.incidence_by_age(x, applied.SIXTEEN),
        "incidence in 100 bands": lambda x: mk.incidence_by_age(x, applied.YEARS),
        "seroprevalence at 16 ages": lambda x: mk.seroprevalence(x, applied.SIXTEEN, "R"),
        "a density at 100 ages": lambda x: x.density("S", applied.YEARS),
    }
    for label, report in reports.items():
        solutions = [solve() for _ in range(3)]
        note(
            f"{label}: {seconds(lambda report=report, left=solutions: report(left.pop())) / whole:.1f} times the solve"
        )
