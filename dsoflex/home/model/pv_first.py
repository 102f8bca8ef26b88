"""A store that takes PV surplus first, over many scenarios.

The *intake* is the surplus that must go into the store on top of its schedule. A *shadow* store
sets it: the shadow takes all the surplus that it can, and empties at full rate in steps where no
scenario has any. `others_kw` is what the home's other devices draw, and `left_kw` the surplus
that they leave.

Such a store fails on a dull day, when too little flows in, or on a bright one, when too much does.
A schedule that holds in a few made-up *boundary* scenarios nearly always holds in enough of the
real ones. That is no proof, so `Home.feasible` counts them as well.
"""

from typing import NamedTuple

import numpy as np

from dsoflex.home.devices.base import KernelStore, StepParameters
from dsoflex.home.model import dynamics
from dsoflex.home.model.dynamics import (
    CODES_PER_STEP,
    DISCHARGES_IN_SURPLUS,
    NO_VIOLATION,
    TOLERANCE,
    as_scalars,
    charge_limit_kw,
    compiled,
    compiled_sum,
    next_state,
    violated_limit,
)

_CLEARINGS = 7
"""So many scenarios begin dull and turn bright, the first of them at dawn."""
# The extremes leave out these shares of the scenarios that may fail. Bright ones fail in many
# separate steps, so their share adds up.
_DULL_SHARE = 0.25
_BRIGHT_SHARE = 0.1


class SurplusScenarios(NamedTuple):
    """A home's scenarios and chance constraint, in a form that compiled kernels accept."""

    surplus_kw: np.ndarray
    """PV less base load, before any device, [step, scenario]."""
    no_surplus: np.ndarray
    """Whether no scenario has a surplus, [step]."""
    allowed_failures: int
    """In how many scenarios a schedule may violate a limit."""


@compiled
def shadow_step(
    step: StepParameters, shadow: float, left_kw: float, no_surplus: bool
) -> tuple[float, float]:
    """The intake in kW, and the shadow's next state."""
    room_kw = (step.high - shadow) * (1 / step.charge)
    intake_kw = max(min(left_kw, charge_limit_kw(step, shadow), room_kw), 0.0)
    emptied = max(shadow + step.discharge * step.min_kw, min(step.low, shadow))
    filled = shadow + step.charge * intake_kw
    return intake_kw, emptied if no_surplus else filled


@compiled
def violated_limit_in_scenario(
    step: StepParameters, state: float, power_kw: float, left_kw: float, intake_kw: float
) -> int:
    """The limit that the scheduled power and the intake violate in this step, or NO_VIOLATION."""
    limit = violated_limit(step, state, power_kw + intake_kw)
    return DISCHARGES_IN_SURPLUS if (left_kw > TOLERANCE) & (power_kw < -TOLERANCE) else limit


@compiled
def surplus_intake_kw(
    store: KernelStore, scenarios: SurplusScenarios, others_kw: np.ndarray
) -> np.ndarray:
    """The intake, [step, scenario], while the other devices draw `others_kw` [step]."""
    surplus_kw = scenarios.surplus_kw
    intake_kw = np.empty_like(surplus_kw)
    shadow = np.full(surplus_kw.shape[1], store.initial)
    for t in range(len(store.parameters)):
        step = as_scalars(store.parameters[t])
        no_surplus = scenarios.no_surplus[t]
        drawn_kw = others_kw[t]
        for s in range(len(shadow)):
            left_kw = surplus_kw[t, s] - drawn_kw
            intake_kw[t, s], shadow[s] = shadow_step(step, shadow[s], left_kw, no_surplus)
    return intake_kw


