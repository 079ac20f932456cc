"""Invented numbers in the layouts that statistical offices publish."""

import gzip
import json
import math
from pathlib import Path

import pandas as pd
import pytest

import mckendrick as mk

LAYOUTS = Path(__file__).parent / "samples" / "layouts"
CASES = json.loads((LAYOUTS / "expected.json").read_text())
PEOPLE = mk.Bands([0, 5, 10], [30, 50, 700])
WOMEN = mk.Bands([0, 1, 2], [0.1, 0.2, 0.3])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_published_layout(case):
    table = getattr(mk, case["reader"])(LAYOUTS / case["file"], **case["kwargs"])
    found = table.life_expectancy if case["quantity"] == "life_expectancy" else table.values.sum()
    assert found == pytest.approx(case["value"], abs=case["tolerance"])


def lines(text):
    return text.replace("|", "\n") + "\n"


POPULATIONS = {
    "periods in sections": (
        ";Anzahl|2020|0-4;1|5-9;2|10+;3|2021|0-4;30|5-9;50|10+;700",
        {"year": 2021},
    ),
    "sexes in sections, each with its header": (
        "Males|age,n|0-4,10|5-9,20|10+,300|Females|age,n|0-4,20|5-9,30|10+,400",
        {"sex": "both"},
    ),
    "places in sections": (
        "age,n|North|0-4,30|5-9,50|10+,700|South|0-4,1|5-9,2|10+,3",
        {"where": {"section": "North"}},
    ),
    "dates above sexes": (
        "Bevölkerung: Nordland, Stichtag,;;;;;;|Altersjahre;;;;;;|;31.12.2029;;;31.12.2030;;"
        "|;männlich;weiblich;Insgesamt;männlich;weiblich;Insgesamt|unter 5 Jahre;1;1;2;10;20;30"
        "|5 bis unter 10 Jahre;1;1;2;20;30;50|10 Jahre und mehr;1;1;2;300;400;700|Insgesamt;3;3;6;330;450;780"
        "|__________|© Amt, 2031|Stand: 01.02.2031 / 10:00:00",
        {"year": 2030},
    ),
    "keys without names": (
        ";;männlich;weiblich|31.12.2029;unter 5 Jahre;1;1|31.12.2029;5 Jahre und mehr;1;1"
        "|31.12.2030;unter 5 Jahre;10;20|31.12.2030;5 bis 9 Jahre;20;30|31.12.2030;10 Jahre und älter;300;400",
        {"year": 2030, "sex": "both"},
    ),
    "Spanish, one value a line": (
        "Sexo;Edad;Periodo;Total|"
        + "|".join(
            f"{sex};{age};1 de enero de {year};{n * k}"
            for sex, year, k in [("Ambos sexos", 2030, 1), ("Ambos sexos", 2029, 2), ("Hombres", 2030, 3)]
            for age, n in [("Todas las edades", 780), ("De 0 a 4 años", 30), ("5-9 años", 50), ("10 y más años", 700)]
        ),
        {"year": 2030},
    ),
    "M for mujeres": ("Edad,H,M|0-4,1,30|5-9,2,50|10 y más,3,700", {"sex": "female"}),
    "H for hommes": (
        "Groupe d'âges,H,F|Moins de 5 ans,30,1|De 5 à 9 ans,50,2|10 ans ou +,700,3|Ensemble,780,6",
        {"sex": "male"},
    ),
    "French sexes added": (
        "Âge,Nombre d'hommes,Nombre de femmes|0,10,20|5,20,30|10 et plus,300,400",
        {"sex": "both"},
    ),
    "Chinese, with shares and a subtotal": (
        "表3-1 分年龄、性别的人口|年  龄,人口数,,,占总人口比重,,,性别比|,合计,男,女,合计,男,女,(女=100)"
        "|总  计,780,330,450,100,42.3,57.7,73.3|0-9岁,80,30,50,10.3,3.8,6.4,60|0-4岁,30,10,20,3.8,1.3,2.6,50"
        "|5-9岁,50,20,30,6.4,2.6,3.8,66.7|10岁及以上,700,300,400,89.7,38.5,51.3,75",
        {},
    ),
    "UN, one age a line": (
        "LocID,Location,Variant,Time,MidPeriod,AgeGrp,AgeGrpStart,AgeGrpSpan,PopMale,PopFemale,PopTotal|"
        + "|".join(
            f"{code},{name},Medium,2030,2030.5,{age},{n * code / 4},{n * code * 3 / 4},{n * code}"
            for code, name in [(1, "Northland"), (2, '"Southland, Republic of"')]
            for age, n in [("0-4,0,5", 30), ("5-9,5,5", 50), ("10+,10,-1", 700)]
        ),
        {"where": {"location": "northland"}},
    ),
    "UN, ages across": (
        ",,,,,Total population by age (thousands)|Index,Variant,Region *,Type,Year,0-4,5-9,10+"
        "|1,Estimates,Regions,Label/Separator,,...,...,...|2,Estimates,Northland,Country,2030,30,50,700"
        "|3,Estimates,Southland,Country,2030,1,2,3",
        {"where": {"Region": "Northland"}, "year": 2030},
    ),
    "ages across, under sexes": (
        ",Males,,,Females,,|Year,0-4,5-9,10+,0-4,5-9,10+|2030,10,20,300,20,30,400",
        {"sex": "both"},
    ),
    "ages across, beside a total": (
        "Code,Name,All ages,0,5,10+|N1,Northland,780,30,50,700|S1,Southland,6,1,2,3",
        {"where": {"Code": "N1"}},
    ),
    "ages across, under the word age": (
        ",Age,,|Sex,0-4,5-9,10+|Male,1,2,3|Total,30,50,700",
        {},
    ),
    "places across": (
        "Geography,Northland,Southland|Age group 3 5,2030,2030"
        "|0 to 4 years,30,1|5 to 9 years,50,2|10 years and over,700,3",
        {"column": "Northland"},
    ),
    "footnote marks and flags": ("Age¹,Persons [note 2]|0-4 (a),30*|5-9²,50 (p)|10 and over 4,700|1 A note.", {}),
    "a name only where the ages start": (
        "Place,Age,Persons|North,0-4,30|,5-9,50|,10+,700|South,0-4,1|,5-9,2|,10+,3",
        {"where": {"Place": "North"}},
    ),
    "ages in a column of any name": ("code,group,count|7,0-4,30|7,5-9,50|7,10+,700", {}),
    "bare ages in a named column": ("code,from,count|7,0,30|7,5,50|7,10,700", {"age": "from"}),
    "bare ages in a numbered column": (",men,women|0,30,1|5,50,2|10,700,3", {"age": 1, "sex": "male"}),
    "dots that indent": ("age,n|.Under 5 years,30|.5 to 9 years,50|.10 years and over,700|.7 years and over,730", {}),
    "a name in another letter case": ("place,age,n|N,0,30|N,5,50|n,10,700|S,0,1", {"where": {"place": "N"}}),
    "a row of units below the keys": (
        "sex,age,n|(code),(years),(persons)|1,0,30|1,5,50|1,10,700|2,0,1|2,5,1",
        {"sex": 1},
    ),
    "a title with commas": ("People by,age,sex|year,age,n|2030,0,30|2030,5,50|2030,10,700", {}),
    "a padded title and no header": ("2030 census,|0,30|5,50|10,700", {}),
    "a last age that ends in a dash": ("age,n|0-4,30|5-9,50|10-,700", {}),
    "a share beside the count": ("age,Inhabitants,Total (%),Count|0,1,3.8,30|5,1,6.4,50|10,1,89.7,700", {}),
}


