"""Reading contact matrices, and changing them with a population."""

import numpy as np
import pandas as pd
import pytest

import mckendrick as mk

MATRIX = mk.ContactMatrix([[2.5, 1.25, 3.75], [0.5, 8, 4.5], [0.25, 0.75, 7.125]], [0, 5, 18])
PEOPLE = np.array([1000, 2500, 15000])  # with which MATRIX is reciprocal
SMALL = mk.ContactMatrix([[8, 3], [1, 6]], [0, 18])


@pytest.mark.parametrize("name", ["contacts_bare.csv", "contacts_labelled.csv", "contacts_long.csv"])
def test_each_layout_gives_the_matrix(name, samples):
    assert mk.read_contact_matrix(samples / name, MATRIX.edges, population=samples / "population.csv") == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        "0-17,18+\n8,3\n1,6\n",
        "0,18\n8,3\n1,6\n",
        "0-17,8,3\n18+,1,6\n",
        "0,8,3\n18,1,6\n",
        ",0,18\n0,8,3\n18,1,6\n",
        "participant,0,18+\n0,8,3\n18+,1,6\n",
        '"[0,18)" "18+"\n"[0,18)" 8 3\n"18+" 1 6\n',
        ",18+,0-17\n0-17,3,8\n18+,6,1\n",
        ",V1,V2\n0-17,8,3\n18+,1,6\n",
        ",0-17,18+\n1,8,3\n2,1,6\n",
        "0,0,8\n0,18,3\n18,0,1\n18,18,6\n",
        "age_contact,age_participant,mean\n0,0,8\n18,0,3\n0,18,1\n18,18,6\n",
        ",setting,from,to,n\n1,home,0-17,0-17,8\n2,home,0-17,18+,3\n3,home,18+,0-17,1\n4,home,18+,18+,6\n",
    ],
)
def test_labels_give_the_edges(content, write):
    assert mk.read_contact_matrix(write(content)) == SMALL


@pytest.mark.parametrize(
    "content", ["8,3\n1,6\n", "X1,X2\n8,3\n1,6\n", ",0,1\n0,8,3\n1,1,6\n", "i,j,c\n1,1,8\n1,2,3\n2,1,1\n2,2,6\n"]
)
def test_labels_that_only_count_need_edges(content, write):
    with pytest.raises(mk.DataError, match="Pass edges="):
        mk.read_contact_matrix(write(content))
    assert mk.read_contact_matrix(write(content), [0, 18]) == SMALL


def test_arrays_and_frames_are_accepted():
    bands = pd.IntervalIndex.from_breaks([0, 18, 100], closed="left")
    assert mk.read_contact_matrix(pd.DataFrame(SMALL.values, bands, bands)) == SMALL
    for source in (SMALL.values, SMALL.values.tolist(), pd.DataFrame(SMALL.values)):
        assert mk.read_contact_matrix(source, SMALL.edges) == SMALL


@pytest.mark.parametrize("size", range(1, 8))
def test_bare_whole_numbers_are_never_taken_for_labels_or_pairs(size):
    for values in np.random.default_rng(size).integers(0, 3, (100, size, size)):
        assert np.array_equal(mk.read_contact_matrix(values, range(size)).values, values)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("8,3,2\n1,6,2\n", "line 1: .*2 rows of 3 numbers"),
        ("8,3,2\n1,6\n1,2,3\n", "line 2: there are 2 cells"),
        ("8,3\n1,-6\n", "line 2: .*negative"),
        ("8,3\nNA,6\n", "line 2: entry 1 is 'NA'"),
        ("8,3,2\n1,6,2\n1,1,1\n", "2 edges for 3 bands"),
        (",0-19,20+\n0-19,8,3\n20+,1,6\n", "edges= differs .* 0, 20"),
        (",0-17,18+\n0-19,8,3\n20+,1,6\n", r"line 3: the rows have a band '20\+'"),
        ("0-4,05-Sep,10+\n1,2,3\n4,5,6\n7,8,9\n", "line 1: .*date"),
        (",old,young\nyoung,3,8\nold,6,1\n", "line 1: .*different orders"),
        ("from,to,n\n0,0,8\n0,18,3\n18,18,6\n", "no row for participants '18' and contacts '0'"),
        ("from,to,n\n0,0,8\n0,18,3\n18,0,1\n18,18,6\n0,18,2\n", "line 6: .*occurs again, after line 3"),
        ("from,to,n\n0,0,NaN\n0,18,3\n18,0,1\n18,18,6\n", "line 2: the number of contacts is 'NaN'"),
        ("from,to,n\n0,0,\n0,18,3\n18,0,1\n18,18,6\n", "line 2: the number of contacts is missing"),
        (",0-17,18+\n0-17,8,\n18+,1,\n", r"line 1: the last column, '18\+', is empty"),
        ("0-17,18+\n8,\n1,\n", r"line 1: the last column, '18\+', is empty"),
        ("8,3,\n1,6,\n2,2,\n", "The last column is empty"),
        ("from,to,n\n0-17,0-17,\n0-17,18+,\n", "line 2: the column of values .* is empty"),
        (",0-17,18+\n", "a header, but no rows of numbers"),
        ("age,0,18\n", "a header, but no rows of numbers"),
        ("place,from,to,n\nA,0,0,8\nA,0,18,3\nA,18,0,1\nA,18,18,6\nB,0,0,2\n", "pass where= with a value for place"),
        (",0-17,18+,Total\n0-17,8,3,11\n18+,1,6,7\n", "totals"),
        ("from,to,home,work\n0,0,8,1\n0,18,3,2\n18,0,1,3\n18,18,6,4\n", "there are: home, work"),
    ],
)
def test_a_wrong_matrix_is_refused(content, cause, write):
    with pytest.raises(mk.DataError, match=cause):
        mk.read_contact_matrix(write(content), [0, 18])


