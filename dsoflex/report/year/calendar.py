"""Each day of the period by its hours of violation, for each strategy."""

from typing import Any

import numpy as np
import pandas as pd

from dsoflex.report.charts.primitives import (
    BEYOND_LIMIT,
    GREY,
    INK,
    ORANGE,
    VERMILION,
    Axis,
    Chart,
    Panels,
    axis,
    dots,
)
from dsoflex.report.year.answer import amount, is_estimated
from dsoflex.results.year import YearResults
from dsoflex.simulation.strategies import STRATEGIES

_CLASS_EDGES_HOURS = [0, 1, 4]
_CLASSES: dict[str, dict[str, Any]] = {
    "Within limits": {"color": "#bfe0f5", "symbol": "square"},
    "Up to 1 h beyond": {"color": ORANGE, "symbol": "square"},
    "Up to 4 h": {"color": VERMILION, "symbol": "square"},
    "Over 4 h": {"color": BEYOND_LIMIT, "symbol": "square"},
    "Unknown: not sampled": {"color": GREY, "symbol": "circle-open", "opacity": 0.5},
    "Unknown: no data": {"color": INK, "symbol": "x"},
}
_NOT_SAMPLED = 4
_NO_DATA = 5
_MAX_DAYS_IN_A_ROW = 45
_WIDTH_PX = 830


def calendar_chart(results: YearResults) -> Chart:
    """A column for each week; a short period is one row of days."""
    summary = results.summary
    dates = pd.date_range(summary["from"], summary["to"])
    labels = dates.strftime("%Y-%m-%d")
    if len(dates) > _MAX_DAYS_IN_A_ROW:
        column, row = np.divmod(np.arange(len(dates)) + dates[0].weekday(), 7)
        y_axis = axis(tickvals=[0, 3, 6], ticktext=["Mon", "Thu", "Sun"], range=[6.6, -0.6])
        row_px = 110
    else:
        column, row = np.arange(len(dates)), np.zeros(len(dates), int)
        y_axis = axis(visible=False, range=[-1, 1])
        row_px = 26
    size = int(np.clip(_WIDTH_PX / (column[-1] + 1) - 2, 2, 13 if row.any() else 20))
    x_axis = _date_axis(dates, column, by_month=bool(row.any()))
    step_hours = results.case["horizon"]["step_minutes"] / 60

    panels = Panels(len(summary["strategies"]), row_px=row_px, gap_px=55)
    for panel, (strategy, figures) in enumerate(summary["strategies"].items()):
        days = results.days[results.days["strategy"] == strategy].set_index("date")
        hours = days["violated_steps"].reindex(labels).to_numpy(float) * step_hours
        class_of_day = np.searchsorted(_CLASS_EDGES_HOURS, hours)
        class_of_day[np.isnan(hours)] = _NOT_SAMPLED if is_estimated(figures) else _NO_DATA
        class_of_day[labels.isin(summary["missing_days"])] = _NO_DATA
        panels.add_panel(panel, STRATEGIES[strategy].label, x_axis, y_axis | {"showgrid": False})
        for rank, (name, marker) in enumerate(_CLASSES.items()):
            shown = np.flatnonzero(class_of_day == rank)
            if not shown.size:
                continue
            is_known = rank < _NOT_SAMPLED
            texts = [
                f"{labels[day]}: {f'{amount(hours[day])} h beyond a limit' if is_known else name}"
                for day in shown
            ]
            marker_size = size if is_known else 0.75 * size
            trace = dots(
                name, column[shown].tolist(), row[shown].tolist(), size=marker_size, **marker
            )
            panels.add_traces(
                panel, trace | {"text": texts, "hoverinfo": "text", "legendrank": rank}
            )
    # Hiding a class would leave its days blank.
    panels.layout["legend"] |= {"itemclick": False, "itemdoubleclick": False}
    return panels.chart(hovermode="closest")


def _date_axis(dates: pd.DatetimeIndex, column: np.ndarray, *, by_month: bool) -> Axis:
    ticks = np.flatnonzero(dates.day == 1) if by_month else np.arange(len(dates))
    ticks = ticks[:: int(np.ceil(len(ticks) / 13))]
    month_style = "%b" if dates[0].year == dates[-1].year else "%b %Y"
    return axis(
        tickvals=column[ticks].tolist(),
        ticktext=list(dates[ticks].strftime(month_style if by_month else "%d %b")),
        range=[-0.6, int(column[-1]) + 0.6],
        showgrid=False,
        tickangle=0,
    )
