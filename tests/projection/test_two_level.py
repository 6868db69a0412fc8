"""Frey, W. H. (1983), Environment and Planning A 15: the model of his section 3, on the rates of his table 2."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from systems import cube, random_system

from popledger.accounts import reconcile
from popledger.projection import GrowthOperator, operator_from_accounts
from popledger.projection._two_level import (
    mobility_rates,
    operator_with_migration,
    two_level_change,
    two_level_operator,
    update_mobility,
)
from popledger.schemas import InputError, collect_notices

# By age at the start: out-migration, surviving in-migrants, i_c, i_s, p_cs, p_sc, p_oc and p_os.
TABLE_2 = np.array(
    [
        [0.1054, 45988, 0.5910, 0.3755, 0.3165, 0.0796, 0.3520, 0.6480],
        [0.0820, 31505, 0.4749, 0.2712, 0.2956, 0.0775, 0.3004, 0.6996],
        [0.1264, 24915, 0.4294, 0.2504, 0.2780, 0.1044, 0.3731, 0.6269],
        [0.2215, 54233, 0.6509, 0.6018, 0.2888, 0.1353, 0.4072, 0.5928],
        [0.1513, 61445, 0.7713, 0.6774, 0.3808, 0.1062, 0.3515, 0.6485],
        [0.1267, 31351, 0.6644, 0.4736, 0.3680, 0.0899, 0.3353, 0.6647],
        [0.0878, 20542, 0.5372, 0.3494, 0.3269, 0.0804, 0.3329, 0.6671],
        [0.0870, 16431, 0.4467, 0.2430, 0.3314, 0.0939, 0.2465, 0.7535],
        [0.0552, 12179, 0.3692, 0.2097, 0.3304, 0.0913, 0.2651, 0.7349],
        [0.0540, 8487, 0.3429, 0.2078, 0.3613, 0.1195, 0.3492, 0.6508],
        [0.0774, 4924, 0.3122, 0.1959, 0.3772, 0.1336, 0.3635, 0.6365],
        [0.0735, 3902, 0.3059, 0.1876, 0.3430, 0.1105, 0.3810, 0.6140],
        [0.0983, 3253, 0.2838, 0.1896, 0.4002, 0.1363, 0.4644, 0.5356],
        [0.0904, 2728, 0.2761, 0.2043, 0.3060, 0.1325, 0.3658, 0.6342],
        [0.0874, 6043, 0.3084, 0.2304, 0.3683, 0.2058, 0.3867, 0.6133],
    ]
)
OUT, IN, I_C, I_S, P_CS, P_SC = TABLE_2.T[:6]
P_OC, P_OS = TABLE_2.T[6:] / TABLE_2.T[6:].sum(axis=0)  # At ages 55 to 59 the printed shares sum to 0.995.

# The essay prints no stocks or vital rates by age, so these are made up. Nobody is 75 or over at the start.
AGES = np.arange(0, 80, 5)
CITY, SUBURBS, REST = np.linspace(150e3, 60e3, 15), np.linspace(290e3, 80e3, 15), np.linspace(19e6, 8e6, 15)
SURVIVAL, NEWBORN = 0.998 - 0.4 * (np.arange(15) / 14) ** 5, 0.98
FERTILITY = np.outer([1.0, 1.2], [0, 0, 0.001, 0.03, 0.07, 0.06, 0.03, 0.01, 0.003, 0.001, 0, 0, 0, 0, 0, 0])

CENSUS = {"concept": "transition", "interval": 5, "age_at": "end"}
PARTS, REGIONS = ["City", "Suburbs"], ["Detroit", "Rest"]
ORIGINS = ["same dwelling", *PARTS, "elsewhere"]


def census(rows, origins, destinations=PARTS, **labels):
    """A tabulation from rows of origins, each cell a number or a vector by age."""
    values = np.moveaxis(np.array(rows, float), (0, 1), (-2, -1))
    return cube(values, CENSUS, **labels, origin=origins, destination=destinations)


def detroit():
    """Frey's operator and rates, by way of the tabulations from which his table 2 would come."""
    survival = np.append(SURVIVAL, 0.5)
    births = 2.5 * NEWBORN * (FERTILITY + survival * np.roll(FERTILITY, -1, axis=1)).T
    ends = {"age": AGES, "origin": REGIONS, "destination": REGIONS}
    leslie = GrowthOperator(
        step=5,
        survival=cube(survival[:, None, None] * np.eye(2), **ends),
        fertility=cube(births[:, None] * np.eye(2), **ends),
    )
    detroiters, city, suburbs = SURVIVAL * (CITY + SUBURBS), CITY * (1 - OUT), SUBURBS * (1 - OUT)
    a = [[detroiters * (1 - OUT), detroiters * OUT], [IN, SURVIVAL * REST - IN]]
    b = [
        [city * (1 - I_C), suburbs * (1 - I_S)],
        [city * I_C * (1 - P_CS), city * I_C * P_CS],
        [suburbs * I_S * P_SC, suburbs * I_S * (1 - P_SC)],
        [IN * P_OC, IN * P_OS],
    ]
    operator = operator_with_migration(leslie, census(a, REGIONS, REGIONS, age=AGES[1:]))
    rates = mobility_rates(operator, census(b, ORIGINS, age=AGES[1:]), {"Detroit": PARTS})
    stock = cube(np.pad([CITY, SUBURBS, REST], ((0, 0), (0, 1))), region=[*PARTS, "Rest"], age=AGES)
    return operator, rates, stock


