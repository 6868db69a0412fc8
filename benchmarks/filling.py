"""Prints how well gaps are filled, by hiding detail of real data and recovering it.

The data are sought in ../shared/data, or under $POPLEDGER_SHARED. The simulated country supplies single-age deaths.
"""

import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from popledger.data import write_simulated_country
from popledger.estimation import RogersCastro, fit_margins, fit_schedule, graduate

SHARED = Path(os.environ.get("POPLEDGER_SHARED", Path(__file__).parents[2] / "shared"))


def wape(estimate: xr.DataArray, truth: xr.DataArray) -> str:
    return f"{float(abs(estimate - truth).sum() / truth.sum()):.2%}"


def by_age(values: object) -> xr.DataArray:
    return xr.DataArray(np.asarray(values, float), {"age": np.arange(len(values))}, ["age"])


def italy() -> None:
    rows = pd.read_csv(SHARED / "data/italy/italy_area.csv").rename(columns={"orig": "origin", "dest": "destination"})
    rows["age"] = rows.age_grp.str.extract(r"(\d+)").astype(int)
    flows = rows.set_index(["year", "age", "origin", "destination"]).flow.to_xarray()
    truth = flows.sel(year=2000, drop=True)
    for name, prior in (("no prior", None), ("1995 as prior", flows.sel(year=1995, drop=True))):
        fits = {
            objective: fit_margins([truth.sum(dim) for dim in truth.dims], prior, objective=objective)
            for objective in ("entropy", "quadratic")
        }
        print(f"Italy 2000, {name}:", *(f"{objective} {wape(fit.table, truth)}" for objective, fit in fits.items()))


def iceland() -> tuple[xr.DataArray, xr.DataArray]:
    """Moves between regions and person-years by single age, pooled over all years."""
    moves = pd.concat(
        [
            pd.read_csv(path, skiprows=2, encoding="latin-1").iloc[:, 3:].sum()
            for path in sorted((SHARED / "data/iceland").glob("MAN01001*"))
        ]
    )
    stocks = pd.read_csv(SHARED / "data/iceland/MAN02005.csv", skiprows=2, encoding="latin-1", index_col=[0, 1]).sum(
        axis=1
    )

    def pooled(counts: pd.Series, labels: pd.Index) -> xr.DataArray:
        return by_age(
            counts.groupby(np.minimum(labels.str.extract(r"^(\d+)")[0].fillna("0").astype(int).to_numpy(), 80)).sum()
        )

    return pooled(moves, moves.index), pooled(stocks, stocks.index.get_level_values(1))


def recover(name: str, truth: xr.DataArray, exposure: xr.DataArray | None, open_age: int, *, kind: str = "") -> None:
    group = np.minimum(truth.age // 5 * 5, open_age)
    grouped, people = truth.groupby(group).sum(), xr.ones_like(truth) if exposure is None else exposure
    flat = people * (grouped / people.groupby(group).sum()).sel(age=group).assign_coords(age=truth.age)
    estimates = {
        "a flat rate in each group": flat,
        "graduate": graduate(grouped, people, infant_share=0.85 if kind == "deaths" else None),
    }
    if kind == "moves":
        estimates["graduate, fundamental schedule"] = graduate(grouped, people * RogersCastro().rates(people.age))
        for parameters in (7, 11):
            estimates[f"{parameters} parameters"] = fit_schedule(grouped, people, parameters=parameters).expected
        estimates["graduate on the fit of 11"] = graduate(grouped, estimates["11 parameters"])
    print(f"{name}, from five-year ages to {open_age}+")
    for method, estimate in estimates.items():
        print(f"  {method:<32}{wape(estimate, truth)}")


def main() -> None:
    italy()
    recover("Iceland's moves", *iceland(), 80, kind="moves")
    hard = json.loads((SHARED / "reference/rogers_castro_hard_fit_input.json").read_text())
    migrants, people = by_age(hard["migrants"]), by_age(hard["population"])
    recover("The migrants of rcbayes", migrants, people, 75, kind="moves")
    stocks = pd.read_csv(SHARED / "data/australia-register/erp_state_age_sex.csv").query("year == 2020")
    recover("Australia's population of 2020", stocks.set_index(["state", "sex", "age"]).persons.to_xarray(), None, 85)
    with tempfile.TemporaryDirectory() as scratch:
        country = write_simulated_country(scratch).parent
        deaths, stocks = (
            pd.read_csv(country / name).groupby(["sex", "age"])["count"].sum().to_xarray()
            for name in ("deaths.csv", "population.csv")
        )
    recover("Simulated deaths", deaths, stocks, 85, kind="deaths")

    print("The migrants of rcbayes, in single ages")
    for parameters, student_peak in ((7, False), (9, False), (11, False), (13, False), (13, True)):
        started = time.perf_counter()
        fit = fit_schedule(migrants, people, parameters=parameters, student_peak=student_peak)
        seconds = time.perf_counter() - started
        print(
            f"  {parameters + 4 * student_peak:>2} parameters: converged {fit.converged}, deviance "
            f"{fit.deviance:,.0f}, WAPE {wape(fit.expected, migrants)}, {seconds:.1f} s"
        )


if __name__ == "__main__":
    main()
