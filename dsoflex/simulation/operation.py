"""Runs a strategy on given power."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsoflex.grid.powerflow.constraints import VIOLATION_TOLERANCE
from dsoflex.grid.powerflow.feeder import Flow
from dsoflex.simulation.assessment import Assessment, PointPower, assess
from dsoflex.simulation.fleet import Fleet, FleetRun
from dsoflex.simulation.network import RealisedPower
from dsoflex.simulation.strategy import Measured, Setpoint, Strategy

_NOISE_KW = 1e-4


class States(NamedTuple):
    """What carries over from one simulation into the next. None stands for the case's own start."""

    devices: np.ndarray | None = None
    """The kWh or °C in each device, [scenario, device]."""
    taps: np.ndarray | None = None
    """[scenario, regulator]"""


def simulate(
    homes: Fleet,
    power: RealisedPower,
    strategy: Strategy,
    setpoints: Sequence[Setpoint] = (),
    states: States | None = None,
) -> "Operation":
    """Advances all homes together, one step at a time, under a strategy.

    If the strategy reacts, the network is solved in each step, and shown to it. Where it then sets
    limits, the step is run again within them. Otherwise all steps are solved at once, and only
    when a figure needs it.

    Args:
        homes: The devices, for the sites of the power's network.
        power: The load and PV that come, [scenario, step, injection], over any number of days.
        strategy: It is asked for its `limits`.
        setpoints: What its `prepare` has given.
        states: Where an earlier operation ended.

    Returns:
        What the homes did. Its `assessment` says what that does to the feeder.
    """
    states = states or States()
    run = homes.start(power.net_kw, power.pv_kw, setpoints, states.devices)
    is_called = np.zeros(power.net_kw.shape, bool)
    for site, setpoint in homes.located(setpoints) if strategy.plans_ahead else ():
        is_called[:, setpoint.steps, site] = True
    if strategy.reacts:
        _run_closed_loop(homes, run, power, strategy, setpoints, states.taps, is_called)
    else:
        run.advance(range(power.net_kw.shape[1]))
    return Operation(
        homes,
        power.curtailed_by(run.curtailed_kw),
        setpoints,
        run.device_kw,
        run.site_kw,
        run.curtailed_kw,
        is_called,
        end_devices=run.states[0].T,
        start_taps=states.taps,
    )


def _run_closed_loop(
    homes: Fleet,
    run: FleetRun,
    power: RealisedPower,
    strategy: Strategy,
    setpoints: Sequence[Setpoint],
    taps: np.ndarray | None,
    is_called: np.ndarray,
) -> None:
    """Fills `run`, and marks in `is_called[scenario, step, site]` who gets a limit."""
    network = power.network
    feeder = network.feeder
    meter_kw = np.empty(power.net_kw.shape)
    p_kw = np.empty(power.p_kw.shape)
    values = np.empty((len(p_kw), *feeder.limit.shape))

    def measure(step: int, start_taps: np.ndarray) -> Flow:
        now = slice(step, step + 1)
        left = RealisedPower(network, power.injections_kw[:, now])
        left = left.curtailed_by(run.curtailed_kw[:, now])
        meter_kw[:, now] = left.net_kw + run.site_kw[:, now]
        p_kw[:, now] = left.p_kw + network.devices_to_points.summed(run.site_kw[:, now])
        flow = feeder.solve(p_kw[:, now], left.q_kvar, np.array([step]), start_taps)
        values[:, now] = flow.values
        return flow

    for step in range(len(feeder.limit)):
        states_before = run.states.copy()
        start_taps = feeder.taps_before(step, taps)
        run.advance(range(step, step + 1))
        flow = measure(step, start_taps)
        violated = feeder.scaled_violation(flow, np.array([step]))[:, 0] > VIOLATION_TOLERANCE
        so_far = np.s_[:, : step + 1]
        measured = Measured(
            network, homes.device_counts, meter_kw[so_far], p_kw[so_far], values[so_far], violated
        )
        if (limits := strategy.limits(step, measured, setpoints)) is not None:
            run.states = states_before
            run.advance(range(step, step + 1), limits)
            flow = measure(step, start_taps)
            for limit_kw in limits:
                is_called[:, step] |= np.isfinite(limit_kw)
        taps = None if flow.taps is None else flow.taps[:, 0]