def test_tabulations_give_the_rates_of_table_2():
    operator, rates, _ = detroit()
    rates = rates.sel(sex="total", age=AGES[:-1])
    assert_allclose(rates.incidence.T, [I_C, I_S])
    assert_allclose(rates.propensity.sel(origin="City", destination="Suburbs"), P_CS)
    assert_allclose(rates.propensity.sel(origin="Suburbs", destination="City"), P_SC)
    assert_allclose(rates.in_migrant_share.T, [P_OC, P_OS])
    assert_allclose(operator.survival.sel(sex="total", origin="Detroit", destination="Rest")[:-1], SURVIVAL * OUT)


def test_matrix_form_equals_equations_3_to_6_in_detroit():
    s = SURVIVAL
    to_suburbs, to_city = s * (CITY - CITY * OUT) * I_C * P_CS, s * (SUBURBS - SUBURBS * OUT) * I_S * P_SC
    city = s * CITY - s * CITY * OUT - to_suburbs + to_city + IN * P_OC
    suburbs = s * SUBURBS - s * SUBURBS * OUT - to_city + to_suburbs + IN * P_OS
    rest = s * REST - IN + s * (CITY + SUBURBS) * OUT
    areas = [(CITY, city, FERTILITY[0]), (SUBURBS, suburbs, FERTILITY[0]), (REST, rest, FERTILITY[1])]
    children = [
        sum(2.5 * NEWBORN * (f[x] * start[x] + f[x + 1] * end[x]) for x in range(1, 10)) for start, end, f in areas
    ]
    expected = np.vstack([children, np.transpose([city, suburbs, rest])])

    operator, rates, stock = detroit()
    model = two_level_operator(operator, rates)
    assert_allclose(stock.T.values.ravel() @ model.matrix(), expected.ravel(), rtol=1e-12)
    assert_allclose(model.apply(stock), expected, rtol=1e-12)

    change = two_level_change(operator, rates, stock, 1).sel(region="City").squeeze()
    assert_allclose(change.natural_increase, [children[0], *(s - 1) * CITY], rtol=1e-12)
    assert_allclose(change.net_migration, [0, *(IN * P_OC - s * CITY * OUT)], rtol=1e-12)
    assert_allclose(change.net_mobility, [0, *(to_city - to_suburbs)], rtol=1e-12)
    assert not change.net_international.any()