@compiled
def first_violations(
    store: KernelStore, scenarios: SurplusScenarios, others_kw: np.ndarray, powers_kw: np.ndarray
) -> np.ndarray:
    """The first violation or NO_VIOLATION, [row, scenario], of powers that are [row, step]."""
    surplus_kw = scenarios.surplus_kw
    scenario_count = surplus_kw.shape[1]
    violations = np.full((len(powers_kw), scenario_count), NO_VIOLATION, np.int64)
    for row in range(len(powers_kw)):
        state = np.full(scenario_count, store.initial)
        shadow = np.full(scenario_count, store.initial)
        first = violations[row]
        for t in range(len(store.parameters)):
            step = as_scalars(store.parameters[t])
            power_kw = powers_kw[row, t]
            drawn_kw = others_kw[row, t]
            no_surplus = scenarios.no_surplus[t]
            for s in range(scenario_count):
                left_kw = surplus_kw[t, s] - drawn_kw
                intake_kw, shadow[s] = shadow_step(step, shadow[s], left_kw, no_surplus)
                limit = violated_limit_in_scenario(step, state[s], power_kw, left_kw, intake_kw)
                # Always assigned, so that the loop can be vectorised.
                is_first = (first[s] == NO_VIOLATION) & (limit != NO_VIOLATION)
                first[s] = CODES_PER_STEP * t + limit if is_first else first[s]
                state[s] = next_state(step, state[s], power_kw + intake_kw)
    return violations


@compiled
def realised_kw(
    store: KernelStore, scenarios: SurplusScenarios, others_kw: np.ndarray, power_kw: np.ndarray
) -> np.ndarray:
    """The power that really flows, [step, scenario]: the limits win where a schedule fails."""
    surplus_kw = scenarios.surplus_kw
    flow_kw = np.empty_like(surplus_kw)
    state = np.full(surplus_kw.shape[1], store.initial)
    shadow = np.full(surplus_kw.shape[1], store.initial)
    for t in range(len(store.parameters)):
        step = as_scalars(store.parameters[t])
        drawn_kw = others_kw[t]
        planned_kw = power_kw[t]
        no_surplus = scenarios.no_surplus[t]
        for s in range(len(state)):
            left_kw = surplus_kw[t, s] - drawn_kw
            intake_kw, shadow[s] = shadow_step(step, shadow[s], left_kw, no_surplus)
            scheduled_kw = max(planned_kw, 0.0) if left_kw > TOLERANCE else planned_kw
            room_kw = (step.high - state[s]) * (1 / step.charge)
            most_kw = min(charge_limit_kw(step, state[s]), room_kw)
            least_kw = max(step.min_kw, min(step.low - state[s], 0.0) * (1 / step.discharge))
            flowing_kw = max(min(scheduled_kw + intake_kw, most_kw), least_kw)
            flow_kw[t, s] = flowing_kw
            state[s] = next_state(step, state[s], flowing_kw)
    return flow_kw


@compiled
def mean_realised_kw(
    store: KernelStore, scenarios: SurplusScenarios, others_kw: np.ndarray, powers_kw: np.ndarray
) -> np.ndarray:
    """The mean of `realised_kw` over the scenarios; it and the powers are [row, step]."""
    mean_kw = np.empty_like(powers_kw)
    for row in range(len(powers_kw)):
        flow_kw = realised_kw(store, scenarios, others_kw[row], powers_kw[row])
        for t in range(len(flow_kw)):
            mean_kw[row, t] = _mean(flow_kw[t])
    return mean_kw


@compiled_sum
def _mean(values: np.ndarray) -> float:
    total = 0.0
    for n in range(len(values)):
        total += values[n]
    return total / len(values)


@compiled
def tightened_parameters(
    store: KernelStore, scenarios: SurplusScenarios, others_kw: np.ndarray, target_kw: np.ndarray
) -> np.ndarray:
    """A deterministic step table whose schedules all satisfy the chance constraint.

    The scenarios that suit `target_kw` [step] least are discarded, and the limits are tightened
    for the rest. A scenario's state is the schedule's own state plus the intake so far, so each of
    its limits is a limit on the schedule alone.
    """
    intake_kw = surplus_intake_kw(store, scenarios, others_kw)
    enforced = np.ones(intake_kw.shape[1], np.bool_)
    if scenarios.allowed_failures:
        flow_kw = realised_kw(store, scenarios, others_kw, target_kw)
        enforced = _enforced_scenarios(flow_kw, intake_kw, target_kw, scenarios.allowed_failures)
    tightened = store.parameters.copy()
    absorbed_kwh = np.zeros(len(enforced))
    for t in range(len(tightened)):
        step = store.parameters[t]
        least_kwh, most_kwh = np.inf, 0.0
        most_intake_kw = 0.0
        taper_used_kw = 0.0
        has_surplus = False
        for s in range(len(enforced)):
            if enforced[s]:
                taper_used_kw = max(
                    taper_used_kw, intake_kw[t, s] + step.taper_slope * absorbed_kwh[s]
                )
                absorbed_kwh[s] += step.charge * intake_kw[t, s]
                least_kwh = min(least_kwh, absorbed_kwh[s])
                most_kwh = max(most_kwh, absorbed_kwh[s])
                most_intake_kw = max(most_intake_kw, intake_kw[t, s])
                has_surplus |= scenarios.surplus_kw[t, s] - others_kw[t] > TOLERANCE
        limits = tightened[t]
        limits.low = step.low - least_kwh
        limits.high = step.high - most_kwh
        limits.max_kw = step.max_kw - most_intake_kw
        limits.taper_kw = step.taper_kw - taper_used_kw
        limits.min_kw = 0.0 if has_surplus else step.min_kw
    return tightened


