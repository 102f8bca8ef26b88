"""A study's day under one strategy, ready to be run on any power."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from dsoflex.simulation.fleet import Fleet
from dsoflex.simulation.network import RealisedPower
from dsoflex.simulation.operation import Operation, simulate
from dsoflex.simulation.strategies.day_ahead import Schedules
from dsoflex.simulation.strategy import Briefing, DayAhead, Setpoint, Strategy
from dsoflex.study.coordination.day import Day
from dsoflex.study.coordination.delivery import Dispatch
from dsoflex.study.coordination.envelopes import DayEnvelopes, day_envelopes
from dsoflex.study.inputs.setup import Setup


@dataclass(frozen=True)
class Control:
    """A strategy with its setpoints. Real homes follow `dispatch`, as far as their offers tell."""

    setup: Setup
    dispatch: Dispatch
    strategy: Strategy
    setpoints: Sequence[Setpoint]
    _fleets: dict[tuple[str, ...], Fleet] = field(default_factory=dict)

    @classmethod
    def by_dispatch(cls, setup: Setup, dispatch: Dispatch) -> Self:
        """The homes that it calls run their schedules."""
        strategy = Schedules()
        briefing = Briefing(setup.realised, setup.homes, DayAhead(dispatch.called_schedules, {}))
        return cls(setup, dispatch, strategy, strategy.prepare(briefing))

    @classmethod
    def by_strategy(
        cls, day: Day, strategy: Strategy, envelopes: DayEnvelopes | None = None
    ) -> Self:
        """One that plans ahead acts only if the day is at risk. `envelopes` saves making them."""
        setup = day.setup
        dispatch = day.dispatch.delivered
        if strategy.plans_ahead and not day.plan.is_at_risk:
            return cls(setup, dispatch, strategy, [])
        refusing = {name for name, how in setup.misbehaving.items() if not how.fails_to_deliver}
        plan = DayAhead(
            dispatch.called_schedules,
            day.plan.shifted_kwh,
            lambda: (envelopes or day_envelopes(day)).meter_limits(),
            refusing.union(day.plan.record.dropped_out),
        )
        briefing = Briefing(setup.realised, setup.homes, plan if strategy.plans_ahead else None)
        return cls(setup, dispatch, strategy, strategy.prepare(briefing))

    def run(self, power: RealisedPower, *, recorded: bool = False) -> Operation:
        """On scenarios of the feeder or of a subnetwork, or else on the `recorded` day."""
        homes = self.setup.homes
        sites = tuple(power.network.sites)
        if sites not in self._fleets:
            simulated = {name: homes[name] for name in self.dispatch.schedules}
            self._fleets[sites] = Fleet(simulated, sites, len(self.setup.case.horizon))
        operation = simulate(self._fleets[sites], power, self.strategy, self.setpoints)
        real_kw = self.dispatch.real_homes_kw(homes, power.by_owner_kw, recorded=recorded)
        return operation.with_devices(real_kw)
