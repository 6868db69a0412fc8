"""The rates of the second stage, from tabulation B and from a survey (Frey 1983, section 3.3)."""

from collections.abc import Mapping, Sequence

import xarray as xr

from ...schemas import InputError
from ...schemas._cubes import CubeSchema, cube_schema, has_variables, is_kind, is_labelled
from ...schemas._dimensions import ABROAD, PAIR, declare, match_labels, name_cells, place_labels, text_labels
from ...schemas._errors import did_you_mean, quoted
from ...schemas._flows import as_diagonal, off_diagonal, on_diagonal
from ...schemas._notices import note, warn
from ...schemas._subregion_settings import ELSEWHERE, SAME_DWELLING, check_subregions
from .._operator import BLOCKS, CELL, GrowthOperator
from ._exchange import check_operator
from ._groups import MANY, by_cohort, shares, source_of, within

_DIMS = {"incidence": CELL, "propensity": BLOCKS, "in_migrant_share": CELL, "immigrant_share": CELL}
_GROUP = ["sex", "age"]


def mobility_rates(
    operator: GrowthOperator,
    tabulation_b: xr.DataArray,
    subregions: Mapping[str, Sequence[str]],
    *,
    dwellings: bool = True,
) -> xr.Dataset:
    """Who moves within a region and where to, and where those from outside it settle.

    Args:
        operator: Of the regions. It gives the step, the sexes and the ages.
        tabulation_b: Transitions over one step, whose ``destination`` is a subregion. The ``origin`` is
            ``"same dwelling"``, the subregion of a mover's old dwelling, ``"elsewhere"`` or the name of any place in
            another region, or ``"abroad"``. It may be by ``sex``, and by ``age`` at the census in groups of its own.
        subregions: Those of each region that is divided.
        dwellings: False if the table does not tell who kept their dwelling, and has them on its diagonal. Everybody
            then counts as a mover, which gives the same projection.

    Returns:
        By ``sex``, ``age`` at the start and subregion (``region``, whose coordinate ``parent`` is its region): the
        ``incidence`` i of moving among those who stay in the region, and the subregion's ``in_migrant_share`` and
        ``immigrant_share`` of those who enter it. By ``origin`` and ``destination``, the movers' ``propensity`` p.
    """
    check_operator(operator)
    check_subregions(subregions, operator.regions, "subregions")
    name, pairs = source_of(tabulation_b, "tabulation_b"), [(r, part) for r in subregions for part in subregions[r]]
    if not pairs:
        raise InputError("subregions: is empty. Give the subregions of at least one region.")
    owners, parts = map(text_labels, zip(*pairs, strict=True))
    parents = xr.DataArray(owners, {"region": parts})
    counts = by_cohort(tabulation_b, operator._labels, name, step=operator.step)
    stayers, movers, in_migrants, immigrants = _streams(counts, parents, operator.regions, name)
    divided = within(xr.ones_like(parents, float), parents) > 1
    moving = movers.sum("destination").rename(origin="region")
    _check_stayers(stayers, movers, divided, name, dwellings)

    by_origin = divided.rename(region="origin")
    propensity = shares(movers, movers.sum("destination"), name, "movers", by_origin)
    internal, external = (
        shares(cube, within(cube, parents), name, people, divided)
        for cube, people in ((in_migrants, "in-migrants"), (immigrants, "immigrants"))
    )
    streams = off_diagonal(operator.survival.any(_GROUP)).drop_sel(origin=ABROAD, errors="ignore")
    entered = {
        ELSEWHERE: streams.any("origin").sel(destination=owners).values,
        ABROAD: (operator.immigrants.any(_GROUP).sel(region=owners).values) | (ABROAD in operator.regions),
    }
    for origin, share, other in ((ELSEWHERE, internal, external), (ABROAD, external, internal)):
        if (lacking := share.isnull().any(_GROUP) & divided & entered[origin]).any():
            fault = f'{name}: has nobody from "{origin}" in {quoted(dict.fromkeys(owners[lacking.values]))}'
            if origin == ELSEWHERE or (lacking & other.isnull().any(_GROUP)).any():
                raise InputError(f"{fault}, so those who arrive cannot be placed.\nAdd rows with that origin.")
            note(f"{fault}, so immigrants settle as in-migrants do.")
    # A region that nobody enters needs no shares, and is given those of its people.
    residents = (stayers + moving).sum(_GROUP).where(divided, 1.0)
    unused = residents / within(residents, parents)
    rates = {
        "incidence": shares(moving, stayers + moving, name, "residents", divided).fillna(0.0),
        "propensity": propensity.fillna(as_diagonal(xr.ones_like(parents, float))),
        "in_migrant_share": internal.fillna(unused),
        "immigrant_share": external.fillna(internal).fillna(unused),
    }
    return declare(xr.Dataset(rates, {"parent": parents}), interval=operator.step, age_at="start")


