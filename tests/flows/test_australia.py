"""The register study, on the tables of the ABS that live in ../shared/data/australia-register."""

from importlib.resources import files

import pandas as pd
import pytest
from closure import closure_gap

from popledger.data import load_study
from popledger.flows import run_study

pytestmark = pytest.mark.slow


def test_australia_closes_shows_its_conflict_and_agrees_with_the_official_components(shared, tmp_path):
    data = shared / "data" / "australia-register"
    study = load_study(files("popledger.data") / "studies" / "australia-register.toml", data=data)
    study = study.model_copy(update={"life_table": study.life_table.model_copy(update={"periods": (2021, 2022, 2023)})})
    result = run_study(study, tmp_path / "result", direct=True)

    b = pd.read_csv(result / "tables" / "balance.csv")
    assert len(b) == 13 * 8 * 2 * 101
    assert closure_gap(b).abs().max() < 1e-6
    assert b.unexplained.abs().sum() < 1e-4 * b.end.sum()
    stocks = pd.read_csv(data / "erp_state_age_sex.csv").query("2011 < year <= 2024")
    assert (
        b.groupby(["year", "region", "sex", "age"]).end.sum().tolist()
        == stocks.groupby(["year", "state", "sex", "age"]).persons.sum().tolist()
    )

    conflicts = pd.read_csv(result / "tables" / "conflicts.csv")
    assert set(conflicts[conflicts.changed > 0.01 * conflicts.published].year) == {2020}
    assert "The tables of migration disagree in 2020" in (result / "report.html").read_text(encoding="utf-8")

    # Since the census of 2021 the stocks are built from these components, so reconciliation has little to do.
    recent = b.query("year >= 2021").groupby(["year", "region"]).sum(numeric_only=True)
    official = pd.read_csv(data / "components_state.csv").query("2021 <= run_year <= 2023").net_interstate_migration
    miss = (recent.in_migration - recent.out_migration).to_numpy() - official.to_numpy()
    assert (abs(miss) < 0.01 * (recent.in_migration + recent.out_migration)).all()

    dying = pd.read_csv(data / "life_tables_state_age_sex.csv").query("period_start == 2021").sort_values("age")
    official = dying.groupby(["state", "sex"]).qx.apply(
        lambda q: 0.5 + (1 - q).cumprod().sum() + (1 - q).prod() * (1 / q.iloc[-1] - 1)
    )
    ours = pd.read_csv(result / "tables" / "single_region.csv").query("age == 0").set_index(["region", "sex"]).years
    miss = (ours - official.rename_axis(ours.index.names)).abs()
    assert miss.notnull().all() and miss.max() < 0.6 and miss.drop(["act", "nt"]).max() < 0.3
