"""A history folded into whole days that end where the forecast starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

DAY_S = 86_400


def utc_seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("s").asi8


@dataclass(frozen=True, eq=False)
class Days:
    """Rows of 24 clock hours. Day 0 starts with the horizon, day −1 is the one before it.

    Load follows the local clock. PV follows the sun, so its clock is UTC.
    """

    past: pd.Series
    """The readings before the horizon, in order and without NaN."""
    origin: pd.Timestamp
    """The start of the horizon, in the time zone whose clock the days follow."""
    step: pd.Timedelta

    @property
    def slots(self) -> int:
        """Steps in a day. Where the step does not divide a day, slots are slightly stretched."""
        return round(DAY_S / self.step.total_seconds())

    def _clock(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Seconds on the wall clock."""
        return utc_seconds(times.tz_convert(self.origin.tz).tz_localize(None))

    @cached_property
    def _origin_s(self) -> int:
        return int(self._clock(pd.DatetimeIndex([self.origin]))[0])

    def _starts(self, days: np.ndarray) -> np.ndarray:
        """[days, slots] the wall-clock second at which each slot starts."""
        return self._origin_s + DAY_S * days[:, None] + DAY_S * np.arange(self.slots) / self.slots

    def locate(self, times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """The day and the slot of each time."""
        since = self._clock(times) - self._origin_s
        return np.divmod(np.rint(since * self.slots / DAY_S).astype(int), self.slots)

    def middles(self, days: np.ndarray) -> np.ndarray:
        """[days, slots] the wall-clock second in the middle of each slot."""
        return self._starts(days) + self.step.total_seconds() / 2

    def fold(self, series: pd.Series | pd.DataFrame, days: np.ndarray) -> np.ndarray:
        """[days, slots, ...] the row nearest each slot's start; NaN if none is half a step near."""
        clock, first = np.unique(self._clock(series.index), return_index=True)
        starts = self._starts(days)
        half = self.step.total_seconds() / 2
        nearest = np.searchsorted(clock, starts - half).clip(max=len(clock) - 1)
        values = series.to_numpy(float)[first[nearest]]
        values[np.abs(clock[nearest] - starts) > half] = np.nan
        return values

    @cached_property
    def numbers(self) -> np.ndarray:
        """[D] the days from the first reading to the last."""
        first, last = self.locate(self.past.index[[0, -1]])[0].clip(max=-1)
        return np.arange(first, last + 1)

    @cached_property
    def values(self) -> np.ndarray:
        """[D, slots] the readings on those days."""
        return self.fold(self.past, self.numbers)

    @cached_property
    def usable(self) -> np.ndarray:
        """[D] whether a day has readings in most of its slots."""
        return np.mean(~np.isnan(self.values), axis=1) > 0.5

    def weekdays(self, days: np.ndarray) -> np.ndarray:
        """[days, slots] from 0 for Monday to 6 for Sunday."""
        # The clock's zero, 1 January 1970, was a Thursday.
        return ((self._starts(days) // DAY_S).astype(int) + 3) % 7
