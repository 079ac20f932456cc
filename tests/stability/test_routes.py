"""R0 by route, where eigenvalues of the next-generation operator are close or equal."""

import numpy as np
import pytest

import mckendrick as mk


def strains(first, second, *more, clock=""):
    """The forces of infection into I and J, each of which lasts 1/1.02 among one susceptible."""
    return mk.Model(
        ages={"a": np.inf} if clock else None,
        compartments=[name + clock for name in "SIJ"],
        infected=["I", "J"],
        flows=[
            mk.Inflow("S", 0.02),
            mk.Outflow("S", 0.02),
            mk.Infection("S", "I", f"integral({first})" if clock else first),
            mk.Infection("S", "J", f"integral({second})" if clock else second),
            *(mk.Outflow(name, 1.02) for name in "IJ"),
            *more,
        ],
    )


@pytest.mark.parametrize("clock", ["", "(a)"])
@pytest.mark.parametrize("second", [2.999, 3 - 1e-6])
def test_the_stronger_strain_has_all_of_r0_next_to_a_tie(second, clock):
    parts = mk.r0_by_route(strains("3*I", f"{second}*J", clock=clock))
    assert parts == pytest.approx({"I": 3 / 1.02, "J": 0}, abs=1e-9)


@pytest.mark.parametrize("clock", ["", "(a)"])
def test_weakly_coupled_groups_share_r0_by_their_eigenvectors(clock):
    roots, vectors = np.linalg.eigh(np.array([[3, 1e-3], [1e-3, 2.999]]) / 1.02)
    parts = mk.r0_by_route(strains("3*I + 1e-3*J", "1e-3*I + 2.999*J", clock=clock))
    assert list(parts.values()) == pytest.approx(roots[1] * vectors[:, 1] ** 2, rel=1e-7)


@pytest.mark.parametrize("clock", ["", "(a)"])
@pytest.mark.parametrize("second", ["3*J", "3*J + 0.1*I"])
def test_an_exact_tie_is_shared_out_with_a_warning(second, clock):
    with pytest.warns(mk.McKendrickWarning, match="tie for R0"):
        parts = mk.r0_by_route(strains("3*I", second, clock=clock))
    assert parts == pytest.approx({"I": 1.5 / 1.02, "J": 1.5 / 1.02})


def test_a_tie_between_groups_that_split_r0_alike_needs_no_warning():
    model = mk.Model(
        ages={"a": 20},
        compartments=["S(a)", "I(a)"],
        infected=["I"],
        parameters={"C": mk.ContactMatrix(np.eye(2), [0, 10])},
        flows=[mk.Inflow("S", 1), mk.Infection("S", "I", "contact(C, I)"), mk.Outflow("I", 5)],
    )
    assert mk.r0_by_route(model) == pytest.approx({"I": 10 / 5 - 1 / 25})


def test_hosts_and_vectors_have_half_each_whatever_their_units():
    assert mk.r0_by_route(strains("4e-9*J", "1e9*I")) == pytest.approx({"I": 1 / 1.02, "J": 1 / 1.02})


def test_a_force_that_is_not_linear_in_age_and_state_apart_is_split_too():
    model = mk.Model(
        ages={"a": 2},
        compartments=["S(a)", "E", "I"],
        infected=["E", "I"],
        flows=[
            mk.Infection("S", "E", "1 - exp(-a*(E + 3*I))"),
            mk.Transition("E", "I", 2),
            mk.Outflow("I", 1),
        ],
    )
    assert mk.r0_by_route(model, {"S": 1}) == pytest.approx({"E": 1, "I": 6})


def test_an_infection_without_an_infector_belongs_to_its_source():
    model = strains("3*J", "0*J", mk.Infection("I", "J", 0.5))
    parts = mk.r0_by_route(model)
    assert parts["I"] > 0
    assert sum(parts.values()) == pytest.approx(mk.r0(model))


def test_without_transmission_all_parts_are_zero():
    assert mk.r0_by_route(mk.models.seis(beta=0)) == {"I": 0}
