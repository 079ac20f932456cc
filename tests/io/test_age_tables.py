"""Age labels, numbers and columns, through `read_bands` and `read_population`."""

import numpy as np
import pandas as pd
import pytest

import mckendrick as mk


def table(labels):
    return {"age": labels.split("|"), "n": range(1, labels.count("|") + 2)}


@pytest.mark.parametrize(
    "labels",
    [
        "0|5|18",
        "0-4|5-17|18+",
        "0-5|5-18|18-100",
        "[0,5)|[5,18)|[18,Inf)",
        "[0,4]|[5,17]|>=18",
        "Under 5|5 to 17 years|18 years and over",
        "<5|05–17|≥18",
        "Age 0-4|Aged 5-17|18plus",
    ],
)
def test_spellings_of_the_same_bands(labels):
    assert mk.read_bands(table(labels)) == mk.Bands([0, 5, 18], [1, 2, 3])


def test_sums_labelled_in_the_column_of_years_are_skipped(write):
    path = write("year,age,n\n2020,0,10\n2020,5,20\nTotal,5,30\n")
    assert mk.read_population(path) == mk.Bands([0, 5], [10, 20])


def test_the_last_row_of_both_sexes_is_not_taken_for_sums(write):
    assert mk.read_population(write("sex,age,n\nmale,0+,1\nfemale,0+,2\ntotal,0+,3\n")) == mk.Bands([0], [3])


def test_ages_whose_people_are_missing_are_not_taken_for_people(write):
    with pytest.raises(mk.DataError, match="only column holds the ages"):
        mk.read_population(write("0,\n5,\n18,\n"), edges=[0, 5, 18])


def test_rows_sorted_as_text_are_put_in_order_of_age():
    assert mk.read_bands(table("0-4|10+|5-9")) == mk.Bands([0, 5, 10], [1, 3, 2])


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ("0-4|10-14|15+", "row 2: .*gap"),
        ("0|5-9|10+", "row 2: .*gap"),
        ("0|1|2|4|5", "row 4: .*gap"),
        ("0|2|3|4", "row 2: .*gap"),
        ("0|5|10|15|25+", "row 5: .*gap"),
        ("0-9|5-14|15+", "row 2: .*overlap"),
        ("0-4|5+|10+", "row 3: .*overlap"),
        ("0|1|1", "row 3: age 1 occurs again, after row 2"),
        ("0-4|9-5", "row 2: cannot read"),
        ("0-5 months|6-11 months", "row 1: cannot read"),
        *((f"0-4|{date}|15+", "row 2: .*date") for date in ["05-Sep", "Oct-14", "5/9/2024", "09.05.2024", "45421"]),
        ("15-19|20-24", "row 1: .*outside="),
    ],
)
def test_wrong_ages_are_refused(labels, cause):
    with pytest.raises(mk.DataError, match=cause):
        mk.read_bands(table(labels))


@pytest.mark.parametrize("labels", ["15-19|20-24", "15-20|20-25", "[15,20)|[20,25)", "15|20"])
def test_outside_fills_both_ends(labels):
    assert mk.read_bands(table(labels), outside=0) == mk.Bands([0, 15, 20, 25], [0, 1, 2, 0])


@pytest.mark.parametrize(
    "content",
    [
        'age,n\n0,"1,234"\n5,"2,500,000"\n',
        "age;n\n0;1.234\n5;2.500.000\n",
        "age;n\n0;1 234\n5;2\u202f500\u202f000,0\n",
        "age;n\n0;1'234\n5;2,5E+06\n",
        "age,n\nyears,persons\n0,１２３４\n5,2500000\nTotal,2501234\n",
        "Altersgruppe,Anzahl\n0,1234\n5,2500000\n",
        ",age,n\n0,0,1234\n1,5,2500000\n",
        "age,male,female,total\n0,600,634,1234\n5,1200000,1300000,2500000\n",
    ],
)
def test_spellings_of_the_same_population(content, write):
    assert mk.read_population(write(content)) == mk.Bands([0, 5], [1234, 2_500_000])


@pytest.mark.parametrize(("content", "mark"), [('age,n\n0,"1,234"\n5,900\n', "."), ("age;n\n0;1.234\n5;900\n", ",")])
def test_a_mark_that_could_be_either_needs_a_choice(content, mark, write):
    with pytest.raises(mk.DataError, match=r"line 2: .*decimal="):
        mk.read_population(write(content))
    assert mk.read_population(write(content), decimal=mark).values.tolist() == [1234, 900]


@pytest.mark.parametrize("value", ["nan", "inf", "1e999", "n/a", "#DIV/0!", "5%", "5¹", "1_000", "ca. 5", "2,5", "-1"])
def test_a_cell_that_is_not_a_count_is_refused(value, write):
    with pytest.raises(mk.DataError, match="line 4: the population is"):
        mk.read_population(write(f"age;n\n0;1.5\n1;2.5\n2;{value}\n"))


def test_one_of_several_columns_must_be_chosen():
    rates = {"age": [0, 5], "first dose": [1, 2], "second dose": [3, 4]}
    with pytest.raises(mk.DataError, match="column= with one of: first dose, second dose"):
        mk.read_bands(rates)
    with pytest.raises(mk.DataError, match="Did you mean 'second dose'"):
        mk.read_bands(rates, "secnd dose")
    with pytest.raises(mk.DataError, match="does not say which sex"):
        mk.read_bands(rates, "first dose", sex="male")
    assert mk.read_bands(rates, "Second_Dose").values.tolist() == [3, 4]


def test_arrays_and_series_are_accepted(write):
    want = mk.Bands([0, 5], [1.125, 2.375])
    records = np.array([(0, 1.125), (5, 2.375)], dtype=[("age", int), ("n", float)])
    for source in (np.column_stack([want.edges, want.values]), pd.Series(want.values, range(0, 10, 5)), records):
        assert mk.read_bands(source) == want
    for source in (want.values, pd.Series(want.values), write("rate\n1.125\n2.375\n")):
        assert mk.read_bands(source, edges=[0, 5]) == want
        with pytest.raises(mk.DataError, match="edges="):
            mk.read_bands(source)


def test_a_population_is_summed_into_wider_bands_but_never_split(samples):
    assert mk.read_population(samples / "population.csv", [0, 5, 18]).values.tolist() == [1000, 2500, 15000]
    with pytest.raises(mk.DataError, match="no band of the population starts at age 20"):
        mk.read_population(samples / "population.csv", [0, 20])