@dataclass(frozen=True)
class Operation:
    """The feeder under one strategy, before any last resort of the DSO's."""

    homes: Fleet
    power: RealisedPower
    """The load and PV that are left after `curtailed_kw`."""
    setpoints: Sequence[Setpoint]
    device_kw: np.ndarray
    """[scenario, step, device]"""
    site_kw: np.ndarray
    """What each site's devices draw together, [scenario, step, site]."""
    curtailed_kw: np.ndarray
    """The PV that each site gives up, [scenario, step, site]."""
    is_called: np.ndarray
    """Whether the DSO has sent it a schedule or a limit for that step, [scenario, step, site]."""
    end_devices: np.ndarray
    start_taps: np.ndarray | None

    def with_devices(self, devices_kw: Mapping[str, np.ndarray]) -> "Operation":
        """In which the sites that it names also draw `devices_kw[..., step]`."""
        if not devices_kw:
            return self
        site_kw = self.site_kw.copy()
        for site, name in enumerate(self.power.network.sites):
            site_kw[..., site] += devices_kw.get(name, 0)
        return replace(self, site_kw=site_kw)

    @cached_property
    def at_points(self) -> PointPower:
        """All power, by connection point."""
        power = self.power
        network = power.network
        devices_kw = network.devices_to_points.summed(self.site_kw.astype(power.p_kw.dtype))
        generation = RealisedPower(network, np.minimum(power.injections_kw, 0))
        return PointPower(
            power.p_kw + devices_kw,
            power.q_kvar,
            devices_kw,
            generation.p_kw,
            generation.q_kvar,
            self.curtailed_kw.sum(axis=-1),
        )

    @cached_property
    def assessment(self) -> Assessment:
        """What it does to the feeder."""
        feeder = self.power.network.feeder
        power = self.at_points
        flow = feeder.solve_in_sequence(power.p_kw, power.q_kvar, self.start_taps)
        return assess(feeder, power, flow)

    @property
    def end_states(self) -> States:
        """For the simulation of the steps that follow."""
        taps = self.assessment.flow.taps if self.power.network.feeder.regulators else None
        return States(self.end_devices, None if taps is None else taps[:, -1])

    @cached_property
    def meter_kw(self) -> np.ndarray:
        """Of each home, [scenario, step, home]."""
        return (self.power.net_kw + self.site_kw)[..., self._homes]

    def shifted_kwh(self, left_alone: "Operation") -> np.ndarray:
        """Half of the devices' change against no control, [scenario, step, home].

        So a kWh that is moved in time counts once.
        """
        return np.abs(self.site_kw - left_alone.site_kw)[..., self._homes] * (self._hours / 2)

    def beyond_limits_kwh(self) -> np.ndarray:
        """What each home draws or feeds in beyond its setpoints, [scenario, step, home]."""
        beyond_kw = np.zeros(self.meter_kw.shape)
        for site, setpoint in self.homes.located(self.setpoints):
            if setpoint.site in self.power.network.device_points:
                meter_kw = self.meter_kw[:, setpoint.steps, site]
                import_kw, export_kw, *_ = setpoint.limits
                excess_kw = np.maximum(meter_kw - import_kw, -meter_kw - export_kw)
                beyond_kw[:, setpoint.steps, site] = np.where(excess_kw > _NOISE_KW, excess_kw, 0)
        return beyond_kw * self._hours

    def bills(self, import_per_kwh: float, export_per_kwh: float) -> np.ndarray:
        """What goes on each home's bill, [scenario, step, home]."""
        prices = np.where(self.meter_kw > 0, import_per_kwh, export_per_kwh)
        return self.meter_kw * prices * self._hours

    def left_in_batteries_kwh(self) -> np.ndarray:
        """What each home's battery could still give at the meter, [scenario, home]."""
        by_device_kwh = self.end_devices * self.homes.delivery_kwh
        by_site_kwh = [by_device_kwh[:, rows].sum(axis=1) for rows in self.homes.rows.values()]
        return np.transpose(by_site_kwh)[:, self._homes]

    @property
    def _homes(self) -> slice:
        return slice(len(self.power.network.device_points))

    @property
    def _hours(self) -> float:
        return self.power.network.feeder.horizon.hours
