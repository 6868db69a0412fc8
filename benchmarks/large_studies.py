"""Writes large studies: simulated ages and vital events on a real pattern of origins and destinations.

    python benchmarks/large_studies.py us-counties FOLDER --periods 10

Only the regions' sizes and the flows between them come from published figures: the Office for National Statistics' for
the UK districts, and the Internal Revenue Service's for the US counties. Even those are redrawn with noise, so no count
that is written is real. The data are sought in ../shared/data, or under $POPLEDGER_SHARED.
"""

import argparse
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from filling import SHARED
from scipy import sparse, spatial

from popledger.data._simulation import _country as rates
from popledger.data._simulation._country import Floats, Integers

START, OPEN_AGE = 2017, 90
AGES = np.arange(OPEN_AGE + 1)
COHORTS = np.arange(OPEN_AGE + 2)
"""By age at the year's end. The first is born in the year, and the last was in the open group at its start."""
EMIGRATION = 0.004
UNRECORDED = 0.002
"""The share of a stock that appears without an event each year, and the share that vanishes."""

Columns = dict[str, Integers]
"""A table whose regions, sexes and ages are positions among their labels."""

STUDY = """\
# Simulated ages and vital events. The regions' sizes and the pattern of flows follow {source}.
name = "{title}: simulated ages and vital events on real flows"
simulated = true
start = {start}
end = {end}
step = 1
accounts = "{concept}"

{sections}
[projection]
until = {until}
"""


@dataclass(frozen=True)
class Pattern:
    """The people in each region, and those who move in a year, with origins as rows and no diagonal."""

    title: str
    source: str
    size: pd.Series
    flows: sparse.csr_array


def uk_districts() -> Pattern:
    folder = SHARED / "data/uk-districts"
    sheet = pd.read_excel(
        folder / "laandregionalsquarematrices2018newboundaries.xlsx",
        "IM2018-T7a",
        engine="calamine",
        skiprows=12,
        header=None,
        na_values="-",
        index_col=1,
    )
    flows = sheet.iloc[:, 1:].fillna(0).to_numpy(float).T
    components = pd.read_csv(folder / "MYEB3_summary_components_of_change_series_UK_(2019_geog20).csv", index_col=0)
    people = components[f"population_{START}"]
    size = people.reindex(sheet.index).astype(float)
    # The matrix has Scotland and Northern Ireland whole, and Buckinghamshire as the four districts that it replaced.
    size[["S92000003", "N92000002"]] = people.groupby(components["country"]).sum()[["S", "N"]].to_numpy()
    merged = size.isna().to_numpy()
    size[merged] = people["E06000060"] * flows[merged].sum(axis=1) / flows[merged].sum()
    return Pattern("UK districts", "the Office for National Statistics", size, sparse.csr_array(flows))


def us_counties() -> Pattern:
    """People are the exemptions on tax returns, which cover about four residents in five."""
    ends = ["fips_origin", "fips_target"]
    listed = pd.read_csv(SHARED / "data/us-counties/irsMigration.csv.gz", dtype=dict.fromkeys(ends, str))
    # Nearly every pair is listed under both "in" and "out", and some twice over, always with the same count.
    rows = listed.drop_duplicates(ends)
    place = pd.concat(
        rows.set_index(f"fips_{end}")[[f"lat_{end}", f"lon_{end}"]].set_axis(["north", "east"], axis=1)
        for end in ("origin", "target")
    )
    place = place.groupby(level=0).first()
    cells = tuple(place.index.get_indexer(rows[end]) for end in ends)
    matrix = sparse.csr_array((rows["exempts"].to_numpy(float), cells), shape=(len(place),) * 2)
    stayers = matrix.diagonal()
    flows = matrix - sparse.diags_array(stayers)
    leavers = flows.sum(axis=1)
    size = np.where(stayers > 0, stayers + leavers, leavers * matrix.sum() / leavers.sum())
    points = np.column_stack([place["north"], place["east"] * np.cos(np.radians(place["north"]))])
    source = "the Internal Revenue Service"
    return Pattern("US counties", source, pd.Series(size, place.index), _join_isolated(flows, size, points))


def _join_isolated(flows: sparse.csr_array, size: Floats, points: Floats) -> sparse.csr_array:
    """Flows under 20 tax returns are not published, which cuts small counties off in one direction or both.

    Each of those is given a simulated exchange, of no more than that size, with the three nearest that are not cut off.
    """
    _, group = sparse.csgraph.connected_components(flows, connection="strong")
    is_joined = group == np.bincount(group).argmax()
    joined, isolated = np.flatnonzero(is_joined), np.flatnonzero(~is_joined)
    nearest = joined[spatial.KDTree(points[joined]).query(points[isolated], 3)[1]].ravel()
    isolated = isolated.repeat(3)
    people = np.clip(0.01 * np.minimum(size[isolated], size[nearest]), 2, 30)
    added = sparse.csr_array((people, (isolated, nearest)), shape=flows.shape)
    return flows.maximum(added + added.T)


