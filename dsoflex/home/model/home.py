"""A home over one horizon: its stores, its scenarios and the chance constraint.

A *schedule* is [device, step]; a *trajectory* is its sum over the devices. Both are in kW,
positive into the home.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dsoflex.core import probability
from dsoflex.core.horizon import Horizon
from dsoflex.home.devices.base import DeviceContext, Store
from dsoflex.home.devices.equipment import Equipment
from dsoflex.home.model import dynamics, pv_first
from dsoflex.home.model.dynamics import CODES_PER_STEP, DECIMALS, NO_VIOLATION, describe_limit
from dsoflex.home.model.pv_first import SurplusScenarios, boundary_scenarios_kw
from dsoflex.home.model.settings import EndState

_DOUBT = 1e-3
"""How likely a schedule that holds less often than the confidence is to pass as feasible."""
_EXPECTED_FAILURES = 50
_MOST_SCENARIOS = 2000


class Course(NamedTuple):
    """One device over the horizon."""

    power_kw: np.ndarray
    """[step]"""
    state: np.ndarray
    """After each step, in kWh or °C."""


@dataclass(frozen=True)
class Home:
    """A home's devices and net-load scenarios. `build_home` makes one.

    A schedule is feasible if it keeps every limit in the share `confidence` of the scenarios: a
    joint chance constraint. Only a store that takes PV surplus depends on the scenario.
    """

    name: str
    horizon: Horizon
    net_kw: np.ndarray
    """Base load less PV, [scenario, step]."""
    expected_kw: np.ndarray
    """The mean of the forecast that the scenarios were drawn from, [step]."""
    stores: tuple[Store, ...]
    """One for each device. Only the last may take surplus."""
    confidence: float
    default: np.ndarray
    """The schedule that it runs without control."""
    boundary_kw: np.ndarray | None = None
    """If given, a feasible schedule also holds in all of these few scenarios, [scenario, step]."""
    physical_stores: tuple[Store, ...] = ()
    """The stores without the end states that a plan must leave; empty if it need leave none."""

    @property
    def on_boundary(self) -> "Home":
        """The home in its boundary scenarios alone, if it has any: far quicker to search."""
        return self if self.boundary_kw is None else self._boundary_home

    @cached_property
    def _boundary_home(self) -> "Home":
        assert self.boundary_kw is not None
        return replace(self.with_scenarios(self.boundary_kw), confidence=1.0)

    @property
    def step_count(self) -> int:
        return self.default.shape[1]

    @property
    def surplus_kw(self) -> np.ndarray:
        """PV less base load, [step, scenario]."""
        return np.negative(self.net_kw.T, dtype=float, order="C")

    @cached_property
    def no_surplus(self) -> np.ndarray:
        """Whether no scenario has a surplus, [step]."""
        return self.net_kw.min(axis=0) >= 0

    @property
    def allowed_failures(self) -> int:
        """In how many scenarios a feasible schedule may violate a limit."""
        return probability.allowed_failures(len(self.net_kw), self.confidence)

    @property
    def surplus_scenarios(self) -> SurplusScenarios:
        """The scenarios as the compiled kernels take them."""
        return SurplusScenarios(self.surplus_kw, self.no_surplus, self.allowed_failures)

    @property
    def takes_surplus(self) -> bool:
        """Whether it has a battery in `pv_first` mode."""
        return any(store.takes_surplus for store in self.stores)

    @cached_property
    def power_range_kw(self) -> np.ndarray:
        """The lowest and the highest schedule by the power limits alone, [2, device, step]."""
        min_kw = [store.parameters["min_kw"] for store in self.stores]
        max_kw = [store.parameters["max_kw"] for store in self.stores]
        return np.reshape([min_kw, max_kw], (2, len(self.stores), self.step_count))

    @cached_property
    def infeasibility(self) -> str | None:
        """Why the home cannot keep its own limits, or None if it can."""
        return self.describe_violation(self.default)

    def repair(self, targets: np.ndarray) -> np.ndarray:
        """Schedules near the `targets`, both in kW and [row, device, step].

        Each device's power is clipped step by step to what keeps its limits. That is a heuristic
        and can fail, so `feasible` has the last word.
        """
        schedules = np.empty(targets.shape)
        for d, store in enumerate(self.stores):
            targets_kw = np.ascontiguousarray(targets[:, d], dtype=float)
            if store.takes_surplus:
                others_kw = schedules[:, :d].sum(axis=1)
                schedules[:, d] = pv_first.repair(
                    store.for_kernel, self.on_boundary.surplus_scenarios, others_kw, targets_kw
                )
            else:
                schedules[:, d] = dynamics.repair(store.parameters, store.initial, targets_kw)
        return schedules

    def feasible_scenarios(self, schedules: np.ndarray) -> np.ndarray:
        """For each schedule [row, device, step], how many scenarios keep every limit, [row]."""
        within_limits = (self._first_violations(schedules) == NO_VIOLATION).all(axis=0)
        scenarios_per_column = len(self.net_kw) // within_limits.shape[1]
        return within_limits.sum(axis=1) * scenarios_per_column

    def feasible(self, schedules: np.ndarray) -> np.ndarray:
        """Whether each schedule [row, device, step] satisfies the chance constraint, [row]."""
        feasible = self.feasible_scenarios(schedules) >= len(self.net_kw) - self.allowed_failures
        if self.boundary_kw is not None:
            feasible &= self.on_boundary.feasible(schedules)
        return feasible

    def describe_violation(self, schedule: np.ndarray) -> str | None:
        """The limit and the time at which a schedule stops being feasible; None if it does not."""
        if self.feasible_scenarios(schedule[None])[0] >= len(self.net_kw) - self.allowed_failures:
            has_boundary = self.boundary_kw is not None
            return self.on_boundary.describe_violation(schedule) if has_boundary else None
        violations = self._first_violations(schedule[None])[:, 0]
        never = np.iinfo(violations.dtype).max
        violations = np.where(violations == NO_VIOLATION, never, violations)
        # The chance constraint breaks with the first scenario beyond those that may fail.
        tolerated = self.allowed_failures if self.takes_surplus else 0
        scenario = np.argsort(violations.min(axis=0), kind="stable")[tolerated]
        device = np.argmin(violations[:, scenario])
        t, limit = divmod(int(violations[device, scenario]), CODES_PER_STEP)
        when = f"in the step from {self.horizon.index[t]:%Y-%m-%d %H:%M}"
        return f"{describe_limit(self.stores[device], t, limit)} {when}"

    def realised_kw(self, schedule: np.ndarray) -> np.ndarray:
        """What the devices together really draw under a schedule, [scenario, step].

        It differs from the trajectory only with a store that takes PV surplus.
        """
        if not self.takes_surplus:
            return np.broadcast_to(schedule.sum(axis=0), self.net_kw.shape)
        store = self.stores[-1].for_kernel
        others_kw = schedule[:-1].sum(axis=0)
        store_kw = pv_first.realised_kw(store, self.surplus_scenarios, others_kw, schedule[-1])
        return store_kw.T + others_kw

    def meter_kw(self, schedule: np.ndarray) -> np.ndarray:
        """The expected power at the meter under a schedule, [step], positive for import."""
        return self.meters_kw(schedule[None])[0]

    def meters_kw(self, schedules: np.ndarray) -> np.ndarray:
        """The same for schedules [row, device, step], as [row, step]."""
        if not self.takes_surplus:
            return self.expected_kw + schedules.sum(axis=1)
        others_kw = schedules[:, :-1].sum(axis=1)
        store_kw = pv_first.mean_realised_kw(
            self.stores[-1].for_kernel, self.surplus_scenarios, others_kw, schedules[:, -1].copy()
        )
        return self.expected_kw + others_kw + store_kw

    def courses(self, schedule: np.ndarray) -> list[Course]:
        """What each device does under a schedule; if it takes surplus, the scenarios' mean."""
        courses = []
        for store, scheduled_kw in zip(self.stores, schedule, strict=True):
            powers_kw = scheduled_kw[None]
            if store.takes_surplus:
                powers_kw = self.realised_kw(schedule) - trajectory(schedule[:-1])
            states = dynamics.mean_states(store.parameters, store.initial, powers_kw.copy())
            courses.append(Course(powers_kw.mean(axis=0), states))
        return courses

    def deterministic_stores(self, schedule: np.ndarray) -> tuple[Store, ...]:
        """Stores whose limits imply the chance constraint, and need no scenarios.

        They are valid while all devices but the last keep to this schedule.
        """
        if not self.takes_surplus:
            return self.stores
        *other_stores, store = self.stores
        others_kw = schedule[:-1].sum(axis=0)
        parameters = pv_first.tightened_parameters(
            store.for_kernel, self.on_boundary.surplus_scenarios, others_kw, schedule[-1]
        )
        return (*other_stores, replace(store, parameters=parameters, takes_surplus=False))

    def with_scenarios(self, net_kw: np.ndarray) -> Self:
        """The same home in other scenarios of base load less PV, [scenario, step]."""
        return replace(self, net_kw=np.asarray(net_kw, float), boundary_kw=None)

    def with_boundary(self, left_out: int) -> Self:
        """With boundary scenarios that enclose all but about `left_out` of its scenarios."""
        max_kw = self.stores[-1].parameters["max_kw"]
        return replace(self, boundary_kw=boundary_scenarios_kw(self.net_kw, max_kw, left_out))

    def _first_violations(self, schedules: np.ndarray) -> np.ndarray:
        """[device, row, scenario]; one column stands for all scenarios if they cannot differ."""
        column_count = len(self.net_kw) if self.takes_surplus else 1
        violations = np.empty((len(self.stores), len(schedules), column_count), np.int64)
        for d, store in enumerate(self.stores):
            powers_kw = np.ascontiguousarray(schedules[:, d], dtype=float)
            if store.takes_surplus:
                others_kw = schedules[:, :d].sum(axis=1)
                violations[d] = pv_first.first_violations(
                    store.for_kernel, self.surplus_scenarios, others_kw, powers_kw
                )
            else:
                by_row = dynamics.first_violations(store.parameters, store.initial, powers_kw)
                violations[d] = by_row[:, None]
        return violations


