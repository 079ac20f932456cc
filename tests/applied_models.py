"""Random models like those of applied studies: tables by age, contact matrices, seasons and dates, in years."""

import math
from contextlib import contextmanager
from unittest import mock

import numpy as np
from random_models import Case

import mckendrick as mk
from mckendrick.trajectory import engines


@contextmanager
def only_by(method):
    """Follow models with a clock by "cells" alone, which may then leave them unsolved, or over all "cohorts"."""
    if method == "cohorts":
        patch = mock.patch.object(engines, "cell_plan", return_value=None)
    else:
        patch = mock.patch.object(engines.CohortEngine, "_over_all_cohorts", side_effect=mk.SolverError("not by cells"))
    with patch:
        yield


def applied_case(seed, life=100, stay=7 / 365):
    """People live up to the age `life`, and are ill for about a `stay`."""
    random = np.random.default_rng([seed, 13])

    def chance(probability):
        return random.random() < probability

    def about(x):
        return x * random.uniform(0.6, 1.6)

    def edges(count, unit):
        places = np.arange(1, life / unit) * unit
        return np.append(0, np.sort(random.choice(places, min(count, len(places)), replace=False)))

    unit, start = random.choice([1, 1, 1 / 4, 1 / 12]), random.choice([0, 0, 2020.37])
    span = random.choice([30, 100, 300]) * stay
    bands = edges(random.integers(1, 16), unit)
    matrix = random.uniform(0.2, 1, (len(bands),) * 2) + about(2) * np.eye(len(bands))
    parameters = {"C": mk.ContactMatrix(matrix / matrix.sum(1).mean(), bands), "beta": random.uniform(1.5, 9) / stay}
    stages = [f"E{i}" for i in range(random.choice([0, 1, 1, 2, 4]))]
    aged, infected, others = ["S", *stages, "I", "R"], [*stages, "I"], []
    flows = [mk.Transition(x, y, about(1 / stay)) for x, y in zip(infected, [*infected[1:], "R"], strict=True)]
    dates = start + np.sort(random.uniform(0, span, 2 * random.integers(1, 5)))
    forcing = ["1", "1 + 0.15*cos(2*pi*t)", "terms"][random.integers(3)]
    if forcing == "terms":
        parameters["terms"] = mk.Schedule([start, *dates], random.uniform(0.6, 1.1, len(dates) + 1))
    if chance(0.5):
        low, high = edges(2, unit)[1:]
        begin, length = dates[0], about(stay) * random.choice([0.1, 2])
        flows.append(
            mk.Transition("S", "R", f"{about(1) / length}*({low} <= a < {high})*({begin} <= t < {begin + length})")
        )
    if chance(0.4):
        flows.append(mk.Transition("R", "S", about(0.02 / stay)))
    force = ["contact(C, I, N)", "contact(C, I, N)", "integral(I)/integral(N)", "1 - exp(-contact(C, I, N))"][
        random.integers(4)
    ]
    ages, initial = {"a": life}, {}
    if chance(0.25):  # a ward with its own clock, and an environment without one
        ages["s"], others = random.choice([math.inf, 2.0]), ["H(s)", "W"]
        parameters["out"] = mk.Bands([0, unit], [about(0.3 / stay), about(0.1 / stay)])
        flows += [mk.Transition("I", "H", about(0.1 / stay)), mk.Outflow("H", "out")]
        flows += [mk.Inflow("W", f"{0.2 / stay}*integral(H)"), mk.Outflow("W", f"{about(0.3 / stay)}*(1 + W)")]
        force, infected, initial = f"{force} + {0.1 / life}*W", [*infected, "H", "W"], {"H": 0, "W": 0}
    flows.append(mk.Infection("S", aged[1], f"beta*({forcing})*({force})"))
    deaths = random.integers(4)
    if deaths:
        gompertz = f"{0.05 / life} + {0.003 / life}*exp({9.5 / life}*a)"
        table = mk.Bands(np.arange(life), 0.05 / life + 0.003 / life * np.exp(9.5 * np.arange(life) / life))
        parameters["mu"] = gompertz if deaths == 1 else table
        births = f"integral(({life // 5} <= a < {life // 2})*N)/{0.3 * life}" if chance(0.3) else 1
        flows += [mk.Inflow("S", births), *(mk.Outflow(x, "mu") for x in aged)]
    pyramid = edges(random.integers(1, 8), random.choice([unit, 1, math.pi / 7]))
    people = random.uniform(0.5, 1, len(pyramid))
    people[-1] *= chance(0.85) or pyramid[-1] < life / 2
    share = random.uniform(1, 2.5) / (parameters["beta"] * stay) * random.uniform(0.5, 1, len(pyramid))
    seeds = 10 ** random.uniform(-6, -3)
    initial |= dict.fromkeys(stages, 0) | {"I": mk.Bands(pyramid, seeds * people)}
    initial |= {"S": mk.Bands(pyramid, people * share), "R": mk.Bands(pyramid, people * np.maximum(1 - share, 0))}
    compartments = [*(f"{x}(a)" for x in aged), *others]
    model = mk.Model(ages, compartments, infected, parameters | {"N": " + ".join(aged)}, flows)
    t = [np.linspace(0, span, 27), np.arange(0, span, about(stay)), np.array([0, span / 3, span])][random.integers(3)]
    return Case(model, start + t, initial)
