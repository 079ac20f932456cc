"""A slip in a call gets one of our errors at once, in place of a traceback, a wrong answer or a long wait."""

import io

import numpy as np
import pandas as pd
import pytest

import mckendrick as mk

SEIS = mk.models.seis()


def aged():
    return mk.simulate(mk.models.sei(max_age=50), [0, 1], {"I": 0.01})


def swept():
    return mk.sweep(SEIS, mk.grid(beta=[1, 2], mu=[1, 2]), ["r0"])


MISTAKES = {
    "dates or durations": lambda: mk.simulate(SEIS, pd.date_range("2020-01-01", periods=3), {}),
    "not a Solution": lambda: mk.simulate(SEIS, [1, 2], mk.simulate(SEIS, [0, 1], {})),
    "not finite at the first time": lambda: aged().observe("log(E)"),
    "parameter x is NaN": lambda: mk.endemic(SEIS).observe("x*I", x=np.nan),
    "'pi' cannot name a parameter": lambda: mk.endemic(SEIS).observe("pi*I", pi=0.3),
    r"write parameters=\['beta'\]": lambda: mk.sensitivity(SEIS, "r0", ["beta"]),
    "parameters must be a list": lambda: mk.sensitivity(SEIS, parameters=5),
    "seed must be": lambda: mk.analyse(SEIS, seed=-1),
    "horizon must be": lambda: mk.analyse(SEIS, horizon="10"),
    "an open text file": lambda: swept().to_csv(io.BytesIO()),
    "fixed must map names": lambda: mk.plot.parameter_map(swept(), fixed=[1]),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_the_error_names_the_mistake(words):
    with pytest.raises(mk.ModelError, match=words):
        MISTAKES[words]()


def test_a_table_has_no_value_at_a_missing_age_or_time():
    for table in (mk.Bands([0, 5], [1, 2]), mk.Schedule([0, 5], [1, 2])):
        np.testing.assert_array_equal(table([1, np.nan, 7]), [1, np.nan, 2])


def test_advice_on_a_closed_population_names_an_argument_of_the_call():
    flows = [mk.Inflow("S", "births*S"), mk.Infection("S", "I", "2*I"), mk.Transition("I", "S", 1)]
    model = mk.Model(None, ["S", "I"], ["I"], {"births": 0}, flows)
    with pytest.raises(mk.ModelError, match=r"as in initial=\{"):
        mk.simulate(model, [0, 1], {"I": 0.1})
    sol = mk.simulate(model, [0, 1], {"S": 0.9, "I": 0.1})
    with pytest.raises(mk.ModelError, match="as keywords"):
        mk.lyapunov(model, sol, "(S - S_star)**2")
    assert mk.lyapunov(model, sol, "(S - S_star)**2", S_star=0.5)[0] == pytest.approx(0.16)