def trajectory(schedules: np.ndarray) -> np.ndarray:
    """The devices' summed power in kW, to the milliwatt: [..., device, step] to [..., step]."""
    # Adding zero turns −0.0 into 0.0, so that equal trajectories have equal bytes.
    return schedules.sum(axis=-2).round(DECIMALS) + 0.0


def build_home(
    name: str,
    equipment: Equipment,
    context: DeviceContext,
    net_kw: np.ndarray,
    *,
    expected_kw: np.ndarray | None = None,
    confidence: float = 0.9,
    end_state: EndState = "free",
    out_of_sample: bool = False,
    stores: Sequence[Store] | None = None,
) -> Home:
    """A home with this equipment, and its default schedule.

    net_kw: base load less PV, [scenario, step].
    expected_kw: its forecast mean, [step]. Left out, it is the mean of the scenarios.
    confidence: the share of the scenarios in which a schedule must keep every limit.
    end_state: how low each store may end; see `HemsSettings.end_state`.
    out_of_sample: the scenarios are only a sample, and `confidence` must hold in fresh ones.
    stores: the devices' stores, if they are made already.
    """
    if stores is None:
        stores = [device.store(context) for device in equipment.devices.values()]
    if expected_kw is None:
        expected_kw = net_kw.mean(axis=0)
    idle = np.zeros((len(stores), len(context.horizon)))
    home = Home(name, context.horizon, net_kw, expected_kw, tuple(stores), confidence, idle)
    if not (out_of_sample and home.takes_surplus):
        return _with_default(home, equipment, end_state)
    failures = probability.failures_that_prove(len(net_kw), confidence, _DOUBT)
    home = replace(home, confidence=1 - failures / len(net_kw))
    # Should the default fail too often, the boundary is widened to enclose every scenario.
    for left_out in (failures, 0):
        bounded = _with_default(home.with_boundary(left_out), equipment, end_state)
        if not bounded.infeasibility:
            break
    return bounded


