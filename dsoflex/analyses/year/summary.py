"""The tables and `summary.json` of a year. docs/reference/year-files.md explains them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dsoflex.analyses.year.period import Period
from dsoflex.analyses.year.screening import Sample
from dsoflex.analyses.year.span import Plans, Span
from dsoflex.analyses.year.tally import ExtremeStep, Tally
from dsoflex.case.schema import network_events
from dsoflex.core.notices import Notices, first_few, split_warnings
from dsoflex.core.probability import binomial_interval
from dsoflex.grid.model.events import build_timeline
from dsoflex.grid.powerflow.feeder import Feeder
from dsoflex.grid.powerflow.pandapower_check import network_changes, pandapower_check
from dsoflex.results.store import stamp
from dsoflex.results.year import YearResults
from dsoflex.simulation.assessment import WORSE, PointPower, assess
from dsoflex.simulation.operation import Operation
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategies.day_ahead import Schedules
from dsoflex.simulation.strategies.rules import NoControl
from dsoflex.study.inputs.setup import CaseInputs

_SUMS = (
    *("violated_days", "violated_hours", "curtailed_kwh", "shed_kwh"),
    *("shifted_kwh", "confirmed_shift_kwh", "called_days", "called_for_nothing_days"),
)
_CHECK_TOLERANCE = {"max_vm_pu": 1e-5, "min_vm_pu": 1e-5, "max_loading_percent": 0.01}
_DECIMALS = {
    "kwh": 3,
    "pu": 6,
    "percent": 4,
    "share": 4,
    "bill": 2,
    "change": 2,
    "beyond": 3,
    "worst": 5,
}
"""By the last word of a column's name."""


