"""The study's ``[stable]`` section, and the tables that the stable analysis writes."""

from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from ._settings import Label, Settings, Year
from ._tables import _SEX, _TEXT, _WHOLE, _among, _number, _result

StableMethod: TypeAlias = Literal["renewal", "eigenvalue"]
_Amount: TypeAlias = Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)]

COMPONENTS = ("dominant", "spatial", "cyclical", "residual", "immigrants")
"""The parts of the analytic solution, which sum to the projection."""


class ControlTarget(Settings):
    """A number of people to reach. It is a sum over whichever of region, sex and age it leaves out."""

    year: Year
    count: _Amount
    region: Label | None = None
    sex: Literal["female", "male", "total"] | None = None
    age: int | None = Field(default=None, ge=0, strict=True)


class ControlSettings(Settings):
    """Targets, and the profile by sex and age of the migrants who are to meet them."""

    targets: tuple[ControlTarget, ...] = Field(min_length=1)
    profile: Literal["migrants", "immigrants", "population"] | dict[int, _Amount] = "migrants"

    @model_validator(mode="after")
    def _is_one_problem(self) -> Self:
        cells = [target.model_dump(exclude={"count"}, exclude_none=True) for target in self.targets]
        if len({tuple(cell) for cell in cells}) > 1:
            raise ValueError("every target must give the same of region, sex and age")
        if len({tuple(cell.values()) for cell in cells}) < len(cells):
            raise ValueError("two targets are for the same people in the same year. Keep one")
        if isinstance(self.profile, dict) and not any(self.profile.values()):
            raise ValueError("the profile needs a weight above 0 for some age, such as { 20 = 2, 25 = 1 }")
        return self


class StableSettings(Settings):
    """How the stable population is found, and which further analyses are written."""

    method: StableMethod = "renewal"
    closed: bool = True
    components_until: Year | None = None
    sensitivity: bool = False
    factorizable: bool = False
    control: ControlSettings | None = None


_SIGNED = _number(least=-np.inf)
_CELL = {"region": _TEXT, "sex": _SEX, "age": _WHOLE}
_BY_REGION = _result(region=_TEXT, share=_number(), intrinsic_rate=_SIGNED)

STABLE_TABLES = {
    "stable": _BY_REGION,
    "stable_summary": _result(measure=_TEXT, value=_SIGNED),
    "stable_ages": _result(None, **_CELL, share=_number(), reproductive_value=_number(), stable_equivalent=_number()),
    "stationary": _result(None, **_CELL, count=_number()),
    "stable_factorizable": _BY_REGION,
    "stable_roots": _result(
        root=_WHOLE,
        kind=_among(*COMPONENTS[:3]),
        real_part=_SIGNED,
        imaginary_part=_number(),
        modulus=_number(),
        annual_rate=_SIGNED,
        half_life=_number(unknown=True),
        period=_number(unknown=True),
        amplitude=_number(),
    ),
    "stable_components": _result(None, year=_WHOLE, **_CELL, **dict.fromkeys(COMPONENTS, _SIGNED)),
    "stable_sensitivity": _result(
        block=_among("survival", "fertility", "staying"),
        sex=_SEX,
        age=_WHOLE,
        origin=_TEXT,
        destination=_TEXT,
        sensitivity=_number(),
        elasticity=_number(),
    ),
    "control": _result(None, year=_WHOLE, **_CELL, added=_SIGNED, count=_number()),
}
