"""``popledger lifetable``: from a file of rates, probabilities or histories to a folder of tables."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr

from ..data._history_tables import holds_histories, read_histories
from ..data._life_table_folder import check_folder, write_folder
from ..data._reader._grid import fold
from ..data._state_files import DEAD, StateFile, open_state_file
from ..data._state_tables import Measure, StateTable, read_death_rates, read_matrices
from ..data._state_values import (
    as_death_rate,
    as_migration_rate,
    as_open_years,
    as_probability,
    gives_deaths,
    shows_probabilities,
)
from ..lifetables import life_table_from_probabilities, life_table_from_rates
from ..lifetables._histories import rates_from_histories
from ..lifetables._standardise import on_labels_of, standardise_death_rates
from ..schemas import InputError, collect_notices
from ..schemas._ages import OLDEST
from ..schemas._dimensions import name_cells
from ..schemas._errors import did_you_mean, listing, quoted
from ..schemas._notices import note, warn
from ._console import print_notices
from ._lifetable_results import result_tables, summary
from ._tidy import _pairs

_OF_RATES = ("method", "substeps", "infant_share", "death_rates")
_FLAGS = {
    "rates": _OF_RATES,
    "probabilities": ("open_years",),
    "histories": (*_OF_RATES, "standard", "ages", "period", "by", "states"),
}
"""The options that only some kinds of table take."""

_MEASURES: dict[str, Measure] = {"rates": "rate", "probabilities": "probability"}
_NEGLIGIBLE_YEARS = 0.005


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command's arguments. ``None`` is one that was not given."""

    table: Path
    out: Path
    kind: str | None
    born: str | None
    radix: float
    method: str | None
    person_years: str | None
    substeps: int | None
    infant_share: str | None
    open_years: Path | None
    death_rates: Path | None
    standard: Path | None
    ages: str | None
    period: tuple[str, str] | None
    by: Sequence[str] | None
    states: Sequence[str] | None
    dead: str | None
    column: Sequence[str] | None
    sheet: str | None
    encoding: str | None
    decimal: str | None

    def given(self, *names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) not in (None, [], ())}


@dataclass
class _Files:
    """Opens the command's files, and keeps the checksum of each."""

    options: Options
    checksums: dict[str, str] = field(default_factory=dict)

    def open(self, path: Path, *, main: bool = False) -> StateFile:
        keys = self.options.given("encoding", "decimal", *["sheet"] * main)
        columns = dict(_pairs(self.options.column or (), "--column")) if main else None
        try:
            file = open_state_file(path, keys, columns=columns, dead=self.options.dead)
        except InputError as error:
            fix = r"Choose one with --sheet \1." if main else "Save the table as a file of its own."
            raise InputError(
                *(re.sub(r"Choose one with sheet = (.*)\.", fix, text) for text in error.problems)
            ) from None
        self.checksums[file.name] = file.sha256
        return file

    def death_rate(self, path: Path, like: xr.DataArray) -> xr.DataArray:
        """A file's death rates, once it is sure that they can serve the ages, states and groups of ``like``."""
        rate = as_death_rate(read_death_rates(self.open(path), like["region"].values.tolist()))
        for dim in (dim for dim in rate.dims if dim not in ("age", "region")):
            if dim in like.dims:
                rate = rate.isel({dim: rate[dim].isin(like[dim].values)})
            elif rate.sizes[dim] == 1:
                note(f"{path}: its rates are all of {dim} {rate[dim].item()}, and were used for everybody.")
                rate = rate.squeeze(dim, drop=True)
            else:
                raise InputError(
                    f"{path}: is by {dim}, but the life table is not.\n"
                    f"Keep the rows of one {dim} or, for histories, add --by {dim}."
                )
        on_labels_of(like, rate, str(path))
        if lacking := [dim for dim in like.dims if dim not in (*rate.dims, "region")]:
            warn(f"{path}: is not by {listing(lacking)}, so the same rates serve all.")
        if len(rate["age"].values[rate["age"].values > like["age"].values[0]]) < like.sizes["age"] - 1:
            note(f"{path}: has wider age groups than the life table, and each rate serves all the ages in its group.")
        return rate


def write_life_table(options: Options) -> None:
    if options.kind not in (None, *_FLAGS):
        raise InputError(f'--kind cannot be "{options.kind}".\nChoose {quoted(_FLAGS)}.')
    if not 0 < options.radix < 1e15:
        raise InputError(f"--radix cannot be {options.radix:g}.\nGive a number of people, such as 100000.")
    check_folder(options.out, options.given("table", "open_years", "death_rates", "standard").values())
    files = _Files(options)
    with collect_notices() as notices:
        try:
            kind, table, counts = _build(options, files)
            born = _born(options, table)
            if counts is not None:
                _warn_of_stand_ins(table, born, counts["exposure"])
            tables = list(result_tables(table, born, counts))
        except InputError as error:
            raise InputError(*(_reworded(problem, options) for problem in error.problems)) from None
        finally:
            notices[:] = [replace(notice, text=_reworded(notice.text, options)) for notice in notices]
            print_notices(notices)

    settings = options.given(*asdict(options)) | {"kind": kind, "method": table.attrs["method"]}
    about = {"options": settings, "inputs": files.checksums, "notices": [asdict(notice) for notice in notices]}
    written = write_folder(tables, about, options.out)
    method = "" if kind == "probabilities" else f"the {table.attrs['method']} method and "
    print(f"{options.table}: read as {kind}, with {method}{table.attrs['person_years']} person-years")
    print(*summary(table, born), f"Wrote {len(written)} tables to {options.out}.", sep="\n")