@pytest.mark.parametrize(("seed", "concept"), [(1, "movement"), (3, "movement"), (5, "transition")])
def test_subregions_sum_to_the_one_level_projection_and_their_change_closes(seed, concept):
    accounts, random = reconcile(random_system(seed, concept, periods=1)), np.random.default_rng(seed)
    operator, last = operator_from_accounts(accounts), accounts.population.isel(year=-1, drop=True)
    subregions = {r: [f"{r}.{n}" for n in range(size)] for r, size in zip(operator.regions, (4, 2), strict=False)}
    parts = [part for own in subregions.values() for part in own]
    table = cube(
        0,
        CENSUS | {"interval": operator.step},
        sex=last.sex.values,
        age=last.age.values,
        origin=["abroad", *parts, "elsewhere", "same dwelling"],
        destination=parts[::-1],
    )
    rates = mobility_rates(operator, table.copy(data=random.uniform(1, 99, table.shape)), subregions)
    areas = two_level_operator(operator, rates).regions
    parents = xr.DataArray([area[:2] for area in areas], {"region": areas}, name="parent")
    stock = last.sel(region=parents.values).assign_coords(region=areas) * random.uniform(0.1, 1, len(areas))

    change = two_level_change(operator, rates, stock, 6, year=2000)
    regional = change.groupby("parent").sum().rename(parent="region")
    one_level = operator.project(stock.groupby(parents).sum().rename(parent="region"), 6)
    assert_allclose(regional.end.transpose(*one_level.dims), one_level[1:], rtol=1e-12)
    assert_allclose(change.drop_vars("end").to_dataarray().sum("variable"), change.end, rtol=1e-12)
    assert_allclose(regional.net_mobility, 0, atol=1e-8)
    assert_allclose(change.net_migration.sum("region"), 0, atol=1e-8)
    crossing = operator.immigrants.sum() - (one_level[0] * operator.emigration).sum()
    assert_allclose(change.net_international.sel(year=2000).sum(), crossing)


ENDS = {"origin": REGIONS, "destination": REGIONS}
PLAIN = GrowthOperator(step=5, survival=cube([[0.8, 0.1], [0.05, 0.85]], age=[0, 5, 10, 15], **ENDS))
B = census([[60, 80], [30, 10], [5, 15], [20, 60]], ORIGINS)
SURVEY = census([[1, 1], [1, 9], [1, 9]], ORIGINS[1:]).assign_attrs(interval=1)


def rates_of(table=B, operator=PLAIN, subregions=None, **options):
    return mobility_rates(operator, table, subregions or {"Detroit": PARTS}, **options)


def test_immigrants_settle_by_their_own_shares_at_their_age_on_arrival():
    operator = replace(PLAIN, immigrants=cube([[8], [16], [32], [64]], age=[0, 5, 10, 15], region=REGIONS))
    abroad = census([[[3, 1, 1], [1, 1, 3]]], ["abroad"], age=[5, 10, 15])
    table = xr.concat([B.expand_dims(age=[5, 10, 15]), abroad], "origin")
    settled = two_level_operator(operator, rates_of(table, operator)).immigrants
    assert_allclose(settled.sel(sex="total", region="City"), [6, 12, 16, 16])
    with collect_notices() as notices:
        assert_allclose(rates_of(B, operator).immigrant_share.sel(region="City"), 0.25)
    assert any("immigrants settle as in-migrants do" in notice.text for notice in notices)


def test_abroad_as_a_region_is_international():
    ends = {"origin": ["Detroit", "abroad"], "destination": ["Detroit", "abroad"]}
    operator = GrowthOperator(step=5, survival=cube([[0.9, 0.1], [0.01, 0.99]], **ends))
    rates = rates_of(B.assign_coords(origin=[*ORIGINS[:3], "abroad"]), operator)
    change = two_level_change(operator, rates, cube([100, 200, 4000], region=[*PARTS, "abroad"]), 1).squeeze()
    assert_allclose(change.net_international, [10 - 10, 30 - 20, -10], atol=1e-12)
    assert not change.net_migration.any()


def test_table_that_does_not_tell_dwellings_gives_the_same_operator():
    merged = census([[90, 10], [5, 95], [20, 60]], ORIGINS[1:])
    assert_allclose(
        two_level_operator(PLAIN, rates_of(merged, dwellings=False)).matrix(),
        two_level_operator(PLAIN, rates_of()).matrix(),
    )


