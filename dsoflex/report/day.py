"""Voltage and loading over the day, with their limits and the band of the scenarios."""

from dsoflex.report import charts
from dsoflex.report.charts import Chart, Panels, axis, numbers
from dsoflex.study.results import Results
from dsoflex.study.stress import BAND

_QUANTITIES = {
    "max_vm_pu": ("Highest voltage on the feeder", "Voltage", "pu", "max_vm_pu"),
    "min_vm_pu": ("Lowest voltage on the feeder", "Voltage", "pu", "min_vm_pu"),
    "unbalance_percent": ("Highest voltage unbalance", "Unbalance", "%", "max_unbalance_percent"),
    "trafo_loading_percent": ("Most loaded transformer", "Loading", "%", "max_loading_percent"),
    "line_loading_percent": ("Most loaded line", "Loading", "%", "max_loading_percent"),
}
_LOOKS = {"before": (charts.VERMILION, "dot"), "after": (charts.BLUE, "solid")}


def voltage_chart(results: Results) -> Chart:
    return _over_day(results, "max_vm_pu", "min_vm_pu", "unbalance_percent")


def loading_chart(results: Results) -> Chart:
    return _over_day(results, "trafo_loading_percent", "line_loading_percent")


def _over_day(results: Results, *quantities: str) -> Chart:
    day = results.day
    shown = [name for name in quantities if (day["quantity"] == name).any()]
    if not shown:
        return charts.empty("The feeder has no transformer and no rated line.")
    panels = Panels(len(shown), row_px=200)
    clock = charts.time_axis(day["time"].unique())
    for n, quantity in enumerate(shown):
        title, measure, unit, limit_key = _QUANTITIES[quantity]
        x = clock | ({} if n == len(shown) - 1 else axis(matches=charts.ref("x", len(shown) - 1)))
        y = axis(f"{measure} ({unit})", rangemode="tozero" if unit == "%" else "normal")
        panels.panel(n, title, x, y)
        for stage, (colour, dash) in _LOOKS.items():
            rows = day[(day["quantity"] == quantity) & (day["stage"] == stage)]
            values = rows[["expected", "low", "high"]].T
            expected, low, high = numbers(values, 4 if unit == "pu" else 2)
            times, name = clock["categoryarray"], f"{BAND[1] - BAND[0]:.0%} of scenarios, {stage}"
            panels.add(n, charts.curve(charts.STAGES[stage], times, expected, colour, dash=dash))
            panels.add(n, *charts.band(name, times, low, high, colour))
        limit = results.summary["limits"][limit_key]
        panels.level(n, limit, f"Limit {limit:g} {unit}".replace(" %", "%"))
    return panels.chart(hovermode="x unified")
