"""The tables of a year, with every cell as text."""

from typing import Any

import pandas as pd

from dsoflex.report.formatting import MISSING, VIOLATION_KINDS, formatted, violation_place
from dsoflex.report.tables import KpiCell
from dsoflex.report.year.answer import amount
from dsoflex.results.year import YearResults
from dsoflex.simulation.strategies import STRATEGIES

SUMS = {
    "violated_days": "Violated days",
    "violated_hours": "Violated hours",
    "curtailed_kwh": "Curtailed (kWh)",
    "shed_kwh": "Shed (kWh)",
    "shifted_kwh": "Shifted (kWh)",
    "called_days": "Days called",
    "called_for_nothing_days": "… for nothing",
}
"""The figures that the quick mode estimates, and their titles."""
BILL_TITLE = "Mean bill change"
EXTREMES = {
    "max_vm_pu": ("Highest voltage", "{:.4f} pu"),
    "min_vm_pu": ("Lowest voltage", "{:.4f} pu"),
    "max_loading_percent": ("Highest loading", "{:.1f}%"),
}
_ELEMENTS_SHOWN = 5


def strategy_rows(results: YearResults) -> list[list[KpiCell]]:
    """One row for each figure: its title, then a cell for each strategy."""
    strategies = results.summary["strategies"].values()
    rows = [
        [KpiCell(title), *(_sum_cell(figures, key) for figures in strategies)]
        for key, title in SUMS.items()
    ]
    rows.append([KpiCell(BILL_TITLE), *(KpiCell(bill_change(of)) for of in strategies)])
    for key, (title, template) in EXTREMES.items():
        limit = results.summary["limits"][key]
        cells = [extreme_cell(figures[key], key, limit) for figures in strategies]
        rows.append([KpiCell(f"{title} (limit {template.format(limit)})"), *cells])
    return rows


def bill_change(figures: dict[str, Any]) -> str:
    change = figures["mean_bill_change"]
    return "0" if change == 0 else formatted(change, "{:+,.2f}")


def extreme_cell(value: float | None, key: str, limit: float) -> KpiCell:
    """`key` is one of `EXTREMES`."""
    if value is None or pd.isna(value):
        return KpiCell(MISSING)
    is_beyond = value < limit if key == "min_vm_pu" else value > limit
    return KpiCell(EXTREMES[key][1].format(value), bool(is_beyond))


def longest_violations(results: YearResults) -> pd.DataFrame:
    """For each strategy, the limits that are broken longest."""
    longest = results.elements.groupby("strategy", sort=False).head(_ELEMENTS_SHOWN)
    rows = []
    for row in longest.fillna({"name": "", "phase": ""}).to_dict("records"):
        kind, template = VIOLATION_KINDS[row["kind"]]
        place = violation_place(row | {"element": f"{row['element']} {row['index']}"})
        values = [formatted(row[key], template) for key in ("worst", "limit")]
        rows.append([STRATEGIES[row["strategy"]].label, kind, place, amount(row["hours"]), *values])
    return pd.DataFrame(rows, columns=["Strategy", "What", "Where", "Hours", "Worst", "Limit"])


def _sum_cell(figures: dict[str, Any], key: str) -> KpiCell:
    text = amount(figures[key])
    if f"{key}_error" in figures:
        text = f"≈ {text} ± {amount(figures[f'{key}_error'])}"
    return KpiCell(text)