@compiled
def _enforced_scenarios(
    flow_kw: np.ndarray, intake_kw: np.ndarray, target_kw: np.ndarray, allowed_failures: int
) -> np.ndarray:
    """A mask [scenario] of all but those in which the flow strays most from the target."""
    step_count, scenario_count = flow_kw.shape
    deviation_kw = np.zeros(scenario_count)
    for t in range(step_count):
        for s in range(scenario_count):
            deviation_kw[s] += abs(flow_kw[t, s] - intake_kw[t, s] - target_kw[t])
    enforced = np.ones(scenario_count, np.bool_)
    for _ in range(allowed_failures):
        worst = 0
        for s in range(scenario_count):
            if deviation_kw[s] > deviation_kw[worst]:
                worst = s
        enforced[worst] = False
        deviation_kw[worst] = -1.0
    return enforced


@compiled
def repair(
    store: KernelStore, scenarios: SurplusScenarios, others_kw: np.ndarray, targets_kw: np.ndarray
) -> np.ndarray:
    """Repairs each row of `targets_kw` [row, step] under the chance constraint."""
    powers_kw = np.empty_like(targets_kw)
    for row in range(len(targets_kw)):
        parameters = tightened_parameters(store, scenarios, others_kw[row], targets_kw[row])
        repaired_kw = dynamics.repair(parameters, store.initial, targets_kw[row : row + 1])
        for t in range(len(parameters)):
            powers_kw[row, t] = repaired_kw[0, t]
    return powers_kw


def boundary_scenarios_kw(net_kw: np.ndarray, max_kw: np.ndarray, failures: int) -> np.ndarray:
    """Base load less PV, [scenario, step], of a dull day and of days that turn bright.

    net_kw: the real scenarios, [scenario, step].
    max_kw: the most that the store can take, [step].
    failures: how many of the real scenarios may fail. With none, the extremes enclose them all.
    """
    bright_kw = -np.sort(net_kw, axis=0)[int(_BRIGHT_SHARE * failures)]
    sunny_steps = np.flatnonzero(bright_kw > 0)
    if not len(sunny_steps):
        return -bright_kw[None].astype(float)
    dull_kw = _dull_surplus_kw(-net_kw, max_kw, sunny_steps, int(_DULL_SHARE * failures))
    # A store that is still empty when the sky clears takes the most power.
    positions = np.arange(_CLEARINGS) * len(sunny_steps) // _CLEARINGS
    clearings = np.unique(sunny_steps[positions])
    is_clear = np.arange(len(max_kw)) >= clearings[:, None]
    return -np.vstack([dull_kw, np.where(is_clear, bright_kw, dull_kw)])


def _dull_surplus_kw(
    surplus_kw: np.ndarray, max_kw: np.ndarray, sunny_steps: np.ndarray, rank: int
) -> np.ndarray:
    """A surplus [step] whose usable energy since dawn only `rank` scenarios fall short of."""
    dull_kw = np.zeros(len(max_kw))
    for day in np.split(sunny_steps, np.flatnonzero(np.diff(sunny_steps) > 1) + 1):
        so_far_kw = surplus_kw[:, day].clip(0, max_kw[day]).cumsum(axis=1)
        dull_kw[day] = np.diff(np.sort(so_far_kw, axis=0)[rank], prepend=0)
    return dull_kw
