"""Random epidemic models with a start and output times, for the property tests and the accuracy survey.

The graph of flows, the clocks, the form of each rate and all numbers are drawn from one seed. The keywords of
`random_case` never change what is drawn, so they give variants of one model.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

import mckendrick as mk

KINDS = ("smooth", "banded", "stiff", "forced")
LAYOUTS = ("no clock", "aged susceptibles", "one clock", "two clocks")


class Case(NamedTuple):
    model: mk.Model
    t: np.ndarray
    initial: dict


class _Draw:
    """Numbers and expressions in years, for a population of about one."""

    def __init__(self, seed, kind, layout, flat):
        self.random = np.random.default_rng([seed, KINDS.index(kind), LAYOUTS.index(layout)])
        self.kind, self.flat = kind, flat
        self.digits = self.pick(0, 0, 1, 2, 12)  # of the ages and times where something jumps

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, probability):
        return self.random.random() < probability

    def size(self, low, high):
        return float(f"{math.exp(self.random.uniform(math.log(low), math.log(high))):.4g}")

    def places(self, low, high, count):
        return sorted({max(round(self.random.uniform(low, high), self.digits), 1.0) for _ in range(count)})

    def shape(self, clock, reach):
        """A factor of about one that varies over the ages up to `reach`."""
        if clock is None:
            return "1"
        scale, centre = self.size(reach / 15, reach / 2), self.size(reach / 20, reach / 2)
        text = self.pick(
            "1",
            f"(0.4 + exp(-{clock}/{scale}))",
            f"(0.4 + 1.5*exp(-(({clock} - {centre})/{scale})**2))",
            f"(0.3 + {clock}/({scale} + {clock}))",
            f"(1 + 0.6*tanh(({clock} - {centre})/{scale}))",
        )
        if self.chance({"banded": 0.8, "smooth": 0}.get(self.kind, 0.2)):
            text = self.pick(text, "1")
            for edge in self.places(0.3, 0.7 * reach, self.pick(1, 2, 3))[::-1]:
                text = f"where({clock} < {edge}, {self.size(0.3, 2.5)}, {text})"
        return "1" if self.flat else text

    def forcing(self, start, span):
        """A factor of about one that varies in time."""
        when, length = start + self.places(0.1 * span, 0.8 * span, 1)[0], self.size(0.01, 0.3)
        return self.pick(
            f"(1 + {self.size(0.03, 0.5)}*cos(2*pi*t/{self.pick(1, 1, self.size(0.5, 5))}))",
            f"where(t > {when}, {self.size(0.3, 2)}, 1)",
            f"where({when} < t < {when + length}, {1 + self.size(0.2, 1) / length}, 1)",
            f"(1 + {self.size(0.2, 1) / length}*exp(-((t - {when})/{length})**2))",
            f"(1 + 0.5*min(max(t - {when}, 0), 2))",
        )


def random_case(seed, kind, layout, *, unit=1.0, size=1.0, flat=False, clocks=True, closed=False):
    """A model of one of `KINDS` with one of `LAYOUTS`.

    `unit` is the length of a year and `size` scales all counts. `flat` makes every clock unbounded and every rate
    independent of age; without `clocks` too, the model is the ODE for the totals. `closed` leaves out births and
    deaths.
    """
    draw = _Draw(seed, kind, layout, flat)
    names = ["S", *["V"] * draw.chance(0.4), *["E"] * draw.chance(0.6), "I", *["R"] * draw.chance(0.7)]
    infected = [name for name in names if name in "EI"]
    clock = {
        "no clock": {},
        "aged susceptibles": {name: "a" for name in names if name in "SV"},
        "one clock": dict.fromkeys(names, "a"),
        "two clocks": {name: "b" if name in infected else "a" for name in names if name != "R"},
    }[layout]
    life, recovery = draw.size(15, 70), draw.size(10, 60) if kind == "stiff" else draw.size(0.3, 4)
    if kind == "stiff" and not clock:
        recovery = draw.size(10, 400)
    reach = {"a": life, "b": max(4 / recovery, 2), None: 0}
    ends = {"a": draw.pick(math.inf, *draw.places(life, 2 * life, 1) * 2), "b": draw.pick(math.inf, 2 * reach["b"])}
    start, span = draw.pick(0, 0, 2020, -3.7), draw.pick(5, 10, 20, draw.size(3, 30)) / (1 + (kind == "stiff"))

    def count(name):
        return f"integral({name})" if name in clock and clocks else name

    def rate(name, value, forced=0.0):
        text = f"{value}*{draw.shape(clock.get(name), reach[clock.get(name)])}"
        return f"{text}*{draw.forcing(start, span)}" if kind == "forced" and draw.chance(forced) else text

    parameters = {"beta": draw.size(0.6, 6) * recovery, "size": size}
    weight = draw.shape(clock.get("I"), reach[clock.get("I")])
    infectious = f"integral({weight}*I)" if clock.get("I") and clocks else "I"
    everyone = " + ".join(map(count, names))
    pressure = draw.pick(
        f"{infectious}/size",
        f"{infectious}/({everyone})",
        f"{infectious}/(size + {draw.size(1, 30)}*{count('I')})",
        f"({infectious} + 0.3*{count(infected[0])})/size",
    )
    if layout == "one clock" and kind != "smooth" and draw.chance(0.4):
        edges = [0, *draw.places(1, 0.8 * life, 3)]
        mixing = draw.random.uniform(0.2, 1, (len(edges), len(edges))) + np.eye(len(edges))
        if not flat:
            parameters["C"] = mk.ContactMatrix(mixing / mixing.sum(axis=1).mean(), np.array(edges) * unit)
            pressure = f"contact(C, I, {' + '.join(names)})"
    force = f"{rate('S', 'beta', 1)}*{pressure}"
    if clock and draw.chance(0.15):  # does not separate into age times state
        force = f"{force}/(1 + {draw.size(1, 20)}*{draw.shape('a', life)}*{count('I')}/size)"
    links = [(mk.Infection, "S", infected[0], force)]
    if "V" in names:
        links.append((mk.Transition, "S", "V", rate("S", draw.size(0.01, 0.2), 0.7)))
        links.append((mk.Infection, "V", infected[0], f"{draw.size(0.02, 0.5)}*{force}"))
    if "E" in names:
        faster = draw.size(1, 1e5) if kind == "stiff" and not clock else draw.size(0.5, 2)
        links.append((mk.Transition, "E", "I", rate("E", faster * recovery)))
    links.append((mk.Transition, "I", "R" if "R" in names else "S", rate("I", recovery, 0.2)))
    if "R" in names and draw.chance(0.5):
        links.append((mk.Transition, "R", "S", rate("R", draw.size(0.02, 1))))
    deaths = draw.pick(f"{1 / life}", f"{0.5 / life} + {0.02 / life}*exp(a/{life / 4})")
    for name in names * (not closed):
        links.append((mk.Outflow, name, deaths if clock.get(name) == "a" and not flat else f"{1 / life}"))
    links += [(mk.Inflow, "S", f"size/{life}")] * (not closed)

    def in_units(text):
        return text if unit == 1 else "(" + re.sub(r"\b([abt])\b", rf"(\1/{unit})", text) + f")/{unit}"

    initial = {}
    for name in names:
        amount = draw.size(1e-6, 1e-2) if name in infected else draw.size(0.3, 1) if name == "S" else draw.size(0.01, 1)
        amount *= size * (name in "SI" or draw.chance(0.5))
        own = clock.get(name)
        mean = reach[own] * draw.size(0.2, 0.8) if own else 0
        profile = draw.pick(f"exp(-{own}/{mean})/{mean}", f"{own}*exp(-2*{own}/{mean})*4/{mean}**2")
        if own and kind == "banded" and draw.chance(0.5):
            edge = draw.places(0.2 * reach[own], 0.9 * reach[own], 1)[0]
            profile = f"where({own} < {edge}, 1/{edge}, 0)"
        if not (draw.chance(0.3) and name in "SVR" and not closed):  # else it starts at its disease-free value
            initial[name] = in_units(f"{amount}*{profile}") if own and clocks else amount
    model = mk.Model(
        ages={c: math.inf if flat or closed else ends[c] * unit for c in sorted(set(clock.values())) * clocks},
        compartments=[f"{name}({clock[name]})" if name in clock and clocks else name for name in names],
        infected=infected,
        parameters=parameters,
        flows=[flow(*between, in_units(text)) for flow, *between, text in links],
    )
    points = draw.pick(2, 11, 21, 101)
    shares = np.linspace(0, 1, points) if draw.chance(0.6) else np.append(0, np.sort(draw.random.random(points)))
    return Case(model, (start + span * shares) * unit, initial)