def scenarios_to_prove(confidence: float) -> int:
    """How many scenarios show `confidence` out of sample without being far too cautious."""
    failing_share = max(1 - confidence, _EXPECTED_FAILURES / _MOST_SCENARIOS)
    return math.ceil(_EXPECTED_FAILURES / failing_share - 1e-6)


def _with_default(home: Home, equipment: Equipment, end_state: EndState) -> Home:
    """The home with its default schedule, and with the limits on its stores' last states."""
    if end_state == "initial":
        home = _with_end_states(home, [store.initial for store in home.stores])
    default = uncontrolled_schedule(home, equipment)
    if end_state == "default" and home.feasible(default[None])[0]:
        home = _with_end_states(home, _end_states(home, default))
    return replace(home, default=default)


def uncontrolled_schedule(home: Home, equipment: Equipment) -> np.ndarray:
    """What the devices do without control, within their limits, in kW, [device, step].

    They decide one after the other, and each sees the power of those before it.
    """
    schedule = np.zeros(home.default.shape)
    for d, device in enumerate(equipment.devices.values()):
        rest_kw = home.expected_kw + schedule[:d].sum(axis=0)
        schedule[d] = device.default_schedule(home.stores[d], rest_kw)
        schedule[: d + 1] = home.repair(schedule[None])[0, : d + 1]
    return schedule


def _end_states(home: Home, schedule: np.ndarray) -> list[float]:
    """Each store's last state; if it takes surplus, in the worst scenario that is enforced."""
    end_states = []
    tightened_stores = home.deterministic_stores(schedule)
    for store, tightened, power_kw in zip(home.stores, tightened_stores, schedule, strict=True):
        scheduled_state = dynamics.states(tightened.parameters, tightened.initial, power_kw)[-1]
        least_intake = store.parameters["low"][-1] - tightened.parameters["low"][-1]
        end_states.append(scheduled_state + least_intake)
    return end_states


def _with_end_states(home: Home, end_states: list[float]) -> Home:
    """The home, with each store that carries over bound to end at least this high."""
    stores = []
    for store, end_state in zip(home.stores, end_states, strict=True):
        low = store.parameters["low"].copy()
        if store.carries_over:
            low[-1] = np.clip(end_state, low[-1], store.parameters["high"][-1])
        stores.append(store.with_parameters(low=low))
    return replace(home, stores=tuple(stores), physical_stores=home.stores)
