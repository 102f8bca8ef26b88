"""The report of a year, from the stored one and changed copies of it."""

from dataclasses import replace
from datetime import date, time
from pathlib import Path

import numpy as np
import pytest

import dsoflex
from dsoflex.analyses.year.api import run_arguments
from dsoflex.case.reading import parse_changes
from dsoflex.report.year.answer import answer, stated_against_recorded
from dsoflex.report.year.calendar import calendar_chart
from dsoflex.report.year.critical_days import critical_days
from dsoflex.report.year.feeder_map import feeder_chart
from dsoflex.report.year.page import write_year_report
from dsoflex.report.year.tables import EXTREMES, SUMS

STORED = Path(__file__).parents[1] / "formats" / "1" / "year"
PLANNED = ["flexibility", "envelopes"]
SAMPLED = ["2016-08-20", "2016-08-22"]
MISSING = "2016-08-21"


@pytest.fixture
def year():
    return dsoflex.read_year(STORED)


def sampled_year():
    """The stored year as the quick mode would give it, and with one day missing."""
    year = dsoflex.read_year(STORED)
    year.summary.update(sampled_days=2, missing_days=[MISSING], days=11, warnings=["A day lacks."])
    year.summary["stated_against_recorded"] = None
    for strategy in PLANNED:
        figures = year.summary["strategies"][strategy]
        figures |= {f"{key}_error": figures[key] / 10 for key in SUMS}
        figures |= dict.fromkeys([*EXTREMES, "mean_bill_change"])
    tables = {
        name: getattr(year, name).query("strategy not in @PLANNED")
        for name in ("elements", "homes", "weeks", "durations")
    }
    days = year.days.query("date != @MISSING and (strategy not in @PLANNED or date in @SAMPLED)")
    return replace(year, days=days, **tables)


def days_marked(chart, panel, name):
    traces = [trace for trace in chart["data"] if (trace["yaxis"], trace["name"]) == (panel, name)]
    return [text[:10] for trace in traces for text in trace["text"]]


def test_the_answer_says_what_flexibility_costs(year):
    found = answer(year)
    assert (found.tone, "on 7 of 12 days" in found.headline) == ("bad", True)
    text = " ".join(found.parts["Schedules"])
    assert "12 days, 5 of them for nothing" in text and "rises by 57.10" in text
    assert "does not pay" in text and f"worth {228.051 * 0.08:.2f}" in text
    year.case["tariff"]["export_per_kwh"] = 4
    assert "does not pay" not in " ".join(answer(year).parts["Schedules"])


def test_plans_that_promised_too_much_are_named(year):
    assert "promised more" not in stated_against_recorded(year)
    year.summary["stated_against_recorded"]["recorded_interval"] = [0.3, 0.8]
    assert "promised more" in stated_against_recorded(year)


def test_unsampled_and_missing_days_are_never_drawn_as_safe(tmp_path):
    year = sampled_year()
    chart = calendar_chart(year)
    assert days_marked(chart, "y2", "Within limits") == SAMPLED
    assert len(days_marked(chart, "y2", "Unknown: not sampled")) == 9
    assert len(days_marked(chart, "y", "Within limits")) == 4
    for panel in ("y", "y2", "y3", "y4", "y5"):
        assert days_marked(chart, panel, "Unknown: no data") == [MISSING]
    write_year_report(year, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "≈ 3,448 ± 345" in page and "No violation remains" not in page
    assert "because no limit is broken" not in page


def test_the_map_shows_each_violated_bus_with_its_hours(year):
    traces = [trace for trace in feeder_chart(year)["data"] if trace["xaxis"] == "x"]
    shown = {text: trace["name"] for trace in traces for text in trace.get("text", [])}
    assert len(shown) == (year.elements["strategy"] == "no_control").sum()
    assert shown["bus 12 LV1.101 Bus 13: 24 h"] == "Over 16 h"
    assert shown["bus 3 LV1.101 Bus 4: 9 h"] == "Up to 16 h"


def test_the_day_of_the_highest_voltage_is_critical(year):
    day = year.days.sort_values("max_vm_pu")["date"].iloc[-1]
    (found,) = [critical for critical in critical_days(year) if critical.date == day]
    assert found.why.startswith("Highest voltage")
    assert found.command == f"dsoflex run small.toml --set horizon.start={day}"


def test_changes_are_written_as_set_reads_them():
    changes = {
        "name": "007",
        "description": ' a "b" ',
        "grid.source": "rural1",
        'overrides."a.b".battery': False,
        "limits.max_vm_pu": np.float64(1.05),
        "events": [{"start": time(6), "end": date(2016, 5, 1), "loads": ["é"]}],
    }
    arguments = run_arguments({}, changes | {"year.quick": True, "seed": 3})
    assert parse_changes(arguments["set"]) == changes
    assert (arguments["case"], arguments["seed"]) == (None, 3)
