"""Charts of the accounts: where the raw tables miss them, their matrix, and each region's components of change."""

import textwrap

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ..schemas import ABROAD
from ..schemas._dimensions import Array, divide
from ._chart import BLUE, GREEN, GREY, YELLOW, Chart, add_key, canvas, compact, length, short, tabulate
from ._figures import raw_gaps
from ._heat import heat_map
from ._labels import age_labels, in_five_years
from ._ranks import MOST_REGIONS, Ranks, stack_bars
from ._subject import AnyResult, NoChartError, subject_of

_MATRIX_REGIONS = 6


def plot_gaps(result: AnyResult) -> Chart:
    """Where the raw tables miss closure, by region and age, over all periods and sexes."""
    subject = subject_of(result)
    accounts = subject.with_accounts()
    if not (raw := raw_gaps(accounts)).size:
        raise NoChartError("No period of the result has both of its stocks, so its tables cannot miss closure.")
    people = accounts.observed["end"].sel(year=raw["year"]).where(raw.notnull())
    gap, people = (in_five_years(cube.sum(["year", "sex"])).transpose("region", "age") for cube in (raw, people))
    worst = np.argsort(-divide(abs(gap.values).sum(axis=1), people.values.sum(axis=1)), kind="stable")[:MOST_REGIONS]
    share, regions = 100 * divide(gap.values, people.values, np.nan)[worst], list(gap["region"].values[worst])
    limit = float(f"{max(np.quantile(abs(np.nan_to_num(share)), 0.95), 0.5):.1g}")

    def draw() -> Axes:
        ages, ends = gap["age"].values, {-limit: f"≤ −{limit:g}", 0: "0", limit: f"≥ +{limit:g}"}
        scale = ("Gap, % of the end stock", ends)
        axes = heat_map(
            share, list(map(short, regions)), [*ages, ages[-1] + 5], "PuOr", Normalize(-limit, limit), scale
        )
        axes.set_xlabel("Age at the end of the period")
        return axes

    return Chart(
        title="Where the raw tables miss closure",
        caption="The end stock less what the other tables imply, as a percentage of it, over all periods and sexes. "
        "Purple is more people than the tables explain, and orange fewer. The worst region comes first."
        + f" These are the worst {MOST_REGIONS} of {gap.sizes['region']:,}."
        * (gap.sizes["region"] > MOST_REGIONS),
        table=tabulate(
            "Gap, % of the end stock",
            regions,
            {label: (column, "+z.1f") for label, column in zip(age_labels(accounts.balance), share.T, strict=True)},
        ),
        _draw=draw,
        _simulated=subject.simulated,
    )


def plot_accounts(result: AnyResult, *, year: int | None = None) -> Chart:
    """The accounts of the period that starts in ``year`` (by default the last), over all sexes and ages.

    Of more than eight regions, all but the six largest are taken together.
    """
    subject = subject_of(result)
    accounts, year = subject.with_accounts(), subject.period(year)
    balance = accounts.balance.sel(year=year, drop=True).sum(["sex", "age"]).to_dataframe()
    kept = balance.index if len(balance) <= _MATRIX_REGIONS + 2 else balance["end"].nlargest(_MATRIX_REGIONS).index
    names = [*kept, *[f"The other {len(balance) - len(kept):,} regions"] * (len(kept) < len(balance))]
    size = len(names)
    group = pd.Series(range(len(kept)), kept).reindex([*balance.index, ABROAD], fill_value=len(kept))
    group[ABROAD] = size
    balance, rows = balance.groupby(group[balance.index]).sum(), subject.streams(year)
    ends = tuple(group[rows[end]].to_numpy() for end in ("origin", "destination"))

    cells = np.zeros((size + 1, size + 2))
    np.add.at(cells, ends, rows["count"].to_numpy())
    if accounts.matrix is not None:
        np.add.at(cells[:, -1], ends[0], rows["dead"].to_numpy())
        how = (
            "A row is the people who lived or were born in a region, and its cells say where they were at the end, or "
            "that they had died. The diagonal is those who stayed."
        )
    else:
        cells[:size, -2:], cells[size, :size] = balance[["emigration", "deaths"]], balance["immigration"]
        cells[range(size), range(size)] += (balance["start"] + balance["births"]).to_numpy() - cells[:size].sum(axis=1)
        how = (
            "A row is a region's start stock and births, and its cells are the moves and deaths that took from them. "
            "The diagonal is what is left. It counts nobody, and is negative if moves outnumber people."
        )
    whole = np.full((size + 3, size + 3), np.nan)
    whole[: size + 1, :-1], whole[: size + 1, -1], whole[-2, :size] = cells, cells.sum(axis=1), balance["unexplained"]
    whole[size, size] = np.nan
    whole[size, -2] = cells[size, -1] if accounts.matrix is not None else np.nan
    whole[-1, :-1] = np.nansum(whole[:-1, :-1], axis=0)
    table = pd.DataFrame(
        whole,
        pd.Index([*names, "Abroad", "Unexplained", "Total at the end"], name="From ↓ to →"),
        [*names, "Abroad", "Died", "Total"],
    )
    shades = np.zeros_like(whole)
    shades[: size + 1, :-1] = np.where(np.eye(size + 1, size + 2), 0.0, cells)
    table.attrs = {"formats": ["z,.0f"] * (size + 3), "shades": (0.55 * divide(shades, shades.max()) ** 0.5).tolist()}
    return Chart(
        title=f"The accounts of {subject.span([year])}, in people" + " and moves" * (accounts.matrix is None),
        caption=f"{how} A region's column sums to its end stock. A darker cell is a larger flow.",
        table=table,
        _draw=lambda: _draw_matrix(table, np.array(table.attrs["shades"])),
        _simulated=subject.simulated,
    )


