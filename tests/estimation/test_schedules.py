import json
from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import cube

from popledger.estimation import RogersCastro, fit_schedule
from popledger.estimation._age_sums import sum_ages
from popledger.schemas import InputError

AGES = np.arange(90)
PEOPLE = cube(1e6 * np.exp(-AGES / 100), age=AGES)
RETIREMENT = {"a3": 0.008, "alpha3": 0.25, "mu3": 63, "lambda3": 0.5}
OLD_AGE = {"a4": 2e-5, "lambda4": 0.07}
STUDENTS = {"a5": 0.08, "alpha5": 0.9, "mu5": 18.2, "lambda5": 2.0}


def test_fundamental_schedule_by_hand():
    assert_allclose(RogersCastro().rates([20]), 0.02 * np.exp(-2) + 0.06 / np.e + 0.003)
    late = RogersCastro(**RETIREMENT, **OLD_AGE).rates([63]) - RogersCastro().rates([63])
    assert_allclose(late, 0.008 / np.e + 2e-5 * np.exp(4.41))


def test_published_indices_and_standard_schedules(shared):
    published = json.loads((shared / "reference/rogers_castro_parameters.json").read_text())
    fundamental = RogersCastro(**published["fundamental"])
    assert fundamental == RogersCastro() and fundamental.families() == ()
    for index in ("child_dependency", "labor_asymmetry", "regularity"):
        assert_allclose(fundamental.measures()[index], published["fundamental_indices"][index], atol=5e-4)
    for name, parameters in published["un_1992"].items():
        schedule = RogersCastro(**parameters)
        assert 1.045 < schedule.measures(last_age=100)["gross_migraproduction"] < 1.075
        assert ("early peaking" in schedule.families()) == ("Young" in name or "low labour" in name)
        assert ("child dependent" in schedule.families()) == ("High" in name)


def test_measures_of_curves_that_can_be_solved():
    lone = RogersCastro(a1=0, c=0).measures(last_age=200)
    # A lone peak tops at μ + ln(λ/α)/λ, and its area is a·Γ(α/λ)/λ, where Γ(¼) = 3.6256.
    assert_allclose(lone["high_peak"], 20 + np.log(4) / 0.4, atol=0.01)
    assert_allclose(lone["gross_migraproduction"], 0.06 * 3.6256 / 0.4, rtol=1e-4)
    assert np.isnan(lone["retirement_peak"])

    measures = RogersCastro(**RETIREMENT).measures()
    assert_allclose(measures["share_0_14"] + measures["share_15_64"] + measures["share_65_plus"], 1)
    assert_allclose(measures["jump"], np.diff(RogersCastro().rates([measures["low_point"], measures["high_peak"]])))
    assert 63 < measures["retirement_peak"] < 65 and 12 < measures["low_point"] < 17
    # Far past the peak, both terms fall at 0.1 a year: 0.02·e^(−0.1x) = (0.02 + 0.06·e²)·e^(−0.1(x + A)).
    assert_allclose(RogersCastro().measures()["parental_shift"], 10 * np.log(1 + 3 * np.e**2), atol=0.1)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ({}, {}),
        (OLD_AGE, {"parameters": 9}),
        (RETIREMENT, {"parameters": 11}),
        (RETIREMENT | OLD_AGE, {"parameters": 13}),
        (STUDENTS, {"student_peak": True}),
    ],
)
def test_fit_recovers_the_parameters(terms, options):
    truth = RogersCastro(a1=0.03, alpha1=0.12, mu2=22, lambda2=0.3, **terms)
    fit = fit_schedule(truth.rates(AGES) * PEOPLE, PEOPLE, **options)
    assert fit.converged and fit.deviance < 1e-6
    assert_allclose(astuple(fit.schedule), astuple(truth), rtol=1e-3)


def test_grouped_ages_are_fitted_as_sums():
    truth = RogersCastro(mu2=18.5).rates(AGES) * PEOPLE
    assert_allclose(fit_schedule(sum_ages(truth, np.arange(0, 76, 5)), PEOPLE).expected, truth, rtol=1e-4)


def test_few_migrants_with_empty_ages_are_fitted():
    counts = cube(np.random.default_rng(0).poisson(RogersCastro().rates(AGES) * 300), age=AGES)
    fit = fit_schedule(counts, cube(300, age=AGES))
    assert fit.converged and abs(fit.schedule.measures()["high_peak"] - 23.3) < 2
    assert_allclose(fit.expected.sum(), counts.sum(), rtol=1e-4)


def test_hard_input_converges_and_more_parameters_never_fit_worse(shared):
    hard = json.loads((shared / "reference/rogers_castro_hard_fit_input.json").read_text())
    counts, people = (cube(hard[name], age=hard["age"]) for name in ("migrants", "population"))
    fits = [fit_schedule(counts, people, parameters=parameters) for parameters in (7, 11, 13)]
    assert all(fit.converged for fit in fits) and fits[0].deviance > fits[1].deviance > fits[2].deviance
    # With 81 ages and 13 parameters, Poisson noise alone gives a deviance of 68 ± 12.
    assert fits[2].deviance < 92


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="needs as many age groups"):
        fit_schedule(cube(5, age=[0, 30, 60]), PEOPLE)
    with pytest.raises(InputError, match="a3 is given"):
        RogersCastro(a3=0.01)
