"""A history folded into whole days that end where the forecast starts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

DAY_S = 86_400


def utc_seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("s").asi8


@dataclass(frozen=True, eq=False)
class Days:
    """Rows of 24 clock hours. Day 0 starts with the horizon, day −1 is the one before it."""

    past: pd.Series
    """The readings before the horizon, without gaps' NaN."""
    origin: pd.Timestamp
    """The start of the horizon, in the time zone whose clock the days follow."""
    step: pd.Timedelta

    @property
    def slots(self) -> int:
        """Steps in a day. Where the step does not divide a day, slots are slightly stretched."""
        return round(DAY_S / self.step.total_seconds())

    def clock(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Seconds on the wall clock."""
        return utc_seconds(times.tz_convert(self.origin.tz).tz_localize(None))

    def starts(self, days: np.ndarray) -> np.ndarray:
        """[days, slots] the wall-clock second at which each slot starts."""
        first = self.clock(pd.DatetimeIndex([self.origin]))[0]
        return first + DAY_S * (days[:, None] + np.arange(self.slots) / self.slots)

    def locate(self, times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """The day and the slot of each time."""
        since = self.clock(times) - self.clock(pd.DatetimeIndex([self.origin]))[0]
        return np.divmod(np.rint(since * self.slots / DAY_S).astype(int), self.slots)

    def fold(self, series: pd.Series, days: np.ndarray) -> np.ndarray:
        """[days, slots] the value nearest each slot's start; NaN where none is within its step."""
        clock, first = np.unique(self.clock(series.index), return_index=True)
        starts = self.starts(days)
        half = self.step.total_seconds() / 2
        nearest = np.searchsorted(clock, starts - half).clip(max=len(clock) - 1)
        values = series.to_numpy(float)[first[nearest]]
        return np.where(np.abs(clock[nearest] - starts) <= half, values, np.nan)

    def history(self) -> tuple[np.ndarray, np.ndarray]:
        """The days from the first reading to the last, and their values [days, slots]."""
        first, last = self.locate(self.past.index[[0, -1]])[0]
        days = np.arange(first, min(last, -1) + 1)
        return days, self.fold(self.past, days)
