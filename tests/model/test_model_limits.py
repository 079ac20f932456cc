"""Input at a limit works, and input past it is refused before it takes much memory."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition, limits


def balance(rate, **parameters):
    return Model(compartments=["N"], parameters=parameters, flows=[Inflow("N", rate), Outflow("N", 1)])


def aged(rate, **parameters):
    flows = [Inflow("S", 1), Infection("S", "I", rate), Transition("I", "S", 1)]
    return Model({"a": 100}, ["S(a)", "I(a)"], ["I"], parameters, flows)


def chain(count, clock="", ring=False):
    flows = [Transition(f"X{i}", f"X{(i + 1) % count}", 2) for i in range(count - 1 + ring)]
    return Model({"a": 1}, [f"X{i}{clock}" for i in range(count)], flows=[Inflow("X0", 1), *flows])


def bands(count, shift=0.0):
    return mk.Bands(np.append(0, np.arange(1, count) + shift) * 100 / count, 1 + np.arange(count) % 2)


def matrices(count):
    size = limits.CONTACT_BANDS
    return {f"C{i}": mk.ContactMatrix(np.full((size, size), (2 + i) / size), np.arange(size) / 2) for i in range(count)}


def nested(depth):
    return "x*(" * depth + "x" + ")" * depth


def long_sum(terms):
    return {"p0": 1} | {f"p{i + 1}": f"p{i}*p0 + p0" for i in range(terms)}


TOO_MUCH = {
    "longer than 10000": lambda: balance("1" + " " * limits.EXPRESSION_LENGTH),
    "nested more than 200": lambda: balance("+".join(["x"] * 250), x=1),
    "cannot read the expression": lambda: balance("(" * 4000 + "1" + ")" * 4000),
    "nested": lambda: balance("-" * 9000 + "1"),
    "characters of text": lambda: balance(1, **{f"p{i}": "1" + " " * 9000 for i in range(1000)}),
    "too many parameters": lambda: balance(1, **{f"p{i}": 1 for i in range(limits.PARAMETERS + 1)}),
    "too many compartments": lambda: chain(limits.COMPARTMENTS + 1),
    "too many flows": lambda: Model(compartments=["N"], flows=itertools.repeat(Outflow("N", 1))),
    "201 clocks": lambda: Model({f"a{i}": 1 for i in range(limits.CLOCKS + 1)}, ["N"]),
    "Bands has 20001 bands": lambda: bands(limits.BANDS + 1),
    "Schedule has 20001 times": lambda: mk.Schedule(range(limits.BANDS + 1), range(limits.BANDS + 1)),
    "the values of Bands": lambda: mk.Bands(range(10**11), range(10**11)),
    "ContactMatrix has 201 bands": lambda: mk.ContactMatrix(np.eye(201), range(201)),
    "the values of a ContactMatrix": lambda: mk.ContactMatrix(np.broadcast_to(1.0, (10**6, 10**6)), [0]),
    "10,000,000,000 of them": lambda: mk.ContactMatrix([[0] * 10**5] * 10**5, [0]),
    "the values of x would need": lambda: mk.grid(x=range(10**12)),
    "operations in the rates": lambda: aged("+".join(f"contact(C{i}, I)" for i in range(8)), **matrices(8)),
    "jumps in the rates": lambda: aged("x*y*z", **{x: bands(limits.BANDS, i / 4) for i, x in enumerate("xyz")}),
    "changes too often": lambda: aged("sin(1e5*a) > 0"),
    "too rough": lambda: aged(lambda a: np.sin(1e9 * a) ** 2),
    "in a cycle": lambda: mk.disease_free(chain(limits.CYCLE + 1, "(a)", ring=True)),
    "forces of infection": lambda: mk.r0(
        aged("+".join(f"exp(-a/{i})*contact(C0, I)/({i} + integral(I))" for i in range(1, 7)), **matrices(1))
    ),
    "output times": lambda: mk.simulate(balance(1), range(10**12), {}),
    "rtol must be": lambda: mk.simulate(balance(1), [0, 1], {}, rtol=1e-15),
}


def refuses_everything():
    for words, attempt in TOO_MUCH.items():
        with pytest.raises(mk.ModelError, match=words):
            attempt()
    with pytest.raises(mk.McKendrickError):
        mk.simulate(aged("integral(I)"), [0, 1e12], {"I": 1e-3})


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on address space is reliable only on Linux")
def test_everything_past_a_limit_is_refused_under_a_memory_cap(tmp_path):
    large = tmp_path / "large.toml"
    with large.open("wb") as file:
        file.truncate(2**32)  # sparse
    code = f"""
import resource, runpy, pytest, mckendrick as mk
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
runpy.run_path({__file__!r})["refuses_everything"]()
points = mk.grid(beta=range(2**14), mu=range((used + 2**29) // 2**17))  # results of twice the cap
pytest.raises(mk.ModelError, mk.sweep, mk.models.seis(), points, ["r0"]).match("GB of memory")
pytest.raises(mk.DataError, mk.load, {str(large)!r}).match("limit")
"""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment, timeout=600)
    assert done.returncode == 0, done.stderr


def test_the_deepest_expression_is_solved_and_printed():
    model = balance(nested(190), x=1.01)
    assert mk.disease_free(model)["N"] == pytest.approx(1.01**191)
    assert str(model).count("x") == model._repr_latex_().count("{x}") == 192


def test_the_longest_chain_of_parameters_is_solved():
    terms = limits.PARAMETERS - 1
    assert mk.disease_free(balance(f"p{terms}", **long_sum(terms)))["N"] == terms + 1


def test_parameters_that_double_at_each_step_are_not_written_out():
    doubling = {"p0": 1} | {f"p{i + 1}": f"p{i} + p{i}" for i in range(100)}
    assert mk.disease_free(balance("p100", **doubling))["N"] == 2.0**100


def test_the_most_compartments_are_solved():
    state = mk.disease_free(chain(limits.COMPARTMENTS, "(a)"))
    assert sum(state.values()) == pytest.approx(1, rel=1e-10)
    assert state["X0"] == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-10)


def test_the_most_bands_are_solved():
    flows = [Inflow("S", 1), Infection("S", "I", "beta*I"), Outflow("I", 1)]
    model = Model({"a": 100}, ["S(a)", "I"], ["I"], {"beta": bands(limits.BANDS)}, flows)
    assert mk.r0(model) == pytest.approx(150, rel=1e-10)


def test_the_largest_contact_matrix_is_solved():
    assert mk.r0(aged("contact(C0, I, S + I)", **matrices(1))) == pytest.approx(2 * 0.99, rel=1e-10)


def test_the_page_of_limits_lists_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
    for name, value in vars(limits).items():
        if name.isupper():
            assert f"| `{name}` | {f'{int(value):,}' if value > 1 else value} |" in page
