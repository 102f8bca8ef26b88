"""The page's tables, with every cell as text."""

from typing import Any, NamedTuple

import pandas as pd

from dsoflex.report.charts.primitives import clock_labels
from dsoflex.report.formatting import (
    MISSING,
    VIOLATION_KINDS,
    duration,
    formatted,
    method_names,
    percent,
    violation_place,
)
from dsoflex.results.folder import Results

_UNITS = {"kw": "kW", "kwh": "kWh", "pu": "pu", "percent": "%"}
# Title, key in the summary, and template.
_KPIS = [
    ("Highest voltage", "max_vm_pu", "{:.4f} pu"),
    ("Lowest voltage", "min_vm_pu", "{:.4f} pu"),
    ("Highest loading", "max_loading_percent", "{:.1f}%"),
    ("Highest unbalance", "max_unbalance_percent", "{:.2f}%"),
    ("Violations", "violations", "{:,}"),
    ("PV to curtail to clear them", "curtailment_kwh", "{:,.1f} kWh"),
    ("Load to shed to clear them", "shedding_kwh", "{:,.1f} kWh"),
]
_SCENARIO_MEANS = {
    "PV to curtail, scenarios' mean": "mean_curtailment_kwh",
    "Load to shed, scenarios' mean": "mean_shedding_kwh",
}


class KpiCell(NamedTuple):
    text: str
    breaks_limit: bool = False


def kpi_rows(results: Results, *, with_stated: bool = False) -> list[list[KpiCell]]:
    """The key figures of the page and the terminal, as rows of title, limit, before and after.

    `with_stated` adds, where it has such a figure, the net at the powers of its file.
    """
    summary = results.summary
    limits = summary["limits"]
    before = summary["before"]
    after = summary["after"]
    rows = []
    for title, key, template in _KPIS:
        if key not in before:
            continue
        if key.endswith("kwh") and not (before[key] or after[key]):
            continue
        limit_text = template.format(limits[key]) if key in limits else ""
        cells = [_kpi_cell(stage, limits, key, template) for stage in (before, after)]
        if with_stated and key in summary["stated"]:
            cells.append(_kpi_cell(summary["stated"], limits, key, template))
        rows.append([KpiCell(title), KpiCell(limit_text), *cells])
    rows.append(_safe_scenarios_row(summary))
    for title, key in _SCENARIO_MEANS.items():
        if before.get(key) or after.get(key):
            cells = [KpiCell(f"{stage[key]:,.1f} kWh") for stage in (before, after)]
            rows.append([KpiCell(title), KpiCell(""), *cells])
    return rows


def recorded_breaches(summary: dict[str, Any]) -> list[str]:
    """The extremes of the recorded day, with the plan, that lie beyond their limits."""
    after = summary["actual"]["after"] if "actual" in summary else {}
    limits = summary["limits"]
    breaches = []
    for title, key, template in _KPIS:
        if key in limits and (cell := _kpi_cell(after, limits, key, template)).breaks_limit:
            breaches.append(f"{title.lower()} {cell.text} against {template.format(limits[key])}")
    return breaches


def _kpi_cell(stage: dict[str, Any], limits: dict[str, float], key: str, template: str) -> KpiCell:
    value = stage.get(key)
    text = formatted(value, template)
    if key.endswith("kwh") and not stage["relief_clears"]:
        return KpiCell(f"{text}, not enough", breaks_limit=True)
    if key == "violations":
        return KpiCell(text, breaks_limit=bool(value))
    if value is None or key not in limits:
        return KpiCell(text)
    return KpiCell(text, value < limits[key] if key.startswith("min") else value > limits[key])


def _safe_scenarios_row(summary: dict[str, Any]) -> list[KpiCell]:
    confidence = summary["confidence"]
    limit_text = percent(confidence) if confidence else ""
    shares = (summary["before"]["safe_scenario_share"], summary["safe_scenario_share"])
    cells = [KpiCell(percent(share), breaks_limit=share < confidence) for share in shares]
    return [KpiCell("Scenarios safe all day"), KpiCell(limit_text), *cells]


