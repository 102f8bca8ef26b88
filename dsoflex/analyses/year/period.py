"""The days of a period, and the case as it holds on all of them."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from dsoflex.case.placement import PlacedHome
from dsoflex.core.errors import InputError, InputProblems, bad_input
from dsoflex.core.horizon import Horizon, local_instant
from dsoflex.study.inputs.injections import meter_labels
from dsoflex.study.inputs.setup import CaseInputs

MAX_DAYS = 10 * 366
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Period:
    """Days are counted from 0. Each starts at the clock time at which the case's horizon does."""

    first: date
    last: date
    template: Horizon
    """The case's own horizon."""

    @classmethod
    def of(cls, inputs: CaseInputs, first: date | None, last: date | None) -> Self:
        """What is left out is that of the last whole year of the case's data."""
        problems = InputProblems()
        for flag, day in (("--from", first), ("--to", last)):
            if day and not 1902 <= day.year <= 2198:
                problems.add("", flag, f"{day} must lie between the years 1902 and 2198")
        problems.raise_any()
        data_first, data_last = _data_range(inputs)
        if first and not last:
            last = data_last if first <= data_last < _year_from(first) else _year_from(first)
        last = last or data_last
        if not first:
            first = _year_to(last)
            first = max(first, data_first) if data_first <= last else first
        if last < first:
            problems.add("", "--to", f"{last} lies before the first day, {first}")
        elif (last - first).days >= MAX_DAYS:
            problems.add(
                "", "--to", f"makes {(last - first).days + 1:,} days; the limit is {MAX_DAYS:,}"
            )
        problems.raise_any()
        return cls(first, last, inputs.case.horizon)

    def __len__(self) -> int:
        return (self.last - self.first).days + 1

    def date_of(self, day: int) -> date:
        return self.first + day * _DAY

    @cached_property
    def first_steps(self) -> np.ndarray:
        """Of each day and of the one after the last, counted from the period's first step."""
        starts = [self._start_of(day) for day in range(len(self) + 1)]
        return np.array([-((starts[0] - start) // self.template.step) for start in starts])

    def steps(self, days: range, counted_from: int = 0) -> slice:
        """The steps of these days, counted from the first of the day `counted_from`."""
        first, end = self.first_steps[[days.start, days.stop]] - self.first_steps[counted_from]
        return slice(int(first), int(end))

    def horizon(self, days: range) -> Horizon:
        """It may have more steps than one that a user writes."""
        steps = self.steps(days)
        start = self._start_of(0) + steps.start * self.template.step
        with_offset = datetime.fromisoformat(start.isoformat())
        return self.template.model_copy(
            update={"start": with_offset, "steps": steps.stop - steps.start}
        )

    def _start_of(self, day: int) -> pd.Timestamp:
        clock = datetime.combine(self.date_of(day), self.template.clock_start.time())
        return local_instant(clock, self.template.zone)

    def lacks_data(self, origin: str) -> InputError:
        """The error for a period in which every day is missing."""
        cause = f"the meter data has no whole day from {self.first} to {self.last}"
        return bad_input(origin, "", cause)


def as_date(day: date | str | None, flag: str) -> date | None:
    """The value of a flag or an argument, as a day."""
    if isinstance(day, datetime):
        return day.date()
    if day is None or isinstance(day, date):
        return day
    try:
        return date.fromisoformat(day)
    except (TypeError, ValueError):
        raise bad_input("", flag, f"{day!r:.60} is not a date; write it like 2016-05-01") from None


def for_period(inputs: CaseInputs, period: Period) -> CaseInputs:
    """Clock times of events repeat, and heat pumps follow the seasons. Refuses what cannot run."""
    case = inputs.case
    problems = InputProblems()
    whole = period.horizon(range(len(period)))
    for event in case.events:
        with problems.gather():
            event.covered_steps(whole, inputs.origin)
    for home in inputs.placed.values():
        if home.settings.scenarios:
            cause = "describe one day, and hold no recorded power; give a meter file instead"
            problems.add(inputs.origin, f"{home.field}.scenarios", cause)
        if home.settings.external:
            problems.add(
                inputs.origin,
                f"{home.field}.external",
                "a real HEMS takes part in a single study only",
            )
    problems.raise_any()
    day_start = case.horizon.clock_start.time()
    case = case.model_copy(
        update={"events": [event.on_many_days(day_start) for event in case.events]}
    )
    if period.first == period.last == case.horizon.clock_start.date():
        # The case's own day has the temperature that the case states for it.
        return replace(inputs, case=case)
    placed = {name: _with_seasons(home) for name, home in inputs.placed.items()}
    return replace(inputs, case=case, placed=placed)


def _with_seasons(home: PlacedHome) -> PlacedHome:
    heat_pump = home.settings.heat_pump
    if not heat_pump:
        return home
    seasonal = heat_pump.model_copy(update={"outdoor_c": None})
    return home._replace(settings=home.settings.model_copy(update={"heat_pump": seasonal}))


def _data_range(inputs: CaseInputs) -> tuple[date, date]:
    """The first and last whole day of the meter files; without any, the year of the horizon."""
    horizon = inputs.case.horizon
    sources = [home.settings.meter for home in inputs.placed.values() if home.settings.meter]
    if not sources:
        year = horizon.clock_start.year
        return date(year, 1, 1), date(year, 12, 31)
    files = inputs.forecasts.files
    files.known_homes = frozenset(meter_labels(list(inputs.placed.values())))
    meters = {id(meter): meter for meter in map(files.meter, sources)}.values()
    readings = [of_home for meter in meters for of_home in meter.homes.values()]
    start = min(of_home.index[0] for of_home in readings)
    end = max(r.index[-1] + pd.Timedelta(minutes=r["minutes"].iloc[-1]) for r in readings)
    since_midnight = horizon.clock_start - datetime.combine(
        horizon.clock_start, datetime.min.time()
    )
    start, end = (
        t.tz_convert(horizon.zone).tz_localize(None) - since_midnight for t in (start, end)
    )
    first = start.ceil("D").date()
    return first, max(end.floor("D").date() - _DAY, first)


def _year_from(first: date) -> date:
    return (pd.Timestamp(first) + pd.DateOffset(years=1)).date() - _DAY


def _year_to(last: date) -> date:
    return (pd.Timestamp(last + _DAY) - pd.DateOffset(years=1)).date()
