"""A shop's plan as a self-contained page."""

from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from falp.agents.storage.files import write_text
from falp.planning.shop import ProductPlan, Task, orders_table, readable
from falp.tools.jobs import Failed
from falp.tools.output import data_url

_SHOWN_DAYS = 70
_MAX_PICTURES = 200  # keeps the page small enough to open


def write_page(
    tasks: Sequence[Task], plans: Mapping[str, ProductPlan | Failed], remarks: list[str], path: Path
) -> None:
    table, pictures = orders_table(tasks, plans), {}
    for task in tasks[:_MAX_PICTURES]:
        if not isinstance(plan := plans[task.product], Failed):
            pictures[task.product] = data_url(_picture(task.sales, plan))
    template = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        day=pd.Timestamp(table["date"][0]),
        table=readable(table),
        pictures=pictures,
        remarks=remarks,
    )
    write_text(path, page)


def _picture(sales: pd.Series, plan: ProductPlan) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    shown, past = sales[-_SHOWN_DAYS:], plan.backtest
    days = shown.index.to_numpy().astype("datetime64[D]")
    ahead = days[-1] + 1 + np.arange(len(plan.forecast))
    above.bar(days, shown.fillna(0), color="#b8c2cf", label="sales")
    dates, forecasts = ahead, plan.forecast
    if past is not None:
        recent = past.dates >= days[0]
        dates, forecasts = (
            np.append(past.dates[recent], ahead),
            np.append(past.forecasts[recent], forecasts),
        )
        below.bar(
            past.dates[recent], past.orders[recent], color="#7fb59b", label="backtest's orders"
        )
    above.plot(dates, forecasts, color="#1f5fa8", marker=".", linewidth=1, label="forecast")
    below.bar(ahead[:1], [plan.order], color="#c2521b", label="order now")
    for axes, name in ((above, "units sold"), (below, "units ordered")):
        axes.set(ylabel=name, ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    below.xaxis.set_major_locator(locator := AutoDateLocator())
    below.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