def _reworded(text: str, options: Options) -> str:
    """A library's message in the words of the command, with files for arguments and flags for keys."""
    names = dict.fromkeys(("histories", "probability", "migration_rate", "deaths"), options.table) | {
        "death_rate": options.death_rates or options.table,
        "standard": options.standard,
        "open_years": options.open_years,
    }
    text = re.sub(r"^\w+(?=:|, row \d+, person)", lambda name: str(names.get(name[0]) or name[0]), text)
    text = re.sub(r"^(ages|period|by|method|substeps|person_years|infant_share|radix)(?=:| cannot| must)", _flag, text)
    text = re.sub(r'\b(decimal|encoding) = ("[^"]*")', r"--\1 \2", text)
    text = re.sub(r"Add it to recode\.\w+, or correct", "Correct", re.sub(r"(?<=[Ss]et )encoding", "--encoding", text))
    text = text.replace("list it in states", "list every state with --state")
    return text.replace("Give the expectancies of the open group.", "Give the expectancies there with --open-years.")


def _flag(name: re.Match[str] | str) -> str:
    return "--" + (name if isinstance(name, str) else name[0]).replace("_", "-").replace("states", "state")


def _build(options: Options, files: _Files) -> tuple[str, xr.Dataset, xr.Dataset | None]:
    """The kind of table that was read, the life table and, from histories, the counts behind its rates."""
    file = files.open(options.table, main=True)
    if options.kind == "histories" or (options.kind is None and holds_histories(file)):
        _refuse_other_flags(options, "histories")
        counts = _count_histories(options, file)
        death_rate = _death_rate_of_histories(options, files, counts)
        return "histories", _from_rates(options, death_rate, counts["migration_rate"]), counts

    read = read_matrices(file, [_MEASURES[options.kind]] if options.kind else [*_MEASURES.values()])
    kind = options.kind or _recognised(read)
    _refuse_other_flags(options, kind)
    if kind == "probabilities":
        probability, closing = as_probability(read), None
        if options.open_years:
            closing = as_open_years(read_matrices(files.open(options.open_years), ["years"]), read)
            closing = _closing_for(probability, closing, options.open_years)
        return kind, life_table_from_probabilities(probability, closing, **options.given("person_years", "radix")), None

    migration_rate = as_migration_rate(read)
    if gives_deaths(read) == bool(options.death_rates):
        raise InputError(
            f"{file.name}: has death rates, and so has {options.death_rates}.\nGive only one of them."
            if options.death_rates
            else f'{file.name}: has no death rates.\nAdd "{DEAD}" as a destination, or give them with --death-rates.'
        )
    if options.death_rates:
        like = migration_rate.sum("destination").rename(origin="region")
        death_rate = _given_death_rate(files, options.death_rates, like)
    else:
        death_rate = as_death_rate(read)
    return kind, _from_rates(options, death_rate, migration_rate), None


def _recognised(read: StateTable) -> str:
    if read.measure is None and not shows_probabilities(read):
        raise InputError(
            f"{read.name}: does not show whether it holds rates or probabilities.\n"
            "Say so with --kind rates or --kind probabilities."
        )
    return "rates" if read.measure == "rate" else "probabilities"


def _refuse_other_flags(options: Options, kind: str) -> None:
    if others := options.given(*sorted({name for names in _FLAGS.values() for name in names} - set(_FLAGS[kind]))):
        raise InputError(
            f"{options.table}: holds {kind}, which have no use for {listing(map(_flag, others))}.\nLeave that out."
        )


def _closing_for(probability: xr.DataArray, closing: xr.DataArray, path: Path) -> xr.DataArray:
    if extra := [dim for dim in closing.dims if dim not in probability.dims]:
        raise InputError(f"{path}: is by {listing(extra)}, but the probabilities are not.\nMake them alike.")
    if lacking := [dim for dim in probability.dims if dim not in closing.dims]:
        warn(f"{path}: is not by {listing(lacking)}, so the same years serve all.")
    spelt = {fold(state): state for state in probability["origin"].values}
    states = [spelt.get(fold(state), state) for state in closing["origin"].values]
    return closing.assign_coords(origin=states, destination=states)


