"""The strategies that rest on the day-ahead plan: confirmed schedules, and operating envelopes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsoflex.home.devices.base import Store
from dsoflex.home.model.dynamics import TOLERANCE, viable_band
from dsoflex.home.model.home import Home
from dsoflex.home.scheduling.lp_rounding import fast_answer
from dsoflex.home.scheduling.objective import Objective
from dsoflex.simulation.fleet import Fleet
from dsoflex.simulation.strategy import Briefing, MeterLimits, Setpoint, Strategy

_CAUTION = 0.9
"""A home prepares for load and sun up to this quantile of its scenarios."""


class Schedules(Strategy):
    """The homes that are called run their schedules, whatever comes. The others are left alone."""

    key = "flexibility"
    label = "Schedules"
    meaning = "homes run what they confirmed the day before"
    colour, dash, symbol = "#0072b2", "solid", "square"
    plans_ahead = True

    def prepare(self, briefing: Briefing) -> Sequence[Setpoint]:
        _, homes, plan = briefing
        assert plan
        return [
            Setpoint(
                name,
                schedule_kw=schedule_kw,
                no_surplus=homes[name].no_surplus if homes[name].takes_surplus else None,
                confirmed_shift_kwh=plan.shifted_kwh.get(name, 0.0),
            )
            for name, schedule_kw in plan.schedules_kw.items()
        ]


class Envelopes(Strategy):
    """Every home gets limits at its meter, and prepares for them."""

    key = "envelopes"
    label = "Envelopes"
    meaning = "homes get limits at the meter the day before"
    colour, dash, symbol = "#009e73", "dashdot", "diamond"
    plans_ahead = True
    curtails_pv = True

    def prepare(self, briefing: Briefing) -> Sequence[Setpoint]:
        _, homes, plan = briefing
        assert plan
        return [
            Setpoint(name, limits, is_kept=False)
            if name in plan.refusing
            else Setpoint(name, limits, reserves=plan_reserves(homes[name], limits))
            for name, limits in plan.envelopes().items()
        ]


def plan_reserves(home: Home, limits: MeterLimits) -> np.ndarray | None:
    """The lowest and highest state after each step that leave the home able to keep its limits.

    They are [device, step, 2]: room before a tight export limit, and charge or heat before a tight
    import limit. The limits are [step]. A linear programme shares the work among the devices.
    """
    if not home.stores or home.infeasibility:
        return None
    least_net_kw, most_net_kw = np.quantile(home.net_kw, [1 - _CAUTION, _CAUTION], axis=0)
    upper_kw = limits.import_kw - most_net_kw
    lower_kw = -limits.export_kw - least_net_kw
    middle_kw = (lower_kw.clip(-1e9) + upper_kw.clip(max=1e9)) / 2
    band_kw = (np.minimum(lower_kw, middle_kw), np.maximum(upper_kw, middle_kw))

    usual_kw = _left_alone_kw(home)
    stores = _real_time_stores(home)
    on_schedule = replace(home, stores=stores, default=usual_kw, boundary_kw=None)
    objective = Objective(usual_kw.sum(axis=0), *band_kw)
    schedule = usual_kw
    if objective.overshoot_kw(objective.reference_kw).any():
        schedule = fast_answer(on_schedule, objective)

    # Each device may count on its share of the room that this schedule leaves in the band.
    total_kw = schedule.sum(axis=0)
    below_kw = (total_kw - band_kw[0]).clip(0) / len(stores)
    above_kw = (band_kw[1] - total_kw).clip(0) / len(stores)
    narrowed = [
        _narrowed(store, kw - below_kw, kw + above_kw)
        for store, kw in zip(stores, schedule, strict=True)
    ]
    return np.array([viable_band(store.parameters) for store in narrowed])


def _left_alone_kw(home: Home) -> np.ndarray:
    """What its devices draw on the expected day, [device, step]."""
    net_kw = home.expected_kw[None, :, None]
    run = Fleet({home.name: home}, [home.name], home.step_count).start(net_kw, 0 * net_kw)
    run.advance(range(home.step_count))
    return run.device_kw[0].T.copy()


def _real_time_stores(home: Home) -> tuple[Store, ...]:
    """A battery reacts to the meter whatever its mode, and ends the day wherever that leaves it."""
    *others, last = home.stores
    if last.reversible:
        last = replace(last.with_parameters(low=last.parameters["low"].min()), takes_surplus=False)
    return (*others, last)


def _narrowed(store: Store, least_kw: np.ndarray, most_kw: np.ndarray) -> Store:
    parameters = store.parameters
    least_kw, most_kw = np.clip([least_kw, most_kw], parameters["min_kw"], parameters["max_kw"])
    cannot_run = (most_kw > 0) & (most_kw < parameters["on_kw"] - TOLERANCE)
    return store.with_parameters(min_kw=least_kw, max_kw=np.where(cannot_run, 0, most_kw))
