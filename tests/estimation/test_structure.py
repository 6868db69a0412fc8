import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from systems import cube

from popledger.estimation import (
    decouple,
    distance_decay,
    fit_distance_decay,
    fit_margins,
    multiplicative_components,
    rebuild_flows,
)
from popledger.schemas import InputError

PAIR = {"origin": list("ABCD"), "destination": list("ABCD")}
AGES = [0, 15, 30, 65]
RANDOM = np.random.default_rng(0)
FLOWS = cube(RANDOM.poisson(40, (4, 4, 4)) * (1 - np.eye(4)), age=AGES, **PAIR)
PEOPLE = cube(RANDOM.uniform(1000, 5000, (4, 4)), age=AGES, region=list("ABCD"))
DISTANCE = cube(abs(np.subtract.outer(*[np.array([0, 10, 25, 70])] * 2)), **PAIR)


def test_components_match_the_reference(shared):
    case = json.loads((shared / "reference/net_constraint_and_components.json").read_text())[
        "multiplicative_components"
    ]
    components = multiplicative_components(cube(case["flows"], **PAIR))
    for component, name in zip(components.values(), ("total", "origin", "destination", "interaction"), strict=True):
        assert_allclose(component, case[name], atol=1e-7)


def test_components_rebuild_the_table_and_main_effects_give_independence():
    xr.testing.assert_allclose(rebuild_flows(multiplicative_components(FLOWS)), FLOWS)
    one_way = [FLOWS.sum(set(FLOWS.dims) - {dim}) for dim in FLOWS.dims]
    xr.testing.assert_allclose(rebuild_flows(multiplicative_components(FLOWS, order=1)), fit_margins(one_way).table)
    assert fit_margins(one_way, multiplicative_components(FLOWS, order=2).values()).factored


def test_distance_decay_by_hand():
    assert_allclose(distance_decay(DISTANCE, 2).sel(origin="A"), [0, 1, 0.4**2, 1 / 49])
    assert_allclose(distance_decay(DISTANCE, 0.1, form="exponential").sel(origin="A"), [0, 1, np.exp(-1.5), np.exp(-6)])
    with pytest.raises(InputError, match="is zero between different regions"):
        distance_decay(DISTANCE * 0)


@pytest.mark.parametrize(("form", "decay"), [("power", 1.7), ("exponential", 0.04)])
def test_decay_of_a_gravity_model_is_recovered(form, decay):
    flows = distance_decay(DISTANCE, decay, form=form) * np.outer([5, 1, 9, 2], [3, 8, 1, 4])
    assert_allclose(fit_distance_decay(flows, DISTANCE, form=form), decay, rtol=1e-5)


def test_decoupled_model_with_every_age_apart_returns_the_flows():
    model = decouple(FLOWS, PEOPLE, broad_ages=AGES)
    xr.testing.assert_allclose(model.flows(PEOPLE), FLOWS)
    assert_allclose(model.level, (FLOWS.sum("destination").values / PEOPLE.values).sum(axis=0))
    xr.testing.assert_allclose(model.flows(2 * PEOPLE), 2 * FLOWS)


def test_pooled_schedules_and_broad_shares_keep_each_origins_departures():
    model = decouple(FLOWS, PEOPLE, broad_ages=[30], origin_groups={"A": 1, "B": 1, "C": 2, "D": 2})
    assert_allclose(model.schedule.sel(origin="A"), model.schedule.sel(origin="B"))
    assert_allclose(model.shares.sel(age=0, origin="C"), FLOWS[:2, 2].sum("age") / FLOWS[:2, 2].sum())
    assert_allclose(model.flows(PEOPLE).sum(["age", "destination"]), FLOWS.sum(["age", "destination"]))