def _check_stayers(
    stayers: xr.DataArray, movers: xr.DataArray, divided: xr.DataArray, name: str, dwellings: bool
) -> None:
    """Without those who stayed, a table of movers would be read as one in which everybody moves."""
    if not dwellings and stayers.any():
        raise InputError(f'{name}: has people in the "{SAME_DWELLING}".\nRemove dwellings = false.')
    kept = stayers if dwellings else on_diagonal(movers)
    people = stayers + movers.sum("destination").rename(origin="region")
    if (lacking := divided & (kept == 0) & ((people >= MANY) | (kept.sum(_GROUP) == 0))).any():
        origin = f'"{SAME_DWELLING}"' if dwellings else "the same subregion"
        other = " If the table's diagonal holds them, set dwellings = false." * dwellings
        raise InputError(
            f"{name}: has nobody whose origin is {origin} at {name_cells(lacking.rename(region='subregion'))}.\n"
            f"Add those who did not move.{other}"
        )
    if movers.any() and not on_diagonal(movers).any():
        warn(f"{name}: has nobody who moved within a subregion. If they were left out, mobility is overstated.")


def update_mobility(operator: GrowthOperator, rates: xr.Dataset, survey: xr.DataArray) -> xr.Dataset:
    """The rates with a later survey's in their place, wherever it has people (Frey 1983, section 4.2).

    A survey of movers gives the propensities and shares, and may span any interval. One that also counts those in
    the same dwelling, over one step, gives the incidence too.

    Args:
        operator: Of the regions.
        rates: From :func:`mobility_rates`.
        survey: Like tabulation B, for some or all of its regions and ages. Its diagonal holds only movers.
    """
    rates, name = check_rates(operator, rates), source_of(survey, "survey")
    parents, rates = rates["parent"].reset_coords(drop=True), rates.drop_vars("parent")
    counts = by_cohort(survey, operator._labels, name, step=None, partial=True)
    stayers, movers, in_migrants, immigrants = _streams(counts, parents, operator.regions, name)
    moving, arriving = movers.sum("destination").rename(origin="region"), movers.sum("origin")
    found = (arriving.rename(destination="region") + in_migrants + immigrants).sum(_GROUP)
    covered = within(found, parents) > 0
    if not covered.any():
        raise InputError(f"{name}: has no movers into any subregion.\nCheck its destinations.")
    if (unknown := covered & (rates["incidence"] == 1).all(_GROUP)).any():
        raise InputError(
            f"{name}: says where movers go, but the rates do not say how many move in {name_cells(unknown)}.\n"
            "Make them from a tabulation that tells who is in the same dwelling."
        )
    near = (on_diagonal(rates["propensity"]) * rates["incidence"]).where(covered, 0.0)
    if movers.any() and bool(on_diagonal(movers).any()) != bool(near.any()):
        raise InputError(
            f"{name}: it and tabulation B differ in whether they count moves within a subregion.\n"
            "Give both those movers, with the subregion as origin and destination."
        )
    if (absent := covered & (found == 0)).any():
        warn(f"{name}: has nobody who moved into {quoted(parents['region'].values[absent])}, so nobody will.")

    counted = {
        "propensity": (movers, movers.sum("destination")),
        "in_migrant_share": (in_migrants, within(in_migrants, parents)),
        "immigrant_share": (immigrants, within(immigrants, parents)),
    }
    if stayers.any() and survey.attrs["interval"] == operator.step:
        counted["incidence"] = (moving, (stayers + moving).where(stayers > 0, 0.0))
    elif stayers.any():
        note(f"{name}: does not span one step, so it updates where movers go, but not how many move.")
    for rate, (part, whole) in counted.items():
        rates[rate] = (part / whole.where(whole > 0)).fillna(rates[rate])
        if (kept := (whole == 0) & (covered if "region" in whole.dims else covered.rename(region="origin"))).any():
            note(f"{name}: has nobody to update the {rate} at {name_cells(kept)}, so the earlier one is kept.")
    return declare(rates.assign_coords(parent=parents), **rates.attrs)


