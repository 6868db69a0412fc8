"""Prints how well each method converts Australia's tables, and what conversion does for the simulated country.

The data are sought in ../shared/data, or under $POPLEDGER_SHARED. Probabilities are applied to the true table's own
rows, so that the figures measure the conversion and not the two tables' different populations.
"""

import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr
from accuracy import flows, wape
from filling import SHARED

from popledger.data import load_study, read_sources, write_simulated_country
from popledger.estimation import calibrate, convert
from popledger.flows import run_study
from popledger.schemas import collect_notices

METHODS = ("return", "movers", "ratio", "markov", "linear")
CENSUS = 'path = "census_5.csv"\nconcept = "transition"\ninterval = 5\n'
FLAWS = 'suppressed = { "..C" = [1, 5] }\nnot_stated = { origin = "Unknown" }\n'
MOVES = 'path = "moves.csv"\nconcept = "movement"\n'


def australia(shared: Path = SHARED) -> tuple[dict[tuple[int, int], xr.DataArray], xr.DataArray, xr.DataArray]:
    """The censuses of eight states by year and interval, and the mean moves and population of 2011 to 2016."""
    rows = pd.read_csv(shared / "data/australia-census/state_transitions.csv").query("sex == 'P'")
    rows = rows.assign(origin=rows.origin.str.lower(), destination=rows.destination.str.lower())
    register = pd.read_csv(shared / "data/australia-register/interstate_flows.csv").query("2011 <= year <= 2015")
    moves = (register.groupby(["origin", "destination"]).persons.sum() / 5).to_xarray().fillna(0)
    stocks = pd.read_csv(shared / "data/australia-register/erp_state_age_sex.csv").query("2011 <= year <= 2016")
    people = (stocks.rename(columns={"state": "region"}).groupby("region").persons.sum() / 6).to_xarray()
    censuses = {
        (year, interval): table.set_index(["origin", "destination"])["count"]
        .to_xarray()
        .reindex_like(moves)
        .assign_attrs(concept="transition", interval=interval)
        for (year, interval), table in rows.groupby(["census_year", "interval_years"])
    }
    return censuses, moves.assign_attrs(concept="movement"), people


def error(table: xr.DataArray, truth: xr.DataArray, population: xr.DataArray | None = None, **options: object) -> float:
    is_moves = truth.attrs["concept"] == "movement"
    to = "movement" if is_moves else f"transition:{truth.attrs['interval']}"
    rows = population.rename(region="origin") if is_moves else truth.sum("destination")
    estimate = convert(table, to, population=population, **options).probability * rows
    apart = truth.origin != truth.destination
    return float(abs(estimate - truth).where(apart).sum() / truth.where(apart).sum())


def compare_methods() -> None:
    censuses, moves, people = australia()
    one, five, rows = censuses[2016, 1], censuses[2016, 5], {}
    for method in METHODS:
        earlier = calibrate(censuses[2011, 1], censuses[2011, 5], method=method, by_stream=False)
        streams = calibrate(censuses[2011, 1], censuses[2011, 5], method=method)
        register = calibrate(moves, five, population=people, method=method, by_stream=False)
        rows[method] = {
            "1 to 5": 100 * error(one, five, method=method),
            "1 to 5, on 2011": 100 * error(one, five, calibration=earlier),
            "1 to 5, on 2011 by stream": 100 * error(one, five, calibration=streams),
            "5 to 1": 100 * error(five, one, method=method),
            "5 to 1, on 2011": 100 * error(five, one, calibration=earlier),
            "5 to 1, on 2011 by stream": 100 * error(five, one, calibration=streams),
            "moves to 5, on 2016": 100 * error(moves, five, people, calibration=register),
            "5 to moves, on 2016": 100 * error(five, moves, people, calibration=register),
            "parameter, 2011": earlier.parameter,
            "low intensity, 2011": earlier.low_intensity,
            "parameter, moves": register.parameter,
        }
    print("Australia 2016, WAPE %", pd.DataFrame(rows).astype(float).round(2).to_string(), sep="\n")


def accounts_error(country: Path, concept: str, tables: list[str], keys: str = "") -> float:
    """The WAPE of five-year accounts from some tables of migration, against the true flows in five-year ages."""
    text = (country / "study.toml").read_text().replace('accounts = "transition"', f'accounts = "{concept}"')
    (country / "trial.toml").write_text(
        text[: text.index("[[migration]]")] + "".join(f"[[migration]]\n{t}" for t in tables) + keys
    )
    result = run_study(country / "trial.toml", country.parent / "result", direct=True)
    truth = pd.read_csv(country / "truth" / concept / "flows.csv")
    if concept == "movement" and truth.year.nunique() > 2:
        # Annual accounts name a cohort by its age at the end of each year, and five-year ones at the period's end.
        later = 4 - (truth.year - 2010) % 5
        truth = truth.assign(age=(truth.age + later).clip(upper=95), year=truth.year + later - 4)
    true = truth.groupby(["year", "sex", truth.age // 5, "origin", "destination"])["count"].sum()
    return wape(flows(result / "tables"), true)


def overall_calibration(country: Path) -> str:
    """A study section with the one number that the two sources give together."""
    sources = read_sources(load_study(country / "study-combined.toml"))
    (stocks,), (census, moves) = sources.counts("population"), sources.counts("migration")
    fit = calibrate(moves, census.drop_sel(origin="abroad"), population=stocks.mean("year"))
    return f"[conversion]\nparameter = {fit.parameter}\n"


def simulated() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        country = write_simulated_country(Path(scratch) / "flawless").parent
        keys = overall_calibration(country)
        print("Flawless,", keys.split("\n")[1])
        print(f"  transitions from moves {accounts_error(country, 'transition', [MOVES], keys):.1%}")
        print(f"  moves from the census {accounts_error(country, 'movement', [CENSUS], keys):.1%}")
        country = write_simulated_country(Path(scratch) / "flawed", flawed=True).parent
        for concept in ("transition", "movement"):
            sources = {"census": [CENSUS + FLAWS], "register": [MOVES], "both": [CENSUS + FLAWS, MOVES]}
            print(
                f"Flawed, {concept} accounts:",
                *(f"{name} {accounts_error(country, concept, tables):.2%}" for name, tables in sources.items()),
            )


if __name__ == "__main__":
    with collect_notices():
        compare_methods()
        simulated()
