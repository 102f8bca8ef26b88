"""Load quantiles by conditional kernel density estimation.

    f(y | x) = Σ K(x, x_i)·N(y; y_i, h) / Σ K(x, x_i)

K is a product of kernels on the time of day, the weekday, the reading's age and the mean load of
the day before. Readings are binned first, which turns the sums into convolutions.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from dsoflex.forecast.days import Days
from dsoflex.forecast.distribution import widened_levels

_BINS, _MARGIN_BINS = 128, 4
# Bandwidths. Choosing them anew for each meter gained nothing on past days.
_VALUE_BINS, _TIME_HOURS, _AGE_DAYS, _LEVEL_DEVIATIONS = 1.0, 0.45, 8, 0.7
# Weights of one weekday for another: working days are alike, Saturday and Sunday a little.
_WEEKDAYS = np.full((7, 7), 0.06)
_WEEKDAYS[:5, :5], _WEEKDAYS[5:, 5:] = 1, 0.3
np.fill_diagonal(_WEEKDAYS, 2)


def quantiles(days: Days, wanted: np.ndarray) -> np.ndarray:
    """[wanted, Q, slots], each day weighing only the readings before it."""
    density = _Density(days)
    return np.array([density.quantiles(day) for day in wanted])


class _Density:
    """The history, binned on an axis that is linear near zero and logarithmic beyond."""

    def __init__(self, days: Days) -> None:
        self.days = days
        self.row, self.slot = np.nonzero(~np.isnan(days.values))
        readings = days.values[self.row, self.slot]
        self.scale = np.abs(readings).mean() / 2 or 1.0
        axis = np.arcsinh(readings / self.scale)
        self.width = max(np.ptp(axis), 1e-9) / (_BINS - 1 - 2 * _MARGIN_BINS)
        self.low = axis.min() - (_MARGIN_BINS + 0.5) * self.width
        self.cell = self.slot * _BINS + ((axis - self.low) / self.width).astype(int)
        self.weekday = days.weekdays(days.numbers)[self.row, self.slot]
        sums, counts = (np.bincount(self.row, w, len(days.numbers)) for w in (axis, None))
        self.level = np.where(days.usable, sums / counts.clip(min=1), np.nan)

    def quantiles(self, day: int) -> np.ndarray:
        weekday = self.days.weekdays(np.array([day]))[0, self.slot]
        weights = (self._age_kernel(day) * self._level_kernel(day))[self.row]
        weights *= _WEEKDAYS[weekday, self.weekday]
        mass = np.bincount(self.cell, weights, self.days.slots * _BINS).reshape(-1, _BINS)
        mass = gaussian_filter1d(_over_time(mass), _VALUE_BINS, axis=1)
        # The time kernel spans about two independent readings of each day that carries weight.
        by_day = np.bincount(self.row, weights)
        levels = widened_levels(6 + 2 * by_day.sum() ** 2 / (by_day @ by_day))
        return self.scale * np.sinh(self.low + self.width * _bin_quantiles(mass, levels))

    def _age_kernel(self, day: int) -> np.ndarray:
        """[D] It fades slowly, so that rare peaks of months ago still shape the upper tail."""
        numbers = self.days.numbers
        age = (min(day - 1, numbers[-1]) - numbers).clip(min=0)
        return (numbers < day) * (1 + age / _AGE_DAYS) ** -1.5

    def _level_kernel(self, day: int) -> np.ndarray:
        """[D] how much the day before each day resembles the day before `day`, if that is known."""
        before = np.r_[np.nan, self.level, np.nan]
        apart = before[:-2] - before[min(day - self.days.numbers[0], len(before) - 1)]
        known = ~np.isnan(apart)
        spread = apart[known].std() if known.any() else 0
        deviations = np.where(known, apart / spread, 1) if spread > 1e-9 else np.zeros(len(apart))
        return 1 / (1 + (deviations / _LEVEL_DEVIATIONS) ** 2)


def _over_time(mass: np.ndarray) -> np.ndarray:
    """`mass` [slots, bins] spread round the clock by a Gaussian kernel."""
    apart_hours = 24 * fft.fftfreq(len(mass))
    # The small constant lends the whole day to a slot that has no reading near it.
    kernel = fft.rfft(np.exp(-0.5 * (apart_hours / _TIME_HOURS) ** 2) + 1e-9)
    return fft.irfft(fft.rfft(mass, axis=0) * kernel[:, None], len(mass), axis=0).clip(min=0)


def _bin_quantiles(mass: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """[Q, slots] the fractional bin below which each level's share of `mass` [slots, bins] lies."""
    slots = np.arange(len(mass))
    below = np.cumsum(mass, axis=1)
    # With its number added to each row, all rows form one rising curve.
    curve = (below / below[:, -1:] + slots[:, None]).ravel()
    return np.interp(levels[:, None] + slots, curve, np.arange(mass.size) + 1) - slots * _BINS
