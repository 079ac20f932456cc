"""Random epidemic models whose totals obey an ODE system, each with that system as an independent reference.

No rate depends on a clock, so the reduction is exact without one and on an unbounded one. On a bounded clock it is
exact but for those who reach the end, who are fewer than `REACH_THE_END` of any cohort. A bounded age then
spans some 45 mean lives, so trajectories take an ordinary one instead, and stop before anyone reaches its end: that is
exact. Time is in years.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from reduced_system import System
from scipy.special import gammainccinv

import mckendrick as mk

REACH_THE_END = 1e-18  # below rounding, also where R0 = 1.0001 magnifies it
OLDEST = 60  # at the start of a trajectory on a bounded age
CLOCKS = ("none", "age, unbounded", "since infection, unbounded", "age, bounded", "since infection, bounded")
RESPONSES = {
    "none": ("none",),
    "smooth": ("saturation", "reinforcement"),
    "steep": ("tanh", "Hill"),
    "treatment": ("saturating treatment", "limited treatment"),
    "kink": ("capped incidence", "floored distancing"),
    "jump": ("switched transmission", "switched treatment"),
}
STAGES = {"1 to 3": (1, 3), "4 to 12": (4, 12), "13 to 30": (13, 30)}
KINDS = {
    "clock": CLOCKS,
    "response": tuple(RESPONSES),
    "stages": tuple(STAGES),
    "parameters": ("none", "one", "many"),
    "R0": ("below 1", "near 1", "1.1 to 20"),
    "stays": ("slow", "fast"),
}


class Case(NamedTuple):
    kind: dict  # one of each of KINDS
    system: System
    definition: dict  # the arguments of Model
    clocked: list
    end: float  # of the clock
    trajectory_ages: dict  # replaces the ages of the definition
    t: np.ndarray
    start: np.ndarray  # the totals
    initial: dict  # the same, as simulate takes it
    rtol: float


class _Draw:
    def __init__(self, seed):
        self.random, self.parameters = np.random.default_rng(seed), {}
        self.kind = {
            "clock": self.pick(*["none"] * 3, *CLOCKS, *CLOCKS[1:3], CLOCKS[4]),
            "response": self.pick(*RESPONSES),
            "stages": self.pick(*["1 to 3"] * 3, "4 to 12", *STAGES),
            "parameters": self.pick(*KINDS["parameters"]),
            "R0": self.pick("1.1 to 20", "1.1 to 20", *KINDS["R0"]),
            "stays": self.pick(*KINDS["stays"]),
        }

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def size(self, low, high):
        return float(f"{math.exp(self.random.uniform(math.log(low), math.log(high))):.4g}")

    def text(self, name, value):
        """A number as it stands in a rate: by name if it is a parameter of this model."""
        if self.kind["parameters"] == "many" or (self.kind["parameters"], name) == ("one", "beta"):
            self.parameters[name] = float(value)
            return name
        return f"({float(value)!r})"


def _lesser(x, y):
    """The minimum, which keeps a complex step."""
    return np.where(np.real(x) < np.real(y), x, y)[()]


def _linear_system(draw):
    """The flows without a response to prevalence, and the mean latent and infectious times."""
    low, high = STAGES[draw.kind["stages"]]
    stages = int(draw.random.integers(low, high + 1))
    latent = int(draw.random.integers(stages))
    period = 1 / (draw.size(10, 120) if draw.kind["stays"] == "fast" else draw.size(0.2, 4))
    latency, death = period * draw.size(0.3, 2), draw.size(0.012, 0.1)
    uneven = draw.chance(0.3)
    system = System(
        size=draw.pick(1.0, 1.0, 0.1, 1e3, 1e6, 6e7),
        death=death,
        latent=latent,
        progression=max(latent, 1) / latency,
        weights=np.array([draw.size(0.2, 2) if uneven else 1.0 for _ in range(stages - latent)]),
        recovery=(stages - latent) / period,
        virulence=draw.chance(0.3) * draw.size(0.005, 0.3) / period,
        immune=draw.chance(0.75),
        waning=draw.chance(0.5) * draw.size(0.02, 2),
        vaccination=draw.chance(0.35) * draw.size(0.005, 0.3),
        leak=draw.chance(0.6) * draw.size(0.02, 0.5),
        vaccine_waning=draw.chance(0.5) * draw.size(0.02, 0.5),
        frequency_dependent=draw.chance(0.5),
    )
    return system, latency * (latent > 0), period


def _response(draw, system, level, period):
    """Changes to the system, and the text of the factor on transmission and of the treatment, in the count X."""
    form = draw.pick(*RESPONSES[draw.kind["response"]])
    if form == "none":
        return {}, None, None
    K = draw.text("K", level)
    if form.endswith("treatment"):
        rate = draw.size(0.3, 4) / period
        c = draw.text("c", rate)
        if form == "saturating treatment":
            return {"treatment": lambda x, side: rate / (1 + x / level)}, None, f"{c}*X/(1 + X/{K})/X"
        if form == "limited treatment":
            text = draw.pick(f"min({c}*X, {c}*{K})/X", f"min({c}, {c}*{K}/X)", f"{c}*{K}/max(X, {K})")
            return {"treatment": lambda x, side: rate * level / -_lesser(-x, -level)}, None, text
        below, above = draw.pick((1, 0.2), (0.2, 1), (0, 1))
        changes = {"treatment": lambda x, side: rate * (below + (above - below) * side), "switch": level}
        return changes, None, f"{c}*where(X > {K}, {above}, {below})"
    # Transmission that rises with prevalence gives several endemic states, most often where R0 is low.
    rising = 0.25 if draw.kind["R0"] == "1.1 to 20" else 0.7
    rises = form == "reinforcement" or (form in ("tanh", "Hill", "switched transmission") and draw.chance(rising))
    gain = draw.size(0.5, 6) if rises else -draw.size(0.2, 0.9)
    n = draw.size(5, 100) if form == "tanh" else draw.pick(2, 4, 8, 20, 2.5)
    response, text = {
        "saturation": (lambda x, side: 1 / (1 + x / level), "1/(1 + X/{K})"),
        "reinforcement": (lambda x, side: 1 + gain * x / (level + x), "(1 + {g}*X/({K} + X))"),
        "tanh": (
            lambda x, side: 1 + gain * (1 + np.tanh(n * (x / level - 1))) / 2,
            "(1 + {g}*(1 + tanh({n}*(X/{K} - 1)))/2)",
        ),
        "Hill": (
            lambda x, side: 1 + gain - gain / (1 + (-_lesser(-x / level, 0)) ** n),
            "(1 + {g}*(X/{K})**{n}/(1 + (X/{K})**{n}))",
        ),
        "capped incidence": (lambda x, side: level / -_lesser(-x, -level), "min(1, {K}/X)"),
        "floored distancing": (lambda x, side: 1 + gain * _lesser(x / level, 1), "(1 + {g}*min(X/{K}, 1))"),
        "switched transmission": (lambda x, side: 1 + gain * side, "where(X > {K}, 1 + {g}, 1)"),
    }[form]
    numbers = {name: draw.text(name, value) for name, value in (("g", gain), ("n", n)) if f"{{{name}}}" in text}
    jumps = form == "switched transmission"
    # A switch that acts on its count through exactly one stage chatters ever faster, and no solver can follow that.
    watches_latent = draw.chance(0.4) or (jumps and system.latent == 1)
    changes = {"response": response, "watches_latent": watches_latent, "switch": level if jumps else None}
    return changes, text.format(K=K, **numbers), None


def _clock(draw, system):
    """The compartments on the clock, and its end."""
    kind = draw.kind["clock"]
    if kind == "none":
        return [], math.inf
    if kind.startswith("age"):
        clocked = system.names if draw.chance(0.6) else [name for name in system.names if name in ("S", "V")]
        end = -math.log(REACH_THE_END) / system.death
    else:
        clocked = system.infected
        chains = (system.latent, system.progression), (len(system.weights), system.recovery)
        end = sum(gammainccinv(stages, REACH_THE_END / 2) / rate for stages, rate in chains if stages)
    return clocked, math.inf if kind.endswith("unbounded") else float(f"{1.1 * end:.2g}")


def _flows(draw, system, clocked, response, treatment):
    def total(names, weights=None):
        weights = np.ones(len(names)) if weights is None else weights
        terms = {x: x if w == 1 else f"{w}*{x}" for x, w in zip(names, weights, strict=True)}
        densities = " + ".join(terms[x] for x in names if x in clocked)
        parts = [f"integral({densities})"] * bool(densities) + [terms[x] for x in names if x not in clocked]
        return f"({' + '.join(parts)})"

    force = total(system.infectious, system.weights)
    if system.frequency_dependent:
        force = f"{draw.text('beta', system.beta)}*{force}/{total(system.names)}"
    else:
        force = f"{draw.text('beta', system.beta / system.size)}*{force}"
    if response:
        force += "*" + response.replace("X", total(system.infected if system.watches_latent else system.infectious))
    recovered = "R" if system.immune else "S"
    flows = [mk.Inflow("S", draw.text("births", system.death * system.size))]
    flows += [mk.Outflow(name, draw.text("mu", system.death)) for name in system.names]
    flows.append(mk.Infection("S", system.infected[0], force))
    for source, target in zip(system.infected, [*system.infected[1:], recovered], strict=True):
        rate = ("gamma", system.recovery) if source in system.infectious else ("sigma", system.progression)
        flows.append(mk.Transition(source, target, draw.text(*rate)))
    for name in system.infectious:
        if system.virulence:
            flows.append(mk.Outflow(name, draw.text("alpha", system.virulence)))
        if treatment:
            flows.append(mk.Transition(name, recovered, treatment.replace("X", total(system.infectious))))
    if system.immune and system.waning:
        flows.append(mk.Transition("R", "S", draw.text("omega", system.waning)))
    if system.vaccination:
        flows.append(mk.Transition("S", "V", draw.text("psi", system.vaccination)))
        if system.vaccine_waning:
            flows.append(mk.Transition("V", "S", draw.text("theta", system.vaccine_waning)))
        if system.leak:
            flows.append(mk.Infection("V", system.infected[0], f"{draw.text('leak', system.leak)}*{force}"))
    return flows


def reducible_case(seed):
    """The model of this seed, with a start and output times."""
    draw = _Draw(seed)
    system, latency, period = _linear_system(draw)
    r0 = {
        "below 1": draw.size(0.3, 0.95),
        "near 1": 1 + draw.pick(1, 1, -1) * draw.size(1e-4, 0.05),
        "1.1 to 20": draw.size(1.1, 20),
    }[draw.kind["R0"]]
    # The response sets in near the endemic prevalence, or else during an outbreak.
    cycle = latency + period + system.immune / (system.death + system.waning) + period * system.virulence / system.death
    share = period / cycle * draw.size(0.02, 1) if draw.chance(0.75) else draw.size(0.002, 0.1)
    level = float(f"{share * system.size:.4g}")
    changes, response, treatment = _response(draw, system, level, period)
    system = replace(system, **changes)
    system = replace(system, beta=float(f"{r0 / system.r0():.10g}"))
    clocked, end = _clock(draw, system)
    definition = {
        "ages": {"a": end} if clocked else {},
        "compartments": [f"{name}(a)" if name in clocked else name for name in system.names],
        "infected": system.infected,
        "flows": _flows(draw, system, clocked, response, treatment),
        "parameters": draw.parameters,
    }

    start = system.disease_free().totals * draw.pick(1, 1, draw.size(0.5, 1))
    seeded = system.names.index(draw.pick(system.infected[0], system.infectious[0]))
    start[seeded] = min(level * draw.size(0.01, 3), 0.05 * system.size)
    generations = draw.size(2, 8) if clocked else draw.size(4, 40)
    t = np.linspace(0, float(f"{generations * (latency + period):.1g}"), draw.pick(5, 11, 41))
    mean = 1 / system.death if draw.kind["clock"].startswith("age") else min(period, end / 100) / 2
    ages, profile = definition["ages"], f"exp(-a/{mean!r})/{mean!r}"
    if draw.kind["clock"] == "age, bounded":
        ages = {"a": max(100, OLDEST + 2 * t[-1])}
        profile += f"*(a < {OLDEST})/{-math.expm1(-OLDEST / mean)!r}"
    initial = {
        name: f"{x!r}*{profile}" if name in clocked and x else x
        for name, x in zip(system.names, start.tolist(), strict=True)
    }
    rtol = draw.pick(1e-3, 1e-4, 1e-6) if clocked else draw.pick(1e-4, 1e-6, 1e-6, 1e-8)
    return Case(draw.kind, system, definition, clocked, end, ages, t, start, initial, rtol)
