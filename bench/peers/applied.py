"""Seven workloads like those of applied studies, and the solvers of applied.c for them.

Each is SEIRS over the ages 0 to 100, with stays of days, a contact matrix and, but for `pandemic`, a life table.
MCKENDRICK_DATA names a folder with the real tables. Without it they are made up.
"""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

import mckendrick as mk

YEARS, PADDED = np.arange(100), 104
EIGHT, SIXTEEN, SINGLE_YEARS = (0, 5, 18, 30, 40, 50, 60, 70), tuple(range(0, 80, 5)), tuple(range(85))
MATRICES = {EIGHT: "polymod_uk_8.csv", SIXTEEN: "prem2021_belgium.csv", SINGLE_YEARS: "mistry_uk_85.csv"}
DATA = os.environ.get("MCKENDRICK_DATA")


def deaths():
    if DATA:
        return -np.log1p(-np.loadtxt(Path(DATA, "ssa_female_2017.csv"), delimiter=",", skiprows=5, usecols=2)[:100])
    return 2e-4 + 5e-3 * (YEARS == 0) + 2.5e-5 * np.exp(0.096 * YEARS)


def people():
    if DATA:
        return np.append(np.loadtxt(Path(DATA, "belgium_pop.csv"), delimiter=",", skiprows=1, usecols=1), np.zeros(15))
    return 1.4e5 * np.exp(-np.cumsum(deaths())) * (YEARS < 85)


def contacts(edges):
    """Of one person in a day."""
    if DATA:
        return np.loadtxt(Path(DATA, MATRICES[edges]), delimiter=",")
    widths = np.diff(edges, append=90)
    ages = edges + widths / 2
    alike = np.exp(-(((ages[:, None] - ages) / 6) ** 2)) * (0.3 + 0.7 * (ages < 20))
    return (0.1 * np.exp(-ages / 120) + alike) * widths


class Work(NamedTuple):
    edges: tuple  # of the contact bands
    q: float  # the risk of infection in one contact; sweeps vary it by up to a twentieth
    phases: tuple  # each with its end, its factor on contacts, and its rate of vaccination
    levels: tuple  # the cheapest meshes that reach 1e-6 on the real tables, as multiples of `yearly`
    yearly: int = 52  # dates and outputs are multiples of 1/yearly
    every: int = 1  # of which every so many are outputs
    ages: tuple = (0, 0)  # who is vaccinated
    sigma: float = 26
    gamma: float = 52
    waning: float = 0
    amplitude: float = 0
    closed: bool = False  # a population with 100 cases, or else the endemic state without seasons or vaccine

    @property
    def times(self):
        return np.arange(0, round(self.phases[-1][0] * self.yearly) + 1, self.every) / self.yearly


TERM_DAYS = (7, 100, 116, 200, 252, 300, 308, 356)
TERMS = tuple((year + day / 365, (0.8, 1.07)[i % 2], 0) for year in range(7) for i, day in enumerate(TERM_DAYS))
LOCKDOWN = ((50 / 365, 1, 0), (110 / 365, 0.35, 0), (1, 0.7, 0))
WORK = {
    "chickenpox": Work(EIGHT, 0.08, ((50, 1, 0.7),), (3, 4, 5, 6), 12, ages=(1, 2)),
    "single_years": Work(SINGLE_YEARS, 0.08, ((50, 1, 0.7),), (3, 4, 5, 6), 12, ages=(1, 2)),
    "measles": Work(SIXTEEN, 0.1, ((20, 1, 0),), (1, 2, 3, 4), amplitude=0.1),
    "campaign": Work(SIXTEEN, 0.1, ((2.25, 1, 0), (2.25 + 2 / 52, 1, 42), (20, 1, 0)), (1, 2, 3, 4), ages=(1, 5)),
    "school_terms": Work(SIXTEEN, 0.1, (*TERMS, (7, 0.8, 0)), (1, 2), 365, 7),
    "rsv": Work(SIXTEEN, 0.02, ((10, 1, 0),), (2, 3, 4, 5), sigma=91, gamma=40, waning=1.5, amplitude=0.2),
    "pandemic": Work(SIXTEEN, 0.035, LOCKDOWN, (1, 2, 3), 365, sigma=365 / 3, gamma=73, closed=True),
}


def definition(work, **changes):
    """The same work as a model and its start."""
    dates = [0, *(end for end, _, _ in work.phases[:-1])]

    def over_time(column):
        return mk.Schedule(dates, [x[column] for x in work.phases]) if len(dates) > 1 else work.phases[0][column]

    flows = [
        mk.Infection("S", "E", "365*q*distancing*season*contact(C, I, S + E + I + R)"),
        mk.Transition("E", "I", work.sigma),
        mk.Transition("I", "R", work.gamma),
        mk.Transition("S", "R", f"psi*({work.ages[0]} <= a < {work.ages[1]})"),
        *[mk.Transition("R", "S", work.waning)] * bool(work.waning),
        *([] if work.closed else [mk.Inflow("S", 1), *(mk.Outflow(x, "mu") for x in "SEIR")]),
    ]
    parameters = {
        "q": work.q,
        "C": mk.ContactMatrix(contacts(work.edges), work.edges),
        "mu": mk.Bands(YEARS, deaths()),
        "distancing": over_time(1),
        "psi": over_time(2),
        "season": f"1 + {work.amplitude}*cos(2*pi*t)" if work.amplitude else 1,
    }
    model = mk.Model({"a": 100}, ["S(a)", "E(a)", "I(a)", "R(a)"], ["E", "I"], parameters | changes, flows)
    if work.closed:
        return model, {"S": mk.Bands(YEARS, people()), "E": 0, "I": mk.Bands([0, 20, 50], [0, 100 / 30, 0]), "R": 0}
    return model, mk.endemic(model.with_parameters(distancing=1, psi=0, season=1))


