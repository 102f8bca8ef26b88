"""All homes' devices, advanced together one step at a time.

Left alone, a home's battery serves its own consumption, and its other devices keep to the course
of their default. Within limits at the meter, it first uses the battery, then the other devices,
and curtails its PV last.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dsoflex.home.devices.base import StepParameters, step_table
from dsoflex.home.model.dynamics import (
    TOLERANCE,
    as_scalars,
    compiled,
    inlined,
    nearest_viable_kw,
    next_state,
    power_to_reach_kw,
    states,
    viable_band,
)
from dsoflex.home.model.home import Home
from dsoflex.home.model.pv_first import shadow_step
from dsoflex.simulation.strategy import MeterLimits, Setpoint

_IMPORT, _EXPORT, _DEVICES, _INVERTER = range(len(MeterLimits._fields))
# Flags on what a battery on a schedule does with PV surplus.
_TAKES_SURPLUS, _EXPECTS_NONE, _SCHEDULE_STARTS = 1, 2, 4


class _Devices(NamedTuple):
    """The stores of all homes, in a form that the kernel accepts."""

    first: np.ndarray
    """[site + 1]: the position of each site's first device. Only its last can be a battery."""
    is_battery: np.ndarray
    parameters: np.ndarray
    """[device, step]"""
    usual: np.ndarray
    """The state after each step by default, [step, device]."""
    bands: np.ndarray
    """The states to stay between for the sake of later steps, [step, device, 2]."""


class _Orders(NamedTuple):
    """The setpoints of all sites, likewise."""

    limits_kw: np.ndarray
    """[step, site, field of `MeterLimits`]"""
    reserves: np.ndarray
    """The states to stay between if the meter allows, [step, device, 2]."""
    schedule_kw: np.ndarray
    """[step, device]; NaN where there is none."""
    surplus_flags: np.ndarray
    """[step, site]"""


class Fleet:
    """The devices behind the meters of some `sites`, of which those in `homes` may have any.

    It never changes, so threads may share it.

    Attributes:
        rows: Under each site's name, its devices on the `device` axis.
        initial: The kWh or °C that each device starts with, [device].
        device_counts: [site]
        delivery_kwh: What a battery gives at the meter for a kWh in it, and else 0, [device].
    """

    def __init__(self, homes: Mapping[str, Home], sites: Sequence[str], step_count: int) -> None:
        present = [homes[name] for name in sites if name in homes]
        stores = [store for home in present for store in home.physical_stores or home.stores]
        defaults_kw = [kw for home in present for kw in home.default]
        self.device_counts = np.array([len(homes[n].stores) if n in homes else 0 for n in sites])
        first = np.cumsum([0, *self.device_counts])
        self.rows = dict(zip(sites, map(slice, first[:-1], first[1:]), strict=True))
        self.initial = np.array([store.initial for store in stores], float)
        self.delivery_kwh = np.zeros(len(stores))
        shape = (step_count, len(stores))
        self._devices = _Devices(
            first,
            is_battery=np.array([store.reversible for store in stores], bool),
            parameters=np.empty(shape[::-1], step_table(0).dtype),
            usual=np.empty(shape),
            bands=np.empty((*shape, 2)),
        )
        for d, (store, default_kw) in enumerate(zip(stores, defaults_kw, strict=True)):
            self._devices.parameters[d] = store.parameters
            self._devices.usual[:, d] = states(store.parameters, store.initial, default_kw)
            self._devices.bands[:, d] = viable_band(store.parameters)
            if self._devices.is_battery[d]:
                self.delivery_kwh[d] = present[0].horizon.hours / store.parameters["discharge"][-1]

    def start(
        self,
        net_kw: np.ndarray,
        pv_kw: np.ndarray,
        setpoints: Sequence[Setpoint] = (),
        initial: np.ndarray | None = None,
    ) -> "FleetRun":
        """The homes before their first step.

        Args:
            net_kw: Load less PV, [scenario, step, site].
            pv_kw: The part of it that can be curtailed, as a positive number.
            setpoints: What the sites are told ahead.
            initial: The kWh or °C in the devices, [scenario, device]. Left out, their own.
        """
        initial = self.initial if initial is None else initial
        initial = np.broadcast_to(initial, (len(net_kw), len(self.initial)))
        return FleetRun(self._devices, self._orders(setpoints), net_kw, pv_kw, initial)

    def _orders(self, setpoints: Sequence[Setpoint]) -> _Orders:
        usual = self._devices.usual
        by_site = (len(usual), len(self.rows))
        orders = _Orders(
            limits_kw=np.full((*by_site, len(MeterLimits._fields)), np.inf),
            reserves=self._devices.bands.copy(),
            schedule_kw=np.full(usual.shape, np.nan),
            surplus_flags=np.zeros(by_site, np.int8),
        )
        for site, setpoint in self.located(setpoints):
            steps = setpoint.steps
            rows = self.rows[setpoint.site]
            for field, limit_kw in enumerate(setpoint.limits if setpoint.is_kept else ()):
                orders.limits_kw[steps, site, field] = limit_kw
            if setpoint.reserves is not None:
                orders.reserves[steps, rows] = setpoint.reserves.swapaxes(0, 1)
            if setpoint.schedule_kw is not None:
                orders.schedule_kw[steps, rows] = setpoint.schedule_kw.T
            if setpoint.no_surplus is not None:
                flags = orders.surplus_flags[steps, site]
                flags[:] = _TAKES_SURPLUS + _EXPECTS_NONE * setpoint.no_surplus
                flags[0] += _SCHEDULE_STARTS
        return orders

    def located(self, setpoints: Sequence[Setpoint]) -> list[tuple[int, Setpoint]]:
        """Those that are for its own sites, each with that site's position."""
        position = {name: site for site, name in enumerate(self.rows)}
        return [(position[of.site], of) for of in setpoints if of.site in position]


