"""How often the true error of `simulate` passes rtol, over random models and starts.

    python bench/accuracy_survey.py [--models 512] [--first 0] [--processes 2]

The true error is the distance from a solve at least 20 times as accurate. Exits with 1 if any passes rtol.
"""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import mckendrick as mk
from mckendrick import limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from applied_models import applied_case
from random_models import KINDS, LAYOUTS, random_case

TOLERANCES = (1e-3, 1e-4, 1e-6)
REFERENCES = (1e-9, 5e-8, 5e-6)  # the first that can be reached; the tightest only for a cheap model
CHEAP = 1e7  # cohort updates
MARGIN = 20
APPLIED, APPLIED_EVERY = "applied", 4  # one model with tables, contact matrices and dates for so many others


def describe(number):
    """Applied models have negative numbers."""
    if number < 0:
        return -number, APPLIED
    return number // 16, KINDS[number % 4], LAYOUTS[number // 4 % 4]


def attempt(case, rtol):
    try:
        return mk.simulate(*case, rtol=rtol)
    except mk.SolverError:
        return None


def examine(number, work):
    """For each tolerance: the true error over rtol, or why there is none. Also the processor time."""
    limits.COHORT_STEPS, begun = work * (1 if number >= 0 else 10), time.process_time()
    case, outcomes = random_case(*describe(number)) if number >= 0 else applied_case(-number), []
    solutions = [attempt(case, rtol) for rtol in TOLERANCES]
    tighter = REFERENCES[solutions[-1].work > CHEAP :] if solutions[-1] else REFERENCES[2:]
    references = (attempt(case, rtol) for rtol in tighter if any(solutions))
    reference = next(filter(None, references), None)
    for rtol, solution in zip(TOLERANCES, solutions, strict=True):
        if solution is None:
            outcomes.append("refused")
        elif reference is None or reference.rtol * MARGIN > rtol * 1.001:
            outcomes.append("no reference")
        else:
            errors = (np.abs(x - reference[name]).max() / (x.max() + 1e-280) for name, x in solution.items())
            outcomes.append(max(errors) / rtol)
    return outcomes, time.process_time() - begun


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=512)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--processes", type=int, default=None)
    parser.add_argument("--work", type=float, default=2e8, help="cohort updates on one mesh; 10 times that if applied")
    args = parser.parse_args()
    numbers = range(args.first, args.first + args.models)
    numbers = [*numbers, *(-1 - x for x in numbers[::APPLIED_EVERY])]
    ratios, others = {kind: [] for kind in (*KINDS, APPLIED)}, Counter()
    with ProcessPoolExecutor(args.processes) as pool:
        for number, (outcomes, seconds) in zip(
            numbers, pool.map(partial(examine, work=args.work), numbers), strict=True
        ):
            kind = describe(number)[1]
            ratios[kind] += [x for x in outcomes if not isinstance(x, str)]
            others.update((kind, x) for x in outcomes if isinstance(x, str))
            if any(isinstance(x, str) or x > 0.7 for x in outcomes):
                shown = ", ".join(x if isinstance(x, str) else f"{x:.2f}" for x in outcomes)
                print(f"model {number} {describe(number)}: {shown}; {seconds:.1f} s", file=sys.stderr, flush=True)
    print("| Kind | Solves checked | Error above `rtol` | Largest error / `rtol` | Median | Refused | No reference |")
    print("|---|---|---|---|---|---|---|")
    for kind, found in ratios.items():
        x = np.array(found or [np.nan])
        cells = kind, len(found), (x > 1).sum(), f"{x.max():.2f}", f"{np.median(x):.3f}"
        print("|", " | ".join(map(str, [*cells, others[kind, "refused"], others[kind, "no reference"]])), "|")
    return int(any(x > 1 for found in ratios.values() for x in found))


if __name__ == "__main__":
    sys.exit(main())