@pytest.mark.parametrize("name", POPULATIONS)
def test_layouts_of_one_population(name, write):
    content, choice = POPULATIONS[name]
    people = mk.read_population(write(lines(content)), **choice)
    assert (people.edges.tolist(), people.values.tolist(), people.max_age) == ([0, 5, 10], [30, 50, 700], None)


@pytest.mark.parametrize(
    ("content", "choice"),
    [
        ("Age,Males,,,Females,|x,mx,dx,,mx,dx|0,0.4,1,,0.1,1|1,0.5,1,,0.2,1|2+,0.6,1,,0.3,1", {}),
        (",,Males,,,Females,|age,mx,dx,ax,mx,dx,ax|0,0.4,1,1,0.1,1,1|1,0.5,1,1,0.2,1,1|2+,0.6,1,1,0.3,1,1", {}),
        (",Females,,Males,|Age,mx,dx,mx,dx|,rate,no.,rate,no.|0,0.1,1,0.4,1|1,0.2,1,0.5,1|2+,0.3,1,0.6,1", {}),
        (",mx,,dx,|Age,Male,Female,Male,Female|0,0.4,0.1,1,1|1,0.5,0.2,1,1|2+,0.6,0.3,1,1", {}),
        ("Âge,Taux de mortalité,|,Hommes,Femmes|0,0.4,0.1|1,0.5,0.2|2 ou plus,0.6,0.3", {}),
        ("年龄,死亡率(男),死亡率(女)|0,0.4,0.1|1,0.5,0.2|2岁及以上,0.6,0.3", {}),
        (
            "Females|Age (x);Age interval (n);Central death rate m(x,n)|0;1;0.1|1;1;0.2|2+;-1;0.3",
            {},
        ),
        ("Females|age,North,South|0,0.1,0.4|1,0.2,0.5|2+,0.3,0.6", {"quantity": "mx", "column": "North"}),
        ("Females|age,qx,mx|0,0.5,0.1|1,0.5,0.2|2+,1,0.3", {"quantity": "mx"}),
        ("Sex,0,1,2+|Male,0.4,0.5,0.6|Female,0.1,0.2,0.3", {"quantity": "mx"}),
        ("Sex,Year,Age,mx|F,2030,0,0.1|F,2030,1,0.2|F,2030,2+,0.3|,,Total,0.6", {}),
        ("Place,Sex,Year,Age,mx|N,F,2030,0,0.1|N,F,2030,1,0.2|N,F,2030,2+,0.3|Total,,,3,0.6", {}),
    ],
)
def test_layouts_of_one_life_table(content, choice, write):
    assert mk.read_life_table(write(lines(content)), "female", **choice) == WOMEN


