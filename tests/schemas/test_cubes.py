from dataclasses import replace

import numpy as np
import pytest
from systems import random_system

from popledger.accounts import reconcile
from popledger.schemas import InputError, PopledgerWarning
from popledger.schemas._identities import BALANCE, matrix_schema
from popledger.schemas._notices import note

OBSERVED = random_system(7, "transition")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("value", "fault"), [(-1, "negative"), (np.inf, "infinite"), (np.nan, "unknown")])
def test_bad_cell_is_named_in_numpy_and_dask_cubes(value, fault, lazy):
    deaths = OBSERVED.deaths.copy()
    deaths[0, 0, 0, 1, 1] = value
    with pytest.raises(InputError, match=rf'deaths: is {fault}.* age 0, triangle "upper", region "R1"\)\.$'):
        replace(OBSERVED, deaths=deaths.chunk() if lazy else deaths)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cube: cube.isel(region=slice(1, None)), 'region lacks "R0"'),
        (lambda cube: cube.sum("triangle"), "lacks the dimension triangle"),
        (lambda cube: cube.drop_vars("region"), "has no labels"),
        (lambda cube: cube.drop_attrs(), "does not say what it counts"),
        (lambda cube: cube.assign_attrs(age_at="end"), "by age at the event are needed"),
        (lambda cube: cube.assign_coords(region=range(cube.sizes["region"])), "must be text"),
        (lambda cube: cube.values, "expected a labelled xarray object"),
    ],
)
def test_cube_of_the_wrong_shape_or_kind_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(OBSERVED, deaths=change(OBSERVED.deaths))


def test_census_of_another_interval_is_refused():
    with pytest.raises(InputError, match="with interval 7"):
        replace(OBSERVED, migration=OBSERVED.migration.assign_attrs(interval=7))


def test_broken_identities_are_caught():
    accounts = reconcile(OBSERVED)
    with pytest.raises(RuntimeError, match="does not close"):
        BALANCE.verify(accounts.balance.assign(deaths=accounts.balance.deaths + 1e-5), "balance")
    matrix = accounts.matrix.copy()
    matrix[0, 0, 0, 0, 1, 1] += 1e-4
    with pytest.raises(RuntimeError, match=r"misses the start stocks.*misses the deaths.*misses out_migration"):
        matrix_schema(accounts.balance).verify(matrix, "matrix")


def test_notice_outside_a_collector_is_a_python_warning():
    with pytest.warns(PopledgerWarning, match="something"):
        note("something")
