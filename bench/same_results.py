"""Whether a change to the solvers leaves their results as they were, on the built-in models and on random ones.

    python bench/same_results.py record before.pickle     # before the change
    python bench/same_results.py compare before.pickle [--only steady] [--every 4] [--tolerance 1e-11]

`record` leaves out a question that takes longer than `--seconds`. `compare` asks the recorded ones again, and exits
with 1 if an answer differs by more than `--tolerance` of its largest entry, or if an error or a warning comes or goes.
Bits are the same only on one SIMD level and with one compiler.
"""

import argparse
import pickle
import sys
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from reference_survey import OutOfTime, time_limit

import mckendrick as mk

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from random_models import KINDS, LAYOUTS, random_case
from reducible_models import reducible_case

BUILT_IN = ("sei", "seis", "sveir", "hiv", "varicella")
AGES = np.array([0.3, 2.0, 11.0])


def subject(family, number):
    """A model for the steady questions, and the arguments of `simulate`."""
    if family == "built-in":
        model = getattr(mk.models, BUILT_IN[number])()
        return model, (
            model,
            np.linspace(0, 10, 11),
            {model.infected[-1]: "0.01*exp(-a)" if number == 3 else 0.01},
            1e-6,
        )
    if family == "random":
        case = random_case(number // 16, KINDS[number % 4], LAYOUTS[number // 4 % 4])
        return case.model, (*case, 1e-4)
    case = reducible_case(number)
    moving = mk.Model(**case.definition | {"ages": case.trajectory_ages})
    return mk.Model(**case.definition), (moving, case.t, case.initial, case.rtol)


def totals(state):
    return [] if state is None else list(state.values())


def first_number(model):
    return next(((name, x) for name, x in model.parameters.items() if isinstance(x, int | float) and x), ("none", 1))


def roots(model, _):
    verdict = mk.stability(model, mk.endemic(model) or mk.disease_free(model), roots=2)
    return [verdict.unstable_count or 0], verdict.roots


def branch(model, _):
    name, value = first_number(model)
    found = mk.continuation(model, name, (value / 20, value * 2))
    return [[x.value] for x in found.bifurcations]


def swept(model, outputs, **options):
    name, value = first_number(model)
    result = mk.sweep(model, {name: value * np.linspace(0.6, 1.1, 5)}, outputs, progress=False, **options)
    return [result[x] for x in outputs]


def by_age(_, run):
    solution = mk.simulate(run[0], run[1][:3], *run[2:])
    aged = [x.split("(")[0] for x in run[0].to_dict()["compartments"] if "(" in x]
    return [solution.cumulative_incidence, *(solution.density(name, AGES) for name in aged[:1])]


# Each gives a list of arrays. The first word of its name is the solver that `--only` selects.
QUESTIONS = {
    "steady r0": lambda model, _: [[mk.r0(model)], [mk.growth_rate(model)]],
    "steady endemic": lambda model, _: [totals(mk.endemic(model))],
    "steady equilibria": lambda model, _: [totals(x) for x in mk.equilibria(model)],
    "steady sensitivity": lambda model, _: [list(dict(mk.sensitivity(model)).values())],
    "steady sweep": lambda model, _: swept(model, ["r0", "endemic.I"]),
    "spectrum roots": roots,
    "spectrum continuation": branch,
    "trajectory simulate": lambda _, run: totals(mk.simulate(*run)),
    "trajectory by age": by_age,
    "trajectory sweep": lambda _, run: swept(run[0], ["peak.I"], t=run[1], initial=run[2], rtol=1e-3),
}
COSTLY_EVERY = 5  # models; the rest are asked only the cheap questions
CHEAP = ("steady r0", "steady endemic", "spectrum roots", "trajectory simulate")


def answer(key, seconds):
    """The arrays or the type of the error, and the number of warnings; None if it takes too long."""
    family, number, question = key
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with time_limit(seconds):
                found = [np.array(x, complex) for x in QUESTIONS[question](*subject(family, number))]
        except mk.McKendrickError as error:
            found = type(error).__name__
        except OutOfTime:
            return None
    return found, len(caught)


def difference(old, new):
    if new is None or old[1] != new[1] or isinstance(old[0], str) or isinstance(new[0], str):
        return 0.0 if new is not None and old[1] == new[1] and str(old[0]) == str(new[0]) else np.inf
    if [x.shape for x in old[0]] != [x.shape for x in new[0]]:
        return np.inf
    worst = 0.0
    for x, y in zip(old[0], new[0], strict=True):
        changed = (x != y) & ~(np.isnan(x) & np.isnan(y))
        if changed.any():
            gap = np.abs(x[changed] - y[changed]).max() / np.abs(np.append(x[np.isfinite(x)], 1e-300)).max()
            worst = max(worst, np.nan_to_num(gap, nan=np.inf))
    return worst


def solver_of(key):
    """steady, spectrum, ode or cohorts."""
    solver = key[2].split()[0]
    return solver if solver != "trajectory" else "cohorts" if subject(*key[:2])[1][0].ages else "ode"


def record(args):
    models = [("built-in", i) for i in range(len(BUILT_IN))]
    models += [(family, i) for family in ("random", "reducible") for i in range(args.models // 2)]
    keys = [(*x, name) for x in models for name in QUESTIONS]
    keys = [x for x in keys if x[2] in CHEAP or x[0] == "built-in" or x[1] % COSTLY_EVERY == 0]
    with ProcessPoolExecutor(args.processes) as pool:
        answers = pool.map(partial(answer, seconds=args.seconds), keys, chunksize=8)
        found = {key: (solver_of(key), x) for key, x in zip(keys, answers, strict=True) if x is not None}
    args.file.write_bytes(pickle.dumps(found))
    print(f"{len(found)} answers of {len(keys)} recorded")
    return 0


def compare(args):
    before = pickle.loads(args.file.read_bytes())
    keys = [key for key, (solver, _) in before.items() if args.only in (None, solver) and key[1] % args.every == 0]
    gaps = defaultdict(list)
    with ProcessPoolExecutor(args.processes) as pool:
        for key, new in zip(keys, pool.map(partial(answer, seconds=60), keys, chunksize=8), strict=True):
            gaps[key[2]].append(difference(before[key][1], new))
            if gaps[key[2]][-1] > args.tolerance:
                print(f"{key}: differs by {gaps[key[2]][-1]:.2g}", flush=True)
    for question, found in gaps.items():
        print(f"{question}: {found.count(0)} of {len(found)} the same bit for bit; largest difference {max(found):.2g}")
    return int(max(map(max, gaps.values())) > args.tolerance)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=0.6, help="of processor time for one question")
    parser.add_argument("--only", choices=["steady", "spectrum", "ode", "cohorts"])
    parser.add_argument("--every", type=int, default=1, help="compare only every so many models")
    parser.add_argument("--tolerance", type=float, default=0.0)
    parser.add_argument("--processes", type=int, default=None)
    options = parser.parse_args()
    sys.exit({"record": record, "compare": compare}[options.action](options))
