"""The report of a year, as one file that needs no network."""

from pathlib import Path

from dsoflex.report.page import render_page
from dsoflex.report.year import answer, curves, tables
from dsoflex.report.year.answer import is_estimated, meanings
from dsoflex.report.year.calendar import calendar_chart
from dsoflex.report.year.critical_days import command_notes, critical_days
from dsoflex.report.year.feeder_map import feeder_chart
from dsoflex.results.year import YearResults
from dsoflex.simulation.strategies import STRATEGIES


def write_year_report(results: YearResults, path: Path) -> None:
    """The same results give the same file."""
    summary = results.summary
    strategies = summary["strategies"]
    charts = {
        "calendar": calendar_chart(results),
        "durations": curves.duration_chart(results),
        "weeks": curves.weekly_chart(results),
    }
    if len(results.elements):
        charts["feeder"] = feeder_chart(results)
    homes = curves.affected_homes(results)
    if len(homes):
        charts["burden"] = curves.homes_chart(homes)
    estimated = [key for key, figures in strategies.items() if is_estimated(figures)]
    clear = [key for key, of in strategies.items() if not (of["violated_days"] or is_estimated(of))]
    render_page(
        "year.html",
        path,
        title=summary["name"],
        data={"charts": charts, "homes": None},
        summary=summary,
        case=results.case,
        grid=Path(summary["grid"]).name,
        answer=answer.answer(results),
        names=_names(list(strategies)),
        estimated=_names(estimated),
        never_violated=_names(clear),
        meanings=meanings(results),
        key_figures=tables.strategy_rows(results),
        violations=tables.longest_violations(results),
        safety=answer.stated_against_recorded(results),
        critical_days=critical_days(results),
        command_notes=command_notes(results),
    )


def _names(strategies: list[str]) -> list[str]:
    return [STRATEGIES[key].label for key in strategies]
