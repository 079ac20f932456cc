"""How often `r0`, `endemic`, `stability` and `simulate` agree with independent references, over random models.

    python bench/reference_survey.py [--models 300] [--first 0] [--only endemic] [--processes 2]
    python bench/reference_survey.py --show SEED

An answer is right if it is within the promised tolerance, and refused if the call raises a McKendrickError or a warning
owns up to the miss. It is wrong if it misses silently or raises any other exception. Exits with 1 if any is wrong.
"""

import argparse
import re
import signal
import sys
import time
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path

import numpy as np

import mckendrick as mk

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from reduced_system import Unsure
from reducible_models import KINDS, reducible_case

STEADY_TOLERANCE = 1e-8  # relative, for R0 and each total of an equilibrium
ROOT_TOLERANCE = 1e-6  # absolute
REFERENCE_SHARE = 0.1  # of rtol: how far two reference trajectories may differ if they are to convict
DEFAULT_ROOTS_EVERY = 4  # seeds; with a clock the rest ask only for the root that is compared, at a fifth of the cost
# A warning about something else, such as a second stable state, excuses no miss.
OWNS_UP = re.compile(r"error|accura|switch|could not|cannot|not be|locat|search", re.IGNORECASE)
OWNS_UP_TO_VERDICT = re.compile(r"verdict (may|is not)|not be counted|switch")  # roots not located are no excuse
RIGHT, REFUSED, SILENT, BARE = "right", "refused", "wrong: silent", "wrong: exception"
SLOW, UNSURE = "out of time", "reference unsure"
OUTCOMES = (RIGHT, REFUSED, SILENT, BARE, SLOW, UNSURE)


class Miss(Exception):
    """An answer differs from the reference."""

    excuse = OWNS_UP


class WrongVerdict(Miss):
    excuse = OWNS_UP_TO_VERDICT


class Undecided(Exception):
    """An answer says that it cannot tell."""


class NotAsked(Exception):
    """The question has no subject in this model."""


class OutOfTime(BaseException):
    """Not an Exception, so that no solver takes it for a failure of its own."""


class Examination:
    """The questions on one model. Each returns if the answer is right."""

    def __init__(self, seed):
        self.case = reducible_case(seed)
        self.system, self.endemic_state = self.case.system, None
        self.roots_asked = {"roots": 1} if self.case.clocked and seed % DEFAULT_ROOTS_EVERY else {}

    @cached_property
    def model(self):
        return mk.Model(**self.case.definition)

    def r0(self):
        found, expected = mk.r0(self.model), self.system.r0()
        if not abs(found - expected) <= STEADY_TOLERANCE * expected:
            raise Miss(f"{found:.10g} for {expected:.10g}")

    def endemic(self):
        states = self.system.endemic_states
        self.endemic_state = False
        place = " on the switch" if states and states[0].on_switch else ""
        found = mk.endemic(self.model)
        if found is None and not states:
            return
        infected = self.system.among(self.system.infected)
        expected = ", ".join(f"{x.totals[infected].sum():.10g}" for x in states) or "no state"
        if found is None:
            raise Miss(f"None for infected of {expected}{place}")
        totals = np.array([found[name] for name in self.system.names])
        error = np.abs(totals / states[0].totals - 1).max() if states else np.inf
        if not error <= STEADY_TOLERANCE:
            raise Miss(f"{totals[infected].sum():.10g} infected for {expected}{place}; error {error:.2g}")
        self.endemic_state = found

    def disease_free_stability(self):
        self._stability(mk.disease_free(self.model), self.system.disease_free())

    def endemic_stability(self):
        """Asked where the endemic state is right and has a Jacobian."""
        if self.endemic_state is None:
            judge(self.endemic)
        if not self.endemic_state or self.system.endemic_states[0].on_switch:
            raise NotAsked
        self._stability(self.endemic_state, self.system.endemic_states[0])

    def _stability(self, equilibrium, state):
        roots = self.system.roots(state)
        line = self.system.comparable_from(state, self.case.clocked, self.case.end)
        found, rightmost = mk.stability(self.model, equilibrium, **self.roots_asked), roots[0]
        if found.stable is None:
            raise Undecided(f"no verdict, with a root at {rightmost:.6g}")
        unstable = int((roots.real > 0).sum())
        if (found.stable, found.unstable_count) != (unstable == 0, unstable):
            raise WrongVerdict(f"stable={found.stable} with {found.unstable_count} unstable roots for {unstable}")
        if len(found.roots) == 0:
            if rightmost.real > line:
                raise Miss(f"no root for {rightmost:.9g}")
        elif max(rightmost.real, found.roots[0].real) > line:
            tied = roots[roots.real >= rightmost.real - ROOT_TOLERANCE]
            if not np.abs(tied - found.roots[0]).min() <= ROOT_TOLERANCE:
                raise Miss(f"rightmost root {found.roots[0]:.9g} for {rightmost:.9g}")

    def simulate(self):
        case = self.case
        model = mk.Model(**case.definition | {"ages": case.trajectory_ages})
        solution = mk.simulate(model, case.t, case.initial, rtol=case.rtol)
        found = np.array([solution[name] for name in self.system.names])
        expected = self.system.trajectory(case.t, case.start)
        if _distance(found, expected) <= (1 - REFERENCE_SHARE) * case.rtol:
            return
        second = self.system.trajectory(case.t, case.start, "DOP853", 1e-13)
        error, doubt = _distance(found, second), _distance(expected, second)
        if doubt > REFERENCE_SHARE * max(case.rtol, error):
            raise Unsure(f"two integrators differ by {doubt:.2g}")
        if not error <= case.rtol:
            raise Miss(f"error {error:.3g} at rtol={case.rtol:g}")


