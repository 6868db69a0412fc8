"""The ``[projection]`` section of a study."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from ._ages import OLDEST
from ._settings import ONE_OR_MORE, Label, Labels, Settings, Table, Year, Years

Abroad: TypeAlias = Literal["gross", "net-counts", "net-rates", "region", "closed"]
OpenGroup: TypeAlias = Literal["rogers", "pooled"]
Model: TypeAlias = Literal["life-table", "leslie", "markov", "additive", "multiplicative", "components"]
_Factor: TypeAlias = Annotated[float, Field(ge=0, le=1000)]
_Age: TypeAlias = Annotated[int, Field(ge=0, le=OLDEST, strict=True)]

BASELINE = "baseline"


class Change(Settings):
    """A ``factor`` on one component, in the cells that the other keys choose. One left out chooses all.

    Factors by year are joined by straight lines, from 1 at the last stock, and the last one stays.
    """

    component: Literal["fertility", "mortality", "migration", "immigration", "emigration"]
    factor: _Factor | Annotated[dict[Annotated[int, Field(ge=1, le=9999)], _Factor], Field(min_length=1)]
    region: Labels = ()
    origin: Labels = ()
    destination: Labels = ()
    sex: Labels = ()
    ages: tuple[_Age, _Age] = (0, OLDEST)
    stratum: dict[str, Labels] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _places_fit_the_component(self) -> Self:
        if self.component == "migration" and self.region:
            raise ValueError("migration changes by stream. Replace region with origin or destination")
        if self.component != "migration" and (self.origin or self.destination):
            raise ValueError(f"{self.component} has no origin or destination. Use region")
        if self.ages[0] > self.ages[1]:
            raise ValueError("ages must be [youngest, oldest]")
        return self


class _Assumptions(Settings):
    periods: Years = ()
    abroad: Abroad = "gross"
    abroad_population: float | None = Field(default=None, gt=0, le=1e11)
    change: Annotated[tuple[Change, ...], ONE_OR_MORE] = ()
    totals: Annotated[tuple[Table, ...], ONE_OR_MORE] = ()


class Scenario(_Assumptions):
    """A projection beside the baseline. It takes the baseline's keys where it has none, but not its ``totals``.

    Its changes come on top of the baseline's.
    """

    name: Annotated[Label, Field(min_length=1)]


class ProjectionSettings(_Assumptions):
    """The ``[projection]`` section of a study. Its own assumptions are those of the scenario ``"baseline"``."""

    until: Year
    scenario: Annotated[tuple[Scenario, ...], ONE_OR_MORE] = ()
    inherited: Labels = ()
    open_group: OpenGroup | None = None
    headship: Table | None = None
    compare: Annotated[tuple[Model, ...], ONE_OR_MORE] = ()

    @model_validator(mode="after")
    def _scenarios_are_whole(self) -> Self:
        names = [scenario.name for scenario in self._scenarios()]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f'two scenarios are called "{twice[0]}". Rename one. [projection] itself is "{BASELINE}"')
        for scenario in self._scenarios():
            if scenario.abroad == "region" and scenario.abroad_population is None:
                raise ValueError('abroad = "region" needs the number of people there. Add abroad_population')
            if scenario.abroad == "closed" and any(
                change.component in ("immigration", "emigration") for change in scenario.change
            ):
                raise ValueError(
                    f'"{scenario.name}" is closed to abroad, so nobody immigrates or emigrates. Remove that change'
                )
        if self.open_group == "rogers" and self._changes_mortality():
            raise ValueError('with open_group = "rogers" no change to mortality reaches the oldest. Choose "pooled"')
        return self

    def _changes_mortality(self) -> bool:
        return any(change.component == "mortality" for scenario in self._scenarios() for change in scenario.change)

    def _scenarios(self) -> list[Scenario]:
        """The baseline, and then each scenario with what it takes from the baseline."""
        baseline = Scenario(name=BASELINE, **{key: getattr(self, key) for key in _Assumptions.model_fields})
        return [baseline] + [
            baseline.model_copy(
                update={key: getattr(scenario, key) for key in {*scenario.model_fields_set, "totals"}}
                | {"change": baseline.change + scenario.change}
            )
            for scenario in self.scenario
        ]
