"""The electric water heater."""

from functools import lru_cache
from typing import Self

import numpy as np
from numba import njit
from pydantic import Field, model_validator

from dsoflex.core.settings import InputFile
from dsoflex.home.devices.base import Device, DeviceContext, LimitLabels, Store, step_table

# A model-made day of hot water: hour of the peak, its width in hours, its share of the day.
_DRAW_PEAKS = np.array([(7.0, 0.4, 0.38), (12.5, 1.0, 0.14), (19.0, 0.6, 0.22), (21.0, 0.4, 0.26)])
_DAILY_SHIFT_HOURS = 1.0
_DAILY_AMOUNT_SHARE = 0.4
"""From day to day, hot water varies by up to so much in time and in amount."""


class WaterHeater(Device):
    """A tank with an element that is on or off. Left alone, a thermostat runs it."""

    power_kw: float = Field(gt=0, le=1e3)
    """Power when on."""
    initial_c: float = Field(60, ge=0, le=100)
    """Water temperature at the start."""
    min_c: float = Field(45, ge=0, le=100)
    """Lowest temperature."""
    max_c: float = Field(80, ge=0, le=100)
    """Highest temperature."""
    setpoint_c: float = Field(60, ge=0, le=100)
    """Middle of the thermostat's band."""
    deadband_c: float = Field(5, ge=0)
    """Width of the thermostat's band."""
    draws: InputFile | None = None
    """File of litres drawn in each step, at `use_c`. Left out, `daily_litres` is spread out."""
    daily_litres: float = Field(130, ge=0, le=1e5)
    """Hot water a day, drawn mostly in the morning and the evening."""
    spread_hours: float = Field(1, ge=0, le=12)
    """Each home's times of use are moved at random by up to this much. Not used with `draws`."""
    capacity_kwh_per_c: float = Field(0.117, ge=0.005)
    """Heat capacity of the tank; 0.117 is about 100 litres."""
    loss_kw_per_c: float = Field(9.42e-4, ge=0)
    """Heat lost to the room."""
    water_kwh_per_litre_c: float = Field(1.163e-3, gt=0)
    """Specific heat of water."""
    room_c: float = 20
    """Temperature around the tank."""
    use_c: float = 38
    """Temperature of the water at the tap."""
    inlet_c: float = 17
    """Temperature of the cold water."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_c >= self.max_c:
            raise ValueError(f"min_c {self.min_c} must be below max_c {self.max_c}")
        if self.use_c < self.inlet_c:
            raise ValueError(f"use_c {self.use_c} must not be below inlet_c {self.inlet_c}")
        if self.capacity_kwh_per_c < 4 * self.loss_kw_per_c:
            raise ValueError("the tank would lose its heat in under 4 h; check loss_kw_per_c")
        return self

    def store(self, context: DeviceContext) -> Store:
        """The state is the water temperature θ, and v the litres drawn in a step.

        θ += (Δt·(P − α·(θ − room)) − cp·v·(use − inlet)) / C
        """
        c_per_kw = context.horizon.hours / self.capacity_kwh_per_c
        litres = context.amounts(self.draws) if self.draws else self._typical_litres(context)
        drawn_kwh = self.water_kwh_per_litre_c * litres * (self.use_c - self.inlet_c)
        standing_loss = c_per_kw * self.loss_kw_per_c
        parameters = step_table(
            len(context.horizon),
            retention=1 - standing_loss,
            charge=c_per_kw,
            inflow=standing_loss * self.room_c - drawn_kwh / self.capacity_kwh_per_c,
            low=self.min_c,
            high=self.max_c,
            max_kw=self.power_kw,
            on_kw=self.power_kw,
        )
        labels = LimitLabels("water heater", "minimum temperature", "maximum temperature", "°C")
        return Store(parameters, self.initial_c, labels)

    def default_schedule(self, store: Store, rest_kw: np.ndarray) -> np.ndarray:
        """A thermostat with hysteresis."""
        switch_on_c = self.setpoint_c - self.deadband_c / 2
        switch_off_c = self.setpoint_c + self.deadband_c / 2
        return _thermostat_kw(store.parameters, float(store.initial), switch_on_c, switch_off_c)

    def _typical_litres(self, context: DeviceContext) -> np.ndarray:
        """`daily_litres` spread over Gaussian peaks, [step]."""
        horizon = context.horizon
        peak_hour = _DRAW_PEAKS[:, 0]
        peak_hour = peak_hour + self.spread_hours * context.rng.uniform(-1, 1, len(peak_hour))
        # Summed by the minute, so that long steps lose no water.
        minutes = np.arange(24 * 60 + 1)
        share_so_far = _share_so_far(tuple(peak_hour))

        def drawn_share(clock_hours: np.ndarray) -> np.ndarray:
            days, hours = np.divmod(clock_hours, 24)
            return days * share_so_far[-1] + np.interp(60 * hours, minutes, share_so_far)

        running_hours = context.running_clock_hours
        clock_hours = horizon.clock_hours
        clock_hours -= _DAILY_SHIFT_HOURS * context.habit("hot water time", running_hours)
        amount = 1 + _DAILY_AMOUNT_SHARE * context.habit("hot water amount", running_hours)
        shares = drawn_share(clock_hours + horizon.hours) - drawn_share(clock_hours)
        return self.daily_litres * amount * shares


@lru_cache(maxsize=2048)
def _share_so_far(peak_hour: tuple[float, ...]) -> np.ndarray:
    """Of a day's hot water by each minute, if its peaks are at these hours. A year asks often."""
    _, width_hours, share = _DRAW_PEAKS.T
    hours_from_peak = (np.arange(24 * 60)[:, None] / 60 - peak_hour + 12) % 24 - 12
    bell = np.exp(-0.5 * (hours_from_peak / width_hours) ** 2)
    return np.append(0, np.cumsum(bell @ (share / (width_hours * np.sqrt(2 * np.pi))) / 60))


@njit(cache=True, nogil=True)
def _thermostat_kw(
    parameters: np.ndarray, water_c: float, switch_on_c: float, switch_off_c: float
) -> np.ndarray:
    power_kw = np.zeros(len(parameters))
    on = False
    for t in range(len(parameters)):
        step = parameters[t]
        on = water_c < (switch_off_c if on else switch_on_c)
        power_kw[t] = step.max_kw if on else 0.0
        water_c = step.retention * water_c + step.charge * power_kw[t] + step.inflow
    return power_kw
