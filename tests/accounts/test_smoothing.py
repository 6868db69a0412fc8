import numpy as np
from numpy.testing import assert_allclose
from systems import cube

from popledger.accounts._smoothing import smoothed, smoothed_streams


def simulated_deaths(spread):
    """Regions of 20 to 20,000 people an age, whose true rates differ from the country's by a gamma factor."""
    random, cells = np.random.default_rng(0), {"age": range(40), "region": [f"R{index}" for index in range(400)]}
    exposure = cube(np.geomspace(20, 20_000, 400), **cells)
    factor = random.gamma(spread**-2, spread**2, 400) if spread else 1.0
    truth = cube(1e-3 * np.exp(np.arange(40) / 10)[:, None] * factor, **cells)
    return truth.copy(data=random.poisson(truth * exposure) * 1.0), exposure, truth


def test_smoothed_rates_are_nearer_the_truth_and_keep_national_sums():
    deaths, exposure, truth = simulated_deaths(0.2)
    rates = smoothed(deaths, exposure)
    assert abs(rates / truth - 1).mean() < abs(deaths / exposure / truth - 1).mean() / 5
    assert_allclose((rates * exposure).sum("region"), deaths.sum("region"))
    assert np.corrcoef(rates[-1, 200:], truth[-1, 200:])[0, 1] > 0.9


def test_regions_that_differ_only_by_chance_get_the_countrys_rates():
    deaths, exposure, truth = simulated_deaths(0)
    assert abs(smoothed(deaths, exposure) / truth - 1).mean() < 0.02


def test_a_group_without_leavers_follows_its_regions_destinations():
    cells, regions = {"sex": ["total"], "age": [0, 5]}, ["A", "B", "C"]
    moves = cube(0, **cells, origin=regions, destination=regions)
    moves.loc[{"age": 0, "origin": "A"}] = [0, 30, 10]
    moves.loc[{"origin": "B", "destination": "C"}] = 1
    rates = (
        smoothed_streams(moves, cube([[1000] * 3, [10] * 3], **cells, region=regions))[0]
        .sel(age=5, origin="A")
        .squeeze()
    )
    assert_allclose(rates / rates.sum(), [0, 0.75, 0.25])
