"""The age pyramid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from ..schemas import InputError
from ..schemas._dimensions import divide
from ..schemas._errors import listing
from ._chart import GREY, SEXES, Chart, add_key, canvas, compact, key_height, label_axes, tabulate
from ._labels import age_labels, in_five_years, who
from ._subject import AnyResult, subject_of


def plot_pyramid(result: AnyResult, *, region: str | None = None) -> Chart:
    """The last stock of a ``region`` (by default the country), under the outline of the baseline's last year."""
    subject = subject_of(result)
    if region is not None and region not in subject.people.index:
        raise InputError(f'The result has no region "{region}". It has {listing(subject.people.index)}.')
    stocks = {subject.last_year: subject.stocks.isel(year=-1)}
    if subject.projection is not None:
        stocks[int(subject.projection["year"].values[-1])] = subject.projection.isel(scenario=0, year=-1)
    shares = {}
    for year, stock in stocks.items():
        people = in_five_years(stock.sum("region") if region is None else stock.sel(region=region))
        shares[year] = people.copy(data=100 * divide(people.values, people.values.sum()))
    now = shares[subject.last_year]
    sexes, edges = sorted(now["sex"].values, reverse=True), np.append(now["age"].values, now["age"].values[-1] + 5)
    keys = [f"{who(sex)}, {subject.last_year}" for sex in sexes] + [
        f"Projected for {year}" for year in list(stocks)[1:]
    ]

    def draw() -> Axes:
        axes, marks = canvas(2.4, above=key_height(keys)), []
        for share in shares.values():
            for sex in sexes:
                style = {"fill": True, "color": SEXES[sex][0], "alpha": 0.75} if share is now else {"color": "black"}
                values = share.sel(sex=sex).values * (-1 if sex == "male" else 1)
                marks.append(axes.stairs(values, edges, orientation="horizontal", **style))
        reach = 1.08 * max(0.1, *(float(share.max()) for share in shares.values()))
        axes.set(xlim=(-reach * ("male" in sexes), reach * (sexes != ["male"])), ylim=(0, edges[-1]))
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: compact(abs(share))))
        label_axes(axes, "% of the population", "Age")
        add_key(axes, keys, marks[: len(keys)])
        return axes

    labels = age_labels(now)
    return Chart(
        title=f"The age structure of {'the country' if region is None else region}",
        caption=f"Each five-year group's share of all people in {subject.last_year}. The top bar holds everybody aged "
        f"{labels[-1]}." + " The outline is the baseline projection." * (len(shares) > 1),
        table=tabulate(
            "% of the population, by age",
            labels,
            {
                f"{who(sex)}, {year}": (share.sel(sex=sex).values, ".2f")
                for year, share in shares.items()
                for sex in sexes[::-1]
            },
        ),
        _draw=draw,
        _simulated=subject.simulated,
    )
