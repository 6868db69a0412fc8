"""Merges, splits and renames regions by a table of weights. Every total is kept."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...schemas import InputError
from ...schemas._dimensions import PAIR, PLACES
from ...schemas._notices import note
from ._grid import categorical, fold, relabel

Crosswalk: TypeAlias = Mapping[str, Mapping[str, float]]
"""For each old region, as :func:`fold` spells it, its share in each new one."""


def make_crosswalk(links: pd.DataFrame, name: str) -> Crosswalk:
    """``links`` has ``origin``, ``destination`` and a weight in ``lower``. Weights may be populations."""
    weights: dict[str, dict[str, float]] = {}
    for row, old, new, weight, most in links[[*PAIR, "lower", "upper"]].itertuples():
        if weight != most:
            raise InputError(f"{name}, row {row}: the weight is unknown.\nGive it.")
        weights.setdefault(fold(old), {})[new] = weight
    if empty := [old for old, shares in weights.items() if not sum(shares.values())]:
        raise InputError(f'{name}: the weights of "{empty[0]}" are all 0, so its counts would be lost.\nCorrect them.')
    if any(abs(sum(shares.values()) - 1) > 1e-6 for shares in weights.values()):
        note(f"{name}: the weights of each old region were scaled to sum to 1.")
    return {old: {new: w / sum(shares.values()) for new, w in shares.items() if w} for old, shares in weights.items()}


def apply_crosswalk(plain: pd.DataFrame, crosswalk: Crosswalk, name: str) -> pd.DataFrame:
    """Rows on the new regions. A region that is not in the crosswalk stays as it is."""
    ends = [dim for dim in PLACES if dim in plain]
    if all(len(shares) == 1 for shares in crosswalk.values()):
        return plain.assign(
            **{end: relabel(plain[end], lambda old: next(iter(crosswalk.get(fold(old), [old])))) for end in ends}
        )

    rows = plain.astype(dict.fromkeys(ends, object)).assign(row=plain.index)
    rows["stayed"] = rows[ends[0]] == rows[ends[-1]] if len(ends) == 2 else False
    if rows["stayed"].any():
        note(f"{name}: nobody is taken to move between the parts of a region that was split.")
    for end in ends:
        links = [(old, *link) for old in rows[end].unique() for link in crosswalk.get(fold(old), {old: 1.0}).items()]
        rows = rows.merge(pd.DataFrame(links, columns=[end, "new", "share"]), on=end)
        if end == "destination":
            # Those who stayed were shared out with their origin, and stay in that part.
            rows = rows[~rows["stayed"] | (rows["new"] == rows["origin"])] if "origin" in ends else rows
            rows["share"] = rows["share"].mask(rows["stayed"], 1.0)
        rows[["lower", "upper"]] = rows[["lower", "upper"]].mul(rows.pop("share"), axis=0)
        rows[end] = rows.pop("new")
    rows.index = pd.Index(np.asarray(rows["row"]))
    return rows.assign(**{end: categorical(rows[end].to_numpy(), rows.index).array for end in ends})[
        list(plain.columns)
    ]