PATTERNS = {"uk-districts": uk_districts, "us-counties": us_counties}


def write_study(name: str, folder: str | Path, *, periods: int = 1, seed: int = 0, concept: str = "movement") -> Path:
    """Write the tables of one of ``PATTERNS`` for ``periods`` years, and return the path of their study file.

    Movement accounts get a register in three tables: origin by destination, and departures and arrivals by sex and age.
    Transition accounts get one full table of a one-year census, with its stayers.
    """
    if name not in PATTERNS or concept not in ("movement", "transition") or periods < 1:
        raise ValueError(
            f"A large study is {' or '.join(PATTERNS)}, of movement or transition, with a period or more. "
            f"It was given {name!r}, {concept!r} and {periods}."
        )
    return write_pattern(PATTERNS[name](), Path(folder), periods, seed, concept)


def write_pattern(pattern: Pattern, folder: Path, periods: int, seed: int, concept: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    labels = dict.fromkeys(("region", "origin", "destination"), pa.array(list(pattern.size.index)))
    labels |= {"sex": pa.array(rates.SEXES), "age": pa.array([*map(str, AGES[:-1]), f"{OPEN_AGE}+"])}
    sections = {}
    for name, year, columns in _simulate(pattern, periods, concept, np.random.default_rng(seed)):
        _write_year(folder / f"{name}.csv", year, columns, labels, is_first=name not in sections)
        path = f'path = "{name}.csv"\n'
        if "region" in columns:
            sections[name] = f"[{name}]\n{path}"
        else:
            sections[name] = f'[[migration]]\n{path}concept = "{concept}"\n' + "interval = 1\n" * (name == "census")
    end = START + periods
    keys = {"start": START, "end": end, "until": end + 25, "concept": concept, "sections": "\n".join(sections.values())}
    (folder / "study.toml").write_text(STUDY.format(title=pattern.title, source=pattern.source, **keys), "utf-8")
    return folder / "study.toml"


def _simulate(
    pattern: Pattern, periods: int, concept: str, random: np.random.Generator
) -> Iterator[tuple[str, int, Columns]]:
    """Each table's name, year and rows. Those who leave are drawn from those who are there, so no stock is negative."""
    size = pattern.size.to_numpy()
    mortality, fertility = random.uniform(0.85, 1.15, (2, len(size), 1, 1))
    mortality = mortality * rates.SEX_MORTALITY[:, None]
    # Regions run from young to old, and share a baby boom.
    ages = np.arange(110) + 0.5
    density = np.exp(-mortality * rates.cumulative_hazard(ages) - random.normal(0.006, 0.004, (len(size), 1, 1)) * ages)
    density = np.add.reduceat(density * (1 + 0.12 * np.sin(ages / 4.5)), AGES, axis=-1)
    stock = random.poisson(size[:, None, None] * density / density.sum(axis=(1, 2), keepdims=True))

    # The open group dies as those do who are three years into it.
    since = np.append(AGES - 0.5, OPEN_AGE + 3)
    hazard = rates.cumulative_hazard(since + 1) - rates.cumulative_hazard(np.maximum(since, 0))
    mobility = rates.mobility(COHORTS.astype(float)) * np.where(COHORTS == 0, 0.5, 1)
    child = np.array([[1 - rates.MALE_BIRTHS], [rates.MALE_BIRTHS]])
    gateway = size**1.2 / (size**1.2).sum()
    entrants = mobility * np.exp(-((COHORTS / 60) ** 4)) * np.ones((2, 1))
    entrants = 1.5 * EMIGRATION * size.sum() * gateway[:, None, None] * entrants / entrants.sum()

    def leave(people: Integers, share: Floats | float) -> Integers:
        """About ``share`` of each region's people, at the ages at which people move."""
        level = share * stock.sum(axis=(1, 2)) / np.maximum((people * mobility).sum(axis=(1, 2)), 1e-9)
        return random.binomial(people, np.minimum(level[:, None, None] * mobility, 0.9))

    yield "population", START, _rows(stock, "region")
    for year in range(START, START + periods):
        births = random.poisson(stock[:, :1] * fertility * rates.fertility(AGES + 0.5) * child)
        people = np.concatenate([births.sum(axis=-1, keepdims=True), stock], axis=-1)
        people -= (deaths := random.binomial(people, -np.expm1(-mortality * hazard)))
        people -= (emigrants := leave(people, EMIGRATION))
        people -= (leavers := leave(people, pattern.flows.sum(axis=1) / size))
        immigrants = random.poisson(entrants)
        moves = _choose_destinations(leavers, pattern.flows, random)

        mothers = _rows(births, "region")
        yield "births", year, _where(mothers, (mothers["age"] >= 15) & (mothers["age"] < 50))
        for name, events in (("deaths", deaths), ("immigration", immigrants), ("emigration", emigrants)):
            early = random.binomial(events[..., 1:], 0.5)
            by_age = _close(events - np.pad(early, ((0, 0), (0, 0), (1, 0)))) + early
            yield name, year, _rows(by_age, "region")
        if concept == "movement":
            yield from ((name, year, rows) for name, rows in _register(moves, len(size), random).items())
        else:
            yield "census", year + 1, _census(moves, people)

        arrivals = _tally(people.shape, moves["destination"], moves["sex"], moves["cohort"])
        stock = _close(people + arrivals + immigrants)
        stock += random.poisson(UNRECORDED * stock) - random.binomial(stock, UNRECORDED)
        yield "population", year + 1, _rows(stock, "region")


def _choose_destinations(leavers: Integers, flows: sparse.csr_array, random: np.random.Generator) -> Columns:
    """A row for each person who moves."""
    cells = np.indices(leavers.shape, np.int16).reshape(3, -1)
    origin, sex, cohort = cells.repeat(leavers.ravel(), axis=1)
    destinations = [
        random.choice(flows.indices[first:last], count, p=flows.data[first:last] / flows.data[first:last].sum())
        for first, last, count in zip(flows.indptr[:-1], flows.indptr[1:], leavers.sum(axis=(1, 2)), strict=True)
        if count
    ]
    return {"origin": origin, "destination": np.concatenate(destinations), "sex": sex, "cohort": cohort}


def _register(moves: Columns, regions: int, random: np.random.Generator) -> dict[str, Columns]:
    """Half of a cohort's moves come before its birthday."""
    age = np.clip(moves["cohort"] - random.integers(0, 2, len(moves["cohort"]), np.int16), 0, OPEN_AGE)
    tables = {"moves": _occupied({end: moves[end] for end in ("origin", "destination")})}
    for name, end in (("departures", "origin"), ("arrivals", "destination")):
        tables[name] = _rows(_tally((regions, 2, len(AGES)), moves[end], moves["sex"], age), end)
    return tables


def _census(moves: Columns, stayers: Integers) -> Columns:
    """Survivors by where they lived a year before. Those born since are not asked."""
    migrants = {name: moves[name] for name in ("origin", "destination", "sex")}
    migrants = _occupied(migrants | {"age": np.minimum(moves["cohort"], OPEN_AGE)})
    stayed = _rows(_close(stayers), "origin")
    stayed["destination"] = stayed["origin"]
    rows = {name: np.concatenate([migrants[name], stayed[name]]) for name in migrants}
    rows = _where(rows, (rows["count"] > 0) & (rows["age"] > 0))
    return _where(rows, np.lexsort((rows["destination"], rows["origin"])))


def _close(cohorts: Integers) -> Integers:
    return np.add.reduceat(cohorts, AGES, axis=-1)


def _tally(shape: tuple[int, ...], *positions: Integers) -> Integers:
    return np.bincount(np.ravel_multi_index(positions, shape), minlength=np.prod(shape)).reshape(shape)


def _occupied(people: Columns) -> Columns:
    """A row for each cell that holds somebody."""
    shape = [int(column.max()) + 1 for column in people.values()]
    cells, count = np.unique(np.ravel_multi_index(tuple(people.values()), shape), return_counts=True)
    return dict(zip(people, np.unravel_index(cells, shape), strict=True)) | {"count": count}


def _rows(cube: Integers, place: str) -> Columns:
    return dict(zip((place, "sex", "age"), np.indices(cube.shape).reshape(3, -1), strict=True)) | {
        "count": cube.ravel()
    }


def _where(rows: Columns, chosen: np.ndarray) -> Columns:
    return {name: column[chosen] for name, column in rows.items()}


def _write_year(path: Path, year: int, columns: Columns, labels: Mapping[str, pa.Array], *, is_first: bool) -> None:
    named = {name: labels[name].take(column) if name in labels else column for name, column in columns.items()}
    table = pa.table({"year": np.full(len(columns["count"]), year)} | named)
    options = pyarrow.csv.WriteOptions(include_header=is_first, quoting_style="none", quoting_header="none")
    with path.open("wb" if is_first else "ab") as file:
        pyarrow.csv.write_csv(table, file, options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("name", choices=PATTERNS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--periods", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--concept", choices=("movement", "transition"), default="movement")
    print(write_study(**vars(parser.parse_args())))