EUROSTAT_PEOPLE = lines(
    "freq,unit,age,sex,geo\\TIME_PERIOD\t2029 \t2030 |"
    + "|".join(
        f"A,NR,{age},{sex},{geo}\t{old}\t{new}"
        for age, old, new in [
            ("UNK", ": ", ": "),
            ("TOTAL", "60 ", "100 p"),
            ("Y1", "20 b", "20 p"),
            ("Y2", ": ", "30 ep"),
            ("Y_LT1", "10 ", "10 p"),
            ("Y_OPEN", "30 ", "40 p"),
        ]
        for sex in "FMT"
        for geo in ("NO", "SO")
    )
)


@pytest.mark.parametrize("form", [str, lambda text: gzip.compress(text.encode())])
def test_eurostat_open_class_starts_after_the_last_age_with_a_value(form, write):
    path = write(form(EUROSTAT_PEOPLE))
    assert mk.read_population(path, year=2029, where={"geo": "SO"}) == mk.Bands([0, 1, 2], [10, 20, 30])
    assert mk.read_population(path, year=2030, where={"geo": "SO"}) == mk.Bands([0, 1, 2, 3], [10, 20, 30, 40])


def test_eurostat_keys_are_split_in_a_data_frame_too(write):
    frame = pd.read_csv(write(EUROSTAT_PEOPLE), sep="\t")
    assert mk.read_population(frame, sex="F", year=2029, where={"geo": "NO"}).values.tolist() == [10, 20, 30]


def test_eurostat_life_table_with_a_choice_of_open_bands(write):
    rows = [("Y1", "0.5 ", "0.5 e"), ("Y2", ": ", "0.75 e"), ("Y_GE2", "1 ", ": "), ("Y_GE3", ": z", "1 e")]
    text = "indic_de,sex,age,geo\\time\t2029 \t2030 \n"
    for age, old, new in [*rows, ("Y_LT1", "0.25 ", "0.25 e")]:
        text += f"DEATHRATE,T,{age},NO\t{old}\t{new}\nPROBDEATH,T,{age},NO\t{old}\t{new}\n"
    rates = [math.log(4 / 3), math.log(2), math.log(4), 1]
    assert mk.read_life_table(write(text), year=2030).values == pytest.approx(rates)
    assert mk.read_life_table(write(text), year=2029).values == pytest.approx([*rates[:2], 1])


def oldest(tail, rate=0.06):
    return {"age": range(100 + len(tail)), "mx": [rate] * 100 + tail}


@pytest.mark.parametrize(
    ("tail", "kept"),
    [([0.5, ".", "."], [0.5]), ([0.5, 0, 0], [0.5]), ([0, 12, 0, ".", 2, "."], [0, 12]), ([0, "."], [])],
)
def test_a_life_table_ends_where_nobody_is_left(tail, kept):
    assert mk.read_life_table(oldest(tail)).values.tolist() == [0.06] * 100 + kept


@pytest.mark.parametrize(("tail", "cause"), [([".", "."], "mx is '.'"), ([0], "nobody there would die")])
def test_a_life_table_may_not_end_while_many_are_alive(tail, cause):
    with pytest.raises(mk.DataError, match=f"row 101: .*{cause}"):
        mk.read_life_table(oldest(tail, rate=0.01))