@dataclass
class Year:
    """Gathers what the replay of a period shows, and then makes the results of it."""

    inputs: CaseInputs
    period: Period
    plans: Plans
    sample: Sample | None
    """In the quick mode, the only days that count for the strategies that plan ahead."""
    _tallies: dict[str, Tally] = field(default_factory=dict)
    _missing_days: list[int] = field(default_factory=list)
    _notices: Notices = field(default_factory=Notices)
    _changes: list[pd.DataFrame] = field(default_factory=list)
    _feeder: Feeder = field(init=False)

    def add(self, span: Span, operations: Mapping[str, Operation]) -> None:
        """The next span, under each strategy."""
        self._missing_days += span.missing_days
        self._notices.add(*span.setup.notices)
        self._feeder = span.setup.realised.feeder
        self._changes.append(network_changes(self._feeder))
        for key, operation in operations.items():
            counts = span.is_recorded
            if self.sample and self.is_sampled(key):
                counts = np.isin(span.day_of_step, self.sample.days)
            tally = self._tallies.setdefault(key, Tally())
            tally.add(span, operation, operations[NoControl.key], counts)

    def results(self) -> YearResults:
        """Raises `InputError` if no day was recorded."""
        if len(self._missing_days) == len(self.period):
            raise self.period.lacks_data(self.inputs.origin)
        hours = self.period.template.hours
        whole = {name: tally for name, tally in self._tallies.items() if not self.is_sampled(name)}
        homes = _stacked({name: self._homes(tally) for name, tally in whole.items()})
        days = _stacked({name: self._dated(table) for name, table in self._days.items()})
        days = days.sort_values("date", kind="stable", ignore_index=True)
        return YearResults(
            summary=self._summary(homes),
            days=days[["date", *days.columns.drop("date")]],
            elements=_stacked({name: tally.elements() for name, tally in whole.items()}),
            homes=homes,
            weeks=_stacked({name: tally.weeks() for name, tally in whole.items()}),
            durations=_stacked({name: tally.durations(hours) for name, tally in whole.items()}),
            network_changes=pd.concat([c for c in self._changes if len(c)] or self._changes[:1]),
            network=self.inputs.grid.net,
            case=self.inputs.case.model_dump(mode="json", exclude_none=True),
        )

    def is_sampled(self, strategy: str) -> bool:
        return self.sample is not None and STRATEGIES[strategy].plans_ahead

    @cached_property
    def _days(self) -> dict[str, pd.DataFrame]:
        """Each strategy's rows of `days.csv`, by the day's number."""
        stated = {day: plan.stated_safe_share for day, plan in self.plans.items()}
        tables = {}
        for name, tally in self._tallies.items():
            table = tally.days()
            shares = pd.Series(stated if name == Schedules.key else {}, dtype=float)
            table.insert(table.columns.get_loc("called_homes"), "stated_safe_share", shares)
            tables[name] = table
        return tables

    def _dated(self, days: pd.DataFrame) -> pd.DataFrame:
        return days.assign(date=[self.period.date_of(day).isoformat() for day in days.index])

    def _homes(self, tally: Tally) -> pd.DataFrame:
        """A change of bill allows for what the charge left in the battery will save."""
        left_alone = self._tallies[NoControl.key]
        more_left_kwh = tally.left_in_batteries_kwh - left_alone.left_in_batteries_kwh
        credit = self.inputs.case.tariff.import_per_kwh * more_left_kwh
        table = tally.homes()
        table["bill_change"] = table["bill"] - left_alone.homes()["bill"] - credit
        return table.loc[list(self.inputs.placed)].rename_axis("home").reset_index()

    def _summary(self, homes: pd.DataFrame) -> dict[str, Any]:
        inputs = self.inputs
        case = inputs.case
        strategies = {
            name: self._figures(name, homes[homes["strategy"] == name]) for name in self._tallies
        }
        missing = [self.period.date_of(day).isoformat() for day in self._missing_days]
        unplanned = [
            self.period.date_of(day).isoformat()
            for day, plan in sorted(self.plans.items())
            if plan.lacks_history
        ]
        warnings, notices = split_warnings(self._notices)
        if missing:
            warnings.append(
                f"The meter data lacks {len(missing)} of the {len(self.period)} days, which no "
                f"figure counts: {first_few(missing)}."
            )
        if unplanned:
            warnings.append(
                f"Days with no history to forecast from run without a plan: {first_few(unplanned)}."
            )
        if differing := [
            name for name, figures in strategies.items() if not figures["pandapower_agrees"]
        ]:
            warnings.append(
                f"pandapower does not confirm the most extreme steps of {first_few(differing)}."
            )
        return {
            **stamp(YearResults),
            **inputs.description(),
            "from": self.period.first.isoformat(),
            "to": self.period.last.isoformat(),
            "days": len(self.period) - len(missing),
            "missing_days": missing,
            "foresight": case.year.foresight,
            "sampled_days": len(self.sample.days) if self.sample else None,
            "strategies": strategies,
            "stated_against_recorded": self._calibration(),
            "warnings": warnings,
            "notices": notices + self._heat_pump_notices(),
        }

    def _figures(self, strategy: str, homes: pd.DataFrame) -> dict[str, Any]:
        by_day = self._countable(self._days[strategy])
        figures: dict[str, Any] = {}
        for name in _SUMS:
            if self.sample and self.is_sampled(strategy):
                total, error = self.sample.total(by_day[name])
                figures |= {name: round(total, 1), f"{name}_error": round(error, 1)}
            else:
                figures[name] = by_day[name].sum().round(3).item()
        extremes = self._tallies[strategy].extremes
        for name in WORSE:
            is_known = name in extremes and not self.is_sampled(strategy)
            figures[name] = round(extremes[name].value, 6) if is_known else None
        figures["beyond_envelope_kwh"] = (
            round(homes["beyond_envelope_kwh"].sum(), 3) if len(homes) else None
        )
        figures["mean_bill_change"] = (
            round(homes["bill_change"].mean(), 2) + 0.0 if len(homes) else None
        )
        figures["pandapower_agrees"] = all(map(self._is_confirmed, extremes, extremes.values()))
        return figures

    def _countable(self, days: pd.DataFrame) -> pd.DataFrame:
        """With the columns that the summary sums."""
        is_called = days["called_homes"] > 0
        was_needed = self._days[NoControl.key]["violated_steps"].reindex(days.index) > 0
        return days.assign(
            violated_days=days["violated_steps"] > 0,
            violated_hours=days["violated_steps"] * self.period.template.hours,
            called_days=is_called,
            called_for_nothing_days=is_called & ~was_needed,
        )

    def _is_confirmed(self, quantity: str, step: ExtremeStep) -> bool:
        case = self.inputs.case
        start = datetime.fromisoformat(step.time.isoformat())
        horizon = case.horizon.model_copy(update={"start": start, "steps": 1})
        feeder = self._feeder.with_timeline(
            build_timeline(self.inputs.grid.net, horizon, network_events(case.events))
        )
        power = PointPower.of_totals(step.p_kw[None], step.q_kvar[None])
        flow = pandapower_check(feeder, power.p_kw, power.q_kvar, step.taps)
        checked = assess(feeder, power, flow).extremes[quantity][0]
        return bool(abs(checked - step.value) <= _CHECK_TOLERANCE[quantity])

    def _calibration(self) -> dict[str, Any] | None:
        """On the days on which homes were called for their schedules."""
        if Schedules.key not in self._days or self.sample:
            return None
        days = (
            self._days[Schedules.key].query("called_homes > 0").dropna(subset="stated_safe_share")
        )
        if days.empty:
            return None
        safe_days = int((days["violated_steps"] == 0).sum())
        return {
            "days": len(days),
            "stated_safe_share": round(float(days["stated_safe_share"].mean()), 4),
            "recorded_safe_share": round(safe_days / len(days), 4),
            "recorded_interval": [round(end, 4) for end in binomial_interval(safe_days, len(days))],
        }

    def _heat_pump_notices(self) -> list[str]:
        pumps = [home.settings.heat_pump for home in self.inputs.placed.values()]
        if self.inputs.case.site_weather or not any(pump and not pump.outdoor for pump in pumps):
            return []
        return [
            "Heat pumps follow the outdoor temperature of an average year in Potsdam (data basis: "
            "Deutscher Wetterdienst). A [site_weather] table gives them the site's own."
        ]


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table behind a column `strategy`, rounded by the columns' units."""
    filled = {name: table for name, table in tables.items() if len(table)} or tables
    table = pd.concat(filled, names=["strategy"]).reset_index("strategy").reset_index(drop=True)
    decimals = {name: _DECIMALS.get(name.rpartition("_")[2]) for name in table.columns}
    return table.round({name: count for name, count in decimals.items() if count})
