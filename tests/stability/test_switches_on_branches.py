"""Kinks and jumps, in an SIS model with S + I = 1: an endemic state has b(1 - I) = 0.1 + the recovery rate."""

import math

import numpy as np
import pytest

import mckendrick as mk


def sis(recovery, aged, force="b*i", **parameters):
    return mk.Model(
        ages={"x": math.inf} if aged else None,
        compartments=["S", "I(x)" if aged else "I"],
        infected=["I"],
        parameters={"i": "integral(I)" if aged else "I", **parameters},
        flows=[
            mk.Inflow("S", 0.1),
            mk.Infection("S", "I", force),
            mk.Transition("I", "S", recovery),
            mk.Outflow("S", 0.1),
            mk.Outflow("I", 0.1),
        ],
    )


def found(branch):
    return [(x.kind, pytest.approx(x.value, rel=1e-7)) for x in sorted(branch.bifurcations, key=lambda x: x.value)]


@pytest.mark.parametrize("aged", [False, True])
def test_a_branch_turns_back_at_a_capacity_limit(aged):
    branch = mk.continuation(sis("0.9 + 0.2/max(i, 0.1)", aged, b=4), "b", (1, 5))
    smooth = (math.sqrt(0.2) + math.sqrt(1.2)) ** 2
    assert found(branch) == [("fold", smooth), ("transcritical", 3), ("fold", 3 / 0.9)]


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("b", [1.5, 2])
def test_a_kink_in_the_parameter_is_passed(aged, b):
    branch = mk.continuation(sis(0.9, aged, "min(b, 2)*i", b=b), "b", (1.2, 3))
    assert (branch.values[0], branch.values[-1], branch.bifurcations) == (1.2, 3, [])
    assert branch["I"] == pytest.approx(1 - 1 / np.minimum(branch.values, 2))


@pytest.mark.parametrize("aged", [False, True])
def test_a_branch_resumes_beyond_an_overload(aged):
    branch = mk.continuation(sis("where(i > 0.3, 0.5, 2)", aged, b=3.5), "b", (0.5, 4))
    assert found(branch) == [("jump", 0.6 / 0.7), ("transcritical", 2.1), ("jump", 3)]
    assert len(branch.gaps) == 1


def test_a_branch_resumes_beyond_a_jump_in_the_parameter():
    branch = mk.continuation(sis("where(b > 2, 0.4, 0.9)", False, b=1.5), "b", (1.2, 3))
    assert found(branch) == [("jump", 2), ("jump", 2)]
    assert branch["I"] == pytest.approx(1 - np.where(branch.values > 2, 0.5, 1) / branch.values)


def test_a_jump_with_nothing_beyond_it_is_named():
    with pytest.warns(mk.McKendrickWarning, match="the switch .*0.3"):
        branch = mk.continuation(sis("where(i > 0.3, 9, 0.9)", False, b=1.2), "b", (1.1, 3))
    assert found(branch) == [("jump", 1 / 0.7)]


@pytest.mark.parametrize("b", [1.2, 2.5])
def test_a_compartment_that_a_kink_empties_is_no_bifurcation(b):
    base = sis(0.9, False, b=b)
    flows = [*base.flows, mk.Transition("S", "V", "max(I - 0.3, 0)"), mk.Outflow("V", 0.1)]
    branch = mk.continuation(mk.Model(None, ["S", "I", "V"], ["I"], base.parameters, flows), "b", (1.1, 3))
    assert (branch.values.min(), branch.values.max(), branch.bifurcations) == (1.1, 3, [])


def test_an_equilibrium_on_a_kink_between_verdicts_gets_none():
    fold = mk.continuation(sis("0.9 + 0.2/max(i, 0.1)", False, b=4), "b", (1, 5)).bifurcations
    state = max(fold, key=lambda x: x.value).equilibrium
    with pytest.warns(mk.McKendrickWarning, match="lies on the switch"):
        assert mk.stability(state.model, state).stable is None
