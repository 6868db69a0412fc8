"""Margins that disagree, however much, made to agree by their uncertainty."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ._agreement import bring_to_agree, release_zeros
from ._layout import make_layout
from ._targets import Margin


def weigh_margins(
    margins: Sequence[Margin], uncertainties: Sequence[float], prior: Sequence[xr.DataArray]
) -> list[Margin]:
    """Hard margins that share their sums, each moved in proportion to its uncertainty.

    This is the limit of soft margins as the prior's weight vanishes. They must cover the table's ages, and be
    grouped by nothing else.
    """
    layout = make_layout(prior, margins)
    targets = [layout.target(margin, margin.name or "margin") for margin in margins]
    release_zeros(layout.space, targets, uncertainties)
    bring_to_agree(layout.space, targets, uncertainties)
    weighed = []
    for margin, target in zip(margins, targets, strict=True):
        lower, upper = (
            xr.DataArray(bound, target.labels, list(target.labels)) for bound in (target.lower, target.upper)
        )
        weighed.append(replace(margin, count=lower.where(np.equal(lower, upper)), bounds=(lower, upper)))
    return weighed