class FleetRun:
    """A fleet on its way through the steps. `advance` fills the arrays.

    Attributes:
        device_kw: [scenario, step, device]
        site_kw: Its sum over each site's devices, [scenario, step, site].
        curtailed_kw: The PV that each site gives up, [scenario, step, site].
        states: [2, device, scenario]: the kWh or °C in each device, and in the shadow store by
            which a `pv_first` battery takes surplus.
    """

    def __init__(
        self,
        devices: _Devices,
        orders: _Orders,
        net_kw: np.ndarray,
        pv_kw: np.ndarray,
        initial: np.ndarray,
    ) -> None:
        self._fixed = (
            devices,
            orders,
            *(np.ascontiguousarray(kw, float) for kw in (net_kw, pv_kw)),
        )
        self._no_limits_kw = np.full((len(net_kw), *orders.limits_kw.shape[1:]), np.inf)
        self.device_kw = np.zeros((*net_kw.shape[:2], initial.shape[1]))
        self.site_kw = np.zeros(net_kw.shape)
        self.curtailed_kw = np.zeros(net_kw.shape)
        self.states = np.array([initial.T, initial.T], float, order="C")

    def advance(self, steps: range, limits: MeterLimits | None = None) -> None:
        """Simulates the devices over these steps, within `limits[scenario, site]` too."""
        limits_kw = self._no_limits_kw
        if limits is not None:
            limits_kw = np.stack(np.broadcast_arrays(*limits, limits_kw[..., 0])[:-1], axis=-1)
        outputs = (self.states, self.device_kw, self.site_kw, self.curtailed_kw)
        _advance(*self._fixed, limits_kw, steps.start, steps.stop, *outputs)


