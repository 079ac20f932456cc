"""Life tables. The samples tabulate the death rate k*(0.0004 + 3e-5*exp(0.095*a))."""

import numpy as np
import pytest
from scipy.integrate import quad

import mckendrick as mk


def survival(age, k=1.0):
    return np.exp(-k * (0.0004 * age + 3e-5 / 0.095 * np.expm1(0.095 * age)))


def expectancy(k=1.0):
    return quad(survival, 0, 140, args=(k,))[0]


@pytest.mark.parametrize(
    ("name", "choice", "k", "tolerance"),
    [
        ("ssa_layout.csv", {}, 1, 0.05),
        ("ssa_layout.csv", {"sex": "F", "year": 2017}, 1, 0.05),
        ("hmd_layout.txt", {"year": 2017, "sex": "female"}, 1.2, 0.4),
        ("hmd_layout.txt", {"year": "2018"}, 1, 0.4),
        ("who_layout.csv", {}, 1.2, 0.4),
        ("who_layout.csv", {"sex": "Males", "year": 2019}, 1.5, 0.4),
        ("who_layout.csv", {"sex": "female"}, 1, 0.4),
    ],
)
def test_life_expectancy_is_that_of_the_tabulated_law(name, choice, k, tolerance, samples):
    assert mk.read_life_table(samples / name, **choice).life_expectancy == pytest.approx(expectancy(k), abs=tolerance)


@pytest.mark.parametrize(
    ("name", "choice", "cause"),
    [
        ("hmd_layout.txt", {}, "year= with one of: 2017, 2018"),
        ("hmd_layout.txt", {"year": 2018, "sex": "male"}, "no sex 'male'. The table has: female"),
        ("ssa_layout.csv", {"sex": "male"}, "no sex 'male'. The table has: female"),
        ("who_layout.csv", {"year": 2000}, "no year 2000. The table has: 2019"),
    ],
)
def test_a_choice_that_is_missing_or_absent_lists_what_there_is(name, choice, cause, samples):
    with pytest.raises(mk.DataError, match=cause):
        mk.read_life_table(samples / name, **choice)


@pytest.mark.parametrize(
    "content",
    [
        "sex,age,mx\nM,0,0.3\nM,1+,0.4\nF,0,0.1\nF,1+,0.2\n",
        "age,mx_male,mx_female\n0,0.3,0.1\n1+,0.4,0.2\n",
        "age,mx,\n,Male,Female\n0,0.3,0.1\n1+,0.4,0.2\n",
        "Males,,,Females\nage,mx,,age,mx\n0,0.3,,0,0.1\n1+,0.4,,1+,0.2\n",
        "Death rates (period 1x1)\nYear Age Female Male\n2000 0 0.1 0.3\n2000 1+ 0.2 0.4\n",
    ],
)
def test_two_sexes_without_a_total_need_a_choice(content, write):
    with pytest.raises(mk.DataError, match=r"sex= with one of: (male, female|female, male)"):
        mk.read_life_table(write(content))
    assert mk.read_life_table(write(content), "female") == mk.Bands([0, 1], [0.1, 0.2])
    assert mk.read_life_table(write(content), "male") == mk.Bands([0, 1], [0.3, 0.4])


@pytest.mark.parametrize("measure", ["qx", "mx", "lx", "LX", "rounded lx"])
def test_each_measure_alone_gives_the_life_expectancy(measure):
    ages = np.arange(116)
    columns = {
        "qx": 1 - survival(ages + 1) / survival(ages),
        "mx": 0.0004 + 3e-5 * np.exp(0.095 * (ages + 0.5)),
        "lx": survival(ages),
        "LX": 1000 * survival(ages),
        "rounded lx": np.round(1e5 * survival(ages)),
    }
    rates = mk.read_life_table({"age": ages, measure[-2:]: columns[measure]})
    assert rates.life_expectancy == pytest.approx(expectancy(), abs=0.05)


def test_an_open_band_without_a_rate_is_estimated_with_a_warning():
    ages = np.array([0, 1, *range(5, 90, 5)])
    with pytest.warns(mk.McKendrickWarning, match="no death rate from age 85"):
        rates = mk.read_life_table({"age": ages, "lx": survival(ages)})
    assert rates.life_expectancy == pytest.approx(expectancy(), abs=0.4)


def test_a_table_cut_short_is_noticed(samples, write):
    lines = (samples / "ssa_layout.csv").read_text().splitlines()[:65]
    with pytest.warns(mk.McKendrickWarning, match="but the table says"):
        mk.read_life_table(write("\n".join(lines)))
    with pytest.warns(mk.McKendrickWarning, match="stops at age 59"):
        mk.read_life_table([line.split(",")[1:3] for line in lines[4:]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("age,qx\n0,0.1\n1,1.2\n2,1\n", "line 3: qx is 1.2"),
        ("age,qx\n0,0.1\n1,-0.2\n2,1\n", "line 3: .*negative"),
        ("age,qx\n0,0.1\n1,1\n2,0.5\n", "line 3: .*nobody survives"),
        ("age,qx\n0,0.1\n1,0.1\n3,0.5\n", "line 4: .*gap"),
        ("age,qx\n0,0.1\n1,\n2,0.5\n", "line 3: qx is missing"),
        ("age,qx\n0,0,1\n1,0,2\n", "line 2: there are 3 cells"),
        ("age mx qx\n0 0.1 0.1\n1 0.2\n2 0.3 0.3\n", "line 3: there are 2 cells"),
        ("age,qx\n0,0.1\n1,0.1\n2", "line 4: "),
        ("sex,age,qx\nmale,0,0.1\nmale,1,0.2\nmael,2,0.3\n", "line 4: cannot read the sex 'mael'"),
        ("indicator,age,value\nqx,0,0.1\nqx,1,0.2\nlx,0,9\nlx,1,8\nlx,2,6\n", "line 3: qx stops at this age"),
        ("age,qx\n1,0.1\n2,0.5\n", "line 2: the ages start at '1'"),
        ("age,lx\n0,1000\n1,900\n2,950\n", "line 4: lx rises"),
        ("age,Lx\n0,99543\n1,99460\n", "years lived, not survivors"),
        ("x,D(x),M(x)\n0,100000,16993\n1,97241,16482\n", r"line 2: .*M\(x\) in an actuarial table"),
        ("age,mx\n0,0.1\n1+,0\n", "line 3: .*nobody there would die"),
        ("age,qx 1,qx 2\n0,0.1,0.2\n1,0.5,0.5\n", "several columns hold qx"),
        ("age,deaths\n0,5\n1,6\n", "no column is named qx, mx or lx. There are: deaths"),
    ],
)
def test_a_wrong_life_table_is_refused(content, cause, write):
    with pytest.raises(mk.DataError, match=cause):
        mk.read_life_table(write(content))