def _draw_matrix(table: pd.DataFrame, shades: Array) -> Axes:
    rows, count = list(map(short, table.index)), len(table)
    left = max(map(length, rows)) + 0.2
    axes = canvas(0.32 * count, left=left, above=0.65, below=0.25, right=0.1, width=left + 0.1 + 0.9 * count)
    axes.pcolormesh(np.arange(count + 1) - 0.5, np.arange(count + 1) - 0.5, shades, cmap="Blues", vmin=0, vmax=1)
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        if np.isfinite(value):
            axes.text(column, row, compact(round(value)), ha="center", va="center")
    axes.set_xticks(range(count), [textwrap.fill(short(name), 11, max_lines=3) for name in table.columns])
    axes.set_yticks(range(count), rows)
    axes.set_ylim(count - 0.5, -0.5)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set_frame_on(False)
    return axes


def yearly_rates(balance: xr.Dataset, step: int) -> pd.DataFrame:
    """Each region's components per 1,000 people a year, over all periods."""
    sums = balance.sum(["year", "sex", "age"]).to_dataframe()
    return 1000 * sums.div((step * (sums["start"] + sums["end"]) / 2).where(lambda years: years > 0), axis=0)


def plot_components(result: AnyResult) -> Chart:
    """Each region's natural change and net migration, as yearly rates over all periods."""
    subject = subject_of(result)
    balance = subject.with_accounts().balance
    rates = yearly_rates(balance, subject.step)
    parts = {
        "Natural change": (rates["births"] - rates["deaths"], GREEN),
        "Net internal": (rates["in_migration"] - rates["out_migration"], BLUE),
        "Net international": (rates["immigration"] - rates["emigration"], YELLOW),
        "Unexplained": (rates["unexplained"], GREY),
    }
    ranks = Ranks(rates["end"] - rates["start"], "Growth per 1,000 people a year")
    drawn = {name: part for name, part in parts.items() if (part[0][ranks.shown].abs() >= 0.05).any()}

    def draw() -> Axes:
        axes = ranks.panel("Per 1,000 people a year", [*drawn, "Growth"])
        bars = stack_bars(axes, ranks.places, [(part[ranks.shown], colour) for part, colour in drawn.values()])
        (dots,) = axes.plot(ranks.score[ranks.shown], ranks.places, "D", color="black", markeredgecolor="white", ms=5.5)
        add_key(axes, [*drawn, "Growth"], [*bars, dots])
        return axes

    columns = {name.capitalize(): (rates[name], ".1f") for name in ("births", "deaths")}
    columns |= {name: (part, "+z.1f") for name, (part, _) in parts.items()} | {"Growth": (ranks.score, "+z.1f")}
    return Chart(
        title=f"Components of change, {subject.span(balance['year'].values.tolist())}",
        caption="Births less deaths, and net migration within the country and with abroad. Gains stack to the right "
        f"and losses to the left, and the diamond is their sum.{ranks.remark}",
        table=ranks.table(columns, "Per 1,000 people a year"),
        _draw=draw,
        _simulated=subject.simulated,
    )
