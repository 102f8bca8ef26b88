"""The feeder before and after the plan, on the expected day and on the recorded one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dsoflex.simulation.network_state import NetworkState
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import Day
from dsoflex.study.inputs.scenarios import ScenarioModel


class PowerFlows(NamedTuple):
    expected: dict[str, NetworkState]
    """By stage. pandapower itself has solved `after`."""
    planned: NetworkState | None
    """The plan as it was meant, if surprises or failed delivery make `after` differ."""
    recorded: dict[str, NetworkState]
    """By stage; empty unless the data covers the day."""


def solve_power_flows(day: Day) -> PowerFlows:
    setup = day.setup
    dispatch = day.dispatch
    expected = {
        "before": expected_state(setup.realised, dispatch.default.devices_kw),
        "after": expected_state(setup.realised, dispatch.delivered.devices_kw, by_pandapower=True),
    }
    planned = None
    some_fail = any(misbehaviour.fails_to_deliver for misbehaviour in setup.misbehaving.values())
    if some_fail or setup.realised is not setup.planning:
        planned = expected_state(setup.planning, dispatch.confirmed.devices_kw)
    return PowerFlows(expected, planned, recorded_states(day))


def expected_state(
    model: ScenarioModel, devices_kw: Mapping[str, np.ndarray], *, by_pandapower: bool = False
) -> NetworkState:
    """The expected day, with each home's devices drawing `devices_kw[step]`."""
    p_kw = model.with_devices(model.expected.p_kw, devices_kw)
    q_kvar = model.expected.q_kvar
    return NetworkState.solved(model.feeder, p_kw, q_kvar, by_pandapower=by_pandapower)


def recorded_states(day: Day) -> dict[str, NetworkState]:
    """Both stages on the power that really came, if the data covers the day."""
    model = day.setup.realised
    recorded = model.recorded()
    if recorded is None:
        return {}
    states = {}
    for stage, dispatch in day.dispatch.by_stage().items():
        control = Control.by_dispatch(day.setup, dispatch)
        power = control.run(recorded.as_scenario(), recorded=True).at_points.at(0)
        states[stage] = NetworkState.solved(model.feeder, power.p_kw, power.q_kvar)
    return states
