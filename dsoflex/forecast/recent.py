"""The baseline: empirical quantiles of the same time on recent days."""

import numpy as np

from dsoflex.forecast.days import Days
from dsoflex.forecast.distribution import LEVELS


def quantiles(days: Days, wanted: np.ndarray, *, count: int) -> np.ndarray:
    """[wanted, Q, slots] from each slot's last `count` readings before the wanted day."""
    return np.array([last_quantiles(days.values[days.numbers < day], count) for day in wanted])


def last_quantiles(values: np.ndarray, count: int) -> np.ndarray:
    """[Q, slots] of the last `count` numbers in each column of `values` [days, slots].

    The k-th of n values stands at the level k / (n + 1): the chance that a new value is lower.
    A slot without any value is interpolated from its neighbours.
    """
    later = np.cumsum(~np.isnan(values[::-1]), axis=0)[::-1]
    ordered = np.sort(np.where(later <= count, values, np.nan), axis=0)
    n = np.minimum(later[0], count)
    position = np.clip(LEVELS[:, None] * (n + 1) - 1, 0, np.maximum(n - 1, 0))
    low, high = (
        np.take_along_axis(ordered, rank.astype(int), axis=0)
        for rank in (np.floor(position), np.ceil(position))
    )
    found = low + (high - low) * (position % 1)
    if n.all():
        return found
    slots = np.arange(len(n))
    return np.array([np.interp(slots, slots[n > 0], row[n > 0], period=len(n)) for row in found])
