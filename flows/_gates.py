"""The study's limits on how much a run may leave unexplained, adjust or revise, and still be published."""

from pathlib import Path

import pandas as pd
import xarray as xr

from ..data._long_tables import to_long
from ..data._result_folder import read_manifest
from ..data._result_tables import adjustments
from ..data._results import open_result
from ..schemas import Accounts, InputError, Study
from ..schemas._dimensions import name_label, ratio
from ..schemas._errors import quoted

_FEW = 10
"""Changes of fewer people than this are put down to rounding."""


def _largest(shares: "pd.Series[float]") -> tuple[float, str]:
    if shares.empty or not shares.max() > 0:
        return 0.0, ""
    cell = shares.index[int(shares.to_numpy().argmax())]
    return float(shares.max()), ", ".join(map(name_label, shares.index.names, cell))


def _changes(before: "pd.Series[float]", after: "pd.Series[float]", least: float = _FEW) -> "pd.Series[float]":
    """Of the cells that both have."""
    change = (after - before).abs().dropna()
    return (change / before.abs().reindex(change.index)).where(change >= least, 0.0).fillna(0.0)


def _refuse(study: Study, found: dict[str, tuple[float, str]], advice: str) -> None:
    failed = [
        f"The gate {name} = {limit:g} fails: it is {share:.4g} at ({cell}). Nothing was published.\n{advice}"
        for name, (share, cell) in found.items()
        if (limit := getattr(study.gates, name)) is not None and share > limit
    ]
    if failed:
        raise InputError(*failed)


def check_accounts(study: Study, accounts: Accounts) -> None:
    unexplained, people = (
        cube.sum(["sex", "age"]) for cube in (abs(accounts.balance["unexplained"]), accounts.balance["end"])
    )
    totals = adjustments(accounts).set_index(["year", "component", "region"])
    found = {
        "unexplained": _largest(ratio(unexplained, people).to_series()),
        "adjustment": _largest(_changes(totals["observed"], totals["reconciled"])),
    }
    _refuse(study, found, "Look for a table that is incomplete, or raise the limit under [gates].")


def check_revision(study: Study, accounts: Accounts | None, indicators: xr.Dataset, last: Path) -> None:
    """Compares each region's components in the periods that both results have, or else its life expectancy."""
    if study.gates.revision is None or read_manifest(last) is None:
        return
    tables = open_result(last).tables
    if accounts is not None:
        name, value, new, least = "adjustments", "reconciled", adjustments(accounts), _FEW
    else:
        years = indicators.sel(indicator=["life_expectancy"])
        name, value, new, least = "indicators", "value", to_long(years, ("indicator", "sex", "region")), 0
    advice = "If the revision is right, run once with --accept-revision."
    labels = list(new.columns[:3])
    texts = dict.fromkeys(labels[1:] if accounts else labels, str)
    before, after = (table.astype(texts).set_index(labels)[value] for table in (tables.get(name, new[:0]), new))
    regions = [set(cells.index.get_level_values("region")) for cells in (before, after)]
    if before.index.intersection(after.index).empty or regions[0] != regions[1]:
        changed = sorted(regions[0] ^ regions[1]) if regions[0] else []
        cause = f"only one of them has {quoted(changed)}" if changed else "they have no period or measure in common"
        raise InputError(
            f"The gate revision fails: this run cannot be compared with {last}, because {cause}. "
            f"Nothing was published.\n{advice}"
        )
    _refuse(study, {"revision": _largest(_changes(before, after, least))}, advice)