@pytest.mark.parametrize(
    ("name", "reader", "choice", "cause"),
    [
        ("two_countries.txt", mk.read_population, {"year": 2030}, r"where=\{'name': 'Northland'\}.*Southland"),
        ("two_countries.txt", mk.read_population, {"where": {"name": "Nordland"}}, "Did you mean 'Northland'"),
        ("two_countries.txt", mk.read_population, {"where": {"land": 1}}, "There are: country_code, name"),
        ("two_countries.txt", mk.read_population, {"where": "Northland"}, "where must be a dict"),
        ("two_countries.txt", mk.read_population, {"where": {"country_code": 901}}, "year= with one of: 2025, 2030"),
        ("two_countries.txt", mk.read_population, {"age": "years"}, "no column of ages 'years'.*name, age"),
        ("mxF_periods_across.txt", mk.read_life_table, {"year": "2030-2035"}, "pass quantity="),
        ("mxF_periods_across.txt", mk.read_life_table, {"year": 2030}, "has: 2025-2030, 2030-2035"),
        ("mxF_periods_across.txt", mk.read_life_table, {"quantity": "ex"}, "quantity must be"),
        ("german_flags.csv", mk.read_life_table, {}, "sex= with one of: male, female"),
        ("german_flags.csv", mk.read_life_table, {"sex": "male", "quantity": "mx"}, "no column is named mx"),
        ("german_flags.csv", mk.read_life_table, {"sex": "male", "year": 2030}, "has: 2030-2032"),
        ("sexes_side_by_side.xlsx", mk.read_life_table, {"sex": "both"}, "rates cannot be added"),
        ("sexes_without_total.csv", mk.read_bands, {"sex": "both"}, "rates cannot be added"),
        ("sexes_without_total.csv", mk.read_population, {}, "male, female, or both to add them"),
    ],
)
def test_an_ambiguous_table_names_the_argument_that_settles_it(name, reader, choice, cause):
    with pytest.raises(mk.DataError, match=cause):
        reader(LAYOUTS / name, **choice)


@pytest.mark.parametrize(
    ("content", "choice", "cause"),
    [
        ("code,from,count|7,0,30|7,5,50", {}, "Pass age=.*code, from, count"),
        ("age,DE,FR|0,30,1|5,50,2", {}, "column= with one of: DE, FR"),
        ("age,män,kvinnor|0,30,1|5,50,2", {}, "column= with one of: män, kvinnor"),
        ("age,pop,pop female|0,30,1|5,50,2", {}, "column= with one of: pop, pop female"),
        ("age,n|0-4,30|5-9,50|Elderly|10+,not known", {}, "line 5: the population is"),
        ("age,n|0-4,30|5-9,50|Elderly|ten and over,700", {}, "line 5: cannot read 'ten and over'"),
        ("age,n|0-9,90|0-4,30|5-9,50|10+,700", {}, "line 2: .*overlap other bands, whose sum is 80"),
        ("place,0-4,5-9,10+|North,30,50,...", {}, "line 2: the population is '...'"),
        ("place,0-4,5-9,10+|North,30,50,700|South,1,2,3", {}, "where=.*North, South"),
        ("place,0-4,5-9,1O+|North,30,50,700", {}, r"cannot read '1O\+'"),
        ("year,age,n|1.1.2030,0+,1|1.7.2030,0+,2", {"year": 2030}, r"has: 1\.1\.2030, 1\.7\.2030"),
        ("sex,age,n|m,0-4,1|m,5+,2|f,0-9,3|f,10+,4", {"sex": "both"}, "different age bands"),
        ("sex,age,n|m,0,1|m,5,2|f,0,3|f,5,4|x,0,1|x,5,1", {"sex": "both"}, "no sex 'both'"),
    ],
)
def test_a_population_in_doubt_is_refused(content, choice, cause, write):
    with pytest.raises(mk.DataError, match=cause):
        mk.read_population(write(lines(content)), **choice)


@pytest.mark.parametrize(
    ("row", "cause"),
    [("Total,900", "the total is 900, but the bands add up to 780"), ("Unknown,9", "9 of unknown age")],
)
def test_people_who_are_in_no_band_draw_a_warning(row, cause, write):
    with pytest.warns(mk.McKendrickWarning, match=f"line 5: {cause}"):
        assert mk.read_population(write(lines(f"age,n|0,30|5,50|10+,700|{row}"))) == PEOPLE


def test_a_model_file_passes_the_conditions_on(write):
    write((LAYOUTS / "two_countries.txt").read_bytes(), "people.txt")
    table = '{ kind = "bands", file = "people.txt", year = 2025, where = { name = "Southland" } }'
    model = mk.load(write(f'model = "sei"\n[parameters]\nm = {table}\n', "model.toml"))
    assert model == mk.models.sei(m=mk.Bands([0, 5, 10], [100, 96, 600]))
