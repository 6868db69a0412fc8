"""What the sections of a study share, and the keys of its tables."""

from collections.abc import Collection
from pathlib import PurePosixPath
from typing import Annotated, Any, Literal, Self, TypeAlias
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from ._ages import INFANT_SHARE
from ._dimensions import Concept
from ._errors import did_you_mean, listing

DIMENSIONS = ("year", "region", "origin", "destination", "sex", "age", "triangle", "cohort")

Label: TypeAlias = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Labels: TypeAlias = Annotated[tuple[Label, ...], ONE_OR_MORE]
Weight: TypeAlias = Annotated[float, Field(ge=0, le=1000, strict=True)]
Year: TypeAlias = Annotated[int, Field(ge=1, le=9999, strict=True)]
Years: TypeAlias = Annotated[tuple[Year, ...], ONE_OR_MORE]


def is_address(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def file_name(path: str) -> str:
    """What a path is called in messages and in a data folder. Of an address, that is its last part."""
    return (
        PurePosixPath(unquote(urlsplit(path).path).replace("\\", "/")).name or "download" if is_address(path) else path
    )


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")


class Uncertainty(Settings):
    """How freely reconciliation may change each component. Zero fixes it."""

    population: Weight = 0.0
    births: Weight = 0.0
    deaths: Weight = 0.1
    migration: Weight = 1.0
    immigration: Weight = 3.0
    emigration: Weight = 3.0


class Table(Settings):
    """Where a table is, and how its file differs from a plain table."""

    path: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], ONE_OR_MORE, Field(min_length=1, max_length=1000)]
    sha256: Annotated[tuple[Annotated[str, Field(pattern="^[0-9a-f]{64}$")], ...], ONE_OR_MORE] = ()
    sheet: Label | None = None
    header_row: Annotated[tuple[Annotated[int, Field(ge=1)], ...], ONE_OR_MORE] = ()
    across: Labels = ()
    down: Labels = ()
    stacked: bool = False
    fill_down: Labels = ()
    constant: dict[str, Label] = {}
    sum_to_years: Literal["quarters", "months"] | None = None
    crosswalk: str | None = None
    member: str | None = None
    encoding: str | None = None
    separator: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    columns: dict[str, Label] = {}
    filter: dict[str, Labels] = {}
    exclude: dict[str, Labels] = {}
    recode: dict[str, dict[str, Label]] = {}
    sum_over: Labels = ()
    duplicates: Literal["refuse", "sum", "drop"] = "refuse"
    suppressed: dict[str, tuple[float, float]] = {}
    not_stated: dict[str, Labels] = {}
    uncertainty: Weight | None = None

    @property
    def _name(self) -> str:
        return listing(map(file_name, self.path), 2)

    @model_validator(mode="after")
    def _addresses_are_pinned(self) -> Self:
        if len(self.sha256) != len(self.path) and (self.sha256 or any(map(is_address, self.path))):
            raise ValueError(
                "an address needs the sha256 of its file, so that the study stays the same. Give one for each path"
            )
        if (self.down or len(self.header_row) > 1) and not self.across:
            raise ValueError("down and several header rows describe a wide table. Say what its columns are with across")
        return self

    def _check_dimensions(self, others: Collection[str]) -> None:
        """Keys may name popledger's own dimensions, and the ``others`` that this table has."""
        allowed = {
            "columns": (*DIMENSIONS, "count"),
            "constant": DIMENSIONS,
            "recode": DIMENSIONS,
            "not_stated": DIMENSIONS[1:6],
        }
        for key, dims in allowed.items():
            if unknown := [dim for dim in getattr(self, key) if dim not in (*dims, *others)]:
                raise ValueError(
                    f'{key} of {self._name} cannot name "{unknown[0]}".{did_you_mean(unknown[0], (*dims, *others))} '
                    f"It takes {listing((*dims, *others), 20)}"
                )

    def _uncertainty(self, role: str) -> float:
        return float(getattr(Uncertainty(), role)) if self.uncertainty is None else self.uncertainty

    @field_validator("suppressed")
    @classmethod
    def _bounds_are_ordered(cls, marks: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        for mark, (lower, upper) in marks.items():
            if not (0 <= lower <= upper and lower < float("inf")):
                raise ValueError(f'the bounds of "{mark}" must be [least, most], from 0 up, such as [1, 5]')
        return marks


class EventTable(Table):
    year_is: Literal["start", "end"] = "start"
    year_offset: float = Field(default=0.0, gt=-1, lt=1, strict=True)

    def _weights(self) -> dict[int, float]:
        """The share of each of the table's years in a year of the study, by how much later it is labelled."""
        shift, part = divmod((self.year_is == "end") - self.year_offset, 1)
        return {int(shift): 1 - part} | ({int(shift) + 1: part} if part else {})


class BirthTable(EventTable):
    mean_age: float = Field(default=30.0, ge=20, le=40)
    sex_ratio: float = Field(default=1.05, ge=0.5, le=2)


class DeathTable(EventTable):
    infant_share: float = Field(default=INFANT_SHARE, gt=0, le=1)


class InternationalTable(EventTable):
    moves_per_migrant: float | None = Field(default=None, ge=1, allow_inf_nan=False)


class MigrationTable(EventTable):
    concept: Concept
    interval: int | None = Field(default=None, ge=1, le=50, strict=True)

    def _weights(self) -> dict[int, float]:
        return {0: 1.0} if self.concept == "transition" else super()._weights()

    @model_validator(mode="before")
    @classmethod
    def _refuse_last_residence(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "last" in str(keys.get("concept")).casefold():
            raise ValueError(
                "data on the last place of residence have no interval, so they count neither the moves nor "
                "the migrants of a period. Use a register's moves or a fixed-interval census question"
            )
        return keys

    @model_validator(mode="after")
    def _keys_fit_the_concept(self) -> Self:
        if self.concept == "movement" and self.interval not in (None, 1):
            raise ValueError("moves are counted year by year. Remove interval, or change the concept")
        if self.concept == "transition" and self.year_offset:
            raise ValueError("a census is taken to be at the stocks' date. Remove year_offset")
        if self.concept == "transition" and self.interval is None:
            raise ValueError("a transition table needs its interval. Add interval = 5, or the years it spans")
        if self.concept == "transition" and self.year_is == "start" and "year_is" in self.model_fields_set:
            raise ValueError("a census's year is always the one at the end of its interval. Remove year_is")
        return self
