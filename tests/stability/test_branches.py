import math
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq
from stability_cases import backward, blowflies, closed_sirs, narrow_sveir

import mckendrick as mk


def found(branch):
    return [(x.kind, pytest.approx(x.value, rel=1e-8)) for x in sorted(branch.bifurcations, key=lambda x: x.value)]


@pytest.mark.parametrize(("beta", "nu"), [(1.5, 4), (0.9, 2.5), (0.1, 30)])
def test_a_backward_branch_has_its_fold_and_is_unstable_below_it(beta, nu):
    branch = mk.continuation(backward(beta, nu), "beta", (0.05, 2))
    assert found(branch) == [("fold", 4 * nu / (1 + nu) ** 2), ("transcritical", 1)]
    i = branch["I"]
    assert branch.values * (1 - i) * (1 + nu * i) == pytest.approx(np.ones(len(branch)), rel=1e-9)
    judged = ~np.isnan(branch.stable)
    assert judged.sum() > 20
    assert (branch.stable[judged] == (i[judged] > (nu - 1) / (2 * nu))).all()
    assert found(branch.disease_free) == [("transcritical", 1)]


def test_hopf_points_of_a_delay_match_the_closed_form():
    expected = [("transcritical", 2)]
    frequencies = [brentq(lambda w: math.tan(w) + w / 2, (k + 0.501) * math.pi, (k + 1) * math.pi) for k in (0, 2)]
    expected += [("hopf", 2 * math.exp(1 + math.hypot(1, w / 2))) for w in frequencies]
    model = blowflies()
    branch = mk.continuation(model, "gamma", (1, 450), start=mk.equilibrium(model, {"N": "30*exp(-2*a)"}))
    assert found(branch) == expected
    assert [x.frequency for x in branch.bifurcations] == pytest.approx([0, *frequencies], rel=1e-8)
    assert branch.unstable_count[-1] == 4


def test_sveir_starts_at_its_threshold_and_loses_stability_at_the_reference_hopf_point():
    model = narrow_sveir(0.15)
    branch = mk.continuation(model, "b", (0.05, 0.3))
    assert found(branch) == [("transcritical", 0.15 / mk.r0(model)), ("hopf", 0.19404105123)]
    assert branch.bifurcations[0].equilibrium.infected == 0
    assert branch.bifurcations[1].equilibrium.residual < 1e-10


def test_a_parameter_that_starts_at_zero_and_moves_a_jump_can_be_followed():
    model = mk.models.sveir(psi="where(a < start, 0, rate)", start=1, rate=0, delta=0, max_age=80)
    branch = mk.continuation(model, "rate", (0, 1))
    assert found(branch) == [("transcritical", mk.threshold(model, "rate", (0, 1)))]
    assert (branch.values[0], branch["v"][0]) == (0, 0)
    later = model.with_parameters(rate=0.5)
    assert found(mk.continuation(later, "start", (0, 6))) == [("transcritical", mk.threshold(later, "start", (0, 6)))]


def test_a_compartment_that_empties_at_the_end_of_the_range_is_no_bifurcation():
    branch = mk.continuation(mk.models.varicella(), "p", (0, 1))
    assert branch.bifurcations == []
    assert branch.values[[0, -1]].tolist() == [0, 1]
    assert branch["V"] == pytest.approx(branch.values * 50 / 0.045, abs=1e-8)


@pytest.mark.parametrize("aged", [False, True])
def test_a_closed_population_keeps_its_size(aged):
    model = closed_sirs(3, 2.0, aged)
    branch = mk.continuation(model, "beta", (0.1, 4), start=mk.endemic(model, at={"S": 2}))
    assert found(branch) == [("transcritical", 0.5)]
    assert branch["S"] + branch["I"] + branch["R"] == pytest.approx(np.full(len(branch), 2))


def test_a_closed_curve_of_equilibria_is_followed_once():
    circle = mk.Model(
        compartments=["N"],
        parameters={"p": 2.2},
        flows=[mk.Inflow("N", "1 + 4*N + 4*p"), mk.Outflow("N", "N + (8 + p**2)/N")],
    )
    branch = mk.continuation(circle, "p", (0, 4), start=mk.equilibrium(circle, {"N": 3}))
    assert found(branch) == [("fold", 1), ("fold", 3)]


def test_a_start_outside_the_range_is_followed_into_it():
    model = backward(1.5)
    branch = mk.continuation(model, "beta", (0.5, 0.9), start=mk.endemic(model))
    assert found(branch) == [("fold", 0.64)]


def test_a_branch_survives_pickling():
    branch = pickle.loads(pickle.dumps(mk.continuation(backward(), "beta", (0.2, 1.5))))
    assert branch.equilibrium(-1)["I"] == pytest.approx(mk.endemic(backward())["I"])


def test_the_critical_coverage_has_its_closed_form():
    model = mk.models.varicella(xi=0.001)
    unvaccinated = mk.r0(model.with_parameters(p=0))
    assert mk.threshold(model, "p", (0, 1)) == pytest.approx((1 - 1 / unvaccinated) * 0.016 / 0.015, rel=1e-10)


def test_two_thresholds_come_with_a_warning():
    model = backward().with_parameters(beta="2*x*(2 - x)", x=1)
    with pytest.warns(mk.McKendrickWarning, match=r"0\.292893, 1\.70711"):
        assert mk.threshold(model, "x", (0, 2)) == pytest.approx(1 - math.sqrt(0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: mk.threshold(m, "p", (0, 1)), "R0 stays between"),
        (lambda m: mk.continuation(m, "p", (0, 1.5)), "at p = 1.5.*negative"),
        (lambda m: mk.continuation(m, "p", (1, 0)), "must increase"),
        (lambda m: mk.continuation(m, "beta", (0, 1)), "Did you mean"),
        (lambda m: mk.continuation(m, "p", (0, 1), start={"S": 1}), "must be an Equilibrium"),
    ],
)
def test_bad_ranges_are_explained(call, message):
    with pytest.raises(mk.ModelError, match=message):
        call(mk.models.varicella())


def test_at_gives_the_size_of_a_closed_population():
    assert found(mk.continuation(closed_sirs(), "beta", (0.1, 4), at={"S": 2})) == [("transcritical", 0.5)]


def test_continuation_passes_a_kink():
    flows = [mk.Inflow("S", 100), mk.Infection("S", "I", "b*I"), mk.Transition("I", "R", "1 + 20/max(I, 20/3)")]
    model = mk.Model(None, list("SIR"), ["I"], {"b": 0.0038}, [*flows, *(mk.Outflow(x, 0.1) for x in "SIR")])
    assert ("transcritical", 0.0041) in found(mk.continuation(model, "b", (0.001, 0.0058)))
