"""The days worth a study of their own, and the `dsoflex run` commands that open them."""

import json
import re
import shlex
from datetime import date, datetime
from typing import Any, NamedTuple

import pandas as pd

from dsoflex.core.horizon import Horizon
from dsoflex.grid.model.profiles import typical_outdoor_c
from dsoflex.report.tables import KpiCell
from dsoflex.report.year.answer import amount
from dsoflex.report.year.tables import EXTREMES, extreme_cell
from dsoflex.results.year import YearResults
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategies.rules import NoControl

_WORST_SUMS = {
    "violated_steps": "longest beyond a limit",
    "curtailed_kwh": "most curtailed",
    "shed_kwh": "most shed",
}


class CriticalDay(NamedTuple):
    date: str
    why: str
    cells: list[KpiCell]
    """Without control: the violated hours, and each of `EXTREMES`."""
    command: str


def critical_days(results: YearResults) -> list[CriticalDay]:
    """In the order of the calendar."""
    alone = results.days[results.days["strategy"] == NoControl.key].set_index("date")
    limits = results.summary["limits"]
    step_hours = results.case["horizon"]["step_minutes"] / 60
    days = []
    for day, reasons in sorted(_reasons(results, alone).items()):
        row = alone.loc[day]
        hours = row["violated_steps"] * step_hours
        cells = [KpiCell(amount(hours))]
        cells += [extreme_cell(row[key], key, limits[key]) for key in EXTREMES]
        why = "; ".join(reasons)
        days.append(CriticalDay(day, why[0].upper() + why[1:], cells, _command(results, day)))
    return days


def command_notes(results: YearResults) -> list[str]:
    """How a single run differs from the same day within the year."""
    case = results.case
    notes = [
        "A single run starts from the case's own device states and usual habits, and judges the "
        "forecast, not the recorded power. So its figures differ from that day's in the year."
    ]
    if results.summary["run_arguments"]["case"] is None:
        notes.append("The case was given in Python: save it as a file, and put that for CASE.")
    if _constant_temperature_keys(case):
        notes.append(
            "Heat pumps with a constant outdoor_c keep it; remove it to follow the site's weather."
            if "site_weather" in case
            else "The commands give the heat pumps that day's mean outdoor temperature."
        )
    ends = [str(event.get(end, "")) for event in case["events"] for end in ("start", "end")]
    if any(re.match(r"\d{4}-", end) for end in ends):
        notes.append("A single run refuses a dated event that misses its day; take it out first.")
    return notes


def _reasons(results: YearResults, alone: pd.DataFrame) -> dict[str, list[str]]:
    """Why each day is critical, by its date."""
    picks = []
    for key, (title, _) in EXTREMES.items():
        values = alone[key].dropna()
        if len(values):
            picks.append(
                (values.idxmin() if key == "min_vm_pu" else values.idxmax(), title.lower())
            )
    picks += [(alone[key].idxmax(), why) for key, why in _WORST_SUMS.items() if alone[key].any()]
    for strategy in (key for key, kind in STRATEGIES.items() if kind.plans_ahead):
        steps = results.days[results.days["strategy"] == strategy].set_index("date")
        if steps["violated_steps"].any():
            why = f"worst with {STRATEGIES[strategy].label.lower()}"
            if results.summary["sampled_days"]:
                why += " in the sample"
            picks.append((steps["violated_steps"].idxmax(), why))
    reasons: dict[str, list[str]] = {}
    for day, why in picks:
        reasons.setdefault(day, []).append(why)
    return reasons


def _command(results: YearResults, day: str) -> str:
    """Quoted for a POSIX shell."""
    case = results.case
    typed = results.summary["run_arguments"]
    horizon = Horizon.model_validate(case["horizon"])
    start = datetime.combine(date.fromisoformat(day), horizon.clock_start.time())
    changes = [*typed["set"], f"horizon.start={start.isoformat().removesuffix('T00:00:00')}"]
    keys = [] if "site_weather" in case else _constant_temperature_keys(case)
    if keys:
        index = horizon.model_copy(update={"start": start}).index
        changes += [f"{key}={typical_outdoor_c(index).mean():z.1f}" for key in keys]
    words = ["dsoflex", "run", typed["case"] or "CASE"]
    if typed["seed"] is not None:
        words += ["--seed", str(typed["seed"])]
    for change in changes:
        words += ["--set", change]
    return shlex.join(words)


def _constant_temperature_keys(case: dict[str, Any]) -> list[str]:
    """The dotted keys of the case that hold a constant outdoor temperature."""
    keys = ["customers.outdoor_c"] if "outdoor_c" in case.get("customers", {}) else []
    for table in ("homes", "overrides"):
        for name, settings in case[table].items():
            if "outdoor_c" in (settings.get("heat_pump") or {}):
                is_bare = re.fullmatch(r"[A-Za-z0-9_-]+", name)
                part = name if is_bare else json.dumps(name, ensure_ascii=False)
                keys.append(f"{table}.{part}.heat_pump.outdoor_c")
    return keys