def test_narrow_ages_are_summed_wide_ones_repeated_and_empty_ones_pooled():
    stayers = [[[999, 10, 30, 0], [1, 1, 1, 1]], [[0, 20, 40, 0], [0, 0, 0, 0]], [[0] * 4] * 2, [[1] * 4] * 2]
    with collect_notices() as notices:
        rates = rates_of(census(stayers, ORIGINS, age=[0, 5, 7, 10]))
    assert_allclose(rates.incidence.sel(sex="total", region="City"), 0.6)
    assert_allclose(rates.propensity.sel(origin="Suburbs", destination="Suburbs"), 1)
    for said in ('"10+" serve each', 'no residents at (total, age 5, region "City")'):
        assert any(said in notice.text for notice in notices)


def test_survey_of_movers_updates_only_where_they_go_at_the_ages_that_it_covers():
    survey = SURVEY.expand_dims(age=[5]).assign_coords(age_end=("age", [15.0]))
    before = rates_of()
    after = update_mobility(PLAIN, before, survey).sel(sex="total")
    assert_allclose(after.incidence, [[0.4, 0.2]] * 4)
    assert_allclose(after.propensity.sel(origin="City", destination="Suburbs"), [0.5, 0.5, 0.25, 0.25])
    assert_allclose(after.in_migrant_share.sel(region="City"), [0.1, 0.1, 0.25, 0.25])
    assert before.identical(rates_of())


@pytest.mark.parametrize(("interval", "incidence"), [(5, [0.5, 0.25]), (1, [0.4, 0.2])])
def test_survey_of_residents_updates_the_incidence_only_if_it_spans_a_step(interval, incidence):
    survey = census([[2, 30], [1, 1], [1, 9]], ORIGINS[:3]).assign_attrs(interval=interval)
    assert_allclose(update_mobility(PLAIN, rates_of(), survey).incidence[0, 0], incidence)


def changed(**cubes):
    rates = rates_of()
    return two_level_operator(PLAIN, rates.assign({name: change(rates[name]) for name, change in cubes.items()}))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: rates_of(B.assign_attrs(concept="movement")), "cannot be mixed"),
        (lambda: rates_of(B.assign_attrs(interval=1)), "spans one step"),
        (lambda: rates_of(B[1:]), "set dwellings = false"),
        (lambda: rates_of(dwellings=False), "Remove dwellings"),
        (lambda: rates_of(B[:3]), "cannot be placed"),
        (lambda: rates_of(B.rename(origin="destination", destination="origin")), "must be an origin"),
        (lambda: rates_of(B.assign_coords(origin=[*ORIGINS[:3], "Detroit"])), "the region itself"),
        (lambda: rates_of(B.assign_coords(destination=["City", "Subrubs"])), 'Did you mean "Suburbs"'),
        (lambda: rates_of(B.expand_dims(age=[5, 12])), "cuts across"),
        (lambda: rates_of(B.expand_dims(age=[10, 15])), 'does not cover the ages "5-9"'),
        (lambda: rates_of(B.expand_dims(sex=["male"])), "has the sexes"),
        (lambda: rates_of(subregions={"Detroit": PARTS, "Rest": ["city", "Farm"]}), 'a subregion of "Detroit"'),
        (lambda: rates_of(subregions={"Detroit": ["City", "Rest"]}), 'the region "Rest"'),
        (lambda: update_mobility(PLAIN, rates_of(B[1:], dwellings=False), SURVEY), "how many move"),
        (lambda: update_mobility(PLAIN, rates_of(), SURVEY * (1 - np.eye(3, 2))), "moves within a subregion"),
        (lambda: operator_with_migration(PLAIN, census([[0, 5], [5, 0]], REGIONS, REGIONS)), "no stayers"),
        (lambda: changed(in_migrant_share=lambda share: share * 0.995), "does not sum to 1"),
        (lambda: changed(incidence=lambda incidence: incidence * 100), "above 1"),
    ],
)
def test_what_would_give_wrong_numbers_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
