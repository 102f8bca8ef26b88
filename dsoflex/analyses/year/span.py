"""Some weeks of recorded power, with the homes' devices over all of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dsoflex.analyses.year.period import Period
from dsoflex.core.rng import generator
from dsoflex.core.threads import Progress, ignore_progress
from dsoflex.grid.model.profiles import typical_outdoor_c
from dsoflex.home.devices.base import DAILY_HABITS, Store
from dsoflex.home.model import dynamics
from dsoflex.home.model.home import Home
from dsoflex.simulation.fleet import Fleet
from dsoflex.simulation.operation import Operation, States, simulate
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategies.rules import NoControl
from dsoflex.simulation.strategy import Briefing, MeterLimits, Setpoint
from dsoflex.study.inputs.setup import CaseInputs, Setup, for_horizon, scenario_models

DAYS_A_WEEK = 7
_SPAN_DAYS = 4 * DAYS_A_WEEK
_DAYS_OF_HABITS = 1461
"""A home's days repeat after so many."""
_DAYS_AROUND = 2
"""Devices are made for so many more days on each side, so that no car's stay is cut."""


class DayPlan(NamedTuple):
    """What the DSO made of one day that it forecast."""

    setpoints: Mapping[str, Sequence[Setpoint]]
    """Under the key of each strategy that plans ahead. Empty if no limit was at risk."""
    stated_safe_share: float | None = None
    """Of schedules that rest on a forecast."""
    lacks_history: bool = False

    def packed(self) -> list[Any]:
        """As plain data and arrays, for the store of runs."""
        by_strategy = {key: [of[:-1] for of in told] for key, told in self.setpoints.items()}
        return [by_strategy, *self[1:]]

    @classmethod
    def unpacked(cls, packed: Sequence[Any]) -> Self:
        by_strategy, *others = packed
        setpoints = {
            key: [Setpoint(site, MeterLimits(*limits), *rest) for site, limits, *rest in told]
            for key, told in by_strategy.items()
        }
        return cls(setpoints, *others)


Plans = Mapping[int, DayPlan]
"""By the day's number in the period."""


@dataclass(frozen=True)
class Span:
    period: Period
    days: range
    setup: Setup
    """Over all its steps, with what really happened in place of forecasts."""

    @classmethod
    def of(
        cls,
        inputs: CaseInputs,
        period: Period,
        days: range,
        other: Self | None = None,
        left_alone: Operation | None = None,
    ) -> Self:
        """It takes the factorised network of any `other` span.

        Without control, its homes start where `left_alone` ended, or else as the case says.
        """
        recorded = for_horizon(inputs, period.horizon(days), foresight=True)
        planning, realised = scenario_models(recorded, other.setup if other else None)
        states = {}
        if left_alone:
            rows = left_alone.homes.rows
            states = {name: left_alone.end_devices[0, rows[name]] for name in inputs.placed}
        homes = _homes(recorded, period, days, states)
        setup = Setup(
            **vars(recorded), homes=homes, misbehaving={}, planning=planning, realised=realised
        )
        return cls(period, days, setup)

    def steps(self, day: int) -> slice:
        return self.period.steps(range(day, day + 1), counted_from=self.days.start)

    @cached_property
    def day_of_step(self) -> np.ndarray:
        counts = np.diff(self.period.first_steps[self.days.start : self.days.stop + 1])
        return np.repeat(self.days, counts)

    @cached_property
    def missing_days(self) -> list[int]:
        """Those on which any meter lacks a reading."""
        has_gap = np.zeros(len(self.day_of_step), bool)
        for forecast in {injection.forecast for injection in self.setup.realised.injections}:
            has_gap |= forecast.gaps
        return np.unique(self.day_of_step[has_gap]).tolist()

    @cached_property
    def is_recorded(self) -> np.ndarray:
        """[step]: false on the missing days."""
        return ~np.isin(self.day_of_step, self.missing_days)

    def run(self, key: str, plans: Plans | None = None, states: States | None = None) -> Operation:
        """One strategy on the recorded power. If it plans ahead, it acts on the days of `plans`."""
        network = self.setup.realised
        strategy = STRATEGIES[key](self.setup.case.compare)
        setpoints: Sequence[Setpoint] = [
            setpoint._replace(steps=self.steps(day))
            for day in self.days
            if plans and day in plans
            for setpoint in plans[day].setpoints.get(key, ())
        ]
        if not strategy.plans_ahead:
            setpoints = strategy.prepare(Briefing(network, self.setup.homes))
        return simulate(self._fleet, network.expected.as_scenario(), strategy, setpoints, states)

    def stores_on(self, day: int, operation: Operation) -> dict[str, list[Store]]:
        """Each home's stores over one day, from where `operation` has taken them by then."""
        steps = self.steps(day)
        so_far_kw = operation.device_kw[0, : steps.start].T
        stores = {}
        for name, home in self.setup.homes.items():
            pairs = zip(home.stores, so_far_kw[self._fleet.rows[name]], strict=True)
            stores[name] = [_part(store, steps, _state_after(store, kw)) for store, kw in pairs]
        return stores

    @cached_property
    def _fleet(self) -> Fleet:
        return Fleet(self.setup.homes, self.setup.realised.sites, len(self.day_of_step))


