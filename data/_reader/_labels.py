"""From the labels in a file to those of the cubes."""

import re
from collections.abc import Callable, Collection, Mapping
from functools import cached_property

from ...schemas._ages import age_label, age_made_a_date, parse_age
from ...schemas._dimensions import ABROAD, NOT_STATED, PLACES, TRIANGLES
from ...schemas._errors import did_you_mean
from ...schemas._notices import note
from ...schemas._settings import Table
from ._grid import fold
from ._request import Request

TOTAL = "total"

_TOTALS = re.compile(
    r"(grand )?totals?|all|total,? .*|_t|both( sexes)?|persons"
    r"|all (ages|regions|areas|persons|people|origins|destinations)"
)
_SEXES = {
    "female": "female females f woman women girl girls w",
    "male": "male males m man men boy boys",
    TOTAL: "t p",
}
_PARTS = {
    "quarters": re.compile(r"[TQK][1-4] ?\d{4}|\d{4}[-. ]*(?:[TQK][1-4]|[1-4]/4)", re.IGNORECASE),
    "months": re.compile(r"\d{4}[- ]?M\d\d|[a-z]{3,9}[- ]\d{4}", re.IGNORECASE),
}
_OPEN_AGE = re.compile(r"y_open|open[- ]ended( age)?( class| group)?")
_OPEN = "open"
_YEAR = re.compile(r"(\d{4})(?:[.,]0+)?")


def is_total(label: str) -> bool:
    return bool(_TOTALS.fullmatch(fold(label)))


def start_open_age(labels: Mapping[str, str], name: str) -> dict[str, str]:
    """Give an open group that does not say where it starts the end of the oldest other one."""
    if _OPEN not in labels.values():
        return dict(labels)
    ends = [group.end or group.start + 1 for label in labels.values() if (group := parse_age(label))]
    start = f"{max((int(end) for end in ends if end != float('inf')), default=0)}+"
    note(f'{name}: the open age group was read as "{start}".')
    return {label: start if age == _OPEN else age for label, age in labels.items()}