@functools.cache
def _library(bands):
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-fopenmp", "-shared", "-fPIC", f"-DBANDS={bands}"]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "applied.so")
        subprocess.run(["gcc", *flags, Path(__file__).with_suffix(".c"), "-o", out, "-lm"], check=True)
        return ctypes.CDLL(str(out))


class _Model(ctypes.Structure):
    _fields_ = (
        *((x, ctypes.c_void_p) for x in ("deaths", "target", "contacts", "first")),
        *((x, ctypes.c_double) for x in ("births", "sigma", "gamma", "waning", "amplitude")),
    )


def _padded(x, to=PADDED):
    return np.ascontiguousarray(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, to - x.shape[-1])]), float)


def _at(x):
    return ctypes.c_void_p(x.ctypes.data)


class Peer:
    """The number of infectious people at the output times, for each value of q. Starts are computed only once."""

    def __init__(self, work):
        self.work, self.matrix, bands = work, 365 * contacts(work.edges), len(work.edges)
        self.deaths, self.band = deaths() * (not work.closed), np.searchsorted(work.edges, YEARS, "right") - 1
        self.tables = [
            _padded(self.deaths),
            _padded((work.ages[0] <= YEARS) * (work.ages[1] > YEARS)),
            _padded(self.matrix.T, -(-bands // 8) * 8),
            np.append(work.edges, 100).astype(np.intc),
        ]
        rates = float(not work.closed), work.sigma, work.gamma, work.waning, work.amplitude
        self.model = ctypes.byref(_Model(*(x.ctypes.data for x in self.tables), *rates))
        self.phases, self.library = np.array(work.phases, float), _library(bands)
        self._force, self._start = functools.cache(self._force), functools.cache(self._start)

    def _profile(self, force, k):
        """[cell, cohort, compartment] at rest: exact for k cohorts a year, or for k = 0 in age groups."""
        sigma, gamma, waning = self.work.sigma, self.work.gamma, self.work.waning
        rates, state, rows = np.zeros((100, 8, 8)), np.array([1.0, 0, 0, 0]), []
        rates[:, :4, :4] = [[0, 0, 0, waning], [0, -sigma, 0, 0], [0, sigma, -gamma, 0], [0, 0, gamma, -waning]]
        rates[:, :4, :4] -= self.deaths[:, None, None] * np.eye(4)
        rates[:, :2, 0] += np.outer(force[self.band], [-1, 1])
        rates[:, 4:, :4] = np.eye(4)
        steps = expm(rates / k)[:, :, :4] if k else np.tile(np.linalg.inv(np.eye(4) - rates[:, :4, :4]), (1, 2, 1))
        for step in np.repeat(steps, max(k, 1), axis=0):
            state, inside = (step @ state).reshape(2, 4)
            rows.append(inside)
        return np.reshape(rows, (100, -1, 4))

    def _force(self, exact):
        force = np.full(len(self.matrix), 0.3)
        for _ in range(500):
            x = self._profile(force, int(exact))[:, 0]
            shares = np.bincount(self.band, x[:, 2]) / np.bincount(self.band, x.sum(axis=1))
            force, old = self.work.q * self.matrix @ shares, force
            if np.abs(force / old - 1).max() < 1e-13:
                break
        return force

    def _start(self, k):
        if self.work.closed:
            x = np.zeros((100, max(k, 1), 4))
            x[:, :, 0], x[20:50, :, 2] = people()[:, None], 100 / 30
            x /= max(k, 1)
        else:
            x = self._profile(self._force(k > 0), k)
        return _padded(x.transpose(1, 2, 0)[::-1])

    def cohorts(self, qs, levels=None, tolerance=1e-9):
        """Exact ageing: the trapezoid rule on several meshes, extrapolated."""
        rows, ks = [], [level * self.work.yearly for level in levels or self.work.levels]
        for k in ks:
            out, every = np.empty((len(qs), len(self.work.times))), k // self.work.yearly * self.work.every
            mesh = k, (out.shape[1] - 1) * every, every, _at(self._start(k))
            self.library.sweep_cohorts(
                self.model, len(qs), _at(qs), _at(self.phases), *mesh, ctypes.c_double(tolerance), _at(out)
            )
            rows.append(out)
        for m in range(1, len(ks)):
            rows = [
                rows[i + 1] + (rows[i + 1] - rows[i]) / ((ks[i + m] / ks[i]) ** 2 - 1) for i in range(len(rows) - 1)
            ]
        return rows[0]

    def exact(self, qs):
        """Good to about 1e-10."""
        return self.cohorts(qs, [self.work.levels[0] * i for i in (2, 3, 4, 6, 8)], 1e-13)

    def groups(self, qs, tolerance=1e-5):
        """What compiled tools do: 100 one-year groups, which smear ageing."""
        times = self.work.times
        out = np.empty((len(qs), len(times)))
        outputs = len(times), _at(times), ctypes.c_double(tolerance), _at(out)
        self.library.sweep_groups(self.model, len(qs), _at(qs), _at(self.phases), _at(self._start(0)), *outputs)
        return out
