"""How much more PV, or how many more vehicles, a feeder takes with and without flexibility."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import Field

from dsoflex.analyses.batch.executors import Failure
from dsoflex.analyses.batch.portable_case import CasePacker
from dsoflex.analyses.batch.runs import Batch, Run
from dsoflex.analyses.hosting.search import Addition, Placement, bisect, breach, capacities
from dsoflex.analyses.year.critical_days import CriticalDay, critical_days, start_on
from dsoflex.case.reading import CaseSource, case_data
from dsoflex.core.errors import InputProblems, bad_input
from dsoflex.core.notices import WARNING
from dsoflex.core.settings import checked
from dsoflex.core.threads import Progress, ignore_progress, single_threaded_blas
from dsoflex.study.coordination.delivery import uncontrolled
from dsoflex.study.inputs.setup import Setup, on_day, set_up

DEFAULT_VEHICLE = {"energy_kwh": 15, "spread_hours": 1}
AT_CEILING = "the search's ceiling is the limit, not the feeder"
ALREADY_VIOLATED = "the feeder is violated with nothing added"

_RUN_KIND = "capacities"


class _SearchSettings(Addition):
    placements: int = Field(ge=1, le=10_000)
    critical_days: int | None = Field(ge=1, le=366)


def hosting(
    case: CaseSource,
    add: str,
    *,
    placements: int = 5,
    unit_kwp: float = 5,
    units_per_home: int = 6,
    vehicle: Mapping[str, Any] | None = None,
    critical_days: int | None = None,
    out: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """The hosting capacity for each random placement, without flexibility and with it.

    The feeder takes an addition if all limits hold on the expected day, and all day in
    `method.confidence` of the fresh scenarios. `case`, `out`, `changes`, `workers`, `scheduler` and
    `progress` are as for `sweep`; the file is `hosting.csv`.

    Args:
        add: `pv` or `vehicles`. They go to the case's homes; a home has at most one vehicle.
        placements: How many random orders of adding them are judged.
        unit_kwp: PV comes in units of this size.
        units_per_home: A home gets at most so many units of PV.
        vehicle: The keys of a case's `vehicle` table that differ from 15 kWh and an hour's spread.
        critical_days: Judges so many days of the year, those most critical for what is added, in
            place of the case's. All must hold, on their recorded power too. The table then has the
            columns `limiting_day` and `days`, and its `attrs["notes"]` say why each was chosen.
    """
    batch = Batch("hosting", None if out is None else Path(out), workers, scheduler, progress)
    arguments = {
        "add": add,
        "unit_kwp": unit_kwp,
        "units_per_home": units_per_home,
        "placements": placements,
        "critical_days": critical_days,
        "vehicle": DEFAULT_VEHICLE | dict(vehicle or {}),
    }
    data, source, folder = case_data(case, changes)
    packer = CasePacker(source, folder)
    problems = InputProblems()
    if vehicle and add == "pv":
        problems.add("hosting", "vehicle", "has no use when PV is added")
    with problems.gather():
        search = checked(_SearchSettings, arguments, "hosting")
    with problems.gather():
        _, portable_case = packer.pack(data)
    problems.raise_any()
    setup = set_up(case, changes)
    _check_homes_can_take(setup, search)
    addition = search.model_dump(mode="json", exclude={"placements", "critical_days"})
    days = []
    if search.critical_days:
        days = days_for(setup, search, search.critical_days, progress or ignore_progress)
    dates = [critical.day.isoformat() for critical in days]
    # A run's arguments are its key in the store, so the case's own day adds none.
    day_arguments = (dates,) if dates else ()
    runs = [
        Run(_RUN_KIND, capacities, portable_case, (addition, number, *day_arguments))
        for number in range(1, search.placements + 1)
    ]
    table = _hosting_table(search, batch.execute(runs, packer.files))
    if days:
        table["days"] = " ".join(dates)
        table.attrs["notes"] = _notes_on(days, setup)
    else:
        table = table.drop(columns="limiting_day")
    batch.publish(table)
    return table


def _check_homes_can_take(setup: Setup, addition: Addition) -> None:
    """Refuses a case with no home to add to, or a vehicle that a home could not charge."""
    placement = Placement(setup, addition, 1)
    if not placement.homes:
        cause = "all have a vehicle already" if setup.homes else "there are none to add to"
        raise bad_input(setup.origin, "homes", cause)
    if addition.add == "vehicles":
        for name, home in placement.setup(len(placement.homes)).homes.items():
            if home.infeasibility and not setup.homes[name].infeasibility:
                raise bad_input("hosting", "vehicle", f"at '{name}', {home.infeasibility}")


def _notes_on(days: list[CriticalDay], setup: Setup) -> list[str]:
    notes = ["Judged on these days, ranked without control and with a trial addition:"]
    notes += [f"  {critical.day}: {critical.reason}." for critical in days]
    heat_pumps = [home.settings.heat_pump for home in setup.placed.values()]
    if any(heat_pump and heat_pump.outdoor_c is not None for heat_pump in heat_pumps):
        notes.append(
            f"{WARNING}Heat pumps keep the case's outdoor_c on all these days, whatever the "
            "season. Give a [site_weather] table in its place."
        )
    return notes


def _hosting_table(addition: Addition, results: list[Any]) -> pd.DataFrame:
    """Two rows for each placement, from what `capacities` returned or from its `Failure`."""
    rows = []
    for number, result in enumerate(results, 1):
        without, with_flexibility = (result, result) if isinstance(result, Failure) else result
        rows.append(_row(number, addition, without, flexible=False))
        rows.append(_row(number, addition, with_flexibility, flexible=True))
    return pd.DataFrame(rows)


def _row(
    number: int, addition: Addition, limit: dict[str, Any] | Failure, *, flexible: bool
) -> dict[str, Any]:
    is_pv = addition.add == "pv"
    if isinstance(limit, Failure):
        capacity = float("nan")
        element = ""
        kind = "failed"
    else:
        unit_size = addition.unit_kwp if is_pv else 1.0
        capacity = round(unit_size * max(limit["units"], 0), 6)
        element = limit.get("element", "")
        kind = limit.get("kind", "search_ceiling")
    return {
        "placement": number,
        "flexibility": flexible,
        "capacity": capacity,
        "unit": "kWp" if is_pv else "vehicles",
        "limiting_element": element,
        "limiting_kind": kind,
        "note": _note(limit),
        "limiting_day": "" if isinstance(limit, Failure) else limit.get("day", ""),
    }


def _note(limit: dict[str, Any] | Failure) -> str:
    if isinstance(limit, Failure):
        return limit.cause
    if limit["units"] < 0:
        return ALREADY_VIOLATED
    return "" if limit.get("element") else AT_CEILING


def days_for(setup: Setup, addition: Addition, count: int, progress: Progress) -> list[CriticalDay]:
    """The year is ranked with about as much added as the feeder takes, in the first placement.

    As it stands, a feeder without PV has no reason to mind a sunny day. With far too much added,
    another limit may bind than at the capacity. So the ceiling only finds a day to size it on.
    """
    ceiling = len(Placement(setup, addition, 1).homes)
    days = _ranked(setup, addition, ceiling, count, progress)
    worst_day = Placement(on_day(setup, start_on(days[0].day, setup)), addition, 1)

    def fails(units: int) -> bool:
        trial = worst_day.setup(units)
        return bool(breach(trial, uncontrolled(trial.homes), recorded=True))

    with single_threaded_blas():
        _, refused = bisect(fails, 0, ceiling)
    return days if refused == ceiling else _ranked(setup, addition, refused, count, progress)


def _ranked(
    setup: Setup, addition: Addition, units: int, count: int, progress: Progress
) -> list[CriticalDay]:
    """Heat pumps keep the case's outdoor temperature, as they do when the days are judged."""
    added = Placement(setup, addition, 1).setup(units)
    if addition.add == "pv":
        with_pv = replace(setup, placed=added.placed)
        return critical_days(with_pv, count, ["pv"], seasons=False, progress=progress)
    # The search gives a vehicle the same habits on every day, so the ranking must not vary them.
    charging_kw = {
        name: home.default[list(added.placed[name].settings.devices).index("vehicle")]
        for name, home in added.homes.items()
        if added.placed[name].settings.vehicle and not setup.placed[name].settings.vehicle
    }
    return critical_days(
        setup, count, ["load"], seasons=False, added_kw=charging_kw, progress=progress
    )
