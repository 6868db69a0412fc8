"""The ``[shrinking]`` section of a study, and the tables that it adds to a result."""

from collections import Counter
from itertools import pairwise
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from ._errors import quoted
from ._settings import Labels, Settings
from ._tables import _TEXT, _WHOLE, _among, _number, _result

ShrinkingMethod: TypeAlias = Literal[
    "consolidated-regions",
    "consolidated-ages",
    "components",
    "biregional",
    "net-migration",
    "block-diagonal",
    "block-diagonal-uncompensated",
    "block-triangular",
    "block-triangular-uncompensated",
    "simon-ando",
    "simon-ando-stable",
    "cohort-components",
    "cohort-biregional",
]

LEVELS = ("total", "block", "region", "age_group", "cell", "share", "composition")
"""The levels of detail at which a shrunk model is scored."""


class ShrinkingSettings(Settings):
    """The ``[shrinking]`` section of a study.

    Attributes:
        methods: Those to compare with the full model. By default, all that the other keys allow.
        groups: The regions of each block, by its name.
        blocks: The number of blocks to search for, in place of ``groups``.
        ages: The lower bounds of the wider age groups of ``consolidated-ages``.
    """

    methods: Annotated[tuple[ShrinkingMethod, ...], Field(min_length=1)] | None = None
    groups: Annotated[dict[str, Annotated[Labels, Field(min_length=1)]], Field(min_length=1)] | None = None
    blocks: int | None = Field(default=None, ge=1, strict=True)
    ages: Annotated[tuple[Annotated[int, Field(ge=0, strict=True)], ...], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.groups and self.blocks:
            raise ValueError("groups names the blocks, and blocks asks for a search. Remove one of them")
        regions = [region for group in (self.groups or {}).values() for region in group]
        for key, labels in (("methods", self.methods or ()), ("groups", regions)):
            if repeated := [label for label, count in Counter(labels).items() if count > 1]:
                raise ValueError(f"{key} has {quoted(repeated)} more than once")
        if self.ages and (self.ages[0] or any(lower >= upper for lower, upper in pairwise(self.ages))):
            raise ValueError("ages are lower bounds that rise from 0, such as [0, 15, 65]")
        if "consolidated-ages" in (self.methods or ()) and not self.ages:
            raise ValueError('the method "consolidated-ages" needs its age groups. Add ages = [0, 15, 65] or the like')
        return self


SHRINKING_TABLES = {
    "shrinking_errors": _result(method=_TEXT, year=_WHOLE, level=_among(*LEVELS), wape=_number()),
    "shrinking_costs": _result(method=_TEXT, parts=_WHOLE, largest=_WHOLE, coefficients=_WHOLE),
    "shrinking_projection": _result(method=_TEXT, year=_WHOLE, region=_TEXT, count=_number(), share=_number()),
    "shrinking_stable": _result(
        method=_TEXT, region=_TEXT, share=_number(unknown=True), intrinsic_rate=_number(least=-np.inf, unknown=True)
    ),
    "shrinking_blocks": _result(block=_TEXT, region=_TEXT),
}
