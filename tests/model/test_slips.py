"""Definitions that are valid but hardly meant draw a warning. Sound ones do not: any warning fails a test."""

import pytest

import mckendrick as mk


@pytest.mark.parametrize(
    ("psi", "words"),
    [
        ("0.8*(a == 1)", "a == 1"),
        ("where(12*a == 15, 0.8, 0)", r"12\*a == 15"),
        ("0.8*(a != 1)", "a != 1"),
        ("0.8*(1 <= a <= 1)", "exact age"),
        ("0.8*(a >= 1)*(a <= 1)", "exact age"),
        ("0.8*(t == 5)", "t == 5 singles out one exact time"),
        (lambda a: 0.8 * (a == 2), "a == 2"),
        (lambda a: 0.8 if a == 1 else 0.1, "a == 1"),
    ],
)
def test_a_rate_at_one_exact_age_or_time_is_questioned(psi, words):
    for _ in range(2):  # also when the structure is reused
        with pytest.warns(mk.McKendrickWarning, match=words) as caught:
            mk.models.sveir(psi=psi, max_age=80)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "psi",
    [
        "0.8*(1 <= a <= 2)",
        "0.8*(k == 1)",
        "0.8*(min(a, 5) == 5)",
        "0.8*((a > 1) == (a < 5))",
        "where(a == 0, 1, (1 - exp(-a))/a)",
        lambda a: 0.8 * (1 <= a <= 2),
        lambda a: abs(a - 3),
    ],
)
def test_a_test_that_holds_over_a_range_or_fills_a_gap_is_not(psi):
    mk.models.sveir(psi=psi, k=1, max_age=80)


def test_a_band_may_be_picked_by_its_value():
    mk.models.sveir(psi="0.8*(group == 1)", group=mk.Bands([0, 1, 2], [0, 1, 2]))


def test_people_at_one_exact_age_are_questioned():
    with pytest.warns(mk.McKendrickWarning, match="initial S: a == 25"):
        mk.simulate(mk.models.sei(max_age=100), [0, 1], {"S": "1 + 10*(a == 25)"})


def test_an_infectious_compartment_that_nobody_reaches_is_questioned():
    model = mk.Model(
        ages={"x": 5, "y": 4},
        compartments=["S", "E(x)", "I(y)"],
        infected=["E", "I"],
        flows=[mk.Infection("S", "E", "0.5*integral(I)")],
    )
    with pytest.warns(mk.McKendrickWarning, match="I is infectious, but no flow"):
        assert mk.r0(model, {"S": 1}) == 0


def with_visitors(force):
    """Nothing leads to the latent visitors L, who become the infectious visitors J."""
    flows = [mk.Infection("S", "I", force), mk.Transition("L", "J", 1), mk.Outflow("I", 1), mk.Outflow("J", 1)]
    return mk.Model(compartments=list("SILJ"), infected=list("ILJ"), flows=flows)


def test_a_compartment_that_the_initial_state_fills_is_reached():
    model = with_visitors("2*(I + J)")
    mk.simulate(model, [0, 1], {"S": 1, "L": 0.1})
    with pytest.warns(mk.McKendrickWarning, match="J is infectious"):
        mk.simulate(model, [0, 1], {"S": 1, "I": 0.1, "L": 0})


def test_a_compartment_in_a_denominator_is_not_infectious():
    assert mk.r0(with_visitors("2*I/(S + I + L + J)"), {"S": 1}) == pytest.approx(2)