class Labeller:
    """Gives each label of one table its plain form: recoded, then not stated, a total or a real label.

    A method raises ValueError, with the cause and the fix, for a label that it cannot place.
    """

    def __init__(self, table: Table, request: Request, crosswalk: Collection[str]) -> None:
        self._crosswalk = crosswalk
        self._table, self._request, self._section = table, request, request.section
        self._regions = {fold(region): region for region in request.regions or ()}
        self._others: dict[tuple[str, str], str] = {}
        self._recodes: Mapping[str, Mapping[str, str]] = {
            dim: {fold(old): new for old, new in changes.items()} for dim, changes in table.recode.items()
        }
        self._not_stated: Mapping[str, set[str]] = {
            dim: set(map(fold, labels)) for dim, labels in table.not_stated.items()
        }

    def plain(self, dim: str, label: str) -> str:
        """Recodes and not-stated labels that are given for ``region`` serve both ends of a flow too."""
        keys = (dim, "region") if dim in ("origin", "destination") else (dim,)
        recoded = next(
            (self._recodes[key][fold(label)] for key in keys if fold(label) in self._recodes.get(key, ())),
            label,
        )
        usual = {NOT_STATED, "not_stated", *("unknown", "unk") * (dim in ("age", "sex"))}
        unstated = usual.union(*(self._not_stated.get(key, ()) for key in keys))
        readers: dict[str, Callable[[str, str], str]] = {
            "year": self._year,
            "cohort": self._year,
            "triangle": self._triangle,
            "sex": self._sex,
            "age": self._age,
        }
        if dim not in ("year", "cohort", "triangle"):
            if fold(recoded) in unstated or fold(label) in unstated:
                return NOT_STATED
            if not recoded and not self._section:
                raise ValueError(f'the {dim} is empty.\nFill it in, or write "{NOT_STATED}".')
            if not recoded:
                raise ValueError(
                    f'the {dim} is empty.\nFill it in or, if it means not stated, add {dim} = "" under '
                    f"[{self._section}.not_stated]."
                )
        if is_total(recoded):
            return TOTAL
        if known := self._request.strata.get(dim):
            if same := [label for label in known if fold(label) == fold(recoded)]:
                return same[0]
            raise self._unknown(dim, label, f"is not in {self._request.regions_from}.{did_you_mean(label, known)}")
        if dim not in (*readers, *PLACES):
            return self._others.setdefault((dim, fold(recoded)), recoded)
        if dim in PLACES and fold(recoded) in self._crosswalk:
            return self._others.setdefault(("region", fold(recoded)), recoded)
        return readers.get(dim, self._region)(dim, recoded)

    def new_region(self, dim: str, label: str) -> str:
        """Match a region that the crosswalk gave."""
        return label if label == NOT_STATED else self._region(dim, label)

    def _unknown(self, dim: str, label: str, cause: str) -> ValueError:
        fix = f"Add it {'under' if self._section else 'to'} {self._request.key(f'recode.{dim}')}, or correct the file."
        accents = " If its accents are wrong, set encoding." * (not label.isascii())
        return ValueError(f'{dim} "{label}" {cause}\n{fix}{accents}')

    def _year(self, dim: str, label: str) -> str:
        if match := _YEAR.fullmatch(label):
            return match[1]
        if self._table.sum_to_years and len(years := re.findall(r"(?<!\d)\d{4}(?=\D|\d\d$|$)", label)) == 1:
            return str(years[0])
        if date := re.fullmatch(r"(\d{4})-\d\d-\d\d", label):
            return date[1]
        for parts, pattern in _PARTS.items():
            if pattern.fullmatch(label):
                raise ValueError(f'{dim} "{label}" is part of a year.\nAdd sum_to_years = "{parts}".')
        raise self._unknown(dim, label, "is not a year of four digits.")

    def _triangle(self, dim: str, label: str) -> str:
        for triangle in TRIANGLES:
            if fold(label) in (triangle, triangle[0], f"t{triangle[0]}"):
                return triangle
        raise self._unknown(dim, label, "is neither lower nor upper.")

    def _sex(self, dim: str, label: str) -> str:
        for sex, spellings in _SEXES.items():
            if fold(label) in spellings.split():
                return sex
        raise self._unknown(dim, label, "is not female, male or total.")

    def _age(self, dim: str, label: str) -> str:
        if _OPEN_AGE.fullmatch(fold(label)):
            return _OPEN
        group = parse_age(label)
        if group is None:
            raise self._unknown(dim, label, "is not an age, such as 7, 5-9 or 85+.")
        if group.end is None:
            return str(group.start)
        if age_made_a_date(label):
            note(
                f'{self._table._name}: the age "{label}" was read as {age_label(group.start, group.end)}, which a '
                "spreadsheet made a date."
            )
        return f"{group.start}+" if group.end == float("inf") else f"{group.start}-{int(group.end) - 1}"

    def _region(self, dim: str, label: str) -> str:
        if fold(label) == ABROAD:
            if dim == "region":
                raise ValueError(
                    f'region "{label}" is the rest of the world, which this table cannot hold.\n'
                    f"Leave it out under [{self._section}.exclude], or rename it under [{self._section}.recode.region]."
                )
            return ABROAD
        if self._request.regions is None:
            return self._regions.setdefault(fold(label), label)
        if fold(label) in self._regions:
            return self._regions[fold(label)]
        if fold(label) in map(fold, self._request.excluded):
            raise ValueError(
                f'{dim} "{label}" was left out of the population.\nLeave it out{self._request.under("exclude")} too.'
            )
        if label.isdecimal() and len(same := self._codes.get(int(label), [])) == 1:
            note(
                f"{self._table._name}: region codes were matched to those of {self._request.regions_from} without "
                "their "
                "leading zeros."
            )
            return same[0]
        raise self._unknown(
            dim, label, f"is not in {self._request.regions_from}.{did_you_mean(label, self._regions.values())}"
        )

    @cached_property
    def _codes(self) -> dict[int, list[str]]:
        codes: dict[int, list[str]] = {}
        for region in filter(str.isdecimal, self._regions.values()):
            codes.setdefault(int(region), []).append(region)
        return codes