@pytest.mark.parametrize(
    "content",
    [
        "18+,0-17,age\n3,8,0-17\n6,1,18+\n",
        "age,0-17,18+,Remarks\n0-17,8,3,checked\n18+,1,6,\n",
        "Contacts\n0-17,18+,Remarks\n8,3,checked\n1,6,checked\n",
    ],
)
def test_labels_or_remarks_may_stand_on_the_right(content, write):
    assert mk.read_contact_matrix(write(content)) == SMALL


@pytest.mark.parametrize(
    "content",
    [
        "place,from,to,n\nA,0,0,1\nB,0,0,8\nB,0,18,3\nB,18,0,1\nB,18,18,6\n",
        "place,age,0-17,18+\nA,0-17,1,1\nA,18+,1,1\nB,0-17,8,3\nB,18+,1,6\n",
    ],
)
def test_one_of_several_matrices_is_picked_by_a_column(content, write):
    assert mk.read_contact_matrix(write(content), where={"place": "B"}) == SMALL


def test_swapped_rows_and_columns_give_a_warning_and_stay_swapped():
    with pytest.warns(mk.McKendrickWarning, match="transpose"):
        swapped = mk.read_contact_matrix(MATRIX.values.T, MATRIX.edges, population=PEOPLE)
    assert swapped.transpose() == MATRIX
    for change in (swapped.make_reciprocal, lambda people: swapped.regroup([0, 18], people)):
        with pytest.warns(mk.McKendrickWarning, match="transpose"):
            change(PEOPLE)


def test_a_reciprocal_matrix_has_symmetric_totals_with_the_same_sum():
    people = np.array([1200, 2000, 14000])
    totals = people[:, None] * MATRIX.make_reciprocal(people).values
    np.testing.assert_allclose(totals, totals.T, rtol=1e-14)
    assert totals.sum() == pytest.approx(people @ MATRIX.values.sum(axis=1), rel=1e-14)


def test_merging_bands_adds_their_total_contacts():
    totals = PEOPLE[:, None] * MATRIX.values
    want = [[totals[:2, :2].sum() / 3500, totals[:2, 2].sum() / 3500], [totals[2, :2].sum() / 15000, 7.125]]
    np.testing.assert_allclose(MATRIX.regroup([0, 18], PEOPLE).values, want, rtol=1e-14)


def test_splitting_bands_keeps_the_eigenvalue_and_reciprocity_and_can_be_undone(samples):
    people = mk.read_population(samples / "population.csv")
    fine = MATRIX.regroup(people.edges, people)
    assert fine.leading_eigenvalue == pytest.approx(MATRIX.leading_eigenvalue, rel=1e-12)
    assert fine.reciprocity_error(people) < 1e-14
    np.testing.assert_allclose(fine.regroup(MATRIX.edges, people).values, MATRIX.values, rtol=1e-14)


@pytest.mark.parametrize(
    ("edges", "people", "cause"),
    [
        ([0, 10], PEOPLE, "starts at age 10"),
        ([5, 18], PEOPLE, "must be 0"),
        ([0], [1, 2], "2 numbers for 3 bands"),
        ([0], [1, 0, 2], "nobody in the band from age 5"),
    ],
)
def test_regrouping_refuses_what_the_population_cannot_tell(edges, people, cause):
    with pytest.raises(mk.ModelError, match=cause):
        MATRIX.regroup(edges, people)
