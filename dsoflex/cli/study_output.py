"""What `dsoflex run` prints when a study is done."""

import math
from typing import TYPE_CHECKING

from dsoflex.cli.console import print_table, printable

if TYPE_CHECKING:
    import pandas as pd

    from dsoflex.results.folder import Results

_MAX_WARNINGS_SHOWN = 20
# Title, column of the comparison, and number format.
_COMPARISON_COLUMNS = [
    ("Violations", "violations", "d"),
    ("Cut (kWh)", "cut_kwh", ".1f"),
    ("Shifted (kWh)", "shifted_kwh", ".1f"),
    ("Relief share", "relief_share", ".1%"),
    ("Accepted", "first_round_accepted_share", ".0%"),
]
_OPERATION_COLUMNS = [
    ("Scenarios\nsafe", "safe_share", ".1%"),
    ("Mean cut\n(kWh)", "mean_cut_kwh", ".1f"),
    ("Mean bill\nchange", "mean_bill_change", "+z.2f"),
    ("Recorded\nday", "actual_safe", ""),
    ("Its cut\n(kWh)", "actual_cut_kwh", ".1f"),
]


def print_study(results: "Results") -> None:
    """The verdict with its warnings, the key figures, and any comparison."""
    from dsoflex.report.verdict import verdict

    summary = results.summary
    print(printable(f"\n{summary['name']}: {summary['homes']} homes on {summary['grid']}\n"))
    print(printable("\n".join(verdict(results).brief)))
    _print_warnings(summary["warnings"])
    print()
    _print_kpis(results)
    if len(results.comparison):
        print()
        _print_comparison(results.comparison)


def _print_warnings(warnings: list[str]) -> None:
    for warning in warnings[:_MAX_WARNINGS_SHOWN]:
        print(printable(f"Warning: {warning}"))
    if len(warnings) > _MAX_WARNINGS_SHOWN:
        print(f"Warning: {len(warnings) - _MAX_WARNINGS_SHOWN} more are in summary.json.")


def _print_kpis(results: "Results") -> None:
    from dsoflex.report.tables import kpi_rows
    from dsoflex.results.verdict import reached_in_words

    stated = results.summary.get("stated")
    header = ["", "Limit", "Before", "After", *(["As in file"] if stated else [])]
    rows = kpi_rows(results, with_stated=bool(stated))
    print_table(header, [[cell.text for cell in row] for row in rows])
    if stated:
        print(f"As in file: the net at its own powers. {reached_in_words(stated)}")


def _cell(value: float | None, number_format: str) -> str | None:
    if isinstance(value, bool):
        return "safe" if value else "not safe"
    return None if value is None or math.isnan(value) else format(value, number_format)


def _print_comparison(comparison: "pd.DataFrame") -> None:
    from dsoflex.report.tables import cut_kwh, in_operation

    _print_methods(
        "Expected day", comparison.assign(cut_kwh=cut_kwh(comparison)), _COMPARISON_COLUMNS
    )
    operated = in_operation(comparison)
    if len(operated):
        print()
        _print_methods("In operation", operated, _OPERATION_COLUMNS)
        print("Bill change: for the average home, against no control, at the case's tariff.")


def _print_methods(title: str, table: "pd.DataFrame", columns: list[tuple[str, str, str]]) -> None:
    columns = [column for column in columns if column[1] in table]
    rows = []
    for method in table.to_dict("records"):
        cells = [_cell(method[key], number_format) for _, key, number_format in columns]
        rows.append([method["method"], *cells])
    print_table((title, *(heading for heading, _, _ in columns)), rows)
