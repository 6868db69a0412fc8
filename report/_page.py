"""report.html: one file that needs no network."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.axes import Axes

from .. import __version__
from ..data._result_tables import table_pieces
from ..schemas._dimensions import ratio
from ..schemas._provenance import conversions_table
from ..schemas._stages import Findings
from . import _charts, _figures

_MOST_REGIONS = 30


def render_report(findings: Findings) -> str:
    study, accounts = findings.study, findings.accounts
    charts: dict[str, Markup] = {}

    def chart(name: str, rows: int, draw: Callable[[Axes], None]) -> None:
        # matplotlib escapes the labels inside the SVG.
        charts[name] = Markup(_charts.to_svg(draw, name=name, rows=rows, simulated=study.simulated))

    raw = _figures.raw_gaps(accounts) if accounts else None
    if accounts and raw is not None and raw.size:
        cells = xr.Dataset(
            {"gap": raw, "end": accounts.observed["end"].sel(year=raw["year"]).where(raw.notnull())}
        ).sum(["year", "sex"])
        cells = cells.coarsen(age=5 // accounts.step, boundary="pad", coord_func="min").reduce(np.nansum)
        cells = cells.assign_coords(age=cells["age"].astype(int))
        worst = ratio(abs(cells["gap"]).sum("age"), cells["end"].sum("age"))
        shown = _figures.extremes(worst, worst.size)[:_MOST_REGIONS]
        chart(
            "gaps",
            len(shown),
            partial(_charts.draw_gaps, share=ratio(cells["gap"], cells["end"]).sel(region=shown)),
        )

    life = _figures.life_by_birthplace(findings)
    life = life.sel(region=_figures.extremes(life["years"].mean("sex"), _MOST_REGIONS))
    chart("life", life.sizes["region"], partial(_charts.draw_life_expectancy, years=life["years"]))

    totals, regions = _figures.regional_totals(findings), []
    if findings.projection is not None:
        first, last = totals.sel(year=study.end, drop=True), totals.isel(year=-1, drop=True)
        growth = ratio(last - first, first)
        growth = growth.sel(region=_figures.extremes(growth, _MOST_REGIONS))
        chart(
            "population",
            8,
            partial(_charts.draw_population, total=totals.sum("region"), last_stock=study.end),
        )
        chart("growth", growth.size, partial(_charts.draw_growth, growth=growth))
        regions = [
            (name, *(cube.sel(region=name).item() for cube in (first, last, growth)))
            for name in growth["region"].values
        ]

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["show"] = lambda value, style: format(value, style).replace("-", "−")
    return environment.get_template("report.html").render(
        version=__version__,
        study=study,
        region_count=totals.sizes["region"],
        most_regions=_MOST_REGIONS,
        open_age=int(findings.base.population["age"].values[-1]),
        headlines=_figures.headlines(findings),
        warnings=[notice.text for notice in findings.notices if notice.level == "warning"],
        notes=[notice.text for notice in findings.notices if notice.level == "note"],
        sources=findings.sources._readings(),
        status=_figures.status_by_component(findings),
        conflicts=sorted(findings.provenance.conflicts, key=lambda conflict: -conflict.changed),
        conversions=conversions_table(accounts.flows, findings.provenance)
        if accounts and findings.provenance.conversions
        else None,
        components=_figures.component_totals(accounts) if accounts else None,
        gaps=_figures.largest_gaps(accounts) if accounts and "gaps" in charts else None,
        life=life,
        life_periods=study.life_table.periods or [study.end - study.step],
        disparity=next(table_pieces("disparity", findings.cubes["disparity"])),
        scenarios=None
        if findings.projection is None
        else findings.projection.isel(year=-1).sum(["sex", "age", "region"]).to_series(),
        backtest=findings.cubes["backtest"]["wape"].mean("base_year").dropna("horizon")
        if "backtest" in findings.cubes
        else None,
        stable=findings.tables.get("stable"),
        shares=(totals.sel(year=study.end) / totals.sel(year=study.end).sum()).to_series(),
        projected_regions=regions,
        charts=charts,
    )
