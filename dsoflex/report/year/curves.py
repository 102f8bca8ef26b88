"""Duration curves, weekly voltages, and the burden of the homes."""

import pandas as pd

from dsoflex.report.charts.primitives import (
    Chart,
    Panels,
    axis,
    curve,
    dots,
    json_numbers,
    names_axis,
    safe_label,
)
from dsoflex.report.year.tables import EXTREMES
from dsoflex.results.year import YearResults
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategies.rules import NoControl

_MAX_NAMED_WEEKS = 8


def duration_chart(results: YearResults) -> Chart:
    """Hours are on a logarithmic axis, because the few worst ones matter."""
    panels = Panels(1, len(EXTREMES), row_px=300)
    for panel, (key, (title, _)) in enumerate(EXTREMES.items()):
        limit = results.summary["limits"][key]
        side = "below" if key == "min_vm_pu" else "above"
        x_axis = axis(f"Hours at or {side}", type="log", dtick=1)
        y_axis = axis("pu" if key.endswith("pu") else "%", autorangeoptions={"include": limit})
        panels.add_panel(panel, title, x_axis, y_axis)
        for strategy, rows in results.durations.groupby("strategy", sort=False):
            style = STRATEGIES[strategy]
            points = (json_numbers(rows["hours"]), json_numbers(rows[key], 4))
            panels.add_traces(panel, curve(style.label, *points, style.colour, dash=style.dash))
        panels.add_level(panel, limit, f"Limit {limit:g}")
    return panels.chart()


def weekly_chart(results: YearResults) -> Chart:
    """A week without data is a gap, and one with fewer than seven days has an open marker."""
    summary = results.summary
    weeks = pd.date_range(summary["from"], summary["to"], freq="7D").strftime("%Y-%m-%d")
    x_axis = axis("First day of the week", type="date")
    if len(weeks) <= _MAX_NAMED_WEEKS:
        x_axis["type"] = "category"
    panels = Panels(1, 2, row_px=280)
    for panel, (column, limit_key, title) in enumerate(
        [
            ("high_vm_pu", "max_vm_pu", "95% of the week stays below"),
            ("low_vm_pu", "min_vm_pu", "95% of the week stays above"),
        ]
    ):
        limit = summary["limits"][limit_key]
        panels.add_panel(panel, title, x_axis, axis("pu", autorangeoptions={"include": limit}))
        for strategy, rows in results.weeks.groupby("strategy", sort=False):
            style = STRATEGIES[strategy]
            by_week = rows.set_index("week").reindex(weeks)
            vm_pu = json_numbers(by_week[column], 4)
            symbols = [style.symbol + ("" if days == 7 else "-open") for days in by_week["days"]]
            trace = curve(style.label, list(weeks), vm_pu, style.colour, dash=style.dash, width=1.5)
            marker = {"symbol": symbols, "size": 6}
            panels.add_traces(panel, trace | {"mode": "lines+markers", "marker": marker})
        panels.add_level(panel, limit, f"Limit {limit:g}")
    return panels.chart()


def affected_homes(results: YearResults) -> pd.DataFrame:
    """The rows of `homes` for the strategies that change something for some home."""
    homes = results.homes[results.homes["strategy"] != NoControl.key]
    is_affected = homes[["shifted_kwh", "curtailed_kwh", "bill_change"]].any(axis=1)
    return homes[homes["strategy"].isin(homes.loc[is_affected, "strategy"])]


def homes_chart(homes: pd.DataFrame) -> Chart:
    """From `affected_homes`; the home whose bill rises most comes first."""
    names = homes.groupby("home")["bill_change"].max().sort_values(ascending=False, kind="stable")
    x_axis = names_axis("Home", list(names.index))
    panels = Panels(3, row_px=150, gap_px=45)
    quantities = [
        ("bill_change", "Change of the bill", "Tariff's currency"),
        ("shifted_kwh", "Energy shifted", "kWh"),
        ("curtailed_kwh", "PV that the home curtails itself", "kWh"),
    ]
    for panel, (column, title, unit) in enumerate(quantities):
        is_last = panel == len(quantities) - 1
        shown_axis = x_axis if is_last else x_axis | axis(showticklabels=False)
        y_axis = axis(unit, rangemode="tozero", zeroline=True)
        panels.add_panel(panel, title, shown_axis, y_axis)
        for strategy, rows in homes.groupby("strategy", sort=False):
            style = STRATEGIES[strategy]
            x = (names.index.get_indexer(rows["home"]) + 1).tolist()
            y = json_numbers(rows[column], 2)
            trace = dots(style.label, x, y, color=style.colour, symbol=style.symbol, size=8)
            hover = {"text": list(map(safe_label, rows["home"])), "hoverinfo": "y+text+name"}
            panels.add_traces(panel, trace | hover | {"cliponaxis": False})
    return panels.chart()
