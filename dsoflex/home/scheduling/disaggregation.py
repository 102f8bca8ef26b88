"""Compiled searches that split a trajectory between an on/off store and one other store.

The on/off store is called the *switch*. Both searches group states by their *on-count*, the
number of steps that the switch has been on, since that nearly fixes both stores' states.
`disaggregate` follows a few real states of each on-count and can prove feasibility;
`proves_infeasible` follows a box around all of them and can prove the opposite.
"""

from typing import NamedTuple

import numpy as np

from dsoflex.home.devices.base import KernelStore, StepParameters
from dsoflex.home.model.dynamics import (
    NO_VIOLATION,
    TOLERANCE,
    as_scalars,
    charge_limit_kw,
    compiled,
    inlined,
    next_state,
    viable_band,
    violated_limit,
)
from dsoflex.home.model.pv_first import SurplusScenarios, shadow_step, violated_limit_in_scenario

FEASIBLE = 1
INFEASIBLE = 0
UNDECIDED = -1

Box = tuple[float, float, float, float]
"""The switch's lowest and negated highest state, then the other store's.

With the highest states negated, the box around two boxes is their elementwise minimum.
"""
_EMPTY_BOX = (np.inf, np.inf, np.inf, np.inf)


@compiled
def proves_infeasible(switch: KernelStore, other: KernelStore, rows_kw: np.ndarray) -> np.ndarray:
    """Interval propagation: [row], true only if no split of `rows_kw` [row, step] exists."""
    proven = np.empty(len(rows_kw), np.bool_)
    for row in range(len(rows_kw)):
        proven[row] = _boxes_run_empty(switch, other, rows_kw[row])
    return proven


@compiled
def _boxes_run_empty(switch: KernelStore, other: KernelStore, x_kw: np.ndarray) -> bool:
    # [parity of the step, on-count, side of the box]
    boxes = np.full((2, len(x_kw) + 2, 4), np.inf)
    boxes[0, 0, 0] = switch.initial
    boxes[0, 0, 1] = -switch.initial
    boxes[0, 0, 2] = other.initial
    boxes[0, 0, 3] = -other.initial
    fewest_on = most_on = 0
    for t in range(len(x_kw)):
        old, new = boxes[t % 2], boxes[1 - t % 2]
        switch_step = as_scalars(switch.parameters[t])
        other_step = as_scalars(other.parameters[t])
        new[fewest_on : most_on + 2] = np.inf
        on_counts = range(fewest_on, most_on + 1)
        fewest_on, most_on = len(x_kw), -1
        for count in on_counts:
            box = (old[count, 0], old[count, 1], old[count, 2], old[count, 3])
            for on in range(2):
                switch_kw = on * switch_step.max_kw
                moved = _next_box(box, switch_step, switch_kw, other_step, x_kw[t] - switch_kw)
                if moved[0] + moved[1] <= 0 and moved[2] + moved[3] <= 0:
                    for side in range(4):
                        new[count + on, side] = min(new[count + on, side], moved[side])
                    fewest_on = min(fewest_on, count + on)
                    most_on = max(most_on, count + on)
        if most_on < 0:
            return True
    return False


@inlined
def _next_box(
    box: Box, switch: StepParameters, switch_kw: float, other: StepParameters, other_kw: float
) -> Box:
    """The box after one step at these powers, cut to the limits. It may be empty."""
    switch_low, switch_high = box[0], -box[1]
    other_low, other_high = box[2], -box[3]
    too_low = other_kw < other.min_kw - TOLERANCE
    too_high = other_kw > charge_limit_kw(other, other_low) + TOLERANCE
    not_on_or_off = TOLERANCE < other_kw < other.on_kw - TOLERANCE
    if switch_low == np.inf or too_low or too_high or not_on_or_off:
        return _EMPTY_BOX
    if other.taper_slope > 0:
        other_high = min(other_high, (other.taper_kw - other_kw + TOLERANCE) / other.taper_slope)
    return (
        max(next_state(switch, switch_low, switch_kw), switch.low - TOLERANCE),
        -min(next_state(switch, switch_high, switch_kw), switch.high + TOLERANCE),
        max(next_state(other, other_low, other_kw), other.low - TOLERANCE),
        -min(next_state(other, other_high, other_kw), other.high + TOLERANCE),
    )


class _Beam(NamedTuple):
    """The nodes of the beam search after one step. A node is one on/off history of the switch."""

    points: np.ndarray
    """The switch's state, and the other store's mean state scaled to match it, [node, 2]."""
    on_counts: np.ndarray
    """[node]"""
    states: np.ndarray
    """The other store's state, [node, scenario]; NaN once the scenario has failed."""
    shadows: np.ndarray
    """The state of its shadow store, [node, scenario]."""