def _from_rates(options: Options, death_rate: xr.DataArray, migration_rate: xr.DataArray) -> xr.Dataset:
    settings = options.given("method", "person_years", "substeps", "radix")
    if options.infant_share is not None:
        try:
            settings["infant_share"] = None if fold(options.infant_share) == "none" else float(options.infant_share)
        except ValueError:
            raise InputError(f'--infant-share cannot be "{options.infant_share}".\nGive a share, or none.') from None
    elif (ages := death_rate["age"].values)[0] == 0 and len(ages) > 1 and ages[1] > 5:
        # The usual share is that of ages 0 to 4. Of a much wider group it would be a guess.
        settings["infant_share"] = None
        note(f"The first age group ends at {ages[1]}, so its deaths were not placed early. --infant-share does that.")
    return life_table_from_rates(death_rate, migration_rate, **settings)


def _given_death_rate(files: _Files, path: Path, like: xr.DataArray) -> xr.DataArray:
    rate = files.death_rate(path, like)
    if "region" not in rate.dims:
        note(f"{path}: is not by state, so all states have the same death rates.")
    return on_labels_of(like, rate, str(path)).broadcast_like(like)


def _count_histories(options: Options, file: StateFile) -> xr.Dataset:
    if options.ages is None:
        raise InputError(f"{file.name}: holds histories, which need age groups.\nGive them, as --ages 0,15,20,...,85.")
    ages = _parse_ages(options.ages)
    histories, by = read_histories(file, options.by or (), options.states or ())
    states = options.states or None
    return rates_from_histories(histories, ages=ages, period=options.period, by=by, states=states, stand_in=True)


def _parse_ages(text: str) -> list[int]:
    """
    >>> _parse_ages("0,1,5,10,...,25+")
    [0, 1, 5, 10, 15, 20, 25]
    """
    ages, continues = list[int](), False
    for part in re.split(r"[,;\s]+", text.strip().removesuffix("+")):
        if part in ("...", "…") and len(ages) > 1 and ages[-1] > ages[-2]:
            continues = True
        elif (
            part.isdecimal()
            and int(part) <= OLDEST
            and not (continues and (int(part) - ages[-1]) % (ages[-1] - ages[-2]))
        ):
            if continues:
                ages += range(2 * ages[-1] - ages[-2], int(part), ages[-1] - ages[-2])
            ages, continues = [*ages, int(part)], False
        else:
            break
    else:
        if not continues:
            return ages
    raise InputError(
        f'--ages cannot be "{text}".\nList where the groups start. In 0,15,20,...,85 the dots go on in fives.'
    )


def _death_rate_of_histories(options: Options, files: _Files, counts: xr.Dataset) -> xr.DataArray:
    exposure, own = counts["exposure"], counts["death_rate"]
    if options.death_rates and counts["deaths"].any():
        note(f"{options.table}: its deaths only end the time at risk. The death rates are from {options.death_rates}.")
    if not options.death_rates and own.isnull().all():
        raise InputError(
            f"{options.table}: holds no deaths.\n"
            "Give death rates with --death-rates TABLE or, if death has a label of its own, name it with --dead."
        )
    if not options.death_rates and (unknown := own.isnull().all("region")).any():
        raise InputError(
            f"{options.table}: nobody is observed at {name_cells(unknown)}, so there is no death rate.\n"
            "Change --ages, or give death rates with --death-rates TABLE."
        )
    if not options.standard:
        return _given_death_rate(files, options.death_rates, exposure) if options.death_rates else own

    standard = files.death_rate(options.standard, exposure)
    if "region" not in standard.dims:
        raise InputError(f"{options.standard}: is not by state, as a standard must be.\nAdd a column of states.")
    if not options.death_rates:
        return standardise_death_rates(standard, exposure, counts["deaths"].sum("region"))
    return standardise_death_rates(standard, exposure, death_rate=files.death_rate(options.death_rates, exposure))


def _born(options: Options, table: xr.Dataset) -> list[str]:
    states: list[str] = table["origin"].values.tolist()
    if options.born is None:
        return states
    if not (found := [state for state in states if fold(state) == fold(options.born)]):
        raise InputError(
            f'--born: {options.table} has no state "{options.born}".{did_you_mean(options.born, states)}\n'
            f"Choose from {quoted(states, 12)}."
        )
    return found


def _warn_of_stand_ins(table: xr.Dataset, born: Sequence[str], exposure: xr.DataArray) -> None:
    """A state that nobody was seen in at an age matters only if the table's cohort lives there."""
    cohorts = table[["person_years", "survivors"]].sel(origin=list(born))
    years = cohorts["person_years"] / cohorts["survivors"].isel(age=0, drop=True).sum("destination")
    unseen = years.rename(destination="region").where(exposure == 0, 0.0)
    if (most := float(unseen.sum(["age", "region"]).max())) > _NEGLIGIBLE_YEARS:
        warn(
            f"histories: up to {most:.2f} years of a life are lived where nobody was observed, with no moves out: "
            f"{name_cells(unseen.max('origin') > 0)}. Use wider --ages{', or choose --born' * (len(born) > 1)}."
        )