@compiled
def _advance(
    devices: _Devices,
    orders: _Orders,
    net_kw: np.ndarray,
    pv_kw: np.ndarray,
    live_limits_kw: np.ndarray,
    first_step: int,
    end_step: int,
    states: np.ndarray,
    device_kw: np.ndarray,
    site_kw: np.ndarray,
    curtailed_kw: np.ndarray,
) -> None:
    """Fills the last four arguments. Scenarios are innermost, so that their loops vectorise."""
    first, is_battery, parameters, usual, bands = devices
    limits_kw, reserves, schedule_kw, surplus_flags = orders
    state, shadow = states[0], states[1]
    scenarios = len(net_kw)
    meter_kw = np.empty(scenarios)
    power_kw = np.empty(state.shape)
    for t in range(first_step, end_step):
        for site in range(len(first) - 1):
            own = range(first[site], first[site + 1])
            for s in range(scenarios):
                meter_kw[s] = net_kw[s, t, site]

            # Each device in turn draws what it wishes, and sees the power of those before it.
            for d in own:
                step = as_scalars(parameters[d, t])
                scheduled_kw = schedule_kw[t, d]
                flags = surplus_flags[t, site] if is_battery[d] else 0
                if flags & _TAKES_SURPLUS:
                    for s in range(scenarios):
                        before = state[d, s] if flags & _SCHEDULE_STARTS else shadow[d, s]
                        intake_kw, shadow[d, s] = shadow_step(
                            step, before, -meter_kw[s], bool(flags & _EXPECTS_NONE)
                        )
                        may_discharge = meter_kw[s] >= -TOLERANCE or scheduled_kw > 0
                        power_kw[d, s] = intake_kw + scheduled_kw * may_discharge
                elif not np.isnan(scheduled_kw):
                    for s in range(scenarios):
                        power_kw[d, s] = scheduled_kw
                elif is_battery[d]:
                    for s in range(scenarios):
                        power_kw[d, s] = -meter_kw[s]
                else:
                    usual_state = usual[t, d]
                    for s in range(scenarios):
                        needed_kw = power_to_reach_kw(step, state[d, s], usual_state)
                        power_kw[d, s] = 0.0 if needed_kw < step.on_kw / 2 else needed_kw
                for low, high in (
                    (reserves[t, d, 0], reserves[t, d, 1]),
                    (bands[t, d, 0], bands[t, d, 1]),
                ):
                    for s in range(scenarios):
                        wished_kw = power_kw[d, s]
                        power_kw[d, s] = nearest_viable_kw(step, state[d, s], wished_kw, low, high)
                for s in range(scenarios):
                    meter_kw[s] += power_kw[d, s]

            for s in range(scenarios):
                import_kw = min(limits_kw[t, site, _IMPORT], live_limits_kw[s, site, _IMPORT])
                export_kw = min(limits_kw[t, site, _EXPORT], live_limits_kw[s, site, _EXPORT])
                dimmed_kw = min(limits_kw[t, site, _DEVICES], live_limits_kw[s, site, _DEVICES])
                feed_in_kw = min(limits_kw[t, site, _INVERTER], live_limits_kw[s, site, _INVERTER])
                # Beside their limit, dimmed devices may use the home's own surplus.
                dimmed_kw += max(net_kw[s, t, site], 0.0)
                if len(own) and not -export_kw <= meter_kw[s] <= min(import_kw, dimmed_kw):
                    band_kw = (-export_kw, import_kw, dimmed_kw)
                    meter_kw[s] = _keep_limits(
                        devices, own, t, band_kw, meter_kw[s], state[:, s], power_kw[:, s]
                    )
                beyond_kw = -meter_kw[s] - min(export_kw, feed_in_kw)
                curtailed_kw[s, t, site] = min(max(beyond_kw, 0.0), pv_kw[s, t, site])
                site_kw[s, t, site] = meter_kw[s] - net_kw[s, t, site]

            for d in own:
                step = as_scalars(parameters[d, t])
                for s in range(scenarios):
                    state[d, s] = next_state(step, state[d, s], power_kw[d, s])
                for s in range(scenarios):
                    device_kw[s, t, d] = power_kw[d, s]


@compiled
def _keep_limits(
    devices: _Devices,
    own: range,
    t: int,
    band_kw: tuple[float, float, float],
    meter_kw: float,
    state: np.ndarray,
    power_kw: np.ndarray,
) -> float:
    """Changes `power_kw[device]` of one home in place, and returns the power at its meter.

    `band_kw` is the lowest power, the highest, and the highest even at the cost of comfort.
    """
    lowest_kw, import_kw, dimmed_kw = band_kw
    highest_kw = min(import_kw, dimmed_kw)
    # The battery comes first and last: a car that stops may leave it feeding the grid.
    for turn in range(len(own) + devices.is_battery[own.stop - 1]):
        d = own.stop - 1 - turn % len(own)
        wanted_kw = min(max(meter_kw, lowest_kw), highest_kw) - meter_kw
        if abs(wanted_kw) <= TOLERANCE:
            break
        step = as_scalars(devices.parameters[d, t])
        low, high = devices.bands[t, d, 0], devices.bands[t, d, 1]
        new_kw = _moved_kw(step, state[d], power_kw[d], wanted_kw, low, high)
        left_kw = dimmed_kw - (meter_kw + new_kw - power_kw[d])
        if left_kw < -TOLERANCE and wanted_kw < 0 and not devices.is_battery[d]:
            new_kw = _moved_kw(step, state[d], power_kw[d], dimmed_kw - meter_kw, -np.inf, high)
        # A device that is on or off must not throw the meter over its import limit.
        if wanted_kw < 0 or meter_kw + new_kw - power_kw[d] <= highest_kw + TOLERANCE:
            meter_kw += new_kw - power_kw[d]
            power_kw[d] = new_kw
    return meter_kw


@inlined
def _moved_kw(
    step: StepParameters, state: float, power_kw: float, by_kw: float, low: float, high: float
) -> float:
    """The viable power that changes `power_kw` by at least `by_kw`, or else as far as it can."""
    target_kw = power_kw + by_kw
    if by_kw < 0 and 0 < target_kw < step.on_kw:
        target_kw = 0.0
    return nearest_viable_kw(step, state, target_kw, low, high)