def violations_by_size(results: Results, stage: str) -> pd.DataFrame:
    """The worst of each kind first, then the rest by their distance from the limit."""
    violations = results.violations[results.violations["stage"] == stage]
    size = (violations["value"] - violations["limit"]).astype(float).abs()
    violations = violations.assign(size=size).sort_values("size", ascending=False, kind="stable")
    violations = violations.assign(is_runner_up=violations["kind"].duplicated())
    violations = violations.sort_values(["is_runner_up", "kind"], kind="stable")
    times = results.day["time"].unique()
    label_of_time = dict(zip(times, clock_labels(times), strict=True))
    rows = []
    for violation in violations.to_dict("records"):
        kind, template = VIOLATION_KINDS[violation["kind"]]
        time = label_of_time[violation["worst_time"]]
        value = formatted(violation["value"], template)
        limit = formatted(violation["limit"], template)
        lasts = duration(violation["duration_minutes"])
        rows.append((kind, violation_place(violation), time, value, limit, lasts))
    return pd.DataFrame(rows, columns=["kind", "place", "time", "value", "limit", "lasts"])


def comparison_table(results: Results) -> pd.DataFrame:
    """A row for each method that the plan is compared with."""
    table = results.comparison
    columns = {
        "Violations": (table["violations"], "{:,.0f}"),
        "Cut (kWh)": (cut_kwh(table), "{:,.1f}"),
        "Cut with margins (kWh)": (cut_kwh(table, "cautious_"), "{:,.1f}"),
        "Shifted (kWh)": (table["shifted_kwh"], "{:,.1f}"),
        "Relief share": (table["relief_share"], "{:.1%}"),
        "Accepted at once": (table["first_round_accepted_share"], "{:.0%}"),
    }
    cells = {
        title: [formatted(value, template) for value in values]
        for title, (values, template) in columns.items()
    }
    return pd.DataFrame({"Method": method_names(results)} | cells)


def operation_table(results: Results) -> pd.DataFrame | None:
    """The methods on fresh scenarios and on the recorded day; None if the results have neither."""
    table = in_operation(results.comparison)
    if table.empty:
        return None
    cells = {
        "Method": pd.Series(method_names(results))[table.index],
        "Scenarios safe": table["safe_share"].map(percent),
        "Mean cut (kWh)": table["mean_cut_kwh"].map("{:,.1f}".format),
        "Mean bill change": table["mean_bill_change"].map("{:+z,.2f}".format),
    }
    if "actual_safe" in table:
        cells |= {
            "Recorded day": table["actual_safe"].map({True: "safe", False: "not safe"}),
            "Its cut (kWh)": table["actual_cut_kwh"].map("{:,.1f}".format),
            "Its bill change": table["actual_bill_change"].map("{:+z,.2f}".format),
        }
    return pd.DataFrame(cells)


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Any table, under headings that may wrap."""
    return table.map(_cell_text).rename(columns=_column_title)


def _column_title(column: str) -> str:
    """The dotted key of a setting stays as it is typed."""
    if "." in column:
        return column
    stem, _, suffix = column.replace("vm_pu", "voltage_pu").rpartition("_")
    if suffix in _UNITS:
        return f"{stem.replace('_', ' ').capitalize()} ({_UNITS[suffix]})"
    return column.replace("_", " ").capitalize()


def _cell_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return formatted(round(value, 4), "{:.10g}")
    return MISSING if value is None or value is pd.NA else str(value)


def cut_kwh(comparison: pd.DataFrame, prefix: str = "") -> pd.Series:
    """All PV and load that is switched off on the expected day; `cautious_` adds the margins."""
    by_dso_kwh = comparison[f"{prefix}curtailment_kwh"] + comparison[f"{prefix}shedding_kwh"]
    return by_dso_kwh + comparison["capped_kwh"]


def in_operation(comparison: pd.DataFrame) -> pd.DataFrame:
    """The methods that were run on fresh scenarios, and perhaps on the recorded day.

    Empty for results of version 0.1.
    """
    if "safe_scenario_share" not in comparison:
        return pd.DataFrame()
    rows = comparison.dropna(subset="safe_scenario_share")
    table = pd.DataFrame({"method": rows["method"], "safe_share": rows["safe_scenario_share"]})
    prefixes = ["mean"]
    if "actual_safe" in rows:
        prefixes.append("actual")
        table["actual_safe"] = rows["actual_safe"].astype(str) == "True"
    for prefix in prefixes:
        # Here the curtailment already holds what the owners curtail themselves.
        curtailed_kwh = rows[f"{prefix}_curtailment_kwh"]
        table[f"{prefix}_cut_kwh"] = curtailed_kwh + rows[f"{prefix}_shedding_kwh"]
        table[f"{prefix}_bill_change"] = rows[f"{prefix}_bill_change"]
    return table