@compiled
def disaggregate(
    switch: KernelStore,
    other: KernelStore,
    scenarios: SurplusScenarios,
    x_kw: np.ndarray,
    directions: np.ndarray,
) -> tuple[int, np.ndarray]:
    """A beam search for a split of `x_kw` [step]. Returns a status and the switch's power [step].

    The power is valid if the status is FEASIBLE. INFEASIBLE means that no node was ever pruned;
    otherwise a failed search is UNDECIDED. Pruning spares the nodes that lie farthest along one of
    the `directions` [direction, 2] in the plane of the two states.
    """
    step_count, scenario_count = scenarios.surplus_kw.shape
    capacity = 2 * len(directions) * (step_count + 1)
    old = _new_beam(capacity, scenario_count)
    new = _new_beam(capacity, scenario_count)
    old.points[0, 0] = switch.initial
    old.states[0] = other.initial
    old.shadows[0] = other.initial
    band = viable_band(switch.parameters)
    # For each node, 2·parent + on.
    branches = np.empty((step_count, capacity), np.int32)
    alive = np.ones(capacity, np.bool_)
    old_size = 1
    exhaustive = True
    for t in range(step_count):
        switch_step = as_scalars(switch.parameters[t])
        other_step = as_scalars(other.parameters[t])
        size = 0
        for branch in range(2 * old_size):
            parent, on = branch // 2, branch % 2
            switch_kw = on * switch_step.max_kw
            if not alive[parent] or (on == 1 and switch_kw == 0):
                continue
            switch_state = next_state(switch_step, old.points[parent, 0], switch_kw)
            viable = band[t, 0] - 2 * TOLERANCE <= switch_state <= band[t, 1] + 2 * TOLERANCE
            limit = violated_limit(switch_step, old.points[parent, 0], switch_kw)
            if not viable or limit != NO_VIOLATION:
                continue
            failures = 0
            state_sum = 0.0
            for s in range(scenario_count):
                state, new.shadows[size, s] = _step_in_scenario(
                    other_step,
                    old.states[parent, s],
                    old.shadows[parent, s],
                    x_kw[t] - switch_kw,
                    scenarios.surplus_kw[t, s] - switch_kw,
                    scenarios.no_surplus[t],
                )
                new.states[size, s] = state
                if np.isnan(state):
                    failures += 1
                else:
                    state_sum += state
            if failures <= scenarios.allowed_failures:
                mean_state = state_sum / (scenario_count - failures)
                new.points[size, 0] = switch_state
                # Scaled so that a kW for one step moves both coordinates alike.
                new.points[size, 1] = mean_state * switch_step.charge / other_step.charge
                new.on_counts[size] = old.on_counts[parent] + on
                branches[t, size] = branch
                size += 1
        if size == 0:
            return (INFEASIBLE if exhaustive else UNDECIDED), np.zeros(step_count)
        if size <= 4 * len(directions) and 2 * size <= capacity:
            alive[:size] = True
        else:
            _mark_outermost(alive[:size], new.points, new.on_counts, directions)
            exhaustive = False
        old, new = new, old
        old_size = size
    return FEASIBLE, _trace_back_kw(branches, switch.parameters)


@compiled
def _new_beam(capacity: int, scenario_count: int) -> _Beam:
    return _Beam(
        points=np.empty((capacity, 2)),
        on_counts=np.zeros(capacity, np.int64),
        states=np.empty((capacity, scenario_count)),
        shadows=np.empty((capacity, scenario_count)),
    )


@inlined
def _step_in_scenario(
    step: StepParameters,
    state: float,
    shadow: float,
    power_kw: float,
    left_kw: float,
    no_surplus: bool,
) -> tuple[float, float]:
    """The other store's next state, NaN if the scenario has failed, and its shadow's."""
    intake_kw = 0.0
    if step.discharge > 0:
        intake_kw, shadow = shadow_step(step, shadow, left_kw, no_surplus)
    if np.isnan(state):
        return np.nan, shadow
    if violated_limit_in_scenario(step, state, power_kw, left_kw, intake_kw) != NO_VIOLATION:
        return np.nan, shadow
    return next_state(step, state, power_kw + intake_kw), shadow


@compiled
def _mark_outermost(
    alive: np.ndarray, points: np.ndarray, on_counts: np.ndarray, directions: np.ndarray
) -> None:
    """Leaves `alive` the nodes that lie farthest in some direction among their on-count's."""
    on_counts = on_counts[: len(alive)]
    fewest_on = most_on = on_counts[0]
    for count in on_counts:
        fewest_on = min(fewest_on, count)
        most_on = max(most_on, count)
    shape = (most_on - fewest_on + 1, len(directions))
    farthest_extent = np.full(shape, -np.inf)
    farthest_node = np.full(shape, -1)
    for node in range(len(on_counts)):
        group = on_counts[node] - fewest_on
        for k in range(len(directions)):
            extent = directions[k, 0] * points[node, 0] + directions[k, 1] * points[node, 1]
            if extent > farthest_extent[group, k]:
                farthest_extent[group, k] = extent
                farthest_node[group, k] = node
    alive[:] = False
    for node in farthest_node.ravel():
        if node >= 0:
            alive[node] = True


@compiled
def _trace_back_kw(branches: np.ndarray, switch_parameters: np.ndarray) -> np.ndarray:
    """The switch's power [step] on the way to the first node of the last step."""
    switch_kw = np.zeros(len(branches))
    node = 0
    for t in range(len(branches) - 1, -1, -1):
        branch = branches[t, node]
        switch_kw[t] = branch % 2 * switch_parameters[t].max_kw
        node = branch // 2
    return switch_kw
