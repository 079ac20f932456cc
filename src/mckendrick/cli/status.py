"""``mckendrick status``."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ModelError
from ..sweeps.layout import PENDING
from ..sweeps.report import SHOWN, Tally, share_of
from ..sweeps.result import StoredResult
from ..sweeps.store import Store
from .commands import destination_of, print_fields
from .messages import say

UNFINISHED, POINTS_FAILED = 3, 4  # the exit statuses of --check


def status(store: str, output: str | None, as_json: bool, verify: bool, shards: int | None, check: bool) -> int:
    if output and shards:
        raise ModelError("--shards adds to the report, which -o replaces with the table. Give one of them.")
    opened = Store(store)
    damaged = opened.verify(range(len(opened.blocks))) if verify else None
    tally = opened.tally()
    report = _report(store, opened, tally, damaged, shards)
    if output:
        StoredResult(opened).to_csv(destination_of(output))
        if pending := tally.counts()[PENDING]:
            say(f"warning: {store} is unfinished: {pending:,} points have NaN, with the status pending")
    elif as_json:
        print(json.dumps(report, indent=2))
    else:
        print_fields(_in_words(report, tally, shards))
    if not check:
        return 0
    return UNFINISHED if not report["finished"] else POINTS_FAILED if tally.failed else 0


def _report(name: str, store: Store, tally: Tally, damaged: list[Path] | None, shards: int | None) -> dict[str, Any]:
    missing = np.flatnonzero(~store.done).tolist()
    return {
        "store": name,
        "version": store.version,
        "simd": sorted(store.levels),
        "parameters": list(store.points.names),
        "shape": list(store.points.shape),
        "outputs": list(store.labels),
        "finished": not missing,
        "chunks": {"finished": len(store.done) - len(missing), "total": len(store.done)},
        "points": tally.counts(),
        "first_failures": [{"point": index, "reason": why} for index, why in tally.first],
        "damaged": None if damaged is None else [str(file.relative_to(store.path)) for file in damaged],
        "unfinished_shards": None if shards is None else sorted({index % shards for index in missing}),
    }


def _in_words(report: dict[str, Any], tally: Tally, shards: int | None) -> dict[str, str]:
    fields = {
        "store": f"{report['store']}, begun by mckendrick {report['version']}",
        "SIMD": ", ".join(report["simd"]) or "none recorded",
        "points": repr(tally.points).strip("<>"),
        "outputs": ", ".join(report["outputs"]),
        "chunks": "{finished:,} of {total:,}".format(**report["chunks"]),
        "finished": share_of(tally.finished, len(tally.points)),
        "failed": tally.failures() if tally.failed else "none",
    }
    if (files := report["damaged"]) is not None:
        more = [f"and {len(files) - SHOWN:,} more"] * (len(files) > SHOWN)
        fields["damaged"] = ", ".join(files[:SHOWN] + more) or "none"
    if shards:
        fields["shards"] = f"unfinished of {shards}: {_as_ranges(report['unfinished_shards']) or 'none'}"
    return fields


def _as_ranges(numbers: list[int]) -> str:
    """As ``sbatch --array`` takes them: 0-3,7."""
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run))
