"""Compiled simulation, checking and repair of one store.

`parameters` is a store's step table and `step` one of its rows; `devices.base` has the model.
A *violation* is one integer, `CODES_PER_STEP`·step + limit, so an earlier one is smaller.
The kernels release the interpreter lock, so homes run side by side on threads.
"""

import numpy as np
from numba import njit

from dsoflex.home.devices.base import StepParameters, Store

compiled = njit(cache=True, nogil=True, error_model="numpy")
compiled_sum = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc"})
"""For a kernel that may add its terms in any order, which lets a sum be vectorised."""
inlined = njit(inline="always", error_model="numpy")
"""For the body of a kernel's innermost loop, where a call would cost more than the work."""

TOLERANCE = 1e-5
"""Slack on every limit, in the limit's own unit. It covers the rounding of powers."""
DECIMALS = 6
"""Powers are whole milliwatts, so that a trajectory survives being written as text."""
NO_VIOLATION = 0
STATE_TOO_LOW = 1
STATE_TOO_HIGH = 2
POWER_TOO_LOW = 3
POWER_TOO_HIGH = 4
NOT_ON_OR_OFF = 5
DISCHARGES_IN_SURPLUS = 6

CODES_PER_STEP = 8


@compiled
def as_scalars(row: StepParameters) -> StepParameters:
    """A row of the step table copied out, so that a loop over scenarios can be vectorised."""
    return StepParameters(
        retention=row.retention,
        charge=row.charge,
        discharge=row.discharge,
        inflow=row.inflow,
        low=row.low,
        high=row.high,
        min_kw=row.min_kw,
        max_kw=row.max_kw,
        on_kw=row.on_kw,
        taper_kw=row.taper_kw,
        taper_slope=row.taper_slope,
    )


@compiled
def next_state(step: StepParameters, state: float, power_kw: float) -> float:
    """The state after one step at this power."""
    gain = step.charge if power_kw >= 0 else step.discharge
    return step.retention * state + gain * power_kw + step.inflow


@compiled
def charge_limit_kw(step: StepParameters, state: float) -> float:
    """The highest power from this state, after the taper."""
    return min(step.max_kw, step.taper_kw - step.taper_slope * state)


@compiled
def violated_limit(step: StepParameters, state: float, power_kw: float) -> int:
    """The limit that this power violates in this step, or NO_VIOLATION."""
    new_state = next_state(step, state, power_kw)
    # Selections in place of branches let loops be vectorised. A later line takes precedence.
    limit = STATE_TOO_HIGH if new_state > step.high + TOLERANCE else NO_VIOLATION
    limit = STATE_TOO_LOW if new_state < step.low - TOLERANCE else limit
    limit = NOT_ON_OR_OFF if _is_part_load(step, power_kw) else limit
    limit = POWER_TOO_HIGH if power_kw > charge_limit_kw(step, state) + TOLERANCE else limit
    return POWER_TOO_LOW if power_kw < step.min_kw - TOLERANCE else limit


@compiled
def _is_part_load(step: StepParameters, power_kw: float) -> bool:
    return (power_kw > TOLERANCE) & (power_kw < step.on_kw - TOLERANCE)


@compiled
def states(parameters: np.ndarray, initial: float, power_kw: np.ndarray) -> np.ndarray:
    """The state after every step, [step], in the store's unit (kWh or °C).

    `power_kw` is [step], positive into the device. No limit is enforced.
    """
    history = np.empty(len(parameters))
    state = initial
    for t in range(len(parameters)):
        state = next_state(parameters[t], state, power_kw[t])
        history[t] = state
    return history


@compiled
def mean_states(parameters: np.ndarray, initial: float, powers_kw: np.ndarray) -> np.ndarray:
    """The mean of `states` over the rows of `powers_kw` [row, step]."""
    total = np.zeros(len(parameters))
    for row in range(len(powers_kw)):
        total += states(parameters, initial, powers_kw[row])
    return total / len(powers_kw)


@compiled
def first_violations(parameters: np.ndarray, initial: float, powers_kw: np.ndarray) -> np.ndarray:
    """For each row of `powers_kw` [row, step], its first violation or NO_VIOLATION."""
    violations = np.full(len(powers_kw), NO_VIOLATION, np.int64)
    state = np.full(len(powers_kw), initial, np.float64)
    by_step_kw = transposed(powers_kw)
    for t in range(len(parameters)):
        step = as_scalars(parameters[t])
        for row in range(len(state)):
            limit = violated_limit(step, state[row], by_step_kw[t, row])
            # Always assigned, so that the loop can be vectorised.
            is_first = (violations[row] == NO_VIOLATION) & (limit != NO_VIOLATION)
            violations[row] = CODES_PER_STEP * t + limit if is_first else violations[row]
            state[row] = next_state(step, state[row], by_step_kw[t, row])
    return violations


@compiled
def transposed(values: np.ndarray) -> np.ndarray:
    """A contiguous copy with the two axes swapped, so that a loop over rows can be vectorised."""
    swapped = np.empty((values.shape[1], values.shape[0]))
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            swapped[column, row] = values[row, column]
    return swapped


