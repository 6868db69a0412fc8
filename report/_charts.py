"""Charts as inline SVG. Their colours, from Okabe and Ito, are safe for the colour-blind."""

import io
import warnings
from collections.abc import Callable

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#555555"
_SEXES = {"female": (_ORANGE, "o"), "male": (_BLUE, "s"), "total": (_GREY, "o")}
_LONGEST_LABEL = 32


def to_svg(draw: Callable[[Axes], None], *, name: str, rows: int, simulated: bool) -> str:
    """A chart that is tall enough for ``rows`` labels. The same figures always give the same text."""
    style = {
        "svg.fonttype": "none",
        "svg.hashsalt": name,
        "text.parse_math": False,
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(style)  # type: ignore[arg-type]
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(7.5, 1.3 + 0.21 * max(rows, 4)), layout="tight")
        axes = figure.subplots()
        draw(axes)
        if simulated:
            axes.set_title("Simulated data", loc="right", color=_GREY, fontsize=8)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]


def _label_rows(axes: Axes, cube: xr.DataArray) -> None:
    labels = [
        label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…" for label in cube["region"].values
    ]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def draw_gaps(axes: Axes, share: xr.DataArray) -> None:
    """A heat map of the raw gap by region and five-year age, as a share of the end stock."""
    values = share.transpose("region", "age").values
    limit = max(float(np.quantile(abs(values), 0.97)), 0.005)
    edges = np.append(share["age"].values, share["age"].values[-1] + 5)
    mesh = axes.pcolormesh(edges, np.arange(len(values) + 1) - 0.5, values, cmap="PuOr", vmin=-limit, vmax=limit)
    _label_rows(axes, share)
    axes.set_xlabel("Age at the end of the period")
    axes.figure.colorbar(mesh, format=PercentFormatter(1), extend="both", label="Gap, of the end stock")


def draw_life_expectancy(axes: Axes, years: xr.DataArray) -> None:
    for sex in years["sex"].values:
        colour, marker = _SEXES.get(sex, _SEXES["total"])
        axes.plot(years.sel(sex=sex), range(years.sizes["region"]), marker, color=colour, label=sex.capitalize())
    _label_rows(axes, years)
    axes.grid(color="#e5e5e5")
    axes.set_xlabel("Life expectancy at birth, years")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderpad=0)


def draw_population(axes: Axes, total: xr.DataArray, last_stock: int) -> None:
    past, future = total.sel(year=slice(None, last_stock)), total.sel(year=slice(last_stock, None))
    axes.plot(future["year"], future, "--", color=_ORANGE, label="Projection")
    axes.plot(past["year"], past, "o-", color=_BLUE, markersize=4, label="Accounts")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_ylim(0, 1.1 * max(float(total.max()), 1))
    axes.grid(axis="y", color="#e5e5e5")
    axes.set_ylabel("People")
    axes.legend(loc="lower right", reverse=True)


def draw_growth(axes: Axes, growth: xr.DataArray) -> None:
    axes.barh(range(growth.size), growth, color=[_BLUE if value >= 0 else _ORANGE for value in growth.values])
    _label_rows(axes, growth)
    axes.axvline(0, color=_GREY, linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Projected change in population")
