"""The words of statistical tables in English, French, German, Spanish and Chinese.

All are in lower case and without accents. Names of several words are run together, as `cells.key` leaves them.
"""


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Names of columns
AGE_WORDS = _set("age ages alter altersgruppe altersgruppen altersjahr altersjahre edad edades 年龄 年龄组 年龄别 年齡")
AGE_COLUMNS = AGE_WORDS | _set(
    "x agex exactage agegroup agegroups agegrp agegrpstart ageband ageclass agerange ageinterval agestart startage "
    "agefrom agelower lowerage agemin loweragelimit groupname agerevolu ageexact groupeage groupeages classeage "
    "trancheage vollendetesalter grupoedad gruposedad edadsimple"
)
SEX_COLUMNS = _set("sex gender sexe geschlecht sexo 性别")
YEAR_COLUMNS = _set(
    "year period time timeperiod referencedate refdate annee periode jahr zeit stichtag ano periodo 年份 年度"
)
QUANTITY_COLUMNS = _set("indicator measure variable indic indicateur indikator indicador funciones 指标")
VALUE_COLUMNS = _set("value obsvalue valeur wert valor 数值")
POPULATION_COLUMNS = VALUE_COLUMNS | _set(
    "population pop persons people count number n nombre effectif effectifs personnes bevolkerung anzahl personen "
    "einwohner poblacion personas habitantes 人口 人口数 人数"
)
LINKS = _set("in of d de des du en sexes")  # small words that a name means the same without
UNITS_OF_AGE = _set("year years yrs ans annees jahre jahren anos 岁")

# Cells
TOTALS = _set(
    "total totals all allages grandtotal totalallages ensemble tousages touslesages insgesamt zusammen gesamt summe "
    "todaslasedades totaledades 合计 总计 小计 总数"
)
SEXES = {
    "female": _set("female females women woman femme femmes feminin weiblich frauen mujer mujeres femenino 女 女性"),
    "male": _set("male males men man homme hommes masculin mannlich manner hombre hombres varones masculino 男 男性"),
    "both": TOTALS | _set("both bothsexes btsx persons lesdeuxsexes deuxsexes ambos ambossexos"),
}
AVERAGES = _set("median mean average moyen medianalter durchschnittsalter media mediana 平均年龄 年龄中位数")
UNKNOWN_AGES = _set("unk unknown ageunknown unknownage notstated inconnu unbekannt desconocida noconsta 不详")
OPEN_AGES = _set("yopen openendedageclass")  # Eurostat: whoever is older than the last age with a value
MISSING = frozenset(["", ".", "..", "...", "…", ":", "-", "na", "n/a", "nan"])

# Patterns for the parts of an age label
YEARS = (
    r"^(?:aged?s?|de|von) ?|(?<![a-z])(?:years?|yrs?|y(?! mas)|ans?|anos?|jahre?n?)\b(?: old| of age)?"
    r"|-?jahrige\b|周?[岁歲]"
)
TO = r"(?:-|to|a|bis|至|到|~)"
UNDER = r"(?:<|under|less than|moins de|unter|menos de|menor(?:es)? de|不满)"
AND_UNDER = (
    r"(?:(?:and|or|&) ?(?:under|less|younger)|(?:et|ou) moins|(?:und|oder) (?:junger|weniger)|[yo] menos|及?以下)"
)
AND_OVER = (
    r"(?:\+|plus|(?:and|or|&) ?(?:over|older|above|more|up)|(?:et|ou) (?:plus|\+)|(?:und|oder|u\.) ?(?:mehr|alter)"
    r"|[yo] mas|及?以上)"
)

# Patterns for the columns of a life table, in order of preference
MEASURES = {
    "qx": r"n?qx.*|q|.*(?:probabilityd(?:ying|eath)|deathprobability).*|probdeath|quotientmortalite.*"
    r"|sterbewahrscheinlichkeit.*|(?:probabilidad|riesgo)(?:muerte|morir).*|死亡概率.*",
    "mx": r"n?mx.*|(?:central|agespecific)?(?:death|mortality)rates?|tauxmortalite|sterbe(?:rate|ziffer)n?"
    r"|tasamortalidad|死亡率",
    "lx": r"lx.*|l|(?:number)?survivors|survivants.*|uberlebende|s(?:uper|obre)vivientes|尚存人数.*",
    "ex": r"ex(?:expectation.*)?|lifeexpectancy|lifexp|expectationlife.*|esperancevie.*|.*lebenserwartung"
    r"|esperanzavida|(?:平均)?预期寿命.*",
}