def _streams(
    counts: xr.DataArray, parents: xr.DataArray, regions: Sequence[str], name: str
) -> tuple[xr.DataArray, ...]:
    """A tabulation as those in the same dwelling, movers within their region, in-migrants and immigrants."""
    parts = list(parents["region"].values)
    owner = {region: region for region in regions} | parents.to_series().to_dict()
    known = [*map(str, owner), SAME_DWELLING, ELSEWHERE, ABROAD]
    for end in PAIR:
        if strange := [label for label in counts[end].values if label not in known]:
            raise InputError(
                f'{name}: {end} "{strange[0]}" is no subregion or region.{did_you_mean(strange[0], known)}\n'
                f'Correct it. Another origin must be "{SAME_DWELLING}", "{ELSEWHERE}" or "{ABROAD}".'
            )
    if SAME_DWELLING in counts["destination"]:
        raise InputError(f'{name}: "{SAME_DWELLING}" is a destination, but must be an origin.\nCheck which is which.')
    if outside := [label for label in counts["destination"].values if label not in parts]:
        note(f"{name}: those who live in {quoted(outside)} were not used, because that is no subregion.")

    counts = counts.reindex(destination=parents["region"].values, fill_value=0.0)
    origins = xr.DataArray(text_labels([owner.get(label, label) for label in counts["origin"].values]), dims="origin")
    local = origins == parents.rename(region="destination")
    if (vague := counts.any(_GROUP) & local & ~counts["origin"].isin(parts)).any():
        raise InputError(
            f"{name}: at {name_cells(vague)}, the origin is the region itself.\n"
            f'Give its subregion, or "not stated"; leave it out if it is a total.'
        )
    same, abroad = origins == SAME_DWELLING, origins == ABROAD
    stayers, in_migrants, immigrants = (
        counts.where(rows, 0.0).sum("origin").rename(destination="region")
        for rows in (same, ~(local | same | abroad), abroad)
    )
    movers = counts.where(local, 0.0).reindex(origin=parents["region"].values, fill_value=0.0)
    return stayers, movers, in_migrants, immigrants


def check_rates(operator: GrowthOperator, rates: xr.Dataset) -> xr.Dataset:
    """A caller's rates, validated, with their dimensions and labels in the operator's order."""
    check_operator(operator)
    kind: dict[str, object] = {"interval": operator.step, "age_at": "start"}
    CubeSchema((has_variables(_DIMS), is_labelled, is_kind(kind)), ()).validate(rates, "rates")
    for name, dims in _DIMS.items():
        cube_schema(*dims, only=True).validate(rates[name], name)
    if "parent" not in rates.coords or rates["parent"].dims != ("region",):
        raise InputError("rates: do not say whose each subregion is. Give its region as the coordinate parent.")
    parents, parts = rates["parent"].values, rates["region"].values
    check_subregions({region: list(parts[parents == region]) for region in parents}, operator.regions, "rates")
    rates = declare(match_labels(rates[list(_DIMS)], operator._labels | place_labels(parts), "rates"), **kind)
    faults = {
        "incidence is above 1": rates["incidence"] > 1,
        "propensity leaves the region": rates["propensity"] * (parents[:, None] != parents) > 0,
        "propensity does not sum to 1": abs(rates["propensity"].sum("destination") - 1) > 1e-12,
    } | {
        f"{name} does not sum to 1 over the region": abs(within(rates[name], rates["parent"]) - 1) > 1e-12
        for name in ("in_migrant_share", "immigrant_share")
    }
    if found := [f"rates: {fault} at {name_cells(cells)}." for fault, cells in faults.items() if cells.any()]:
        raise InputError(*found)
    return rates