def replay(
    inputs: CaseInputs,
    period: Period,
    strategies: Sequence[str] = (),
    plans: Plans | None = None,
    stage: str = "",
    progress: Progress = ignore_progress,
) -> Iterator[tuple[Span, dict[str, Operation]]]:
    """Runs no control and the `strategies` through the period, and yields them span by span.

    Each has one unbroken chain of states, so a battery, tank, room, car or tap starts every day
    where that strategy left it. Progress is reported under `stage`.
    """
    span = left_alone = None
    states = dict.fromkeys([NoControl.key, *strategies], States())
    progress(stage, 0, len(period))
    for first in range(0, len(period), _SPAN_DAYS):
        days = range(first, min(first + _SPAN_DAYS, len(period)))
        span = Span.of(inputs, period, days, span, left_alone)
        operations = {key: span.run(key, plans, start) for key, start in states.items()}
        left_alone = operations[NoControl.key]
        yield span, operations
        states = {key: operation.end_states for key, operation in operations.items()}
        progress(stage, days.stop, len(period))


def uncontrolled_spans(
    inputs: CaseInputs, period: Period, stage: str = "", progress: Progress = ignore_progress
) -> Iterator[tuple[Span, Operation]]:
    """The `replay` of no control alone."""
    for span, operations in replay(inputs, period, stage=stage, progress=progress):
        yield span, operations[NoControl.key]


def _homes(
    inputs: CaseInputs, period: Period, days: range, states: Mapping[str, np.ndarray]
) -> dict[str, Home]:
    """Their defaults leave the battery out, since that reacts to the meter."""
    case = inputs.case
    around = range(max(days.start - _DAYS_AROUND, 0), min(days.stop + _DAYS_AROUND, len(period)))
    files = inputs.forecasts.files.for_horizon(period.horizon(around), inputs.notices)
    steps = period.steps(days, counted_from=around.start)
    typical_c = None if case.site_weather else typical_outdoor_c(period.horizon(around).index)
    no_net_kw = np.zeros((1, len(case.horizon)))
    homes = {}
    for name, placed in inputs.placed.items():
        context = files.device_context(generator(case.seed, "habits", name))
        daily = generator(case.seed, "days", name).uniform(
            -1, 1, (_DAYS_OF_HABITS, len(DAILY_HABITS))
        )
        # A single day has no other to differ from, and is the one that `run` studies.
        daily *= len(period) > 1
        context = replace(
            context, daily=daily, outdoor_c=context.outdoor_c if typical_c is None else typical_c
        )
        stores = []
        default = np.zeros((len(placed.settings.devices), len(case.horizon)))
        for d, device in enumerate(placed.settings.devices.values()):
            whole = device.store(context)
            store = _part(whole, steps, states[name][d] if name in states else whole.initial)
            if not store.reversible:
                wished_kw = device.default_schedule(store, no_net_kw[0])
                default[d] = dynamics.repair(store.parameters, store.initial, wished_kw[None])[0]
            stores.append(store)
        homes[name] = Home(name, case.horizon, no_net_kw, no_net_kw[0], tuple(stores), 1.0, default)
    return homes


def _part(store: Store, steps: slice, initial: float) -> Store:
    """It must end where the limits that come after it can still be kept."""
    part = store.part(steps, initial)
    rest = store.parameters[steps.stop - 1 :]
    part.parameters["low"][-1] = dynamics.viable_band(rest)[0, 0]
    return part


def _state_after(store: Store, power_kw: np.ndarray) -> float:
    states = dynamics.states(store.parameters[: len(power_kw)], store.initial, power_kw.copy())
    return states[-1] if len(states) else store.initial