@compiled
def viable_band(parameters: np.ndarray) -> np.ndarray:
    """The lowest and highest state after each step from which later limits can still be kept.

    It is the backward reachable set, [step, 2], with a switched device's power taken as continuous.
    """
    band = np.empty((len(parameters), 2))
    low, high = -np.inf, np.inf
    for t in range(len(parameters) - 1, -1, -1):
        step = parameters[t]
        low = max(low, step.low)
        high = min(high, step.high)
        if low > high:
            # Nothing keeps the later limits; stay as near to them as this step allows.
            low = high = min(low, step.high)
        band[t, 0] = low
        band[t, 1] = high
        low, high = _band_before(step, low, high)
    return band


@compiled
def _band_before(step: StepParameters, low: float, high: float) -> tuple[float, float]:
    """The lowest and highest state from which this step can end between `low` and `high`."""
    if step.retention == 0:
        return -np.inf, np.inf
    low_before = (low - next_state(step, 0.0, step.max_kw)) / step.retention
    high_before = (high - next_state(step, 0.0, step.min_kw)) / step.retention
    if step.taper_slope > 0:
        tapered_retention = step.retention - step.charge * step.taper_slope
        if tapered_retention > 0:
            tapered_low = (low - step.inflow - step.charge * step.taper_kw) / tapered_retention
            low_before = max(low_before, tapered_low)
        high_before = min(high_before, (step.taper_kw - step.min_kw) / step.taper_slope)
    return low_before, high_before


@compiled
def repair(parameters: np.ndarray, initial: float, targets_kw: np.ndarray) -> np.ndarray:
    """For each row of `targets_kw` [row, step], the nearest viable power, step by step.

    A switched device carries its rounding error into the next step, so energy is conserved.
    """
    band = viable_band(parameters)
    by_step_kw = transposed(targets_kw)
    state = np.full(len(targets_kw), initial, np.float64)
    carried_kw = np.zeros(len(targets_kw))
    for t in range(len(parameters)):
        step = as_scalars(parameters[t])
        low, high = band[t, 0], band[t, 1]
        powers_kw = by_step_kw[t]
        if step.on_kw > 0:
            for row in range(len(state)):
                target_kw = powers_kw[row]
                rounded_kw = step.on_kw if target_kw + carried_kw[row] >= step.on_kw / 2 else 0.0
                powers_kw[row] = rounded_kw if _is_part_load(step, target_kw) else target_kw
                carried_kw[row] += target_kw - powers_kw[row]
        for row in range(len(state)):
            power_kw = nearest_viable_kw(step, state[row], powers_kw[row], low, high)
            powers_kw[row] = np.rint(power_kw * 10.0**DECIMALS) / 10.0**DECIMALS
            state[row] = next_state(step, state[row], powers_kw[row])
    return transposed(by_step_kw)


@inlined
def nearest_viable_kw(
    step: StepParameters, state: float, target_kw: float, low: float, high: float
) -> float:
    """The allowed power nearest to the target that ends the step between `low` and `high`."""
    least_kw = power_to_reach_kw(step, state, low)
    most_kw = power_to_reach_kw(step, state, high)
    power_kw = min(max(target_kw, least_kw), most_kw, charge_limit_kw(step, state))
    power_kw = max(power_kw, step.min_kw)
    must_run = least_kw > TOLERANCE
    may_run = most_kw >= step.on_kw - TOLERANCE
    switched_kw = step.on_kw if must_run | (may_run & (target_kw > TOLERANCE)) else 0.0
    return switched_kw if (power_kw > 0) & (power_kw < step.on_kw) else power_kw


@compiled
def power_to_reach_kw(step: StepParameters, state: float, target_state: float) -> float:
    gap = target_state - next_state(step, state, 0.0)
    discharges = (gap < 0) & (step.discharge > 0)
    return gap / (step.discharge if discharges else step.charge)


def describe_limit(store: Store, t: int, limit: int) -> str:
    """A clause that names the device and the limit that it violates in step `t`."""
    step = store.parameters[t]
    labels = store.labels
    low_label = "end state" if _has_end_state(store, t) else labels.low
    clauses = {
        STATE_TOO_LOW: f"falls short of its {low_label} of {step['low']:.4g} {labels.unit}",
        STATE_TOO_HIGH: f"exceeds its {labels.high} of {step['high']:.4g} {labels.unit}",
        POWER_TOO_LOW: f"goes below its lowest power of {step['min_kw']:.4g} kW",
        POWER_TOO_HIGH: f"exceeds its power limit ({step['max_kw']:.4g} kW at most)",
        NOT_ON_OR_OFF: f"cannot run at less than {step['on_kw']:.4g} kW",
        DISCHARGES_IN_SURPLUS: "would discharge while there is PV surplus",
    }
    return f"the {labels.device} {clauses[limit]}"


def _has_end_state(store: Store, t: int) -> bool:
    """Whether `t` is the last step, and its lower limit is raised for tomorrow's sake."""
    low = store.parameters["low"]
    is_last = 0 < t == len(low) - 1
    return store.carries_over and is_last and low[t] > low[t - 1]
