"""Prints Australia's reconciled net interstate migration beside the official components of change."""

import tempfile
from importlib.resources import files
from pathlib import Path

import pandas as pd
from filling import SHARED

from popledger.data import load_study
from popledger.flows import run_study
from popledger.schemas import collect_notices

if __name__ == "__main__":
    data = SHARED / "data" / "australia-register"
    with tempfile.TemporaryDirectory() as scratch, collect_notices():
        study = load_study(files("popledger.data") / "studies" / "australia-register.toml", data=data)
        balance = pd.read_csv(run_study(study, Path(scratch) / "result", direct=True) / "tables" / "balance.csv")
    totals = balance.query("year >= 2021").groupby(["region", "year"]).sum(numeric_only=True)
    official = pd.read_csv(data / "components_state.csv").set_index(["state", "run_year"]).net_interstate_migration
    table = pd.DataFrame(
        {"official": official.reindex(totals.index), "reconciled": totals.in_migration - totals.out_migration}
    )
    print(table.round().astype(int).unstack().swaplevel(axis=1).sort_index(axis=1).to_string())
    print(f"WAPE {(table.reconciled - table.official).abs().sum() / table.official.abs().sum():.1%}")