QUESTIONS = {
    "r0": Examination.r0,
    "endemic": Examination.endemic,
    "stability, disease-free": Examination.disease_free_stability,
    "stability, endemic": Examination.endemic_stability,
    "simulate": Examination.simulate,
}


def _distance(found, expected):
    """The largest error of any total, relative to its peak."""
    return (np.abs(found - expected).max(axis=1) / (expected.max(axis=1) + np.finfo(float).tiny)).max()


@contextmanager
def time_limit(seconds):
    def expire(*_):
        raise OutOfTime

    previous = signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def judge(question):
    """The outcome and its message, or None if the question does not arise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            question()
        except NotAsked:
            return None
        except Unsure as reason:
            return UNSURE, str(reason)
        except (mk.McKendrickError, Undecided) as reason:
            return REFUSED, f"{type(reason).__name__}: {reason}"
        except Miss as miss:
            said = [str(x.message) for x in caught if issubclass(x.category, mk.McKendrickWarning)]
            return REFUSED if any(map(miss.excuse.search, said)) else SILENT, "; warned: ".join([str(miss), *said])
        except Exception as reason:
            return BARE, f"{type(reason).__name__}: {reason}"
    return RIGHT, ""


def examine(seed, only=None, seconds=0):
    """The kind of the model, and for each question its outcome, message and processor time. 0 seconds is no limit."""
    examination, results = Examination(seed), {}
    for name, question in QUESTIONS.items():
        if only in (None, name.partition(",")[0]):
            begun = time.process_time()
            try:
                with time_limit(seconds):
                    verdict = judge(partial(question, examination))
            except OutOfTime:
                verdict = SLOW, f"no answer in {seconds:g} s"
            if verdict:
                results[name] = *verdict, time.process_time() - begun
    return examination.case.kind, results


def show(seed):
    case = reducible_case(seed)
    print(case.kind, mk.Model(**case.definition), sep="\n")
    print(f"simulate: ages {case.trajectory_ages}, {len(case.t)} even times from 0 to {case.t[-1]}, rtol {case.rtol}")
    print(f"initial: {case.initial}")


def print_table(heading, rows, counts):
    print(f"\n| {heading} | Asked |", " | ".join(x.capitalize() for x in OUTCOMES), "|")
    print("|---" * (len(OUTCOMES) + 2) + "|")
    for row in rows:
        if counts[row]:
            print(f"| {row} | {counts[row].total():,} |", " | ".join(f"{counts[row][x]:,}" for x in OUTCOMES), "|")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--only", choices=["r0", "endemic", "stability", "simulate"], help="ask one question")
    parser.add_argument("--processes", type=int, default=None)
    parser.add_argument("--seconds", type=float, default=30, help="processor time for one question; 0 for no limit")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model and stop")
    args = parser.parse_args(arguments)
    if args.show is not None:
        show(args.show)
        return 0
    seeds, counts, spent = range(args.first, args.first + args.models), defaultdict(Counter), Counter()
    with ProcessPoolExecutor(args.processes) as pool:
        each = map if args.processes == 1 else pool.map
        examined = each(partial(examine, only=args.only, seconds=args.seconds), seeds)
        for seed, (kind, results) in zip(seeds, examined, strict=True):
            for question, (outcome, message, seconds) in results.items():
                spent[question] += seconds
                for row in (question, "all", *(f"{x}: {y}" for x, y in kind.items())):
                    counts[row][outcome] += 1
                if outcome != RIGHT:
                    place = f"seed {seed} (clock {kind['clock']}; response {kind['response']})"
                    print(f"- {place}, {question}, {outcome}: {' '.join(message.split())}", flush=True)
    print_table("Question", [*QUESTIONS, "all"], counts)
    print_table("Kind of model", [f"{x}: {y}" for x, kinds in KINDS.items() for y in kinds], counts)
    print("\nProcessor seconds a model:", "; ".join(f"{x} {y / len(seeds):.3f}" for x, y in spent.items()))
    return int(counts["all"][SILENT] + counts["all"][BARE] > 0)


if __name__ == "__main__":
    sys.exit(main())
