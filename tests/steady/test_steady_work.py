"""Speed, guarded by counting panels of the age walk; and agreement between the SIMD levels."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from stability_cases import narrow_sveir

import mckendrick as mk
from mckendrick import kernels
from mckendrick.model.rates import RateCheck
from mckendrick.steady.system import System

SEI = mk.models.sei(beta2="b*(0.2 + exp(-a/25))", b=0.1, max_age=100)


@pytest.mark.parametrize(
    ("model", "values", "outputs", "most_walks", "most_panels"),
    [
        (SEI, np.linspace(0.01, 0.2, 200), ["r0", "endemic.I"], 16, 65),
        (narrow_sveir(), np.linspace(0.1, 0.6, 200), ["stable"], 45, 240),
    ],
)
def test_a_sweep_takes_few_walks_and_panels(monkeypatch, model, values, outputs, most_walks, most_panels):
    panels, walk = [], System.walk

    def counted(*arguments, **keywords):
        walked = walk(*arguments, **keywords)
        panels.append(walked.outcomes[0]["attempts"].sum())
        return walked

    monkeypatch.setattr(System, "walk", counted)
    monkeypatch.setattr(RateCheck, "_check", None)  # bounds show these rates to be sound, so none is sampled
    mk.sweep(model, {"b": values}, outputs, threads=1)
    assert len(panels) <= most_walks
    assert sum(panels) / len(values) <= most_panels


@pytest.mark.parametrize(
    ("rate", "wrong"),
    [
        ("0.1 + x*sin(a)", [False, False, True]),
        ("(x - 0.07)**3 + 0*a", [True, True, False]),
        ("1/(a - 100*x)**2 + x - 0.01", [True, False, False]),
        ("where(a > 99, 0.06 - x, 1)", [False, False, True]),
        ("sqrt(0.1 - x)*exp(-a)", [False, False, True]),
    ],
)
def test_bounds_never_pass_a_rate_that_is_wrong_at_some_point(rate, wrong):
    model = SEI.with_parameters(m=rate, x=0.08 if rate.startswith("(x") else 0.05)
    with pytest.warns(mk.McKendrickWarning):
        status = mk.sweep(model, {"x": [0, 0.05, 0.2]}, ["r0"]).status
    assert ["the rate is" in text for text in status] == wrong


@pytest.mark.parametrize("level", kernels.LEVELS)
def test_every_simd_level_gives_the_reference_values(level):
    script = """
import mckendrick as mk
result = mk.sweep(mk.models.sveir(), {"max_age": [80] * 3}, ["r0", "endemic.i", "root"])
print([float(x[2]) for x in (result["r0"], result["endemic.i"], result["root"].real, result["root"].imag)])
"""
    environment = os.environ | {"MCKENDRICK_SIMD": level}
    printed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True).stdout
    assert json.loads(printed) == pytest.approx([2.1897540108, 0.70872320236, -0.067115723133, 0.29333157559], rel=1e-9)


def test_two_threads_are_inside_the_steady_solver_at_once(monkeypatch):
    meeting, met, walk = threading.Barrier(2, timeout=60), set(), System.walk

    def waiting(*arguments, **keywords):
        if threading.get_ident() not in met:
            meeting.wait()
            met.add(threading.get_ident())
        return walk(*arguments, **keywords)

    monkeypatch.setattr(System, "walk", waiting)
    mk.sweep(SEI, {"b": [0.1, 0.2]}, ["endemic.I"], threads=2, chunk_size=1)
    assert len(met) == 2
