"""Numbers in the column of ages that are no ages."""

import numpy as np
import pytest

import mckendrick as mk

FIVES = list(range(0, 90, 5))


def table(ages, last, value):
    return {"age": [*ages, last], "n": [100] * len(ages) + [value]}


def test_a_coded_total_is_no_age(samples):
    people = mk.read_population(samples / "layouts" / "total_coded_999.csv", sex="0", column="POPESTIMATE2030")
    assert (people.values.sum(), people.edges[-1]) == (131531, 100)


@pytest.mark.parametrize("reader", [mk.read_population, mk.read_bands])
@pytest.mark.parametrize(
    ("ages", "code"),
    [(FIVES, 999), (FIVES, 99), (FIVES, 200), ([0, 18, 65], 9999), (["0-17", "18-64", "65+"], 999), ([0], 888)],
)
def test_a_code_is_skipped_if_it_is_the_sum_and_refused_if_not(reader, ages, code):
    assert reader(table(ages, code, 100 * len(ages))).values.tolist() == [100] * len(ages)
    with pytest.raises(mk.DataError, match=f"the age '{code}' after .* looks like a code"):
        reader(table(ages, code, 7))


def test_an_unknown_age_beside_the_total_is_refused():
    with pytest.raises(mk.DataError, match="'998'"):
        mk.read_population(table([*FIVES, 998], 999, 1900))


def test_life_tables_and_contact_matrices_refuse_a_code(write):
    with pytest.raises(mk.DataError, match=r"line 5: .*a code"):
        mk.read_life_table(write("age,mx\n0,0.01\n1,0.001\n60,0.05\n999,0.01\n"))
    with pytest.raises(mk.DataError, match="a code"):
        mk.read_contact_matrix(write(",0,18,999\n0,1,2,3\n18,2,4,6\n999,3,6,9\n"))


@pytest.mark.parametrize("ages", [[0, 7, 28, 365], [0, 365, 730, 999], list(range(1000)), [0, 1, 2, 3, 4, "365+"]])
def test_bands_may_be_in_days(ages):
    assert len(mk.read_bands({"age": ages, "rate": np.ones(len(ages))}).edges) == len(ages)


def test_a_population_beyond_any_human_age_is_questioned():
    with pytest.warns(mk.McKendrickWarning, match="no human age"):
        assert mk.read_population(table([0, 365, 730], 1095, 7)).edges[-1] == 1095


def test_a_total_whose_code_could_be_an_age_is_questioned():
    with pytest.warns(mk.McKendrickWarning, match="as many people as all the others"):
        mk.read_population(table(list(range(100)), 100, 10_000))
    assert mk.read_population(table([0, 20], 60, 200)).values.sum() == 400


def test_an_upper_end_that_is_a_code_leaves_the_band_open():
    assert mk.read_population(table(["0-84"], "85-999", 7)).max_age is None
