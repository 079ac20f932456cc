"""An engine goes on from the state that it has reached."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import mckendrick as mk
from mckendrick.lowering.batch import Batch
from mckendrick.trajectory.engines import engine_for
from mckendrick.trajectory.follow import starting_state
from mckendrick.trajectory.request import Request


def in_two_legs(batch, initial, middle, end):
    """The size of each compartment at the `end`, for each point."""
    request = Request.sizes(batch.equations, batch.equations.clock_of)
    engine = engine_for(request, batch, 1e-7)
    reached = engine.advance(starting_state(batch, initial, np.array([0.0, end])), 0, middle)
    followed = engine.record(request, reached, np.array([middle, end]), np.zeros(request.observed))
    return batch.checked(followed).records[:, : request.observed, -1]


@pytest.mark.parametrize("end", [None, 50, math.inf])
def test_two_legs_of_a_forced_epidemic(end):
    infectious, density = ("integral(I)", "*(a < 1)") if end else ("I", "")
    model = mk.Model(
        ages={"a": end} if end else {},
        compartments=["S(a)", "I(a)", "R"] if end else ["S", "I", "R"],
        infected=["I"],
        parameters={"b": 3},
        flows=[mk.Infection("S", "I", f"b*(1 + sin(t)/2)*{infectious}"), mk.Transition("I", "R", 1)],
    )
    initial = {"S": f"0.99{density}", "I": f"0.01{density}", "R": 0}
    found = in_two_legs(Batch.varying(model, [0], np.array([[2], [3]])), initial, 1.7, 4)

    def rates(t, y, b):
        infected = b * (1 + math.sin(t) / 2) * y[0] * y[1]
        return [-infected, infected - y[1], y[1]]

    exact = [solve_ivp(rates, [0, 4], [0.99, 0.01, 0], args=(b,), rtol=1e-12, atol=1e-14).y[:, -1] for b in (2, 3)]
    assert found == pytest.approx(np.array(exact), abs=2e-7)


def test_a_restart_keeps_the_ages_and_the_jump_that_a_switch_left():
    """Births fall to a fifth at t = 0.7, and survival is exp(-a**2/2)."""
    flows = [mk.Inflow("N", "where(Time > 0.7, 0.2, 1)"), mk.Outflow("N", "a"), mk.Inflow("Time", 1)]
    model = mk.Model(ages={"a": 8}, compartments=["N(a)", "Time"], flows=flows)
    alive = quad(lambda a: math.exp(-a * a / 2) * (0.2 if a < 1.3 else 1), 0, 2, points=[1.3])[0]
    assert in_two_legs(Batch(model), {"N": 0, "Time": 0}, 1.1, 2)[0] == pytest.approx([alive, 2], abs=2e-7)
